"""Linear constraints A p = c: their rank, and the projection onto them."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..mpdef import EPSILON, Counts, Floats
from .sparserows import Rows

BUNDLE_ROWS = 128  # small groups are handled together, so that thousands of them need no long Python loop
DENSE_ELEMENTS = 1 << 24


def inverse_factor(gram: Floats, floor: float) -> Floats:
    """The lower triangle W with W·gram·Wᵀ = 1. A row that depends on earlier ones (pivot <= floor) is left zero."""
    size = len(gram)
    if size == 1:
        return gram**-0.5 if gram[0, 0] > floor else np.zeros((1, 1))
    if size <= BUNDLE_ROWS:
        with suppress(np.linalg.LinAlgError):
            lower = np.linalg.cholesky(gram)
            if lower.diagonal().min() ** 2 > floor:
                return np.tril(np.linalg.inv(lower))
    half = size // 2
    inverse = np.zeros((size, size))
    inverse[:half, :half] = top = inverse_factor(gram[:half, :half], floor)
    below = gram[half:, :half] @ top.T
    inverse[half:, half:] = bottom = inverse_factor(gram[half:, half:] - below @ below.T, floor)
    inverse[half:, :half] = -bottom @ (below @ top)
    return inverse


def whitener(rows: Rows) -> Floats:
    """W for which the rows of W·A are orthonormal, but zero where a row depends on earlier ones."""
    peaks = np.maximum.reduceat(np.abs(rows.factors), rows.starts[:-1])  # first, so that no square overflows
    scales = 1 / (peaks * np.sqrt(np.bincount(rows.row_of, (rows.factors / peaks[rows.row_of]) ** 2)))
    unit = Rows(rows.starts, rows.columns, rows.factors * scales[rows.row_of], rows.width)
    columns = unit.used_columns()
    if len(unit) * len(columns) <= DENSE_ELEMENTS:
        dense = unit.to_dense(columns)
        gram = dense @ dense.T
    else:
        sparse = unit.to_sparse()
        gram = (sparse @ sparse.T).toarray()
    floor = max(1e-13, 4 * len(unit) * EPSILON)
    while True:
        inverse = inverse_factor(gram, floor)
        # A row that is a combination with large coefficients has a pivot of amplified rounding, and a huge row of W
        amplified = np.flatnonzero(np.einsum("ij,ij->i", inverse, inverse) * 16 * EPSILON > 1)
        if not len(amplified):
            return inverse * scales
        gram[amplified[0]] = gram[:, amplified[0]] = 0


@dataclass
class Bundle:
    """Consecutive constraints that share no parameter with any others."""

    rows: slice
    whitener: Floats  # W: the rows of W·A[rows] are orthonormal


class Constraints:
    """Independent constraints over the variable parameters, sorted by group."""

    def __init__(self, rows: Rows, values: Floats) -> None:
        """`rows` must not have an empty row. Those that depend on earlier ones are dropped; see `kept`."""
        groups = rows.linked_groups()
        order = np.argsort(groups, kind="stable")
        self.bundles: list[Bundle] = []
        kept, start, count = [np.zeros(0, np.int64)], 0, 0
        ends = np.cumsum(np.bincount(groups))
        while start < len(order):
            nearest = np.searchsorted(ends, [start, start + BUNDLE_ROWS], "right")
            end = ends[max(nearest[0], nearest[1] - 1)]
            weights = whitener(rows.take(order[start:end]))
            independent = np.flatnonzero(weights.diagonal())
            kept.append(order[start:end][independent])
            if len(independent) < len(weights):
                weights = weights[np.ix_(independent, independent)]
            self.bundles.append(Bundle(slice(count, count + len(independent)), weights))
            start, count = end, count + len(independent)
        self.kept: Counts = np.concatenate(kept)  # which of the given rows each one is
        self.rows = rows.take(self.kept)  # A
        self.values = values[self.kept]  # c, less the share of the fixed parameters

    def __len__(self) -> int:
        return len(self.values)

    def discrepancy(self, values: Floats) -> Floats:
        """e = c − A p"""
        return self.values - self.rows.times(values)

    def shortest_step(self, discrepancy: Floats) -> Floats:
        """Aᵀ(AAᵀ)⁻¹e: the shortest d with A d = e."""
        multipliers = np.empty(len(self))
        for bundle in self.bundles:
            multipliers[bundle.rows] = bundle.whitener @ discrepancy[bundle.rows] @ bundle.whitener
        return self.rows.transposed_times(multipliers)

    def project(self, vector: Floats) -> Floats:
        """The part of `vector` in the null space of A."""
        return vector - self.shortest_step(self.rows.times(vector))

    def make_feasible(self, values: Floats, tolerance: float) -> bool:
        """Move `values` onto the constraints if the rms discrepancy reaches `tolerance`; tell if it did."""
        if not len(self) or not np.sqrt(np.mean(self.discrepancy(values) ** 2)) >= tolerance:
            return False
        for _ in range(2):  # the second removes the rounding of the first
            values += self.shortest_step(self.discrepancy(values))
        return True
