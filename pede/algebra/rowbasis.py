"""A well-conditioned basis for the rows of linked constraints, and the rows that depend on others.

Forming A Aᵀ squares the condition, which is 1e8 in ordinary jobs. So A Aᵀ serves only to pick the rows that are far
from parallel, by pivoting; these stay as they are, and sparse. Each other row is replaced by what remains of it when it
is projected off those, twice. That works on A itself, as a QR factorisation does. The remainders are scaled to unit
length and treated in the same way, until all are orthonormal or have vanished.

Rows that were rounded never vanish exactly, and what remains would be imposed as a constraint. A remainder is Σ tᵢ aᵢ.
If row aᵢ is uncertain by εᵢ, it may be nothing but rounding up to the length |t ε|. That alone proves little among
rows that are nearly parallel: the exact moments 1, z, z², z³ far from the origin leave less than the last digit of z.
So a remainder within |t ε| has vanished if it also

- was that short after the projection off the rows that are far from parallel, and far below the squared sine between
  its own rows, which is about what 1, z, z² leave, or
- has suddenly fallen to that, where moments fall by about the same factor each time, or
- is the difference of just two rows, or within the rounding of rows that are all as precise as the best of its own.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..mpdef import Counts, Flags, Floats
from .blas import pieces, product
from .inverse import Root, inverse_root, unit_rows
from .sparserows import Rows

LEAST_PIVOT = 1e-3  # the squared sine at which a row is replaced: the others then lose few digits in any solver
DEPENDENT = 1e-11  # a unit combination of unit rows that is shorter vanishes: a hundredth of the condition 1e9
OF_MOMENTS = 0.1  # of that squared sine; evenly spaced z leave 0.2 to 0.45
SUDDEN = 3e-4  # moments fall by less only if their range is under 1 % of their distance from the origin
INVOLVED = 1e-2  # of the largest factor of a combination, from which a row has a real part in it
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
        rows = self.given.take(owners).to_dense(np.arange(self.given.width))
        transforms, sines2 = unit_rows(owners, len(self.given)), 1 - self.given.times(rows.T).T ** 2
        while len(owners):
            before = np.zeros(len(rows))  # becomes the length without the projection off other remainders
            for _ in range(2):  # the second removes the rounding of the first
                shares = product(self.whitener.T, product(self.whitener, self.given.times(rows.T)))
                others = product(rows, self.rows.T)
                rows -= self.given.transposed_times(shares).T + product(others, self.rows)
                transforms -= shares.T + product(others, self.transforms)
                before = np.hypot(before, np.linalg.norm(others, axis=1))
            lengths, sizes = np.linalg.norm(rows, axis=1), np.linalg.norm(transforms, axis=1)
            rounding, before = np.linalg.norm(transforms * self.precisions, axis=1), np.hypot(before, lengths)
            involved = np.abs(transforms) > INVOLVED * np.abs(transforms).max(axis=1, keepdims=True)
            telling = (before <= rounding) & (lengths < OF_MOMENTS * (sines2 * involved).max(axis=1))
            telling |= (lengths < SUDDEN * before) | self._agree(transforms, involved, lengths)
            gone = (lengths <= DEPENDENT * sizes) | ((lengths <= rounding) & telling)
            noise = np.clip(1e3 * lengths / sizes, 1e-6, INVOLVED) * np.abs(transforms).max(axis=1)
            self.vanished.append(np.where(np.abs(transforms) > noise[:, None], transforms, 0.0)[gone])
            owners, lengths, sines2 = owners[~gone], lengths[~gone], np.zeros(1)  # only the first turn tells by them
            rows, transforms = rows[~gone] / lengths[:, None], transforms[~gone] / lengths[:, None]
            # One that stands out of the others by no more than its rounding waits for the next turn
            level = inverse_root(product(rows, rows.T), np.clip((rounding[~gone] / lengths) ** 2, LEAST_PIVOT, 0.5))
            taken = np.delete(np.arange(len(rows)), level.left_over)
            self.owners = np.append(self.owners, owners[taken])
            self.rows = np.vstack([self.rows, product(level.factor[taken], rows)])
            self.transforms = np.vstack([self.transforms, product(level.factor[taken], transforms)])
            owners, rows, transforms = owners[level.left_over], rows[level.left_over], transforms[level.left_over]

    def _agree(self, transforms: Floats, involved: Flags, lengths: Floats) -> Flags:
        """The last case at the top of this file."""
        rounded = involved & (self.precisions > 0)
        best = np.where(rounded, self.precisions, self.precisions.max()).min(axis=1)
        return np.asarray(
            (involved.sum(axis=1) <= 2) | (lengths <= best * np.linalg.norm(transforms * rounded, axis=1))
        )


def may_depend(rows: Rows, precisions: Floats) -> Flags:
    """A row with a parameter of its own is in no dependence, however long a chain of such rows may be."""
    left = np.ones(len(rows), bool)
    while precisions[left].any():
        alone = np.bincount(rows.columns, left[rows.row_of])[rows.columns] == 1
        found = rows.row_of[alone & left[rows.row_of] & (np.abs(rows.factors) > 3 * precisions[rows.row_of])]
        if not len(found):
            break
        left[found] = False
    return left


def latest_rows(vanished: Floats) -> Counts:
    """For each combination that vanishes, another row to drop: as late as possible, so that earlier ones win.

    This is Gaussian elimination. Among combinations that share rows, a faint pivot would magnify their noise until it
    is taken for a factor, and then a row is dropped that depends on no other.
    """
    dropped, linked = [], vanished[:, np.count_nonzero(vanished, axis=0) > 1].any(axis=1)
    for combination, least in zip(vanished, np.where(linked, INVOLVED, 1e-6), strict=True):
        sizes = np.abs(combination)
        if not sizes.any():
            continue
        dropped.append(row := np.flatnonzero(sizes > least * sizes.max())[-1])
        unit, others = combination / combination[row], np.flatnonzero(vanished[:, row])
        changes = np.outer(vanished[others, row], unit)
        rest = vanished[others] - changes
        vanished[others] = np.where(np.abs(rest) > 1e-5 * np.abs(changes), rest, 0.0)
    return np.array(dropped, np.int64)


def independent_basis(rows: Rows, precisions: Callable[[], Floats]) -> tuple[Counts, Basis]:
    """Which of the unit `rows` are kept, and their basis. `precisions` gives the ε of each, if it is needed."""
    columns = rows.used_columns()
    compact, kept = rows.restricted(columns), np.arange(len(rows))
    while True:
        chosen = compact.take(kept)
        root = inverse_root(gram_of(chosen), np.full(len(kept), LEAST_PIVOT))
        known = precisions()[kept] if len(root.left_over) else np.zeros(len(kept))
        found = Remainders(chosen, root, known * may_depend(chosen, known))
        if len(found.owners) == len(root.left_over):
            break
        kept = np.delete(kept, latest_rows(np.vstack(found.vanished)))
    places = np.arange(len(kept))
    places[found.owners] = len(kept) + np.arange(len(found.owners))
    root.factor[found.owners, found.owners] = 1.0
    identity = Rows.units(kept, len(rows))
    basis = Rows.stacked([rows.take(kept), Rows.from_dense(found.rows, columns, rows.width)], rows.width)
    transform = Rows.stacked([identity, Rows.from_dense(found.transforms, kept, len(rows))], len(rows))
    return kept, Basis(basis.take(places), transform.take(places), root.factor)
