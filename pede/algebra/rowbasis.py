"""A well-conditioned basis for the rows of linked constraints, and the rows that depend on others.

Forming A Aᵀ squares the condition, which is 1e8 in ordinary jobs. So A Aᵀ serves only to pick the rows that are far
from parallel, by pivoting; these stay as they are, and sparse. Each other row is replaced by what remains of it when it
is projected off those, twice. That works on A itself, as a QR factorisation does. The remainders are scaled to unit
length and treated in the same way, until all are orthonormal or have vanished.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..mpdef import Counts, Floats
from .blas import pieces, product
from .inverse import Root, inverse_root, unit_rows
from .sparserows import Rows

LEAST_PIVOT = 1e-3  # the squared sine at which a row is replaced: the others then lose few digits in any solver
DEPENDENT = 1e-11  # a unit combination of unit rows that is shorter vanishes: a hundredth of the condition 1e9
DENSE_ELEMENTS = 1 << 24  # of a work array


@dataclass
class Basis:
    """B = T A has a row in the place of each row of A."""

    rows: Rows  # B
    transform: Rows  # T
    whitener: Floats  # the lower triangle W for which the rows of W B are orthonormal


def gram_of(rows: Rows) -> Floats:
    if len(rows) * rows.width <= DENSE_ELEMENTS:
        dense = rows.to_dense(np.arange(rows.width))
        return product(dense, dense.T)
    sparse = rows.to_sparse()
    return np.asarray((sparse @ sparse.T).toarray())


class Remainders:
    """The orthonormal rows that stand for those left over by `root`."""

    def __init__(self, rows: Rows, root: Root, precisions: Floats) -> None:
        self.given, self.whitener, self.precisions = rows, root.factor, precisions
        self.owners: Counts = np.zeros(0, np.int64)  # the given row in whose place each stands
        self.rows, self.transforms = np.zeros((0, rows.width)), np.zeros((0, len(rows)))
        self.vanished = [self.transforms]  # combinations of the given rows, without what is only noise
        for part in pieces(len(root.left_over), max(DENSE_ELEMENTS // (rows.width + len(rows)), 1)):
            self._add(root.left_over[part])

    def _add(self, owners: Counts) -> None:
        rows, transforms = (
            self.given.take(owners).to_dense(np.arange(self.given.width)),
            unit_rows(owners, len(self.given)),
        )
        while len(owners):
            for _ in range(2):  # the second removes the rounding of the first
                shares = product(self.whitener.T, product(self.whitener, self.given.times(rows.T)))
                others = product(rows, self.rows.T)
                rows -= self.given.transposed_times(shares).T + product(others, self.rows)
                transforms -= shares.T + product(others, self.transforms)
            lengths, sizes = np.linalg.norm(rows, axis=1), np.linalg.norm(transforms, axis=1)
            gone = lengths <= DEPENDENT * sizes + np.linalg.norm(transforms * self.precisions, axis=1)
            noise = np.clip(1e3 * lengths / sizes, 1e-6, 1e-2) * np.abs(transforms).max(axis=1)
            self.vanished.append(np.where(np.abs(transforms) > noise[:, None], transforms, 0.0)[gone])
            owners, rows, transforms = (
                owners[~gone],
                *(each[~gone] / lengths[~gone, None] for each in (rows, transforms)),
            )
            level = inverse_root(product(rows, rows.T), np.full(len(rows), LEAST_PIVOT))
            taken = np.delete(np.arange(len(rows)), level.left_over)
            self.owners = np.append(self.owners, owners[taken])
            self.rows = np.vstack([self.rows, product(level.factor[taken], rows)])
            self.transforms = np.vstack([self.transforms, product(level.factor[taken], transforms)])
            owners, rows, transforms = owners[level.left_over], rows[level.left_over], transforms[level.left_over]


def latest_rows(vanished: Floats) -> Counts:
    """For each combination that vanishes, another row to drop: as late as possible, so that earlier ones win."""
    dropped = []
    for combination in vanished:
        sizes = np.abs(combination)
        if not sizes.any():
            continue
        dropped.append(row := np.flatnonzero(sizes > 1e-6 * sizes.max())[-1])
        unit, others = combination / combination[row], np.flatnonzero(vanished[:, row])
        changes = np.outer(vanished[others, row], unit)
        rest = vanished[others] - changes
        vanished[others] = np.where(np.abs(rest) > 1e-5 * np.abs(changes), rest, 0.0)
    return np.array(dropped, np.int64)


def independent_basis(rows: Rows, precisions: Callable[[], Floats]) -> tuple[Counts, Basis]:
    """Which of the unit `rows` are kept, and their basis. `precisions` tells how well the factors of each are known."""
    columns = rows.used_columns()
    compact, kept = (
        Rows(rows.starts, np.searchsorted(columns, rows.columns), rows.factors, len(columns)),
        np.arange(len(rows)),
    )
    while True:
        chosen = compact.take(kept)
        root = inverse_root(gram_of(chosen), np.full(len(kept), LEAST_PIVOT))
        found = Remainders(chosen, root, precisions()[kept] if len(root.left_over) else np.zeros(0))
        if len(found.owners) == len(root.left_over):
            break
        kept = np.delete(kept, latest_rows(np.vstack(found.vanished)))
    places = np.arange(len(kept))
    places[found.owners] = len(kept) + np.arange(len(found.owners))
    root.factor[found.owners, found.owners] = 1.0
    identity = Rows(np.arange(len(kept) + 1), kept, np.ones(len(kept)), len(rows))
    basis = Rows.stacked([rows.take(kept), Rows.from_dense(found.rows, columns, rows.width)], rows.width)
    transform = Rows.stacked([identity, Rows.from_dense(found.transforms, kept, len(rows))], len(rows))
    return kept, Basis(basis.take(places), transform.take(places), root.factor)


def written_precisions(rows: Rows, unit: Rows) -> Floats:
    """How far rounding to decimal text, or to float32, may have moved each of the `unit` rows, which are `rows` scaled.

    Rows that depend on each other only up to their last written digit would otherwise impose that noise as a
    constraint. A linked group is taken to be written in one format: with its most digits, as by %g, or down to its
    finest decimal place, as by %f. Whole numbers count as exact, and so do those of up to five digits, unless they are
    small ones that end at that place.
    """
    sizes, firsts, groups = np.abs(rows.factors), rows.starts[:-1], rows.linked_groups()

    def of_group(combine: np.ufunc, values: Floats) -> Floats:
        by_row, found = combine.reduceat(values, firsts), np.zeros(len(rows))
        found[groups] = by_row
        combine.at(found, groups, by_row)
        return np.asarray(found[groups][rows.row_of])

    with np.errstate(all="ignore"):
        leading = np.nan_to_num(np.floor(np.log10(sizes)), neginf=0.0)
        mantissas, single = sizes / 10.0**leading, sizes == sizes.astype(np.float32)
    digits = np.full(len(sizes), 17.0)
    for count in range(12, 0, -1):
        shifted = mantissas * 10.0 ** (count - 1)
        digits[np.abs(shifted - np.rint(shifted)) <= 1e-15 * shifted] = count
    longest, places = of_group(np.maximum, digits), leading + 1 - digits
    finest = of_group(np.minimum, places)
    shares = 0.5 * 10.0 ** np.maximum(leading + 1 - longest, finest) / np.where(sizes > 0, sizes, np.inf)
    shares[(longest > 9) & (of_group(np.minimum, 1.0 * single) > 0)] = 2.0**-24
    exact = (sizes == np.rint(sizes)) | ((digits <= 5) & ((places > finest) | (longest <= 5)))
    return np.where(
        np.logical_and.reduceat(exact, firsts), 0.0, np.sqrt(np.add.reduceat((shares * unit.factors) ** 2, firsts))
    )
