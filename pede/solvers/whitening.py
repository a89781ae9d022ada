"""Inverse square roots of the dense blocks of the preconditioner, singular and indefinite ones included."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..algebra.constraints import inverse_factor
from ..mpdef import Counts, Floats

FREE = 1e-10  # a pivot below this share of its diagonal marks a free direction, as in SQMINL
NUMPY_ROWS = 1500  # up to here NumPy is done before SciPy has loaded
STRIP = 96  # rows of a triangle that are stored as one rectangle

Piece = tuple[Counts, Counts, NDArray[Any]]


@dataclass
class Root:
    """W with W B Wᵀ = 1 for a definite B. Its rows are zero for the free directions."""

    factor: Floats
    free: Floats  # as rows

    def strips(self, rows: Counts, columns: Counts, dtype: type) -> Iterator[Piece]:
        """W in rectangles that leave out most of the zeros right of the diagonal."""
        for top in range(0, len(rows), STRIP):
            strip = self.factor[top : top + STRIP]
            width = np.flatnonzero(strip.any(axis=0)).max(initial=-1) + 1
            yield rows[top : top + STRIP], columns[:width], strip[:, :width].astype(dtype, order="C")


def inverse_root(block: Floats, floor: float = FREE) -> Root:
    """The root of a symmetric block, which is overwritten. An indefinite one is taken with |eigenvalues|."""
    sizes = np.abs(block.diagonal())
    scales = np.where(sizes > 0, sizes, 1.0) ** -0.5
    block *= scales
    block *= scales[:, None]
    if len(block) > NUMPY_ROWS and invert_in_place(block, floor):
        root = Root(block, np.zeros((0, len(block))))
    else:
        root = semidefinite_root(block, floor) or spectral_root(block, floor)
    root.factor *= scales
    root.free *= scales
    return root


def invert_in_place(block: Floats, floor: float) -> bool:
    """Replace a clearly definite block by the inverse of its Cholesky factor; leave any other as it was."""
    from scipy.linalg.lapack import dpotrf, dtrtri

    diagonal = block.diagonal().copy()
    _, failure = dpotrf(block.T, clean=False, overwrite_a=True)
    definite = not failure and block.diagonal().min() ** 2 > floor
    if definite:
        dtrtri(block.T, overwrite_c=True)
    for i, row in enumerate(block):
        if definite:
            row[i + 1 :] = 0
        else:
            row[:i], row[i] = block[:i, i], diagonal[i]
    return bool(definite)


def semidefinite_root(block: Floats, floor: float) -> Root | None:
    """Rows that depend on earlier ones are left out. None if they turn out not to be free directions."""
    factor = inverse_factor(block, floor)
    dependent = np.flatnonzero(factor.diagonal() == 0)
    free = -(block[dependent] @ factor.T) @ factor
    free[np.arange(len(dependent)), dependent] = 1
    # In a semidefinite block |B v| is at most √(vᵀB v), and vᵀB v is the pivot
    images = free @ block
    pivots, slack = images[np.arange(len(dependent)), dependent], floor * (free**2).sum(axis=1)
    if (pivots < -slack).any() or (images**2 > 10 * slack[:, None]).any():
        return None
    return Root(factor, free)


def spectral_root(block: Floats, floor: float) -> Root:
    values, vectors = np.linalg.eigh(block)
    free = np.abs(values) <= floor
    return Root(np.ascontiguousarray((vectors / np.sqrt(np.where(free, np.inf, np.abs(values)))).T), vectors.T[free])
