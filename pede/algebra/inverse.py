"""The inverse G of a symmetric matrix K in panels, by the rules of SQMINL, in the storage of K.

No pivot of row i, in any order of elimination, is below 1/(K⁻¹)ᵢᵢ. So if all these exceed the limit, SQMINL
would find full rank, and a Cholesky factor serves. Otherwise the pivoting elimination itself runs.
"""

from __future__ import annotations

import numpy as np

from ..mpdef import Counts, Floats
from ..mpnum import SQMINL_LIMIT, sweep
from .cholesky import LONGEST, Cholesky, Progress, own_rows, pieces, row_products


def silent(_: int) -> None:
    """Progress that nobody follows."""


def diagonal_of(panels: list[Floats]) -> Floats:
    return np.concatenate([panel[:, own_rows(panel)].diagonal() for panel in panels])


def replace_rows(panels: list[Floats], indices: Counts, diagonal: float) -> None:
    """Clear these rows and columns, but for their diagonal element."""
    for panel in panels:
        own = own_rows(panel)
        inside = indices[(indices >= own.start) & (indices < own.stop)]
        panel[:, indices[indices < own.stop]] = 0.0
        panel[inside - own.start] = 0.0
        panel[inside - own.start, inside] = diagonal


class Pivoted:
    """The explicit inverse, with zeros in the rows left over. `directions` are the first few null vectors of K."""

    def __init__(self, panels: list[Floats], wanted: int, progress: Progress) -> None:
        self.panels = panels
        self.pivots = sweep(panels, SQMINL_LIMIT, progress)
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
            rows[:, own] = row_products(given[:, : own.stop], panel)
            for part in pieces(own.start, LONGEST):
                rows[:, part] += given[:, own] @ panel[:, part]


def unit_rows(indices: Counts, size: int) -> Floats:
    rows = np.zeros((len(indices), size))
    rows[np.arange(len(indices)), indices] = 1.0
    return rows


class Inverse:
    """Overwrites `panels`. Rows without a usable pivot are zero in G, as if their parameters were fixed."""

    def __init__(self, panels: list[Floats], directions_wanted: int = 0, progress: Progress = silent) -> None:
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
        if not self._is_regular(factor, SQMINL_LIMIT * np.abs(diagonal), progress):
            factor.restore()
            self._form = pivoted = Pivoted(panels, directions_wanted, progress)
            self.defect += int(np.count_nonzero(pivoted.pivots == 0))
            self.directions = np.vstack([pivoted.directions, self.directions])[:directions_wanted]
            self.negative = np.flatnonzero(pivoted.pivots < 0)

    @staticmethod
    def _is_regular(factor: Cholesky, floors: Floats, progress: Progress) -> bool:
        if not factor.factor(floors, progress):
            return False
        if len(factor.panels) > 1 and (factor.rough_diagonal() * floors < 0.01).all():
            return True
        return bool((factor.diagonal(silent) * floors < 1).all())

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
