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
import time
from dataclasses import dataclass, field

import numpy as np

from ..algebra.matrix import Matrix
from ..events import Reporter
from ..linesrch import CONTINUE, LineSearch
from ..mpdef import EPSILON, Code, Floats, PedeError, single
from ..mpmod import IterationRow, Settings, Work
from ..resources import blas_threads
from ..solvers.protocol import Solver, Step
from ..store.loopsums import Cuts
from ..wording import first_few
from .constraints import onto_constraints
from .loop2 import MatrixPlan
from .loopn import DataLoops

# These three are the Fortran's
LEAST_CUT = 1.5  # a cut factor below this becomes 1
SEARCH_CUT = 2.25  # line searches begin below this factor, whose root is LEAST_CUT
UPHILL = 1e-3  # an expected rise of chi2 from which no retry is made

NOISE = 1e-9  # an expected change of chi2 below this is rounding, whatever its sign
# Shares of its decrease that a solve may leave to the next. The first decrease is huge; a later one changes by more
# than this with the weights and the selection.
FIRST_SLACK, LATER_SLACK = 1e-5, 3e-3
REMEMBERED_SOLVES = 24  # for a resumed `lbfgs`, whose memory is 20


@dataclass
class Position:
    """Where the iteration stands between two solves."""

    gradient: Floats  # g of the latest loop
    diagonal: Floats  # of the latest matrix
    chicut: float
    iteration: int = 0  # solves so far
    cut_is_due: bool = False  # the next data loop is the first after a solve
    searches: int = 0
    retrying: bool = False
    decrease: float = math.inf  # D, as the latest solve expected it
    finished: bool = False
    unseen: float = math.inf  # chi2 of the move that a line search made after the latest loop
    solves: list[tuple[Floats, Floats, float]] = field(default_factory=list)  # g, p, cut: the first and the latest
    # The rest serves trueminimum.py
    opening: float = 1.0  # factor on the cuts while the values are far off
    opened: int = 0  # iterations with such a factor
    rebuilt: bool = False  # the matrix is one of the final cut
    undamped: bool = False  # presigmas have been seen to slow the steps down
    pairs: list[tuple[Floats, Floats]] = field(default_factory=list)  # a step, and the fall of g that it brought
    decreases: list[float] = field(default_factory=list)  # of the steps under the final cut


class NoCheckpoint:
    """Is told what a checkpoint must hold. This base class keeps nothing."""

    def resume(self, iteration: Iteration) -> None:
        """Put the iteration where an earlier run left it."""

    def keep_matrix(self, matrix: Matrix) -> None:
        """A new matrix, before the solver overwrites it."""

    def keep_iteration(self, iteration: Iteration) -> None:
        """An iteration has ended."""


