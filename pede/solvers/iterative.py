"""The MINRES methods, for dense and sparse matrices.

The step is a shortest one onto the constraints plus one within them. The second comes from MINRES on the operators of
system.py. The result is that of elimination and of multipliers alike.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..algebra.avprod import Panels
from ..algebra.blas import pieces
from ..algebra.blockcg import BlockCG
from ..algebra.constraints import Constraints
from ..algebra.inverse import unit_rows
from ..algebra.matrix import Matrix
from ..algebra.sizes import SIDES
from ..algebra.subspace import Span
from ..minres import Lanczos, MinresUpdate, Solution, Stop, iterate
from ..minresqlp import QlpUpdate
from ..mpdalc import is_among
from ..mpdef import Counts, Floats, Indices
from ..mpmod import LabelError
from ..resources import blas_threads
from .modes import report_free_rows
from .preconditioner import CLUSTER_SIZE, EXACT_SIZE, coarse_size, preconditioner_bytes
from .probe import Findings, probe
from .protocol import FREE, Problem, Step, WholeSolver
from .system import System

LEFT_OVER = 1e-3  # chi2 that a solve may leave ungained at the default `mrestol`: 0.03 σ in any parameter
RITZ_MARGIN = 0.7  # the smallest Ritz value of a finished probe is still a little above the eigenvalue
UNTESTED = 0.01  # assumed for that eigenvalue where there was no probe, until a solve shows a lower one
MOST_LEEWAY = 15.0
ROUNDING = 1e-24  # share of the whole decrease that cannot be resolved


def ritz_values(lanczos: Lanczos) -> Floats:
    """The eigenvalues of T, rising. They estimate those of the preconditioned matrix."""
    diagonal, beside = lanczos.alphas, lanczos.betas[1:-1]
    if len(diagonal) <= 200:
        return np.asarray(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside, -1)))
    from scipy.linalg import eigvalsh_tridiagonal

    return np.asarray(eigvalsh_tridiagonal(diagonal, beside))


class Minres(WholeSolver):
    repeats_solves = uses_blas = False
    own_settings = frozenset({"mrestl", "max_steps"})
    system: System
    findings: Findings
    lowest: float  # a lower bound on the eigenvalues of the preconditioned matrix

    @classmethod
    def extra_bytes(cls, problem: Problem, elements: int) -> int:
        size, count = len(problem.labels), len(problem.constraints)
        vectors = 8 * size * SIDES * (20 + problem.threads)
        if problem.settings.mbandw < 0:
            return vectors
        if size <= EXACT_SIZE:
            return vectors + 32 * size**2
        return vectors + preconditioner_bytes(size, count, CLUSTER_SIZE, coarse_size(size))

    def _factor(self, matrix: Matrix) -> None:
        self.system = system = System(self, Panels(matrix))
        self.findings = Findings(Span.empty(matrix.size), None, 0)
        if not system.preconditioner.exact:
            most = self.problem.settings.max_steps
            with blas_threads(1):  # its idle threads would spin beside ours
                self.findings = probe(system, most, lambda done: self.problem.report.progress("testing", done, most))
            if self.findings.lowest is None and self.findings.steps >= most:
                self.problem.report.warn(
                    f"The test for free and weak directions did not end within {most} steps, so MINRES may have missed "
                    "some. Raise `mresmaxsteps`, or hold weak modes with constraints or presigmas."
                )
        self.lowest = UNTESTED if self.findings.lowest is None else RITZ_MARGIN * self.findings.lowest
        self._report_free()

    def _report_free(self) -> None:
        self.rank_defect = len(self.system.free)
        report_free_rows(self.problem, self.system.free, "The fit has not moved along them. ")

    def release(self) -> None:
        vars(self).pop("system", None)

    def solve(self, gradient: Floats, discrepancy: Floats, values: Floats) -> Step:
        onto = self.problem.constraints.shortest_step(discrepancy)
        if np.abs(discrepancy).max(initial=0) > 1e-6:
            gradient = gradient - self.system.times(onto)
        found = self._solve(gradient, self._tolerance)
        self.fell_short = found.stop == Stop.STEP_LIMIT and math.isfinite(found.residual)
        if self.fell_short:
            self.problem.report.warn(
                f"MINRES did not converge within its limit of {found.steps} steps, so a step was inexact. Raise the "
                "limit with `mresmaxsteps`, allow more iterations on the `method` line, or hold weak modes with "
                "constraints or presigmas."
            )
        return Step(onto + self._shortest(found.x), found.steps, int(found.stop))

    def finish(self) -> None:
        labels, errors = self.problem.labels, self.problem.report.state.label_errors
        wanted = np.array(self.problem.settings.lbmnrs, np.int32)
        indices = np.searchsorted(labels, wanted[is_among(wanted, labels)])
        for part in pieces(len(indices), SIDES):
            columns, steps = self._covariance_columns(indices[part])
            for index, variance in zip(indices[part].tolist(), columns[indices[part]].diagonal().tolist(), strict=True):
                product = variance * float(self.diagonal[index])
                error = math.copysign(math.sqrt(abs(variance)), variance)
                errors.append(LabelError(int(labels[index]), error, 1 - 1 / product if product else 0.0, steps))

    def covariance(self, indices: Indices) -> Floats:
        block = np.hstack([self._covariance_columns(indices[part])[0][indices] for part in pieces(len(indices), SIDES)])
        return np.asarray((block + block.T) / 2)

    def responses(self, forces: Floats, slack: float = 0.0) -> Floats:
        return np.hstack([self._solve_columns(forces[:, part], slack)[0] for part in pieces(forces.shape[1], SIDES)])

    def improve(self, forces: Floats) -> Span:
        steps = self.system.precondition(self.system.right_side(forces))
        return Span(steps, self.system.times(steps))

    def suspects(self) -> Span:
        return self.findings.suspects

    def rough_variances(self) -> Floats:
        """Those of the preconditioner, from 64 samples."""
        samples = (self.system.samples(seed) for seed in range(8))
        return np.asarray(sum(np.einsum("ij,ij->i", each, each) for each in samples)) / (8 * SIDES)

    def _covariance_columns(self, indices: Counts | Indices) -> tuple[Floats, int]:
        columns, steps = self._solve_columns(unit_rows(indices, len(self.diagonal)).T, 0.0)
        if steps >= self.problem.settings.max_steps:
            self.problem.report.warn(
                f"MINRES did not converge for the error of label {self.problem.labels[indices[0]]} or of those after "
                "it, which is therefore too small. Raise the limit with `mresmaxsteps`."
            )
        return columns, steps

    def _solve_columns(self, forces: Floats, slack: float) -> tuple[Floats, int]:
        """The responses, and the steps that they took. Only MINRES copes with an indefinite matrix."""
        system, most, slack = self.system, self.problem.settings.max_steps, slack or 1e-2 * self.problem.settings.mrestl
        right = system.right_side(forces)
        # What the constraints determine leaves a force of mere rounding
        right *= (right**2).T @ (1 / self.gross) > 1e-24 * (forces**2).T @ (1 / self.gross)
        if forces.shape[1] > 1 and (self.findings.lowest or system.preconditioner.exact):
            slack *= self._leeway() if slack > 1e-2 else 1.0
            with blas_threads(1):
                solve = BlockCG(system.times, system.precondition, right, system.threads)
                while (solve.gram.diagonal() > slack * self.lowest * solve.gained).any() and solve.steps < most:
                    if not solve.step() or solve.indefinite:
                        break
                    self.problem.report.progress("solving", solve.steps, most)
            if not solve.indefinite:
                return system.project(solve.solutions), solve.steps
        found = [self._solve(column, lambda gained: slack * gained) for column in right.T]
        return np.column_stack([each.x for each in found]), max(each.steps for each in found)

    def _shortest(self, step: Floats) -> Floats:
        """Of the steps that differ only along free directions."""
        return step

    def _update(self, size: int) -> MinresUpdate:
        return MinresUpdate(size)

    def _tolerance(self, decrease: float) -> float:
        """The chi2 that a solve may leave ungained, having gained `decrease`."""
        settings = self.problem.settings
        if settings.mbandw < 0:
            return settings.mrestl**2 * decrease
        if self.system.preconditioner.exact:
            return 1e-8 * settings.mrestl * decrease
        allowed = min(max(LEFT_OVER, settings.dflim / 10), 1e-2 * decrease)
        return max(allowed, self.slack * self._leeway() * decrease) * settings.mrestl / 1e-6

    def _leeway(self) -> float:
        """By how much the bound on the eigenvalues is likely too low. A solve that need not be sure may use that."""
        return min(max(self.findings.lifted / self.lowest, 1.0), MOST_LEEWAY)

    def _solve(self, right: Floats, tolerance: Callable[[float], float]) -> Solution:
        """Minimise xᵀC x − 2 rightᵀx within the constraints, to within `tolerance` of the decrease rightᵀx."""
        system, max_steps = self.system, self.problem.settings.max_steps
        right = system.right_side(right)
        lanczos = Lanczos(system.times, right, system.precondition)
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

        with blas_threads(1):
            found = iterate(lanczos, self._update(len(right)), is_solved, max_steps, 1e-12)
            self.problem.report.progress("solving", max_steps, max_steps)
        return found._replace(x=system.project(found.x))


class MinresQlp(Minres):
    """Made for singular systems: free directions are no fault, and the step is the shortest in the user's units."""

    own_settings = Minres.own_settings | {"mrtcnd", "mrmode"}

    def _report_free(self) -> None:
        self.across = Constraints(self.system.free, np.zeros(len(self.system.free)))
        report_free_rows(self.problem, self.system.free, "This is the shortest of all solutions. ")

    def _shortest(self, step: Floats) -> Floats:
        return self.across.project(step)

    def _update(self, size: int) -> MinresUpdate:
        settings = self.problem.settings
        return QlpUpdate(size, {1: math.inf, 2: 0.0}.get(settings.mrmode, settings.mrtcnd))
