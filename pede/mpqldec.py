"""Elimination of constraints by a Householder QL decomposition.

Aᵀ = Q [0; L] with an orthogonal Q, whose leading columns Z span the null space of A. The reflections are
kept together as Q = 1 − U T Uᵀ, so applying Q takes matrix products and Z is never stored.
"""

from __future__ import annotations

import numpy as np

from .mpdef import Floats

ROWS_AT_ONCE = 512


class Elimination:
    def __init__(self, constraints: Floats) -> None:
        """`constraints` is A, with independent rows."""
        count, self.size = constraints.shape
        self.dimension = self.size - count
        # QL is QR with rows and columns in reverse order
        packed, factors = np.linalg.qr(constraints.T[::-1, ::-1], mode="raw")
        self._reflections = (np.tril(packed.T, -1) + np.eye(self.size, count))[::-1].copy()  # U
        overlaps = np.triu(self._reflections.T @ self._reflections, 1)
        self._coupling = np.linalg.solve(np.eye(count) + factors[:, None] * overlaps, np.diag(factors))  # T

    def reduce(self, matrix: Floats) -> Floats:
        """ZᵀC Z, as the leading part of C − U Wᵀ − W Uᵀ, where W = C U T − ½ U TᵀUᵀC U T."""
        u, kept = self._reflections, self.dimension
        w = matrix @ u @ self._coupling
        w -= u @ (self._coupling.T @ (u.T @ w)) / 2
        reduced = matrix[:kept, :kept].copy()
        for top in range(0, kept, ROWS_AT_ONCE):
            rows = slice(top, min(top + ROWS_AT_ONCE, kept))
            reduced[rows] -= u[rows] @ w[:kept].T + w[rows] @ u[:kept].T
        return reduced

    def expand(self, vectors: Floats) -> Floats:
        """Z y for each row y of `vectors`."""
        u = self._reflections
        expanded = -(vectors @ u[: self.dimension]) @ self._coupling.T @ u.T
        expanded[:, : self.dimension] += vectors
        return expanded
