"""The rows of B, which stand for the constraints in a dense block; see denseblock.py."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..algebra.blas import product, short_pieces, triangular_inverse
from ..algebra.cholesky import Cholesky, silent
from ..algebra.matrix import DenseMatrix, own_rows
from ..algebra.sparserows import Rows
from ..mpdef import Counts, Floats

MANY_ROWS = 512
SPARSE_SHARE = 0.02  # of the elements of B
CONDITION = 1e5  # of B Bᵀ, which a basis that is not orthonormal passes on to S


@dataclass
class Orthonormal:
    """The rows of B for constraints that share no parameter with the others."""

    rows: slice
    columns: Counts
    factors: Floats  # B[rows, columns]
    transform: Floats  # f = transform · e

    @classmethod
    def of(cls, chosen: Rows, rows: slice, weights: Floats) -> Orthonormal:
        columns = chosen.used_columns()
        roots = np.sqrt(weights[columns])
        scaled = chosen.to_dense(columns) / roots
        # Householder QR keeps the digits of small rows if the large ones come first
        order = np.argsort(-np.abs(scaled).max(axis=0), kind="stable")
        basis, upper = np.linalg.qr(scaled.T[order])
        scaled.T[order] = basis
        scaled *= roots
        return cls(rows, columns, scaled, triangular_inverse(upper.T))

    def transformed(self, discrepancy: Floats) -> Floats:
        return self.transform @ discrepancy

    def copy_to(self, dense: Floats) -> None:
        dense[:, self.columns] = self.factors

    def times(self, rows: Floats) -> Floats:
        """rows · Bᵀ"""
        return product(rows[:, self.columns], self.factors.T)

    def remove_share(self, units: Floats, indices: Counts, weights: Floats) -> None:
        """From the unit vectors of `indices`, take their share in the rows of B."""
        inside = np.flatnonzero(units[:, self.columns].any(axis=1))
        shares = self.factors[:, np.searchsorted(self.columns, indices[inside])].T
        units[np.ix_(inside, self.columns)] -= shares @ self.factors / weights[indices[inside], None]

    def add_square(self, panels: list[Floats]) -> None:
        """K += BᵀB"""
        first, end = int(self.columns[0]), int(self.columns[-1]) + 1
        spread = np.zeros((end - first, len(self.factors)))
        spread[self.columns - first] = self.factors.T
        for panel in panels:
            own = own_rows(panel)
            inside = self.columns[(self.columns >= own.start) & (self.columns < own.stop)]
            if len(inside):
                top, bottom = inside[0], inside[-1] + 1
                target = panel[top - own.start : bottom - own.start, first:bottom]
                for part in short_pieces(bottom - first):
                    target[:, part] += product(spread[top - first : bottom - first], spread[part].T)


class Normalised:
    """Many short constraints in one group, only scaled to unit length. An orthonormal basis would be dense."""

    def __init__(self, chosen: Rows, rows: slice, weights: Floats) -> None:
        self.rows = rows
        self.scales = np.bincount(chosen.row_of, chosen.factors**2 / weights[chosen.columns]) ** -0.5
        scaled = chosen.factors * self.scales[chosen.row_of]
        self.factors = Rows(chosen.starts, chosen.columns, scaled, chosen.width).to_sparse()
        gram = (self.factors.multiply(1 / weights) @ self.factors.T).tocsr()
        panels = DenseMatrix(np.array([0, len(chosen)])).blocks[0].panels
        for panel in panels:
            panel[:] = gram[own_rows(panel), : panel.shape[1]].toarray()
        self.gram = Cholesky(panels)
        regular = self.gram.factor(np.full(len(chosen), 1 / CONDITION), silent)
        self.well_conditioned = regular and self.gram.rough_diagonal().max() < CONDITION

    def transformed(self, discrepancy: Floats) -> Floats:
        return np.asarray(self.scales * discrepancy)

    def copy_to(self, dense: Floats) -> None:
        terms = self.factors.tocoo()
        dense[terms.row, terms.col] = terms.data

    def times(self, rows: Floats) -> Floats:
        return np.asarray(rows @ self.factors.T)

    def remove_share(self, units: Floats, indices: Counts, weights: Floats) -> None:
        for _ in range(2):  # the second removes the rounding of the first
            shares = np.ascontiguousarray(self.times(units / weights))
            self.gram.multiply(shares)
            units -= shares @ self.factors

    def add_square(self, panels: list[Floats]) -> None:
        for panel in panels:
            square = (self.factors[:, own_rows(panel)].T @ self.factors[:, : panel.shape[1]]).tocoo()
            panel[square.row, square.col] += square.data


def rows_of_b(constraints: Rows, rows: slice, weights: Floats) -> Orthonormal | Normalised:
    chosen = constraints.take(np.arange(rows.start, rows.stop))
    if len(chosen) > MANY_ROWS and len(chosen.columns) < SPARSE_SHARE * len(chosen) * len(chosen.used_columns()):
        sparse = Normalised(chosen, rows, weights)
        if sparse.well_conditioned:
            return sparse
    return Orthonormal.of(chosen, rows, weights)
