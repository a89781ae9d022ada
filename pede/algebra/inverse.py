"""The one rank-revealing factorisation: the inverse G of a symmetric matrix K, or a root of it, in the storage of K.

Two limits say when a direction is free. A pivot must exceed the `floor` of its row. And it is zᵀK z for a direction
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

from ..mpdef import Counts, Floats, Indices
from ..mpnum import PIVOT_ROUNDING, SQMINL_LIMIT, sweep
from . import matrix as storage
from .blas import pieces, product, short_pieces
from .cholesky import Cholesky, Progress, silent
from .matrix import own_rows, replace_rows

RECTANGLE_ROWS = 96  # rows of a triangle that are stored as one rectangle

Piece = tuple[Counts, Counts, NDArray[Any]]


def is_clearly_regular(diagonal_of_g: Floats, floors: Floats, rounding: Floats) -> bool:
    return bool((diagonal_of_g * floors < 1).all() and diagonal_of_g @ rounding < 1)


def diagonal_of(panels: list[Floats]) -> Floats:
    return np.concatenate([panel[:, own_rows(panel)].diagonal() for panel in panels])


class Pivoted:
    """The explicit inverse, with zeros in the rows left over. `directions` are the first few null vectors of K."""

    def __init__(self, panels: list[Floats], floors: Floats, rounding: Floats, wanted: int, progress: Progress) -> None:
        self.panels = panels
        self.pivots = sweep(panels, floors, rounding, progress)
        for panel in panels:
            tile = panel[:, own_rows(panel)]
            tile[:] = np.tril(tile) + np.tril(tile, -1).T
            panel *= -1.0
        # Column r now holds −K[S, S]⁻¹K[S, r]: how the others follow a unit change of the left-over r
        left_over = np.flatnonzero(self.pivots == 0)
        units = unit_rows(left_over[:wanted], len(self.pivots))
        self.directions = units.copy()
        self.multiply(self.directions)
        self.directions[:, left_over] = units[:, left_over]
        replace_rows(panels, left_over, 0.0)

    def multiply(self, rows: Floats) -> None:
        """rows ← rows · G"""
        given = rows.copy()
        for panel in self.panels:
            own = own_rows(panel)
            rows[:, own] = product(given[:, : own.stop], panel.T)
            for part in short_pieces(own.start):
                rows[:, part] += given[:, own] @ panel[:, part]


def unit_rows(indices: Counts | Indices, size: int) -> Floats:
    rows = np.zeros((len(indices), size))
    rows[np.arange(len(indices)), indices] = 1.0
    return rows


class Inverse:
    """Overwrites `panels`. Rows without a usable pivot are zero in G, as if their parameters were fixed."""

    def __init__(
        self,
        panels: list[Floats],
        rounding: Floats | None = None,
        directions_wanted: int = 0,
        progress: Progress = silent,
    ) -> None:
        self.batch = len(panels[0])  # right-hand sides taken together
        diagonal = diagonal_of(panels)
        self._empty = np.flatnonzero(diagonal == 0)
        replace_rows(panels, self._empty, 1.0)
        diagonal[self._empty] = 1.0
        self.defect = len(self._empty)
        self.directions = unit_rows(self._empty[:directions_wanted], len(diagonal))  # the first few free ones
        self.negative: Counts = self._empty[:0]  # rows with a negative pivot

        factor = Cholesky(panels)
        self._form: Cholesky | Pivoted = factor
        floors = SQMINL_LIMIT * np.abs(diagonal)
        rounding = np.maximum(PIVOT_ROUNDING * np.abs(diagonal), 0.0 if rounding is None else rounding)
        rounding[self._empty] = 0.0
        if not self._is_regular(factor, floors, rounding, progress):
            factor.restore()
            self._form = pivoted = Pivoted(panels, floors, rounding, directions_wanted, progress)
            self.defect += int(np.count_nonzero(pivoted.pivots == 0))
            self.directions = np.vstack([pivoted.directions, self.directions])[:directions_wanted]
            self.negative = np.flatnonzero(pivoted.pivots < 0)

    @staticmethod
    def _is_regular(factor: Cholesky, floors: Floats, rounding: Floats, progress: Progress) -> bool:
        if not factor.factor(floors, progress):
            return False
        if len(factor.panels) > 1 and is_clearly_regular(100 * factor.rough_diagonal(), floors, rounding):
            return True
        return is_clearly_regular(factor.diagonal(silent), floors, rounding)

    def multiply(self, rows: Floats) -> Floats:
        """rows ← rows · G, which is also returned."""
        for part in pieces(len(rows), self.batch):
            self._form.multiply(rows[part])
        rows[:, self._empty] = 0.0
        return rows

    def squares(self, rows: Floats) -> Floats:
        """r G rᵀ for each of at most `batch` rows r."""
        work = np.array(rows, order="C")
        work[:, self._empty] = 0.0
        if isinstance(self._form, Cholesky):
            return self._form.squares(work)
        return np.asarray(np.einsum("ij,ij->i", self.multiply(work), rows))

    def diagonal(self, progress: Progress) -> Floats:
        form = self._form
        diagonal = form.diagonal(progress).copy() if isinstance(form, Cholesky) else diagonal_of(form.panels)
        diagonal[self._empty] = 0.0
        return diagonal


@dataclass
class Root:
    """W with W K Wᵀ = 1 on the rows that have a positive pivot: a lower triangle, and zero for the others."""

    factor: Floats
    left_over: Counts
    directions: Floats  # for each row left over, the z that moves it by 1 and leaves the others in balance
    excess: Floats  # for each, how many times its limit remains of it. Above 1, K is indefinite.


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
        regular = is_clearly_regular(squares, floors, rounding)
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
        return Root(square, np.zeros(0, np.int64), np.zeros((0, size)), np.zeros(0))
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
    return Root(swept, left_over, directions * scales / scales[left_over, None], excess)
