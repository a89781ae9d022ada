"""The MINRES methods, for dense and sparse matrices.

The step is a shortest one onto the constraints plus one within them. The second comes from MINRES on
Q C, where Q projects onto the null space of A, with a preconditioner that stays in that space. The result is
that of elimination and of multipliers alike.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..algebra.avprod import Panels
from ..algebra.matrix import Matrix
from ..minres import Lanczos, MinresUpdate, Solution, Stop, iterate
from ..minresqlp import QlpUpdate
from ..mpdef import Floats, Indices
from ..mpmod import LabelError
from ..resources import blas_threads
from .modes import report_free_directions
from .preconditioner import (
    CLUSTER_SIZE,
    EXACT_SIZE,
    Preconditioner,
    best_preconditioner,
    coarse_size,
    preconditioner_bytes,
)
from .protocol import Problem, Solver, Step
from .whitening import FREE, NUMPY_ROWS

LEFT_OVER = 1e-3  # chi2 that a solve may leave ungained at the default `mrestol`: 0.03 σ in any parameter
WEAK = 0.01  # the first steps do not show the weak modes; assume that preconditioning leaves some this low
ROUNDING = 1e-24  # share of the whole decrease that cannot be resolved


def ritz_values(lanczos: Lanczos) -> Floats:
    """The eigenvalues of T, rising. They estimate those of the preconditioned matrix."""
    diagonal, beside = lanczos.alphas, lanczos.betas[1:-1]
    if len(diagonal) <= 200:
        return np.asarray(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside, -1)))
    from scipy.linalg import eigvalsh_tridiagonal

    return np.asarray(eigvalsh_tridiagonal(diagonal, beside))


def ritz_vector(lanczos: Lanczos, number: int) -> Floats:
    """The estimate of an eigenvector. No basis is kept, so this repeats the Lanczos process."""
    from scipy.linalg import eigh_tridiagonal

    weights = eigh_tridiagonal(lanczos.alphas, lanczos.betas[1:-1], select="i", select_range=(number, number))[1]
    return sum((weight * vector for weight, vector in zip(weights[:, 0], lanczos, strict=False)), 0 * lanczos.b)


class Minres(Solver):
    matrix: Panels | None
    preconditioner: Preconditioner | None
    lowest: float  # the smallest eigenvalue of the preconditioned matrix known so far

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.project = problem.constraints.project
        self.release()

    @classmethod
    def extra_bytes(cls, problem: Problem, elements: int) -> int:
        size, count = len(problem.labels), len(problem.constraints)
        vectors = 8 * size * (30 + 2 * problem.threads)
        if problem.settings.mbandw < 0:
            return vectors
        if size <= EXACT_SIZE:
            return vectors + 32 * size**2
        return vectors + preconditioner_bytes(size, count, CLUSTER_SIZE, coarse_size(size))

    def factor(self, matrix: Matrix) -> None:
        self.matrix, self.diagonal = Panels(matrix), matrix.diagonal()
        if self.problem.settings.mbandw < 0:
            return
        if matrix.size > NUMPY_ROWS:
            import scipy.linalg  # noqa: F401  (first, so that its BLAS gets the thread count too)
        with blas_threads(self.problem.threads):
            self.preconditioner = best_preconditioner(self.problem, self.matrix, self.diagonal)
        self.rank_defect, self.lowest = self.preconditioner.defect, WEAK
        report_free_directions(self.problem, np.array(self.preconditioner.free), self.rank_defect)

    def release(self) -> None:
        self.matrix = None
        self.preconditioner = None
        self.lowest = math.inf
        self.rank_defect = 0

    def solve(self, gradient: Floats, discrepancy: Floats, values: Floats) -> Step:
        onto = self.problem.constraints.shortest_step(discrepancy)
        found = self._solve(gradient - self._times(onto) if onto.any() else gradient, self._tolerance)
        if found.stop == Stop.STEP_LIMIT and math.isfinite(found.residual):
            self.problem.report.warn(
                f"MINRES did not converge within its limit of {found.steps} steps, so a step was inexact. Raise the "
                "limit with `mresmaxsteps`, allow more iterations on the `method` line, or hold weak modes with "
                "constraints or presigmas."
            )
        return Step(onto + found.x, found.steps, int(found.stop))

    def finish(self) -> None:
        labels, errors = self.problem.labels, self.problem.report.state.label_errors
        for label in self.problem.settings.lbmnrs:
            for index in np.flatnonzero(labels == label).tolist():
                found = self._covariance_column(index)
                variance = float(found.x[index])
                product = variance * float(self.diagonal[index])
                error = math.copysign(math.sqrt(abs(variance)), variance)
                errors.append(LabelError(label, error, 1 - 1 / product if product else 0.0, found.steps))

    def covariance(self, indices: Indices) -> Floats:
        block = np.array([self._covariance_column(index).x[indices] for index in indices]).reshape(2 * [len(indices)])
        return (block + block.T) / 2

    def _covariance_column(self, index: int) -> Solution:
        unit = np.zeros(len(self.diagonal))
        unit[index] = 1
        found = self._solve(unit, lambda variance: self.problem.settings.mrestl * 1e-2 * variance)
        if found.stop == Stop.STEP_LIMIT:
            self.problem.report.warn(
                f"MINRES did not converge for the error of label {self.problem.labels[index]}, which is therefore "
                "too small. Raise the limit with `mresmaxsteps`."
            )
        return found

    def _update(self, size: int) -> MinresUpdate:
        return MinresUpdate(size)

    def _tolerance(self, decrease: float) -> float:
        """The chi2 that a solve may leave ungained, having gained `decrease`."""
        settings, state = self.problem.settings, self.problem.report.state
        if self.preconditioner is None:  # eigenvalues then spread so widely that the estimate is slow to find them
            return settings.mrestl**2 * decrease
        if len(self.diagonal) <= EXACT_SIZE:
            return 1e-8 * settings.mrestl * decrease
        allowed = max(LEFT_OVER, settings.dflim / 10)
        if state.nloopn == 1 and settings.chirem > 1 and not state.subito:
            allowed = max(allowed, 1e-5 * decrease)  # the cut is yet to tighten, so more solves are certain
        return min(allowed, 1e-2 * decrease) * settings.mrestl / 1e-6

    def _times(self, vector: Floats) -> Floats:
        assert self.matrix is not None
        return self.matrix.times(vector, self.problem.threads)

    def _precondition(self, residual: Floats) -> Floats:
        return self.project(self.preconditioner(residual) if self.preconditioner else residual)

    def _solve(self, right: Floats, tolerance: Callable[[float], float]) -> Solution:
        """Minimise xᵀC x − 2 rightᵀx with A x = 0, to within `tolerance` of the decrease rightᵀx."""
        size, max_steps = len(right), self.problem.settings.max_steps
        # Twice, because forces that the constraints take up may be far larger than the rest
        right = self.project(self.project(right)) if len(self.problem.constraints) < size else np.zeros(size)
        lanczos = Lanczos(lambda vector: self.project(self._times(vector)), right, self._precondition)
        lowest = self.lowest

        def is_solved(x: Floats, residual: float) -> bool:
            """What is left to gain is rᵀC⁻¹r, and so at most ‖r‖² over the smallest eigenvalue."""
            nonlocal lowest
            self.problem.report.progress("solving", len(lanczos.alphas), max_steps)
            if residual**2 <= ROUNDING * lanczos.betas[0] ** 2:
                return True
            allowed = tolerance(abs(float(right @ x)))
            if not residual**2 <= allowed * lowest:
                return False
            values = np.abs(ritz_values(lanczos))
            lowest = min(lowest, max(values.min(), FREE * values.max()))
            return bool(residual**2 <= allowed * lowest)

        with blas_threads(1):  # its idle threads would spin beside ours
            found = iterate(lanczos, self._update(size), is_solved, max_steps, 1e-12)
            self.problem.report.progress("solving", max_steps, max_steps)
            if found.steps and math.isfinite(found.residual):
                self._study_spectrum(lanczos)
        return found._replace(x=self.project(found.x))

    def _study_spectrum(self, lanczos: Lanczos) -> None:
        """Keep the smallest eigenvalue for later solves, or name its direction if that is free."""
        values = ritz_values(lanczos)
        nearest, zero = int(np.abs(values).argmin()), 100 * FREE * np.abs(values).max()
        if values[0] > zero:
            self.lowest = min(self.lowest, values[0])
        elif abs(values[nearest]) <= zero and not self.rank_defect:
            direction = ritz_vector(lanczos, nearest)
            if abs(direction @ self._times(direction)) <= FREE * (direction**2 @ np.abs(self.diagonal)):
                self.rank_defect = self.problem.report.state.ndefec = 1
                report_free_directions(self.problem, direction[None])


class MinresQlp(Minres):
    def _update(self, size: int) -> MinresUpdate:
        settings = self.problem.settings
        return QlpUpdate(size, {1: math.inf, 2: 0.0}.get(settings.mrmode, settings.mrtcnd))
