"""Sparse rows of factors over parameters, without SciPy: the common ground of constraints and measurements."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..mpdalc import expand, offsets
from ..mpdef import Counts, Floats, Indices
from ..mpmod import LinearForms
from .blocks import rows_times

if TYPE_CHECKING:
    from scipy.sparse import csr_array

PAIRS_AT_ONCE = 1 << 22


@dataclass
class Rows:
    """Compressed rows without zeros. The columns of a row rise, wherever its span or its pairs are asked for."""

    starts: Counts
    columns: Counts
    factors: Floats
    width: int

    @classmethod
    def of(cls, forms: LinearForms, labels: Indices, entries: Counts | None = None) -> Rows:
        """Over all parameters. Repeated labels add up; `entries` multiply the rows that are weighted."""
        rows = np.repeat(np.arange(len(forms)), np.diff(forms.starts))
        columns = np.searchsorted(labels, forms.labels)
        factors = forms.factors
        if entries is not None and forms.weighted.any():
            factors = factors * np.where(forms.weighted[rows], entries[columns], 1)
        keys = rows * len(labels) + columns
        order = np.argsort(keys, kind="stable")
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        sums = np.add.reduceat(factors[order], firsts) if len(firsts) else np.zeros(0)
        kept = order[firsts[sums != 0]]
        return cls(offsets(np.bincount(rows[kept], minlength=len(forms))), columns[kept], sums[sums != 0], len(labels))

    @classmethod
    def from_dense(cls, dense: Floats, columns: Counts | None = None, width: int | None = None) -> Rows:
        """`dense` covers the rising `columns` of `width`, or else all."""
        rows, places = np.nonzero(dense)
        starts = offsets(np.bincount(rows, minlength=len(dense)))
        return cls(
            starts, places.copy() if columns is None else columns[places], dense[rows, places], width or dense.shape[1]
        )

    @classmethod
    def units(cls, columns: Counts, width: int) -> Rows:
        return cls(np.arange(len(columns) + 1), columns, np.ones(len(columns)), width)

    @classmethod
    def stacked(cls, parts: Sequence[Rows], width: int) -> Rows:
        none = np.zeros(0, np.int64)
        return cls(
            offsets(np.concatenate([none, *(np.diff(part.starts) for part in parts)])),
            np.concatenate([none, *(part.columns for part in parts)]),
            np.concatenate([np.zeros(0), *(part.factors for part in parts)]),
            width,
        )

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def row_of(self) -> Counts:
        """The row of each term."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    def restricted(self, columns: Counts) -> Rows:
        """The same rows over these rising columns."""
        places = np.searchsorted(columns, self.columns)
        kept = np.append(columns, -1)[places] == self.columns
        starts = offsets(np.bincount(self.row_of[kept], minlength=len(self)))
        return Rows(starts, places[kept], self.factors[kept], len(columns))

    def take(self, rows: Counts) -> Rows:
        sizes = self.starts[rows + 1] - self.starts[rows]
        terms = expand(self.starts[rows], sizes)
        return Rows(offsets(sizes), self.columns[terms], self.factors[terms], self.width)

    def shifted(self, by: int, width: int) -> Rows:
        return Rows(self.starts, self.columns + by, self.factors, width)

    def scaled(self, by_row: Floats | None = None, by_column: Floats | None = None) -> Rows:
        factors = self.factors if by_row is None else self.factors * by_row[self.row_of]
        return Rows(
            self.starts, self.columns, factors if by_column is None else factors * by_column[self.columns], self.width
        )

    def lengths(self) -> Floats:
        """The Euclidean length of each row; none may be empty."""
        if not len(self):
            return np.zeros(0)
        peaks = np.maximum.reduceat(np.abs(self.factors), self.starts[:-1])  # first, so that no square overflows
        return np.asarray(peaks * np.sqrt(np.bincount(self.row_of, (self.factors / peaks[self.row_of]) ** 2)))

    def transposed(self) -> Rows:
        order = np.argsort(self.columns, kind="stable")
        starts = offsets(np.bincount(self.columns, minlength=self.width))
        return Rows(starts, self.row_of[order], self.factors[order], len(self))

    def times(self, x: Floats, threads: int = 1, into: Floats | None = None) -> Floats:
        """With a vector, or with each column of an array; added to `into`, if that is given."""
        return rows_times(self, x, False, threads, into)

    def transposed_times(self, x: Floats) -> Floats:
        return rows_times(self, x, True)

    def spans(self) -> tuple[Counts, Counts]:
        """The first column of each row that has one, and the column after its last."""
        filled = np.flatnonzero(np.diff(self.starts))
        return self.columns[self.starts[filled]], self.columns[self.starts[filled + 1] - 1] + 1

    def used_columns(self) -> Counts:
        columns = np.sort(self.columns)
        return columns[np.diff(columns, prepend=-1) > 0]

    def to_dense(self, columns: Counts) -> Floats:
        """Over `columns`, which rise and include all that are used."""
        dense = np.zeros((len(self), len(columns)))
        dense[self.row_of, np.searchsorted(columns, self.columns)] = self.factors
        return dense

    def to_sparse(self) -> csr_array:
        from scipy.sparse import csr_array

        return csr_array((self.factors, self.columns, self.starts), (len(self), self.width))

    def pairs(self) -> Iterator[tuple[Counts, Counts]]:
        """All pairs of terms (a, b) with b <= a in one row, a few million at a time."""
        terms = np.arange(len(self.columns))
        partners = terms - self.starts[self.row_of] + 1
        cuts = np.flatnonzero(np.diff(np.cumsum(partners) // PAIRS_AT_ONCE)) + 1
        for part in np.split(terms, cuts):
            yield np.repeat(part, partners[part]), expand(self.starts[self.row_of[part]], partners[part])

    def linked_groups(self) -> Counts:
        """A number from 0 for each row; rows linked by shared columns have the same.

        Groups are in the order of their first column, and each empty row is a group at the end.
        """
        root = np.arange(self.width)
        lead = self.columns[self.starts[self.row_of]]
        while (root[self.columns] != root[lead]).any():
            one, other = root[self.columns], root[lead]
            np.minimum.at(root, np.maximum(one, other), np.minimum(one, other))
            while (root[root] != root).any():
                root = root[root]
        keys = self.width + np.arange(len(self))
        keys[self.row_of] = root[self.columns]
        present = np.zeros(self.width + len(self), bool)
        present[keys] = True
        return np.asarray((np.cumsum(present) - 1)[keys])
