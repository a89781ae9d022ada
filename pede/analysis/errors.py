"""`estimateerrors`: the diagonal of the covariance V from random samples, for a matrix too large to invert.

If y has the preconditioner M as its covariance, x = (M C)^(−1/2) y has V, and the Lanczos process gives that from
products with C (E. Chow and Y. Saad, SIAM J. Sci. Comput. 36 (2014) A588). No record is needed. Two parts are taken
exactly:

    V = U Uᵀ + V′                        for any directions U with UᵀC U = 1, here the weakest modes
    Var(xᵢ) = Fᵢᵢ + Var((x − F C x)ᵢ)    where F is the covariance of each cluster while all others stand still

Only what is left of V′ in the second line comes from the samples.

Under file weights the scatter is V G V, with the G of weights.py. Its diagonal is the mean of xᵢ (V G x)ᵢ, and that of
V the mean of xᵢ². From the same samples, the ratio of the two is far more precise than either.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ..algebra.blas import product
from ..algebra.blocks import Blocks
from ..algebra.constraints import Constraints
from ..algebra.inverse import Piece, signed_root
from ..algebra.nullspace import FREE
from ..algebra.sizes import SIDES
from ..algebra.sparserows import Rows
from ..algebra.subspace import Span, normalising
from ..mpdef import Floats
from ..resources import blas_threads
from ..solvers.clusters import members_of
from ..solvers.coupling import diagonal_block
from ..solvers.covariance import Covariance
from ..solvers.iterative import Minres
from ..solvers.preconditioner import clusters_of
from .modes import SPARE, find_modes

EXACT_MODES = 2 * SIDES - SPARE
MODE_STEPS = 12  # rough modes serve as well: they only move variance from the samples to the exact part
CHECK_EVERY = 2  # steps
SETTLED = 0.005  # change of a sample over that many steps at which it is done; far below the statistical error
UNMISSED = 0.25  # a mode's part in a residual² is its eigenvalue times z². All 8 z² are below this once in 2000 times.
LANCZOS_BYTES = 600 << 20  # of Lanczos vectors; beyond that they are computed a second time


def estimate_errors(covariance: Covariance) -> None:
    """Set the errors of the state, and say how good they are."""
    solver = covariance.solver
    assert isinstance(solver, Minres)
    system, report, rounds = solver.system, solver.problem.report, -(-solver.problem.settings.error_samples // SIDES)
    (exact, sampled), settled = np.zeros((2, covariance.size)), True
    if solver.space.dimension <= 0:
        report.state.parameters.set_errors(exact, solver.diagonal)
        return
    with blas_threads(solver.problem.threads):
        own = cluster_roots(solver)
    for _, indices, root in own.pieces:
        exact[indices] = np.einsum("ij,ij->j", root, root, dtype=float)

    def unexplained(span: Span) -> Floats:
        rest = span.vectors - own.transposed_times(own.times(span.images))
        return np.asarray(np.einsum("ij,ij->i", rest, rest))

    def moments(x: Floats) -> Floats:
        """Σ x², Σ x y and Σ y² for y = V G x."""
        y = solver.respond(covariance.scatter(x), 0.003) if covariance.scatter else x
        return np.array([np.einsum("ij,ij->i", *pair) for pair in ((x, x), (x, y), (y, y))])

    modes = find_modes(solver, EXACT_MODES, 0.01, MODE_STEPS)[0].modes
    modes, count, sums = modes @ normalising(modes.vectors.T @ modes.images), rounds * SIDES, np.zeros((3, len(exact)))
    for number in range(rounds):
        x, done = Sampler(solver, modes, number).samples()
        sampled += unexplained(Span(x, system.times(x))) / count
        sums += moments(x) / count
        settled &= done
        report.progress("errors", number + 1, rounds)
    variances = exact + unexplained(modes) + sampled
    variances[variances * solver.space.raw_diagonal < 1e-16] = 0.0  # what the constraints determine
    xx, xy, _ = sums + moments(modes.vectors)
    ratios = np.clip(np.nan_to_num(xy / xx, nan=1.0), *covariance.scatter_range)
    # Each of the two estimates adds its share to the relative variance of an error
    noise = (sampled / variances) ** 2 / 2 + (sums[0] * sums[2] - sums[1] ** 2) / (2 * ratios * xx) ** 2
    report.state.error_accuracy = accuracy = max(math.sqrt(np.nanmean(noise[variances > 0]) / count), 1e-3)
    variances = Covariance(solver).diagonal(variances) if solver.gauge is not solver.space.gauge else variances
    report.state.parameters.set_errors(variances, solver.diagonal, ratios * variances)
    report.note(
        f"The errors are estimates from {count} random samples, good to {accuracy:.1%} rms. Four times the "
        "samples on the `estimateerrors` line would halve that."
    )
    if not settled:
        report.warn(
            "errors", "The samples for the errors have not converged, so errors may be too small. Raise `mresmaxsteps`."
        )


def cluster_roots(solver: Minres) -> Blocks:
    """R with F = RᵀR. A cluster moves only in ways that keep all constraints."""
    system, scales = solver.system, solver.weights() ** -0.5
    size = len(scales)
    held = Rows.stacked([solver.space.constraints.rows, solver.space.gauge.rows], size)
    held = held.scaled(by_column=scales).transposed()

    def roots() -> Iterator[Piece]:
        for members in members_of(clusters_of(solver, system.matrix, system.preconditioner)):
            indices = system.matrix.pattern.parameters_of(members)
            block = diagonal_block(system.matrix, members) * scales[indices] * scales[indices, None]
            rows = held.take(indices).transposed()
            rows = rows.take(np.flatnonzero(np.diff(rows.starts)))
            across = Constraints(rows, np.zeros(len(rows)))
            # With P the projection onto the allowed moves, F = P (P C P + 1 − P)⁻¹ P
            allowed = across.project(np.eye(len(indices)))
            within = product(allowed, product(block, allowed)) + np.eye(len(indices)) - allowed
            root = signed_root((within + within.T) / 2, FREE, np.full(len(indices), FREE))
            factor = product(root.factor, allowed) * (root.signs > 0).all()
            factor[:, allowed.diagonal() < 1e-14] = 0.0
            yield indices, indices, factor * scales[indices]

    return Blocks(roots(), (size, size), system.threads)


class Sampler:
    """SIDES samples of V′. Each has its own Lanczos process for M C, whose vectors P are orthonormal under C."""

    def __init__(self, solver: Minres, modes: Span, seed: int) -> None:
        self.solver, self.system, self.modes = solver, solver.system, modes
        self.start = self._across(self.system.samples(100 + seed))

    def _across(self, steps: Floats) -> Floats:
        return np.asarray(steps - self.modes.vectors @ (self.modes.images.T @ steps))

    def _lanczos(self) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Each vector, with the length that it had before scaling and its diagonal element of T.

        The recurrence magnifies any rounding that leaves the constraints, so each new vector is projected whole.
        """
        vector, before = self.start, 0.0 * self.start
        while True:
            image = self.system.times(vector)
            beta = np.sqrt(np.maximum(np.einsum("ij,ij->j", vector, image), 0.0))
            scale = 1 / np.where(beta > 0, beta, np.inf)  # a process without a direction left adds nothing
            vector, image = vector * scale, image * scale
            following = self.system.precondition(image)
            alpha = np.where(beta > 0, np.einsum("ij,ij->j", image, following), 1.0)
            yield vector, beta, alpha
            following = self._across(following - alpha * vector - beta * before)
            vector, before = self.solver.space.project(following, self.system.threads), vector

    def samples(self) -> tuple[Floats, bool]:
        """x = P T^(−1/2) e₁ |y|, and whether that has settled."""
        if len(self.modes) >= self.solver.space.dimension:
            return 0.0 * self.start, True
        alphas, betas, kept, due = [], [], [], CHECK_EVERY
        # The dimension is no limit: rounding can make the process take many times as many steps
        most, earlier = self.solver.problem.settings.max_steps, np.zeros((SIDES, 0))
        for steps, (vector, beta, alpha) in enumerate(self._lanczos(), 1):
            alphas.append(alpha)
            betas.append(beta)
            if steps * vector.size * 4 <= LANCZOS_BYTES:
                kept.append(vector.astype(np.float32))
            if steps < min(due, most):
                continue
            due = steps + max(CHECK_EVERY, steps**2 // 4000)  # late checks are dear
            values, columns = self._eigen(np.array(alphas).T, np.array(betas).T)
            weights = np.einsum("sij,sj->si", columns, columns[:, 0] * betas[0][:, None] * values**-0.5)
            # Errors are dominated by the low end, so the change is measured under T⁻¹
            change = weights - np.pad(earlier, [(0, 0), (0, steps - earlier.shape[1])])
            sizes = [(np.einsum("sij,si->sj", columns, each) ** 2 / values).sum(axis=1) for each in (change, weights)]
            # Until the Ritz values are down near the probe's bound, only the residual can show that no mode is left
            residuals = np.abs(beta * np.einsum("sj,sj->s", columns[:, -1], columns[:, 0] / values)) * betas[0]
            complete = (values[:, 0] <= max(10, 2 * self.solver.lift) * self.solver.lowest) | (
                residuals**2 <= UNMISSED * self.solver.lowest
            )
            earlier = weights
            if (settled := bool((complete & (sizes[0] <= SETTLED**2 * sizes[1])).all())) or steps >= most:
                break
        vectors = kept if len(kept) == steps else (vector for vector, _, _ in islice(self._lanczos(), steps))
        x = sum((weight * vector for weight, vector in zip(weights.T, vectors, strict=True)), 0.0 * self.start)
        return self.solver.space.project(x), settled

    @staticmethod
    def _eigen(alphas: Floats, betas: Floats) -> tuple[Floats, Floats]:
        """Of each T; its values are made positive, in case rounding or an indefinite matrix has not."""
        pairs = map(eigh_tridiagonal, np.nan_to_num(alphas), np.nan_to_num(betas[:, 1:]))
        values, columns = map(np.array, zip(*pairs, strict=True))
        return np.maximum(np.abs(values), 1e-300), columns
