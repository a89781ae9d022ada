"""The course of the test: screen, solve for the worst, drop the causes, and look again."""

from __future__ import annotations

import math

import numpy as np

from ...findings import Tension
from ...mpdef import Floats
from ...solvers.protocol import WholeSolver
from ...store.loopsums import Cuts
from ..constraints import ConstraintTable
from ..loopn import DataLoops
from .assumptions import Assumption, Assumptions, Point
from .causes import MOST_CAUSES, Cause, described, gain_of, select, worst_together
from .pulls import Pulls, exact_pulls, relaxed
from .screen import Screening, group_of, screen
from .texts import Texts

MOST_ROUNDS = 5  # least squares takes two if there is a cause, and down-weighting more if that has made outliers
SETTLED = 2.0  # σ by which the causes may still move
EFFORT = 10**7  # entries times blocks: about a second. A small job affords more samples, and more exact pulls.
MOST_BLOCKS = 8


class Search:
    def __init__(self, loops: DataLoops, table: ConstraintTable, solver: WholeSolver, step: Floats) -> None:
        """`step` leads from the values to the true minimum."""
        self.loops, self.solver, memory = loops, solver, loops.memory
        self.assumed = Assumptions(loops, table, solver.problem.constraints)
        self.point = Point(loops.state.parameters.values.copy(), Cuts.final(loops.settings))
        self.point.values[self.assumed.variable] += step
        values = self.point.values if memory.matrix_values is None else memory.matrix_values
        self.of_matrix = Point(values, memory.matrix_cuts or self.point.cuts)
        self.blocks = int(np.clip(EFFORT // max(loops.entries.sum(), 1), 1, MOST_BLOCKS))
        self.moves: dict[Assumption, Floats] = {}  # w* of the causes
        self.pulls: dict[Assumption, float] = {}
        self.texts = Texts(self.assumed)

    def run(self) -> None:
        for turn in range(MOST_ROUNDS):
            rough = screen(self.assumed, self.solver, self.point, self.of_matrix, self.blocks)
            if not rough.worst:
                return
            pulls = self._exact(rough)
            amounts = np.array([self.point.dropped.get(which, 0.0) for which in pulls.assumptions])
            scores = pulls.scores + pulls.gram @ (pulls.slopes * amounts)  # with nothing dropped
            chosen = select(pulls, scores, rough.tested)
            self._keep_pulls(pulls, scores, chosen if turn else list(range(len(scores))))
            if len(chosen) > MOST_CAUSES:
                self._report_many(pulls, scores, rough)
                break
            causes = described(pulls, scores, chosen)
            if (is_settled := self._drop(causes, pulls)) or turn == MOST_ROUNDS - 1:
                self._report(causes, rough, is_settled)
                break
        labels, index_of = self.loops.state.parameters.labels, self.assumed.index_of
        tensions = [Tension(each.kind, index_of(each), int(labels[each.place]), x) for each, x in self.pulls.items()]
        self.loops.state.tensions = sorted(tensions, key=lambda each: -float(np.float32(abs(each.pull))))

    def _exact(self, rough: Screening) -> Pulls:
        new = [which for which in rough.worst if which not in self.moves]
        moves = relaxed(self.assumed, self.solver, self.of_matrix, new, rough.step)
        moves = np.column_stack([*self.moves.values(), moves])
        return exact_pulls(self.assumed, self.solver, self.point, [*self.moves, *new], moves, rough)

    def _keep_pulls(self, pulls: Pulls, scores: Floats, places: list[int]) -> None:
        """In the units of the chi2 of a result, which is divided by the mean weight of the files."""
        last = self.loops.last
        sizes = scores / np.sqrt(pulls.energies * pulls.slopes * (last.sumndf / last.ndfsum if last.sumndf else 1.0))
        for place in places:
            self.pulls.setdefault(pulls.assumptions[place], float(np.nan_to_num(sizes[place])) + 0.0)

    def _drop(self, causes: list[Cause], pulls: Pulls) -> bool:
        """Move to where the fit would be without them. Tells if it was there already."""
        before, now = self.point.dropped, {cause.which: cause.amount for cause in causes}
        changes = np.array([now.get(which, 0.0) - before.get(which, 0.0) for which in pulls.assumptions])
        self.point = Point(self.point.values + pulls.step + pulls.moves @ changes, self.point.cuts, now)
        self.moves = {which: pulls.moves[:, pulls.assumptions.index(which)] for which in now}
        scatter = max((pulls.scatters[pulls.assumptions.index(which)] for which in now), default=1.0)
        return now.keys() == before.keys() and bool(changes @ pulls.gram @ changes <= SETTLED**2 * scatter)

    def _report_many(self, pulls: Pulls, scores: Floats, rough: Screening) -> None:
        """One finding, for the group that explains most by itself."""
        groups = dict.fromkeys(map(group_of, pulls.assumptions))
        choices = [select(pulls, scores, rough.tested, group) for group in groups]
        chosen = max(choices, key=lambda each: gain_of(pulls, scores, each))
        self._keep_pulls(pulls, scores, chosen)
        self.texts.report(described(pulls, scores, chosen), self.pulls, are_many=True)

    def _report(self, causes: list[Cause], rough: Screening, is_settled: bool) -> None:
        """One finding for each group. What is weaker than a group that disagrees as a whole may follow from that."""
        whole = worst_together(rough) if is_settled else None
        excess = (rough.together[whole].ratio - 1) * rough.together[whole].freedom if whole else -math.inf
        for group in dict.fromkeys([*(group_of(cause.which) for cause in causes), *filter(None, [whole])]):
            own = [cause for cause in causes if group_of(cause.which) == group]
            if group == whole:
                self.texts.report_whole(group, rough, own, self.pulls)
            elif sum(cause.pull**2 for cause in own) > excess:
                self.texts.report(own, self.pulls)