class Iteration:
    def __init__(self, loops: DataLoops, plan: MatrixPlan, solver: Solver, checkpoint: NoCheckpoint) -> None:
        self.loops = loops
        self.plan = plan
        self.solver = solver
        self.checkpoint = checkpoint
        self.settings: Settings = solver.problem.settings
        self.report: Reporter = solver.problem.report
        self.constraints = solver.problem.constraints
        self.state = self.report.state
        self.variable = self.state.parameters.variable
        self.at = Position(np.zeros(0), np.zeros(0), self.settings.chicut)
        self._clock = time.perf_counter()

    def run(self) -> None:
        self.checkpoint.resume(self)
        if not self.at.iteration:
            self.state.subito = bool(self.settings.isubit)
            if not self.settings.nofeas:
                self.move(onto_constraints(self.constraints, self.values(), self.loops.peaks))
        while not self.at.finished:
            self.at.finished = self._iterate()
            self.checkpoint.keep_iteration(self)

    def resume(self, matrix: Matrix) -> None:
        """Bring the solver to `self.at`."""
        self._factor(matrix)
        for solve in self.at.solves if self.solver.repeats_solves else ():
            self._call_solver(*solve)

    def stopped_short(self) -> bool:
        """Whether it gave up before its own limit was reached. On the Fortran's path, that is no fault."""
        return False

    def values(self) -> Floats:
        return self.state.parameters.values[self.variable]

    def move(self, values: Floats) -> None:
        if len(bad := self.solver.problem.labels[~np.isfinite(values)]):
            raise PedeError(
                Code.NAN_IN_RESULT,
                f"The step is not finite for the labels {first_few(bad)}. Look for huge derivatives or start "
                "values, and for free directions with `method inversion` or `diagonalization`.",
            )
        self.state.parameters.values[self.variable] = values
        self.at.unseen = math.inf

    def _iterate(self) -> bool:
        """One iteration; tells if it was the last."""
        at, settings = self.at, self.settings
        number = at.iteration + 1
        rebuild = number == 1 or number <= min(settings.matrit, settings.mitera) or at.retrying
        if rebuild:
            self._tighten_cut()
            self._matrix_loop(self._cuts())
        start = self.values()
        self.solver.slack = self._slack(number)
        step = self._solve(at.gradient, start)
        self._close_solve(step, rebuild)
        significant = 16 * EPSILON * max(float(np.linalg.norm(step.correction)), float(np.linalg.norm(at.gradient)))
        significant = min(significant, UPHILL)  # it has units, and must not hide a real step

        # A step onto the constraints may raise F, and must be taken all the same
        if at.decrease <= -significant - NOISE and self.constraints.are_met(start):
            self.state.not_downhill = at.decrease <= -UPHILL or at.retrying
            at.retrying = True
            return self.state.not_downhill
        at.retrying = False
        self.move(start + step.correction)
        if self.state.subito:
            return True
        search = self._new_search() if at.decrease > max(significant, 1e-3 * NOISE) else None
        self._tighten_cut()
        self._evaluate(start, step, search)
        # Only a line search from an infeasible start can miss the constraints by more than rounding
        missed = number == 1 and not self.constraints.are_met(self.values())
        if not self.constraints.are_met(self.values()):
            self.move(onto_constraints(self.constraints, self.values(), self.loops.peaks))
        return not missed and self._may_stop()

    def _slack(self, number: int) -> float:
        """A solve that another will follow may be rough. If none does after all, its decrease was below the limit."""
        assert self.state.last is not None
        cut_goes_on = (
            self.settings.chirem > 1 if number == 1 else self.at.chicut >= SEARCH_CUT and self.state.last.nrejec.any()
        )
        if self.state.subito or not (cut_goes_on or number < self.settings.mitera):
            return 0.0
        return FIRST_SLACK if number == 1 else LATER_SLACK

    def _may_stop(self) -> bool:
        at = self.at
        return at.chicut <= 1 and (single(at.decrease) <= self.settings.dflim or at.iteration >= self.settings.mitera)

    def _cuts(self) -> Cuts:
        return self.loops.fortran_cuts(self.at.chicut)

    def _tighten_cut(self) -> None:
        at, last = self.at, self.state.last
        if at.cut_is_due and at.iteration == at.opened + 1:
            at.chicut = self.settings.chirem
        elif at.cut_is_due and at.chicut and last:
            root = single(math.sqrt(at.chicut))
            at.chicut = root if root >= LEAST_CUT and last.nrejec.any() else 1.0
        at.cut_is_due = False

    def _matrix_loop(self, cuts: Cuts, iteration: int = 0, likely_last: bool = False) -> None:
        self.solver.release()
        matrix = self.plan.allocate()
        self.at.gradient = self.loops.run(cuts, matrix, iteration, likely_last)
        self.checkpoint.keep_matrix(matrix)
        self.at.solves = []
        self._factor(matrix)

    def _factor(self, matrix: Matrix) -> None:
        self.at.diagonal = matrix.diagonal()
        if len(bad := self.solver.problem.labels[~np.isfinite(self.at.diagonal)]):
            message = f"The matrix overflows for the labels {first_few(bad)}."
            raise PedeError(Code.NAN_IN_RESULT, message + " Check their derivatives, sigmas and presigmas.")
        with blas_threads(self.solver.problem.threads):
            self.solver.factor(matrix, self.loops.memory.gross)
        self.state.ndefec = max(self.state.ndefec, self.solver.rank_defect)
        # A parameter without any information disturbs no other, so it is no reason to stop
        coupled_defect = self.solver.rank_defect > np.count_nonzero(self.at.diagonal == 0)
        goes_on = self.settings.iforce or self.settings.true_minimum
        if coupled_defect and self.solver.defect_ends_run and not (goes_on or self.state.subito):
            self.state.subito = True
            self.report.warn("The rank defect ends the fit after one step. Add `force` to iterate regardless.")

    def _call_solver(self, gradient: Floats, start: Floats, chicut: float) -> Step:
        self.solver.chicut = chicut
        with blas_threads(self.solver.problem.threads):
            return self.solver.solve(gradient, self.constraints.discrepancy(start), start)

    def _solve(self, gradient: Floats, start: Floats) -> Step:
        self.at.solves.append((gradient, start, self.at.chicut))
        del self.at.solves[1:-REMEMBERED_SOLVES]
        step = self._call_solver(*self.at.solves[-1])
        if not self.constraints.are_met(start + step.correction):
            step.correction = self.constraints.feasible(start + step.correction) - start
        return step

    def _close_solve(self, step: Step, after_matrix_loop: bool) -> None:
        at = self.at
        at.iteration, at.cut_is_due = at.iteration + 1, True
        at.decrease = self._gain(at.gradient, step.correction)
        if after_matrix_loop:
            self._add_row(self._loop_row(at.iteration * (at.iteration > 1), Work.MATRIX_LOOP, with_cut=True))
        else:
            self._add_row(IterationRow(None, None, None, Work.SOLUTION, 0.0))

    def _gain(self, gradient: Floats, step: Floats) -> float:
        """g·d. For a step within the constraints, without their force, whose rounding could drown the rest."""
        within = np.abs(self.constraints.rows.times(step)).max(initial=0) <= 1e-5
        return float((self.constraints.project_force(gradient) if within else gradient) @ step)

    def _new_search(self) -> LineSearch | None:
        at, settings = self.at, self.settings
        last = single(at.decrease) <= settings.dflim or at.iteration >= max(settings.mitera, 2)
        if settings.lsearch < 3 and not (
            at.chicut < SEARCH_CUT and (settings.lsearch == 2 or (settings.lsearch == 1 and last))
        ):
            return None
        at.searches += 1
        return LineSearch(at.decrease, settings.method.slope_ratio, settings.method.search_points[at.searches > 1])

    def _evaluate(self, start: Floats, step: Step, search: LineSearch | None, rebuild: bool = False) -> None:
        """The data loop at the end of the step, and those of its line search."""
        at, direction = self.at, step.correction
        lengths = float(np.linalg.norm(direction) * np.linalg.norm(at.gradient))
        first = True
        while True:
            likely_last = self._may_stop() and (search is None or search.may_end_next())
            if rebuild and first:
                self._matrix_loop(self._cuts(), at.iteration, likely_last)
            else:
                at.gradient = self.loops.run(self._cuts(), None, at.iteration * first, likely_last)
            work = Work.MATRIX_LOOP if rebuild and first else Work.DATA_LOOP
            row = self._loop_row(at.iteration if first else None, work, with_cut=first)
            if first:
                row.expected, row.solver_steps, row.solver_stop = at.decrease, step.steps or 0, step.stop or 0
            if search:
                slope = -self._gain(at.gradient, direction)
                row.step, row.slope_ratio = search.step, -slope / at.decrease
                row.cosine = at.decrease / lengths if first else None
                row.search_code = search.add(slope)
                self.move(start + search.step * direction)
                at.unseen = (search.step - row.step) ** 2 * at.decrease
            self._add_row(row)
            if row.search_code != CONTINUE:
                return
            first = False

    def _loop_row(self, iteration: int | None, work: Work, with_cut: bool) -> IterationRow:
        last = self.state.last
        assert last is not None
        cut, rejects = last.chicut if with_cut else None, int(last.nrejec.sum())
        return IterationRow(iteration, self.state.nloopn, last.fvalue, work, 0.0, cut=cut, rejects=rejects)

    def _add_row(self, row: IterationRow) -> None:
        now = time.perf_counter()
        row.seconds, self._clock = now - self._clock, now
        self.state.rows.append(row)
        self.report.listener.iteration_row(row)
