"""XLOOPN: the iteration. Solve, step, search along the step, tighten the cut, and stop."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field

import numpy as np

from ..algebra.matrix import Matrix
from ..events import Reporter
from ..linesrch import CONTINUE, LineSearch
from ..mpdef import EPSILON, Code, Floats, PedeError, single
from ..mpmod import IterationRow, Settings
from ..resources import blas_threads
from ..solvers.protocol import Solver, Step
from ..wording import first_few
from .loop2 import MatrixPlan
from .loopn import DataLoops

NOISE = 1e-9  # an expected change of chi2 below this is rounding, whatever its sign
REMEMBERED_SOLVES = 24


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
    solves: list[tuple[Floats, Floats, float]] = field(default_factory=list)  # g, p, cut: the first and the latest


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
                self._make_feasible(1e-12)
        while not self.at.finished:
            self.at.finished = self._iterate()
            self.checkpoint.keep_iteration(self)

    def resume(self, matrix: Matrix) -> None:
        """Bring the solver to `self.at`. Some remember their steps, so cheap solves are repeated."""
        self._factor(matrix)
        if "MINRES" not in self.settings.method.name:
            for solve in self.at.solves:
                self._call_solver(*solve)

    def _factor(self, matrix: Matrix) -> None:
        self.at.diagonal = matrix.diagonal()
        if len(bad := self.solver.problem.labels[~np.isfinite(self.at.diagonal)]):
            message = f"The matrix overflows for the labels {first_few(bad)}."
            raise PedeError(Code.NAN_IN_RESULT, message + " Check their derivatives, sigmas and presigmas.")
        with blas_threads(self.solver.problem.threads):
            self.solver.factor(matrix)
        self.state.ndefec = max(self.state.ndefec, self.solver.rank_defect)
        # A parameter that no accepted record touches disturbs no other, so it is no reason to stop
        coupled_defect = self.solver.rank_defect > np.count_nonzero(self.at.diagonal == 0)
        if coupled_defect and self.solver.defect_ends_run and not (self.settings.iforce or self.state.subito):
            self.state.subito = True
            self.report.warn("The rank defect ends the fit after one step. Add `force` to iterate regardless.")

    def _iterate(self) -> bool:
        """One iteration; tells if it was the last."""
        at, settings = self.at, self.settings
        number = at.iteration + 1
        rebuild = number == 1 or number <= min(settings.matrit, settings.mitera) or at.retrying
        if rebuild:
            self._matrix_loop()
        start = self._values()
        was_feasible = not self.constraints.make_feasible(start.copy(), 1e-6)
        step = self._solve(start, 1e-12 if number == 1 and settings.nofeas else 1e-6)
        if rebuild:
            self._add_row(self._loop_row(0 if number == 1 else number, "FMS", cut=at.chicut))
        else:
            self._add_row(IterationRow(None, None, None, "  S", 0.0))
        at.iteration, at.cut_is_due = number, True
        at.decrease = float(step.correction @ at.gradient)
        significant = 16 * EPSILON * max(float(np.linalg.norm(step.correction)), float(np.linalg.norm(at.gradient)))

        # A step onto the constraints may raise F, and must be taken all the same
        if at.decrease <= -significant - NOISE and was_feasible:
            self.state.not_downhill = at.decrease <= -0.001 or at.retrying
            at.retrying = True
            return self.state.not_downhill
        at.retrying = False
        self._move(start + step.correction)
        if self.state.subito:
            return True
        self._evaluate(start, step, self._new_search() if at.decrease > max(significant, 1e-3 * NOISE) else None)
        return not self._make_feasible(1e-6) and self._may_stop()

    def _may_stop(self) -> bool:
        at = self.at
        return at.chicut <= 1 and (single(at.decrease) <= self.settings.dflim or at.iteration >= self.settings.mitera)

    def _matrix_loop(self) -> None:
        self.solver.release()
        matrix = self.plan.allocate()
        self._tighten_cut()
        self.at.gradient = self.loops.run(self.at.chicut, matrix, 0)
        self.checkpoint.keep_matrix(matrix)
        self.at.solves = []
        self._factor(matrix)

    def _call_solver(self, gradient: Floats, start: Floats, chicut: float) -> Step:
        self.solver.chicut = chicut
        with blas_threads(self.solver.problem.threads):
            return self.solver.solve(gradient, self.constraints.discrepancy(start), start)

    def _solve(self, start: Floats, tolerance: float) -> Step:
        self.at.solves.append((self.at.gradient, start, self.at.chicut))
        del self.at.solves[1:-REMEMBERED_SOLVES]
        step = self._call_solver(*self.at.solves[-1])
        target = start + step.correction
        if self.constraints.make_feasible(target, tolerance):
            step.correction = target - start
        return step

    def _new_search(self) -> LineSearch | None:
        at, settings = self.at, self.settings
        last = single(at.decrease) <= settings.dflim or at.iteration >= max(settings.mitera, 2)
        if settings.lsearch < 3 and not (
            at.chicut < 2.25 and (settings.lsearch == 2 or (settings.lsearch == 1 and last))
        ):
            return None
        at.searches += 1
        return LineSearch(at.decrease, settings.method.slope_ratio, settings.method.search_points[at.searches > 1])

    def _evaluate(self, start: Floats, step: Step, search: LineSearch | None) -> None:
        """The data loop at the end of the step, and those of its line search."""
        at, direction = self.at, step.correction
        lengths = float(np.linalg.norm(direction) * np.linalg.norm(at.gradient))
        self._tighten_cut()
        opening = True
        while True:
            likely_last = self._may_stop() and (search is None or search.may_end_next())
            at.gradient = self.loops.run(at.chicut, None, at.iteration * opening, likely_last)
            row = self._loop_row(at.iteration if opening else None, "F  ", cut=at.chicut if opening else None)
            if opening:
                row.expected, row.solver_steps, row.solver_stop = at.decrease, step.steps or 0, step.stop or 0
            if search:
                slope = -float(at.gradient @ direction)
                row.step, row.slope_ratio = search.step, -slope / at.decrease
                row.cosine = at.decrease / lengths if opening else None
                row.search_code = search.add(slope)
                self._move(start + search.step * direction)
            self._add_row(row)
            if row.search_code != CONTINUE:
                return
            opening = False

    def _tighten_cut(self) -> None:
        at, last = self.at, self.state.last
        if at.cut_is_due and at.iteration == 1:
            at.chicut = self.settings.chirem
        elif at.cut_is_due and at.chicut and last:
            root = single(math.sqrt(at.chicut))
            at.chicut = root if root >= 1.5 and last.nrejec.any() else 1.0
        at.cut_is_due = False

    def _values(self) -> Floats:
        return self.state.parameters.values[self.variable]

    def _move(self, values: Floats) -> None:
        if len(bad := self.solver.problem.labels[~np.isfinite(values)]):
            raise PedeError(
                Code.NAN_IN_RESULT,
                f"The step is not finite for the labels {first_few(bad)}. Look for huge derivatives or start "
                "values, and for free directions with `method inversion` or `diagonalization`.",
            )
        self.state.parameters.values[self.variable] = values

    def _make_feasible(self, tolerance: float) -> bool:
        """Move onto the constraints; tells if that changed the values by more than rounding."""
        before, values = self._values(), self._values()
        if not self.constraints.make_feasible(values, tolerance):
            return False
        self._move(values)
        # With huge factors rounding alone exceeds the tolerance, and would keep the iteration going for ever
        return bool(np.abs(values - before).max() > 1e-12 * np.abs(values).max())

    def _loop_row(self, iteration: int | None, work: str, cut: float | None) -> IterationRow:
        last = self.state.last
        assert last is not None
        return IterationRow(
            iteration, self.state.nloopn, last.fvalue, work, 0.0, cut=cut, rejects=int(last.nrejec.sum())
        )

    def _add_row(self, row: IterationRow) -> None:
        now = time.perf_counter()
        row.seconds, self._clock = now - self._clock, now
        self.state.rows.append(row)
        self.report.listener.iteration_row(row)
