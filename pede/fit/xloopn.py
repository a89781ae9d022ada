"""XLOOPN: the iteration, on the Fortran's path.

The start values are moved onto the constraints. Then each iteration has these stages:

1. Matrix loop: g and C. Only the first iteration has one, unless `matiter` or a retry asks for more.
2. Solve C d = g. The step is expected to lower chi2 by D = d·g.
3. Descent test. A step that does not lead downhill is tried again with a new matrix, and then ends the fit.
4. Step to p + d. Under `subito` the fit ends here.
5. Tighten the cut, and run a data loop at the new values. A line search may add more.
6. Stop if the cut is final, and D is below the limit or the iterations are used up.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..linesrch import LineSearch
from ..mpdef import EPSILON, single
from ..mpmod import IterationRow
from ..store.loopsums import Cuts
from .constraints import onto_constraints
from .defects import report_defects
from .stepper import FIRST_UNGAINED, NOISE, Stepper

# These three are the Fortran's
LEAST_CUT = 1.5  # a cut factor below this becomes 1
SEARCH_CUT = 2.25  # line searches begin below this factor, whose root is LEAST_CUT
UPHILL = 1e-3  # an expected rise of chi2 from which no retry is made

LATER_UNGAINED = 3e-3  # share of a later decrease; that changes by more with the weights and the selection


@dataclass
class Position:
    """Where the iteration stands between two solves."""

    chicut: float
    iteration: int = 0  # solves so far
    cut_is_due: bool = False  # the next data loop is the first after a solve
    searches: int = 0
    retrying: bool = False
    decrease: float = math.inf  # D, as the latest solve expected it
    finished: bool = False


class FortranPath:
    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.settings, self.state = stepper, stepper.settings, stepper.state
        self.constraints = stepper.constraints

    def run(self) -> None:
        stepper = self.stepper
        self.at: Position = stepper.checkpoint.resume(stepper) or Position(self.settings.chicut)
        if self.at.iteration:
            self._judge_matrix()
        else:
            self.state.subito = bool(self.settings.isubit)
            if not self.settings.nofeas:
                self._onto_constraints()
        while not self.at.finished:
            self.at.finished = self._iterate()
            stepper.checkpoint.keep_iteration(stepper, self.at)

    def _iterate(self) -> bool:
        """One iteration; tells if it was the last."""
        at, settings, stepper = self.at, self.settings, self.stepper
        number, row = at.iteration + 1, None
        if number == 1 or number <= min(settings.matrit, settings.mitera) or at.retrying:
            self._tighten_cut()
            row = stepper.loop(self._cuts(), True)
            row.iteration = number * (number > 1)
            self._judge_matrix()
        step = stepper.solve(stepper.gradient, at.chicut, self._ungained(number))
        at.iteration, at.cut_is_due, at.decrease = number, True, stepper.gain(step.correction)
        stepper.add_row(row)
        significant = 16 * EPSILON * float(max(np.linalg.norm(step.correction), np.linalg.norm(stepper.gradient)))
        significant = min(significant, UPHILL)  # it has units, and must not hide a real step

        # A step onto the constraints may raise F, and must be taken all the same
        if at.decrease <= -significant - NOISE and self.constraints.are_met(stepper.values()):
            self.state.not_downhill = at.decrease <= -UPHILL or at.retrying
            at.retrying = True
            return self.state.not_downhill
        at.retrying = False
        if self.state.subito:
            stepper.move(stepper.values() + step.correction)
            return True
        search = self._new_search() if at.decrease > max(significant, 1e-3 * NOISE) else None
        self._tighten_cut()

        def loop(first: bool) -> IterationRow:
            likely_last = self._may_stop() and (search is None or search.may_end_next())
            return stepper.loop(self._cuts(), False, number * first, likely_last)

        stepper.follow(step, search, loop)
        # Only a line search from an infeasible start can miss the constraints by more than rounding
        if missed := not self.constraints.are_met(stepper.values()):
            self._onto_constraints()
        return not (missed and number == 1) and self._may_stop()

    def _onto_constraints(self) -> None:
        self.stepper.move(onto_constraints(self.constraints, self.stepper.values(), self.stepper.loops.peaks))

    def _judge_matrix(self) -> None:
        solver = self.stepper.solver
        report_defects(solver, self.stepper.loops.priors)
        # A parameter without any information disturbs no other, so it is no reason to stop
        if len(solver.space.free) and solver.defect_ends_run and not (self.settings.iforce or self.state.subito):
            self.state.subito = True
            self.stepper.report.warn(
                "one_step", "The rank defect ends the fit after one step. Add `force` to iterate regardless."
            )

    def _ungained(self, number: int) -> float:
        """A solve that another will follow may be rough. If none does after all, its decrease was below the limit."""
        assert self.state.last is not None
        cut_goes_on = (
            self.settings.chirem > 1 if number == 1 else self.at.chicut >= SEARCH_CUT and self.state.last.nrejec.any()
        )
        if self.state.subito or not (cut_goes_on or number < self.settings.mitera):
            return 0.0
        return FIRST_UNGAINED if number == 1 else LATER_UNGAINED

    def _may_stop(self) -> bool:
        at = self.at
        return at.chicut <= 1 and (single(at.decrease) <= self.settings.dflim or at.iteration >= self.settings.mitera)

    def _cuts(self) -> Cuts:
        """The first loop has no down-weighting."""
        return Cuts.of(self.settings, max(self.settings.lhuber, 1) if self.state.nloopn else 1, self.at.chicut)

    def _tighten_cut(self) -> None:
        at, last = self.at, self.state.last
        if at.cut_is_due and at.iteration == 1:
            at.chicut = self.settings.chirem
        elif at.cut_is_due and at.chicut and last:
            root = single(math.sqrt(at.chicut))
            at.chicut = root if root >= LEAST_CUT and last.nrejec.any() else 1.0
        at.cut_is_due = False

    def _new_search(self) -> LineSearch | None:
        at, settings = self.at, self.settings
        last = single(at.decrease) <= settings.dflim or at.iteration >= max(settings.mitera, 2)
        if settings.lsearch < 3 and not (
            at.chicut < SEARCH_CUT and (settings.lsearch == 2 or (settings.lsearch == 1 and last))
        ):
            return None
        at.searches += 1
        return LineSearch(at.decrease, settings.method.slope_ratio, settings.method.search_points[at.searches > 1])
