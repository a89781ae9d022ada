"""Step and covariance for one dense block C with its constraints A d = e.

Rewrite the constraints as B d = f, with rows of B that are (nearly) orthonormal when each parameter is measured in
units of 1/√Cᵢᵢ. On the constraints, K = C + BᵀB has the same minimum as C; but it is singular only along
directions that the constraints leave free, and as well conditioned as the eliminated matrix. With

    G = K⁻¹        H = B G        S = H Bᵀ

the result of elimination and of Lagrange multipliers alike is

    d = G g + HᵀS⁻¹(f − B G g)        V = G − HᵀS⁻¹H.
"""

from __future__ import annotations

import numpy as np

from ..algebra.blas import pieces, product
from ..algebra.cholesky import Progress
from ..algebra.inverse import Inverse, unit_rows
from ..algebra.matrix import DenseMatrix, Triangle, own_rows
from ..algebra.sparserows import Rows
from ..mpdef import Counts, Floats
from .constraintrows import rows_of_b

CANCELLED = 1e-4  # a variance below this share of Gᵢᵢ is computed again, without the subtraction
DETERMINED = 1e-12  # a unit vector this close to the span of the constraints lies in it


class DenseBlock:
    """`constraints` count their columns from the start of the block; `bundles` are runs of rows that hold groups."""

    def __init__(
        self,
        triangle: Triangle,
        constraints: Rows,
        bundles: list[slice],
        weights: Floats,
        rounding: Floats,
        directions_wanted: int,
        progress: Progress,
    ) -> None:
        self.size = triangle.size
        self.constraints = constraints
        self.weights = weights
        self.bundles = [rows_of_b(constraints, rows, self.weights) for rows in bundles]
        for bundle in self.bundles:
            bundle.add_square(triangle.panels)
        self.inverse = Inverse(triangle.panels, rounding, directions_wanted, progress)
        if self.bundles:
            self.response = np.zeros((len(constraints), self.size))  # H
            for bundle in self.bundles:
                bundle.copy_to(self.response[bundle.rows])
            self.inverse.multiply(self.response)
            self.schur = Inverse(self._schur_panels())

    def _schur_panels(self) -> list[Floats]:
        panels = DenseMatrix(np.array([0, len(self.response)])).blocks[0].panels
        for panel in panels:
            panel[:] = self._times_b(self.response[own_rows(panel)])[:, : panel.shape[1]]
        return panels

    def _times_b(self, rows: Floats) -> Floats:
        """rows · Bᵀ"""
        return np.hstack([bundle.times(rows) for bundle in self.bundles])

    def _responding(self, missing: Floats) -> Floats:
        """missing · S⁻¹H: for each row the cheapest d with B d = missing."""
        multipliers = self.schur.multiply(missing)
        return product(multipliers, self.response)

    def solve(self, gradient: Floats, discrepancy: Floats) -> Floats:
        step = self.inverse.multiply(gradient[None].copy())[0]
        for _ in range(2 if self.bundles else 0):  # the second removes the rounding of the first
            missing = discrepancy - self.constraints.times(step)
            step += self._responding(np.hstack([b.transformed(missing[b.rows]) for b in self.bundles])[None])[0]
        return np.asarray(step)

    def variances(self, progress: Progress) -> Floats:
        variances = self.inverse.diagonal(progress)
        if not self.bundles:
            return variances
        unconstrained = np.abs(variances)
        for part in pieces(self.size, self.inverse.batch):
            variances[part] -= self.schur.squares(self.response[:, part].T)
        doubtful = np.flatnonzero(np.abs(variances) < CANCELLED * unconstrained)
        for part in pieces(len(doubtful), self.inverse.batch):
            rows = self._free_parts(doubtful[part])
            variances[doubtful[part]] = np.einsum("ij,ij->i", self.times_v(rows), rows)
        return variances

    def covariance(self, indices: Counts) -> Floats:
        rows = self._free_parts(indices)
        parts = pieces(len(rows), self.inverse.batch)
        return np.vstack([product(self.times_v(rows[part]), rows.T) for part in parts])

    def _free_parts(self, indices: Counts) -> Floats:
        """Unit vectors less their share in the rows of B, which V annuls only to rounding."""
        rows = unit_rows(indices, self.size)
        for bundle in self.bundles:
            bundle.remove_share(rows, indices, self.weights)
        rows[rows**2 @ (1 / self.weights) * self.weights[indices] < DETERMINED**2] = 0.0
        return rows

    def times_v(self, rows: Floats) -> Floats:
        """rows · V"""
        free = self.inverse.multiply(np.array(rows, order="C")) if rows.any() else np.zeros(rows.shape)
        return free - self._responding(self._times_b(free)) if self.bundles else free
