"""The covariance V of a fit, from whatever solver it had: within the constraints, and in the solver's gauge."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..algebra.blas import pieces
from ..algebra.border import CANCELLED
from ..algebra.inverse import unit_rows
from ..mpdef import Counts, Floats
from .protocol import WholeSolver


class Covariance:
    """V is C⁻¹, or C⁻¹G C⁻¹ if `scatter` multiplies by the covariance G of the gradient; see analysis/weights.py."""

    def __init__(self, solver: WholeSolver) -> None:
        self.solver, self.space, self.size = solver, solver.space, len(solver.diagonal)
        self.scatter: Callable[[Floats], Floats] | None = None
        self.scatter_range = (1.0, 1.0)  # of G over C
        self.doubts: list[str] = []  # warnings that go with any error taken from here

    def warn_of_doubts(self) -> None:
        for text in self.doubts:
            self.solver.problem.report.warn("errors", text)

    def responses(self, forces: Floats, ungained: float = 0.0) -> Floats:
        """C⁻¹ times each column."""
        gauge = self.solver.gauge
        return gauge.project(self.solver.respond(self.space.right_side(forces, gauge), ungained))

    def of_sums(self, factors: Floats, ungained: float = 0.0) -> Floats:
        """fᵀV f for each column f."""
        responses, forces = self.responses(factors, ungained), self.space.right_side(factors, self.solver.gauge)
        return np.asarray(np.einsum("ij,ij->j", responses, self.scatter(responses) if self.scatter else forces))

    def error_of(self, factors: Floats) -> float:
        variance = max(float(self.of_sums(factors[:, None])[0]), 0.0)
        return math.inf if self.space.changes(factors, variance) else math.sqrt(variance)

    def variances(self, indices: Counts, ungained: float = 0.0) -> Floats:
        """By a solve for each."""
        variances = np.empty(len(indices))
        for part in pieces(len(indices), self.solver.batch):
            variances[part] = self.of_sums(unit_rows(indices[part], self.size).T, ungained)
            self.solver.problem.report.progress("errors", part.stop, len(indices))
        return variances

    def block(self, indices: Counts) -> Floats:
        block = np.empty((len(indices),) * 2)
        for part in pieces(len(indices), self.solver.batch):
            columns = self.responses(unit_rows(indices[part], self.size).T)
            block[:, part] = (self.responses(self.scatter(columns)) if self.scatter else columns)[indices]
        moving = np.any(block != 0, axis=0)[None]  # what the constraints determine has a column of exact zeros
        return np.asarray((block + block.T) / 2 * moving * moving.T)

    def diagonal(self, of_solver: Floats) -> Floats:
        """Of C⁻¹, from that of the solver's V′. Where that is NaN, or cancels, it takes a solve.

        With Π = 1 − Σ u dᵀ and y = V′d, the diagonal of Π V′Πᵀ is that of V′ less Σ u (y + Π y), element by element.
        """
        gauge, variances, count = self.solver.gauge, of_solver.copy(), len(self.solver.gauge.rows)
        for part in pieces(count, self.solver.batch):
            units = unit_rows(np.arange(count)[part], count).T
            y = self.solver.respond(gauge.rows.transposed_times(units))
            variances -= np.einsum("ij,ij->i", gauge.shortest_step(units), y + gauge.project(y))
        doubtful = np.flatnonzero(~(np.abs(variances) >= CANCELLED * np.abs(of_solver)))
        variances[doubtful] = self.variances(doubtful)
        variances[self.space.idle] = 0.0
        return variances
