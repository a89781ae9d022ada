"""The MINRES methods, for dense and sparse matrices that are too large to factorise.

The step is a shortest one onto the constraints plus one within them. The second comes from MINRES on the operators of
system.py. The result is that of elimination and of multipliers alike.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..algebra.avprod import Panels
from ..algebra.blas import pieces
from ..algebra.blockcg import BlockCG
from ..algebra.matrix import Matrix
from ..algebra.nullspace import FREE
from ..algebra.sizes import SIDES
from ..algebra.subspace import Span
from ..findings import CHECK
from ..minres import Lanczos, MinresUpdate, Solution, Stop, iterate
from ..minresqlp import QlpUpdate
from ..mpdef import Floats
from ..resources import blas_threads
from .preconditioner import CLUSTER_SIZE, coarse_size, preconditioner_bytes
from .probe import Probed, probe
from .protocol import Problem, Step, WholeSolver
from .system import System

LEFT_OVER = 1e-3  # chi2 that a solve may leave ungained at the default `mrestol`: 0.03 σ in any parameter
RITZ_MARGIN = 0.7  # the smallest Ritz value of a finished probe is still a little above the eigenvalue
UNTESTED = 0.01  # assumed for that eigenvalue where there was no probe, until a solve shows a lower one
MOST_LIFT = 15.0  # by which a rough solve may take that eigenvalue to have risen through the probe's lifting
UNRESOLVED = 1e-24  # share of the whole decrease that cannot be resolved


def ritz_values(lanczos: Lanczos) -> Floats:
    """The eigenvalues of T, rising. They estimate those of the preconditioned matrix."""
    diagonal, beside = lanczos.alphas, lanczos.betas[1:-1]
    if len(diagonal) <= 200:
        return np.asarray(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside, -1)))
    from scipy.linalg import eigvalsh_tridiagonal

    return np.asarray(eigvalsh_tridiagonal(diagonal, beside))


class Minres(WholeSolver):
    repeats_solves = False
    own_settings = frozenset({"mrestl", "max_steps"})
    system: System
    probed: Probed
    lowest: float  # a lower bound on the eigenvalues of the preconditioned matrix
    lift: float  # by how much that bound is likely too low

    @classmethod
    def extra_bytes(cls, problem: Problem, elements: int) -> int:
        size, count = len(problem.labels), len(problem.constraints)
        vectors = 8 * size * SIDES * (20 + problem.threads)
        levels = preconditioner_bytes(size, count, CLUSTER_SIZE, coarse_size(size))
        return vectors + levels * (problem.settings.mbandw >= 0)

    def _factor(self, matrix: Matrix) -> None:
        self.system, most, report = System(self, Panels(matrix)), self.problem.settings.max_steps, self.problem.report
        with blas_threads(1):  # its idle threads would spin beside ours
            self.probed = probed = probe(self.system, most, lambda done: report.progress("testing", done, most))
        if probed.lowest is None and probed.steps >= most:
            report.warn(
                "unchecked",
                f"The test for free and weak directions did not end within {most} steps, so MINRES may have missed "
                "some. Raise `mresmaxsteps`.",
            )
        self.lowest = UNTESTED if probed.lowest is None else RITZ_MARGIN * probed.lowest
        self.lift = min(max(probed.lifted / self.lowest, 1.0), MOST_LIFT)

    def release(self) -> None:
        vars(self).pop("system", None)

    def _step(self, gradient: Floats, values: Floats, cut: float, ungained: float) -> Step:
        discrepancy = self.problem.constraints.discrepancy(values)
        onto = self.problem.constraints.shortest_step(discrepancy)
        if np.abs(discrepancy).max(initial=0) > 1e-6:
            gradient = gradient - self.system.times(onto)
        found = self._solve(self.space.right_side(gradient), partial(self._tolerance, ungained))
        self.fell_short = found.stop == Stop.STEP_LIMIT and math.isfinite(found.residual)
        if self.fell_short:
            self.problem.report.warn(
                "unconverged",
                f"MINRES did not converge within its limit of {found.steps} steps, so a step was inexact. Raise the "
                "limit with `mresmaxsteps`.",
                severity=CHECK,
            )
        return Step(onto + found.x, found.steps, int(found.stop))

    def respond(self, forces: Floats, ungained: float = 0.0) -> Floats:
        settings, right = self.problem.settings, self.space.right_side(forces)
        parts = pieces(right.shape[1], SIDES)
        found = [self._solve_columns(right[:, part], ungained or 1e-2 * settings.mrestl) for part in parts]
        self.steps_taken = max(steps for _, steps in found)
        if self.steps_taken >= settings.max_steps and not ungained:
            self.problem.report.warn(
                "errors", "MINRES did not converge for an error, which is therefore too small. Raise `mresmaxsteps`."
            )
        return np.hstack([columns for columns, _ in found])

    def improve(self, forces: Floats) -> Span:
        steps = self.system.precondition(self.space.right_side(forces))
        return Span(steps, self.system.times(steps))

    def product(self, steps: Floats) -> Floats:
        return self.system.matrix.times(steps, self.system.threads)

    def known_weak(self) -> Span:
        return self.probed.weak

    def rough_variances(self) -> Floats:
        """Those of the preconditioner, from 64 samples."""
        samples = (self.system.samples(seed) for seed in range(8))
        return np.asarray(sum(np.einsum("ij,ij->i", each, each) for each in samples)) / (8 * SIDES)

    def _solve_columns(self, right: Floats, ungained: float) -> tuple[Floats, int]:
        """The responses, and the steps that they took. Only MINRES copes with an indefinite matrix."""
        system, most = self.system, self.problem.settings.max_steps
        ungained *= self.lift if ungained > 1e-2 and right.shape[1] > 1 else 1.0
        if right.shape[1] > 1 and self.probed.lowest:
            with blas_threads(1):
                solve = BlockCG(system.times, system.precondition, np.ascontiguousarray(right), system.threads)
                while (solve.gram.diagonal() > ungained * self.lowest * solve.gained).any() and solve.steps < most:
                    if not solve.step() or solve.indefinite:
                        break
                    self.problem.report.progress("solving", solve.steps, most)
            if not solve.indefinite:
                return self.space.project(solve.solutions), solve.steps
        found = [self._solve(column, lambda gained: ungained * gained) for column in right.T.copy()]
        return np.column_stack([each.x for each in found]), max(each.steps for each in found)

    def _update(self, size: int) -> MinresUpdate:
        return MinresUpdate(size)

    def _tolerance(self, ungained: float, decrease: float) -> float:
        """The chi2 that a step may leave, having gained `decrease`."""
        settings = self.problem.settings
        if settings.mbandw < 0:
            return settings.mrestl**2 * decrease
        allowed = min(max(LEFT_OVER, settings.dflim / 10), 1e-2 * decrease)
        return max(allowed, ungained * self.lift * decrease) * settings.mrestl / 1e-6

    def _solve(self, right: Floats, tolerance: Callable[[float], float]) -> Solution:
        """Minimise xᵀC x − 2 rightᵀx within the constraints, to within `tolerance` of the decrease rightᵀx."""
        system, max_steps = self.system, self.problem.settings.max_steps
        lanczos = Lanczos(system.times, right, system.precondition)
        lowest = self.lowest

        def is_solved(x: Floats, residual: float) -> bool:
            """What is left to gain is rᵀC⁻¹r, and so at most ‖r‖² over the smallest eigenvalue."""
            nonlocal lowest
            self.problem.report.progress("solving", len(lanczos.alphas), max_steps)
            if residual**2 <= UNRESOLVED * lanczos.betas[0] ** 2:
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
        return found._replace(x=self.space.project(found.x))


class MinresQlp(Minres):
    own_settings = Minres.own_settings | {"mrtcnd", "mrmode"}

    def _update(self, size: int) -> MinresUpdate:
        settings = self.problem.settings
        return QlpUpdate(size, {1: math.inf, 2: 0.0}.get(settings.mrmode, settings.mrtcnd))
