"""Linear constraints A p = c in the one form that every solver gets: independent, well conditioned, free of units."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from ..mpdef import Counts, Floats
from .blocks import Blocks
from .inverse import Piece, strips
from .rowbasis import independent_basis
from .sparserows import Rows

BUNDLE_ROWS = 128  # small groups are handled together, so that thousands of them need no long Python loop


def bundles_of(groups: Counts) -> list[Counts]:
    """The rows sorted by group, in runs of whole groups."""
    order, ends = np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))
    bundles, start = [], 0
    while start < len(order):
        nearest = np.searchsorted(ends, [start, start + BUNDLE_ROWS], "right")
        bundles.append(order[start : (start := ends[max(nearest[0], nearest[1] - 1)])])
    return bundles


def by_row(vector: Floats, like: Floats) -> Floats:
    """`vector`, shaped to multiply `like` or each of its columns."""
    return vector if like.ndim == 1 else vector[:, None]


class Constraints:
    """B p = f, the same constraints as the given ones; see rowbasis.py.

    Lengths are measured by `weights`: |d|² = Σ weights·d². With weights like the diagonal of the matrix, nothing
    depends on the units of the parameters, and each element of f − B p is in standard deviations. Vectors may be
    columns.
    """

    def __init__(
        self, rows: Rows, values: Floats, weights: Floats | None = None, rounding: Callable[[], Rows] | None = None
    ) -> None:
        """`rows` must not have an empty row. Those that depend on earlier ones are dropped; see `kept`.

        `rounding` tells by how much each factor may be off.
        """
        self.weights = np.ones(rows.width) if weights is None else weights
        scales = 1 / rows.lengths()
        unit = rows.scaled(scales, self.weights**-0.5)
        lengths = unit.lengths()
        unit, scales = unit.scaled(1 / lengths), scales / lengths

        def precisions(members: Counts) -> Floats:
            errors = (rounding().take(members) if rounding else Rows.stacked([], rows.width)).scaled(scales[members])
            return np.sqrt(np.bincount(errors.row_of, errors.factors**2 / self.weights[errors.columns], len(members)))

        kept, parts, transforms, count = [np.zeros(0, np.int64)], [], [], 0
        whiteners: list[Piece] = []
        for members in bundles_of(rows.linked_groups()):
            own, basis = independent_basis(unit.take(members), partial(precisions, members))
            kept.append(members[own])
            parts.append(basis.rows)
            transform, numbers = basis.transform, np.arange(count, count + len(own))
            transforms.append(Rows(transform.starts, members[transform.columns], transform.factors, len(rows)))
            whiteners += strips(basis.whitener, numbers, numbers, np.float64)
            count += len(own)
        self.kept: Counts = np.concatenate(kept)  # the given row in whose place each one stands, sorted by group
        self.given = rows.take(self.kept)  # A
        self.transform = Rows.stacked(transforms, len(rows)).scaled(by_column=scales)  # from c to f
        self.rows = Rows.stacked(parts, rows.width).scaled(by_column=self.weights**0.5)  # B
        self.values = self.transform.times(values)  # f
        self._whitener = Blocks(whiteners, (count, count), 1)

    def __len__(self) -> int:
        return len(self.values)

    def discrepancy(self, values: Floats) -> Floats:
        """e = f − B p"""
        return self.values - self.rows.times(values)

    def are_met(self, values: Floats) -> bool:
        """To a millionth of a standard deviation, or to the rounding of huge values."""
        rounding = 1e-13 * np.sqrt(self.weights @ values**2)
        return not (np.abs(self.discrepancy(values)) > 1e-6 + rounding).any()

    @cached_property
    def _columns(self) -> Rows:
        """Bᵀ"""
        return self.rows.transposed()

    @cached_property
    def _lightened(self) -> tuple[Rows, Rows]:
        """B weights⁻¹, and its transpose"""
        return self.rows.scaled(by_column=1 / self.weights), self._columns.scaled(1 / self.weights)

    def _multipliers(self, discrepancy: Floats) -> Floats:
        """(B weights⁻¹ Bᵀ)⁻¹ e"""
        return self._whitener.transposed_times(self._whitener.times(discrepancy))

    def shortest_step(self, discrepancy: Floats) -> Floats:
        """The shortest d with B d = e."""
        return self._lightened[1].times(self._multipliers(discrepancy))

    def loosening(self, changes: Floats) -> Floats:
        """The shortest steps that change the sums of the given rows by `changes`."""
        return self.shortest_step(self.transform.times(changes))

    def multipliers(self, forces: Floats) -> Floats:
        """The force on each given row: the transpose of `loosening`."""
        return self.transform.transposed_times(self._multipliers(self._lightened[0].times(forces)))

    def _less(self, x: Floats, rows: Rows, columns: Rows, threads: int, in_place: bool) -> Floats:
        if not len(self):
            return x
        into = x if in_place else np.array(x, float, order="C")
        return columns.times(-self._multipliers(rows.times(into, threads)), threads, into)

    def project(self, step: Floats, threads: int = 1, in_place: bool = False) -> Floats:
        """The nearest step that keeps the constraints."""
        return self._less(step, self.rows, self._lightened[1], threads, in_place)

    def project_force(self, force: Floats, threads: int = 1, in_place: bool = False) -> Floats:
        """A gradient less the part that the constraints take up: the transpose of `project`."""
        return self._less(force, self._lightened[0], self._columns, threads, in_place)

    def feasible(self, values: Floats) -> Floats:
        """The nearest point on the constraints."""
        for _ in range(2 if len(self) else 0):  # the second removes the rounding of the first
            values = values + self.shortest_step(self.discrepancy(values))
        return values
