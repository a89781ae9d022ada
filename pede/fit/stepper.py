"""What the two iterations share: the data loop, the solve, the checkpoint and the table. It decides nothing."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ..algebra.matrix import Matrix
from ..algebra.nullspace import NullSpace
from ..linesrch import CONTINUE, LineSearch
from ..mpdef import Code, Floats, PedeError
from ..mpmod import IterationRow, Work
from ..resources import blas_threads
from ..solvers.protocol import Solver, Step
from ..store.loopsums import Cuts
from ..wording import first_few
from .defects import WeakDirection, proven_rounding, weak_directions
from .loop2 import MatrixPlan
from .loopn import DataLoops

NOISE = 1e-9  # an expected change of chi2 below this is rounding, whatever its sign
FIRST_UNGAINED = 1e-5  # share of the first decrease, which is huge, that its solve may leave to the next
REMEMBERED_SOLVES = 24  # for a resumed `lbfgs`, whose memory is 20


class NoCheckpoint:
    """Is told what a checkpoint must hold. This base class keeps nothing."""

    def resume(self, stepper: Stepper) -> Any:
        """Put the stepper where an earlier run left it, and return the position of its iteration; or None."""

    def keep_matrix(self, matrix: Matrix) -> None:
        """A new matrix, before the solver overwrites it."""

    def keep_iteration(self, stepper: Stepper, position: Any) -> None:
        """An iteration has ended."""


class Stepper:
    def __init__(self, loops: DataLoops, plan: MatrixPlan, solver: Solver, checkpoint: NoCheckpoint) -> None:
        self.loops, self.plan, self.solver, self.checkpoint = loops, plan, solver, checkpoint
        self.settings, self.report = solver.problem.settings, solver.problem.report
        self.constraints, self.state = solver.problem.constraints, self.report.state
        self.variable = self.state.parameters.variable
        self.solves: list[tuple[Floats, Floats, float]] = []  # g, p and cut: the first and latest with this matrix
        self.moved_since_loop = math.inf  # in chi2, as far as it is known
        self.nearly_free: list[WeakDirection] = []  # of the latest matrix
        self._clock = time.perf_counter()

    @property
    def gradient(self) -> Floats:
        """g of the latest loop."""
        return self.loops.memory.gradient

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
        self.moved_since_loop = math.inf

    def leave_free(self, space: NullSpace) -> None:
        """Take back all movement along its free directions since the start values."""
        start = self.state.parameters.start[self.variable]
        self.move(self.constraints.feasible(start + space.without_free(self.values() - start)))

    def loop(self, cuts: Cuts, with_matrix: bool, iteration: int = 0, likely_last: bool = False) -> IterationRow:
        """A data loop at the present values, and its line for the table. The solver gets a new matrix."""
        if with_matrix:
            self.build(cuts, lambda matrix: self.loops.run(cuts, matrix, iteration, likely_last))
        else:
            self.loops.run(cuts, None, iteration, likely_last)
        totals = self.loops.last
        self.moved_since_loop = 0.0
        work, rejects = Work.MATRIX_LOOP if with_matrix else Work.DATA_LOOP, int(totals.nrejec.sum())
        return IterationRow(iteration, self.state.nloopn, totals.fvalue, work, 0.0, cut=totals.chicut, rejects=rejects)

    def build(self, cuts: Cuts, fill: Callable[[Matrix], object] | None = None) -> None:
        """A new matrix for the solver: from `fill`, or else from a loop that is not one of the iteration."""
        self.solver.release()
        matrix = self.plan.allocate()
        if fill:
            fill(matrix)
        else:
            self.loops.complete(matrix, self.loops.aside("matrix loop", cuts, matrix), cuts)
        self.checkpoint.keep_matrix(matrix)
        self.factor(matrix, [])
        del matrix
        if (limit := 10 * proven_rounding(self.loops, self.nearly_free)) > 2 * self.loops.memory.limit:
            self.loops.memory.limit = limit
            self.build(cuts)

    def factor(self, matrix: Matrix, solves: list[tuple[Floats, Floats, float]]) -> None:
        """And repeat the `solves` of an earlier run, if the solver learns from them."""
        if len(bad := self.solver.problem.labels[~np.isfinite(matrix.diagonal())]):
            message = f"The matrix overflows for the labels {first_few(bad)}."
            raise PedeError(Code.NAN_IN_RESULT, message + " Check their derivatives, sigmas and presigmas.")
        self.solves = solves
        with blas_threads(self.solver.problem.threads):
            self.solver.factor(matrix, self.loops.memory.raw_diagonal, self.loops.memory.limit)
            for solve in solves if self.solver.repeats_solves else ():
                self.solver.step(*solve)
        self.nearly_free = weak_directions(self.solver, self.loops.priors)

    def solve(self, gradient: Floats, cut: float, ungained: float) -> Step:
        """The step from the present values. Gradients are comparable if they have the same `cut`."""
        start = self.values()
        self.solves.append((gradient, start, cut))
        del self.solves[1:-REMEMBERED_SOLVES]
        with blas_threads(self.solver.problem.threads):
            step = self.solver.step(gradient, start, cut, ungained)
        if not self.constraints.are_met(start + step.correction):
            step.correction = self.constraints.feasible(start + step.correction) - start
        return step

    def gain(self, step: Floats) -> float:
        """g·d. For a step within the constraints, without their force, whose rounding could drown the rest."""
        within = np.abs(self.constraints.rows.times(step)).max(initial=0) <= 1e-5
        return float((self.constraints.project_force(self.gradient) if within else self.gradient) @ step)

    def follow(self, step: Step, search: LineSearch | None, loop: Callable[[bool], IterationRow]) -> None:
        """Take the step, and call `loop` there. A line search calls it again, with False for "not the first"."""
        start, direction, first = self.values(), step.correction, True
        decrease, lengths = self.gain(direction), float(np.linalg.norm(direction) * np.linalg.norm(self.gradient))
        self.move(start + direction)
        while True:
            row = loop(first)
            if first:
                row.expected, row.solver_steps, row.solver_stop = decrease, step.steps or 0, step.stop or 0
            else:
                row.iteration = row.cut = None
            if search:
                slope = -self.gain(direction)
                row.step, row.slope_ratio = search.step, -slope / decrease
                row.cosine = decrease / lengths if first else None
                row.search_code = search.add(slope)
                self.move(start + search.step * direction)
                self.moved_since_loop = (search.step - row.step) ** 2 * decrease
            self.add_row(row)
            if row.search_code != CONTINUE:
                return
            first = False

    def add_row(self, row: IterationRow | None = None) -> None:
        """Without a row, that of a solve."""
        row, now = row or IterationRow(None, None, None, Work.SOLUTION, 0.0), time.perf_counter()
        row.seconds, self._clock = now - self._clock, now
        self.state.rows.append(row)
        self.report.listener.iteration_row(row)
