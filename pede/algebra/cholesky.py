"""K = L Lᵀ in place on the row panels of a triangle.

All the work is matrix products of panel views, which NumPy hands to BLAS without copies; so SciPy is
never loaded, and Ctrl-C is seen after every tile. Right-hand sides are rows.
"""

from __future__ import annotations

import numpy as np

from ..events import Progress
from ..mpdef import Floats
from .blas import pieces, product, short_pieces, triangular_inverse
from .matrix import own_rows
from .noise import gaussian

TILE_COLUMNS = 128  # products with a triangular tile skip its zeros in strips this wide
ILL_CONDITIONED = 100.0  # an element this large in the scaled inverse of a tile calls for refinement


class DiagonalTile:
    """Divides by a triangular tile T through its inverse, which runs at the rate of a matrix product."""

    def __init__(self, lower: Floats) -> None:
        self.lower = lower
        self.inverse = triangular_inverse(lower)
        # Unlike substitution, the product loses digits with the condition of T; one refinement regains them
        self.refine = (np.abs(self.inverse).max(axis=0) * np.linalg.norm(lower, axis=1)).max() > ILL_CONDITIONED

    def forward(self, rows: Floats, out: Floats) -> None:
        """out = rows · T⁻ᵀ"""
        for strip in pieces(len(self.lower), TILE_COLUMNS):
            np.matmul(rows[:, : strip.stop], self.inverse[strip, : strip.stop].T, out=out[:, strip])
        if self.refine:
            out += (rows - out @ self.lower.T) @ self.inverse.T

    def backward(self, rows: Floats) -> Floats:
        """rows · T⁻¹"""
        out = rows @ self.inverse
        return out + (rows - out @ self.lower) @ self.inverse if self.refine else out


class Cholesky:
    def __init__(self, panels: list[Floats]) -> None:
        self.panels = panels
        self.size = panels[-1].shape[1]
        self.tiles: list[DiagonalTile] = []  # of the finished panels
        self._diagonal: Floats | None = None

    def factor(self, floors: Floats, progress: Progress) -> bool:
        """Tells if every pivot exceeded its floor. If not, it stops there, and `restore` gives K back."""
        for panel in self.panels:
            own = own_rows(panel)
            left, tile = panel[:, : own.start], panel[:, own]
            self._forward(left)
            try:
                lower = np.linalg.cholesky(tile - product(left, left.T))
            except np.linalg.LinAlgError:
                return False
            if not (lower.diagonal() ** 2 > floors[own]).all():
                return False
            tile[:] = lower
            self.tiles.append(DiagonalTile(tile))
            progress(own.stop, self.size)
        return True

    def restore(self) -> None:
        """Multiply the factor out again, which spares keeping a copy of K."""
        finished = self.panels[: len(self.tiles)]
        for index, panel in reversed(list(enumerate(self.panels[: len(finished) + 1]))):
            for earlier in reversed(finished[: index + 1]):
                panel[:, own_rows(earlier)] = product(panel[:, : earlier.shape[1]], earlier.T)
        self.tiles = []

    def invert(self) -> None:
        """L ← L⁻¹, panel by panel: with T its tile and R its left part, they become T⁻¹ and −T⁻¹R L⁻¹."""
        for count, (panel, tile) in enumerate(zip(self.panels, self.tiles, strict=True)):
            own = own_rows(panel)
            left = np.zeros((len(panel), own.start))
            for earlier in self.panels[:count]:
                left[:, : earlier.shape[1]] -= product(panel[:, own_rows(earlier)], earlier)
            panel[:, : own.start], panel[:, own] = product(tile.inverse, left), tile.inverse
        self.tiles = []

    def multiply(self, rows: Floats) -> None:
        """rows ← rows · K⁻¹"""
        self._forward(rows, int(rows.any(axis=0).argmax()))
        self._backward(rows)

    def diagonal(self, progress: Progress) -> Floats:
        """(K⁻¹)ᵢᵢ = |L⁻¹eᵢ|², in n³/3 operations and the memory of one panel."""
        if self._diagonal is None:
            diagonal, work = np.empty(self.size), np.empty((len(self.panels[0]), self.size))
            for panel, tile in zip(self.panels, self.tiles, strict=True):
                own, rows = own_rows(panel), work[: len(panel)]
                rows[:, own], rows[:, own.stop :] = tile.inverse.T, 0.0
                self._forward(rows, own.start, own.stop)
                diagonal[own] = np.einsum("ij,ij->i", rows[:, own.start :], rows[:, own.start :])
                progress(own.stop, self.size)
            self._diagonal = diagonal
        return self._diagonal

    def rough_diagonal(self) -> Floats:
        """The mean of (L⁻ᵀz)ᵢ² over 8 Gaussian z. The odds are 1e-7 that it is below 1 % of (K⁻¹)ᵢᵢ."""
        probes = gaussian((8, self.size), 0)
        self._backward(probes)
        return np.asarray(np.mean(probes**2, axis=0))

    def _forward(self, rows: Floats, first: int = 0, solved: int = 0) -> None:
        """rows ← rows · L⁻ᵀ. The columns before `first` count as zero, and those before `solved` are done."""
        for panel, tile in zip(self.panels, self.tiles, strict=False):
            own = own_rows(panel)
            if own.stop > max(first, solved):
                rest = product(rows[:, first : own.start], panel[:, first : own.start].T)
                tile.forward(np.subtract(rows[:, own], rest, out=rest), rows[:, own])

    def _backward(self, rows: Floats) -> None:
        """rows ← rows · L⁻¹"""
        for panel, tile in zip(reversed(self.panels), reversed(self.tiles), strict=True):
            own = own_rows(panel)
            rows[:, own] = solved = tile.backward(rows[:, own])
            for part in short_pieces(own.start):
                rows[:, part] -= solved @ panel[:, part]
