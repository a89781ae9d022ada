"""The course of the test: screen, solve for the worst, drop the causes, and look again."""

from __future__ import annotations

import math

import numpy as np

from ...algebra.sizes import SIDES
from ...findings import Tension
from ...mpdef import Floats
from ...solvers.protocol import WholeSolver
from ...store.loopsums import Cuts
from ..constraints import ConstraintTable
from ..distance import slope_of
from ..loopn import DataLoops
from .assumptions import KINDS, Assumption, Assumptions, Point
from .causes import MOST_CAUSES, Cause, Suspects, is_rare, worst_together
from .pulls import Pulls, exact_pulls, relaxed
from .screen import Screening, screen
from .texts import Texts

MOST_ROUNDS = 5  # least squares takes two if there is a cause, and down-weighting more if that has made outliers
SETTLED = 2.0  # σ by which the causes may still move
EFFORT = 10**7  # entries times blocks: about a second. A small job affords more samples, and more exact pulls.
PER_LABEL = 100  # entries that a label counts for, since each direction takes memory for all
MOST_BLOCKS = 8
CLOSER_LOOK = 4  # blocks of samples in the second round
RIVALLING = 0.1  # of the largest squared pull, from which an assumption may be a part of the same cause


class Search:
    def __init__(self, loops: DataLoops, table: ConstraintTable, solver: WholeSolver, step: Floats) -> None:
        """`step` leads from the values to the true minimum."""
        self.loops, self.assumed = loops, Assumptions(loops, table, solver)
        self.point = Point(loops.state.parameters.values.copy(), Cuts.final(loops.settings))
        self.point.values[self.assumed.variable] += step
        self.blocks = int(np.clip(EFFORT // (loops.entries.sum() + PER_LABEL * len(loops.entries)), 1, MOST_BLOCKS))
        self.count = SIDES * self.blocks  # of each kind that a round solves for
        self.moves: dict[Assumption, Floats] = {}  # w* of all that have been solved for

    def run(self) -> None:
        first = rough = self._screen(self.blocks)
        self.loops.losses_by_file = first.losses
        if not (chosen := self._worst(first)):
            return
        for turn in range(1, MOST_ROUNDS + 1):
            pulls = self._exact(rough, chosen)
            amounts = np.array([self.point.dropped.get(which, 0.0) for which in pulls.assumptions])
            scores = pulls.scores + pulls.gram @ (pulls.slopes * amounts)  # with nothing dropped
            suspects = self._suspects(pulls, scores, rough)
            causes = suspects.described(suspects.choose())
            is_settled = self._drop(causes, pulls) and not (turn == 1 and self._is_crowded(first))
            if is_settled or len(causes) > MOST_CAUSES or turn == MOST_ROUNDS:
                break
            rough = self._screen(max(self.blocks, CLOSER_LOOK * (turn == 1)))
            chosen = self._worst(rough) + (self._rivals(first, rough) if turn == 1 else [])
        texts = Texts(self.assumed, self._keep_pulls(pulls, scores))
        if len(causes) > MOST_CAUSES:  # one finding, for the kind that explains most by itself
            texts.report_many(suspects.described(max(map(suspects.choose, KINDS), key=suspects.gain)))
        else:
            self._report(texts, causes, rough, is_settled)

    def _screen(self, blocks: int) -> Screening:
        return screen(self.assumed, self.point, blocks, self.count)

    def _suspects(self, pulls: Pulls, scores: Floats, rough: Screening) -> Suspects:
        """Of two files that differ, the smaller is blamed."""
        state, scales, order = self.loops.state, [], []
        for kind, row, place in pulls.assumptions:
            scales.append(self.assumed.scales[kind][place if kind == "file" else row])
            order.append(KINDS.index(kind) + (state.files[row].records / state.nrec if kind == "file" else 0))
        return Suspects(pulls, scores, rough.tested, np.array(scales), np.array(order))

    def _largest(self, kind: str, sizes: Floats, least: float = -math.inf) -> list[Assumption]:
        order = np.argsort(-sizes, kind="stable")[: self.count]
        return [self.assumed.at_row(kind, row) for row in self.assumed.rows[kind][order[sizes[order] > least]].tolist()]

    def _worst(self, rough: Screening) -> list[Assumption]:
        lists = (self._largest(kind, each.ranks(each.scores)) for kind, each in rough.kinds.items())
        return [which for each in (*lists, rough.files) for which in each]

    def _is_crowded(self, rough: Screening) -> bool:
        """Whether one that was not solved for may still be a cause. A few samples can put many in front of it."""
        others = (np.sort(each.ranks(each.scores))[: -self.count] for each in rough.kinds.values())
        return any(len(ranks) and is_rare(math.sqrt(ranks[-1]), len(ranks)) for ranks in others)

    def _rivals(self, first: Screening, closer: Screening) -> list[Assumption]:
        """The worst with nothing dropped, by the better variances; and among their like, the least violated."""
        ranks = {kind: each.ranks(first.kinds[kind].scores) for kind, each in closer.kinds.items()}
        least, found = RIVALLING * max(each.max(initial=0) for each in ranks.values()), []
        for kind in ranks:
            tugs = np.abs(first.kinds[kind].scores) * self.assumed.scales[kind][self.assumed.rows[kind]]
            found += self._largest(kind, ranks[kind], least) + self._largest(kind, tugs * (ranks[kind] > least), 0.0)
        return found

    def _exact(self, rough: Screening, chosen: list[Assumption]) -> Pulls:
        new = [which for which in dict.fromkeys(chosen) if which not in self.moves]
        moves = np.column_stack([*self.moves.values(), relaxed(self.assumed, new, rough)])
        # What is left to gain without dropping anything must not count
        self.point.values += rough.step / slope_of(self.point.cuts.local_iterations)
        pulls = exact_pulls(self.assumed, self.point, [*self.moves, *new], moves, rough)
        self.moves = dict(zip(pulls.assumptions, pulls.moves.T, strict=True))
        return pulls

    def _drop(self, causes: list[Cause], pulls: Pulls) -> bool:
        """Move to where the fit would be without them. Tells if it was there already."""
        before, now = self.point.dropped, {cause.which: cause.amount for cause in causes}
        changes = np.array([now.get(which, 0.0) - before.get(which, 0.0) for which in pulls.assumptions])
        self.point = Point(self.point.values + pulls.moves @ changes, self.point.cuts, now)
        scatter = max((pulls.scatters[pulls.assumptions.index(which)] for which in now), default=1.0)
        return bool(changes @ pulls.gram @ changes <= SETTLED**2 * scatter)

    def _keep_pulls(self, pulls: Pulls, scores: Floats) -> dict[Assumption, float]:
        """In the units of the chi2 of a result, which is divided by the mean weight of the files."""
        last, labels = self.loops.last, self.loops.state.parameters.labels
        sizes = scores / np.sqrt(pulls.energies * pulls.slopes * (last.sumndf / last.ndfsum if last.sumndf else 1.0))
        sizes = np.nan_to_num(sizes) + 0.0
        order = np.argsort(-np.abs(sizes).astype(np.float32), kind="stable")  # equal ones keep the order of the kinds
        found = {pulls.assumptions[place]: float(sizes[place]) for place in order}
        self.loops.state.tensions = [
            Tension(which.kind, self.assumed.index_of(which), int(labels[which.place]), pull)
            for which, pull in found.items()
        ]
        return found

    def _report(self, texts: Texts, causes: list[Cause], rough: Screening, is_settled: bool) -> None:
        """One finding for each kind. What is weaker than a group that disagrees as a whole may follow from that."""
        whole = worst_together(rough) if is_settled else None
        excess = (rough.together[whole].ratio - 1) * rough.together[whole].freedom if whole else 0.0
        for kind in dict.fromkeys([*(cause.which.kind for cause in causes), *(whole or ())[:1]]):
            own = [cause for cause in causes if cause.which.kind == kind]
            if whole and kind == whole[0]:
                texts.report_whole(whole, rough.together[whole].ratio, own)
            elif sum(cause.sigmas**2 for cause in own) > excess:
                texts.report(own)
