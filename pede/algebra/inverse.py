"""Roots of the inverse G of a small symmetric matrix K that may be singular.

Two limits say when a row is left over. A pivot must exceed the `floor` of its row. And it is zᵀK z for a direction
z, so it must exceed the rounding of that, Σ zᵢ² `rounding`ᵢ. No pivot of row i, in any order of elimination, is below
1/Gᵢᵢ, and no zᵀK z is below Σ zᵢ² roundingᵢ / Σ Gᵢᵢ roundingᵢ. So the diagonal of G can show that a Cholesky factor
serves. Otherwise the pivoting elimination of SQMINL runs.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..events import silent
from ..mpdef import Counts, Floats, Indices
from ..mpnum import sweep
from . import matrix as storage
from .blas import pieces
from .cholesky import Cholesky
from .matrix import own_rows

RECTANGLE_ROWS = 96  # rows of a triangle that are stored as one rectangle

Piece = tuple[Counts, Counts, NDArray[Any]]


def unit_rows(indices: Counts | Indices, size: int) -> Floats:
    rows = np.zeros((len(indices), size))
    rows[np.arange(len(indices)), indices] = 1.0
    return rows


@dataclass
class Root:
    """W with W K Wᵀ = 1 on the rows that have a positive pivot: a lower triangle, and zero for the others."""

    factor: Floats
    left_over: Counts
    directions: Floats  # for each row left over, the z that moves it by 1 and leaves the others in balance
    excess: Floats  # for each, how many times its limit remains of it. Above 1, K is indefinite.
    signs: Floats  # G = Wᵀ signs W


def strips(factor: Floats, rows: Counts, columns: Counts, dtype: type) -> Iterator[Piece]:
    """W in rectangles for `Blocks`, which leave out most of the zeros right of the diagonal."""
    for part in pieces(len(rows), RECTANGLE_ROWS):
        width = np.flatnonzero(factor[part].any(axis=0)).max(initial=-1) + 1
        yield rows[part], columns[:width], factor[part, :width].astype(dtype, order="C")


def row_panels(square: Floats) -> list[Floats]:
    return [square[rows, : rows.stop] for rows in pieces(len(square), storage.TILE)]


def invert_factor(square: Floats, floors: Floats, rounding: Floats) -> bool:
    """Replace a clearly regular matrix by the inverse of its Cholesky factor; leave any other as it was."""
    panels = row_panels(square)
    tiles, factor = [panel[:, own_rows(panel)].copy() for panel in panels], Cholesky(panels)
    if regular := factor.factor(floors, silent):
        factor.invert()
        squares = np.zeros(len(square))
        for panel in panels:
            squares[: panel.shape[1]] += np.einsum("ij,ij->j", panel, panel)
        regular = bool((squares * floors < 1).all() and squares @ rounding < 1)
    for panel, tile in zip(panels, tiles, strict=True):  # what lies above the panels is untouched
        own = own_rows(panel)
        if regular:
            square[: own.start, own] = 0.0
        else:
            panel[:, : own.start], panel[:, own] = square[: own.start, own].T, tile
    return regular


def inverse_root(square: Floats, floors: Floats, rounding: Floats | None = None) -> Root:
    """`square` is symmetric, and becomes W if no row is left over. The `floors` must be positive."""
    size = len(square)
    rounding = np.zeros(size) if rounding is None else rounding
    if not size or invert_factor(square, floors, rounding):
        return Root(square, np.zeros(0, np.int64), np.zeros((0, size)), np.zeros(0), np.ones(size))
    scales = floors**-0.5  # so that the order of the pivots does not depend on units
    swept = square * scales * scales[:, None]
    pivots = sweep(row_panels(swept), np.ones(size), rounding / floors, None, True)
    kept, left_over = np.flatnonzero(pivots), np.flatnonzero(pivots == 0)
    below = np.arange(size) <= left_over[:, None]
    directions = -np.where(below, swept[left_over], swept[:, left_over].T)
    remains = np.abs(directions[:, left_over])
    directions[:, left_over] = np.eye(len(left_over))
    limits = np.sqrt(np.maximum(1, directions**2 @ (rounding / floors)))
    excess = (remains / limits / limits[:, None]).max(axis=1, initial=0)
    regular, none = square[np.ix_(kept, kept)], np.zeros(len(kept))
    swept[:] = 0.0
    if not len(kept) or invert_factor(regular, none, none):
        swept[np.ix_(kept, kept)] = regular
    else:  # the pivots were positive by rounding alone
        excess[:] = np.inf
    return Root(swept, left_over, directions * scales / scales[left_over, None], excess, np.ones(size))


def signed_root(square: Floats, floor: float, rounding: Floats) -> Root:
    """A pivot must exceed the share `floor` of its diagonal. An indefinite matrix is taken by its eigenvectors."""
    sizes = np.where(square.diagonal() != 0, np.abs(square.diagonal()), 1.0)
    root = inverse_root(square, floor * sizes, rounding)
    if root.excess.max(initial=0) <= 100:
        return root
    scales = sizes**-0.5
    values, vectors = np.linalg.eigh(square * scales * scales[:, None])
    free = np.abs(values) <= floor
    factor = np.ascontiguousarray((vectors / np.sqrt(np.where(free, np.inf, np.abs(values)))).T * scales)
    return Root(factor, root.left_over[:0], vectors.T[free] * scales, root.excess[:0], np.where(values < 0, -1.0, 1.0))
