"""Linear constraints A p = c: their groups, their rank, and the projection onto them."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..events import Reporter
from ..mpdef import EPSILON, Counts, Floats
from ..mpmod import Parameters, Settings, Status
from .forms import Rows
from .wording import counted, some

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


class ConstraintTable:
    """The constraints as the steering gave them, over all parameters."""

    def __init__(self, settings: Settings, parameters: Parameters, report: Reporter) -> None:
        self.forms = settings.constraints
        self.parameters = parameters
        self.report = report
        self.rows = Rows.of(self.forms, parameters.labels, parameters.entries)
        self.groups = self.rows.linked_groups()
        self.resolved = np.zeros(len(self.rows), bool)
        parameters.constraint_group = np.zeros(len(parameters.labels), np.int32)
        parameters.constraint_group[self.rows.columns] = self.groups[self.rows.row_of] + 1

    def treat_redundant_groups(self, resolve: bool) -> None:
        """A group with as many constraints as labels determines them all; if asked, fix them at that solution."""
        parameters = self.parameters
        sizes = np.bincount(self.groups)
        redundant = np.flatnonzero(sizes == np.bincount(parameters.constraint_group, minlength=len(sizes) + 1)[1:])
        if not len(redundant):
            return
        chosen = np.flatnonzero(np.isin(self.groups, redundant))
        places = some([self.forms.origins[row] for row in chosen[:6]], len(chosen))
        outcome = "Their parameters are fixed" if resolve else "`resolveredundancycons` would fix their parameters"
        self.report.note(
            f"As many constraints as parameters in {counted(len(redundant), 'constraint group')} ({places}). "
            f"{outcome} at the values that the constraints demand."
        )
        for group in redundant if resolve else ():
            members = np.flatnonzero(self.groups == group)
            rows = self.rows.take(members)
            columns = rows.used_columns()
            free = parameters.variable[columns]
            missing = self.forms.values[members] - rows.times(parameters.values)
            shift, _, rank, _ = np.linalg.lstsq(rows.to_dense(columns)[:, free], missing, rcond=None)
            if rank == len(shift):  # else dependent rows leave something to fit
                parameters.values[columns[free]] += shift
                parameters.status[columns[free]] = Status.REDUNDANT
                parameters.constraint_group[columns] *= -1
                self.resolved[members] = True

    def accepted(self, skip_empty: bool) -> Constraints:
        """The constraints that the fit enforces. Empty and dependent ones are counted and named."""
        state, variable = self.report.state, self.parameters.variable
        rows = self.rows.restricted(variable)
        filled = np.flatnonzero(np.diff(rows.starts))
        empty = np.flatnonzero((np.diff(rows.starts) == 0) & ~self.resolved)
        values = self.forms.values - self.rows.times(np.where(variable, 0.0, self.parameters.values))
        constraints = Constraints(rows.take(filled), values[filled])
        dependent = np.delete(filled, constraints.kept)
        state.ncgb, state.ncgbe, state.nmiss1 = len(constraints), len(empty), len(dependent)
        if len(empty):
            outcome = "They were left out" if skip_empty else "Remove them or add `skipemptycons`"
            self.report.warn(
                f"No variable parameter in {counted(len(empty), 'constraint')}: {self._places(empty)}. "
                f"{outcome}; check the labels, the presigmas and the entries cut."
            )
        if len(dependent):
            self.report.warn(
                f"Dropped {counted(len(dependent), 'dependent constraint')}: {self._places(dependent)}. "
                "Each is a combination of earlier ones, and is met only if its value agrees with theirs. Remove them."
            )
        return constraints

    def _places(self, rows: Counts) -> str:
        return some([self.forms.origins[row] for row in rows[:20]], len(rows), 20)
