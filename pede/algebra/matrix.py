"""Storage of the symmetric global matrix C: dense in tiles, or sparse in blocks.

Both keep the lower triangle by rows in one array, `data`. Some kernels read or add whole *cells* of four columns, so
rows have some room beyond their last element.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from ..mpdalc import aligned_zeros, expand, offsets
from ..mpdef import Counts, Floats, Indices
from .blas import product
from .sizes import CELL

if TYPE_CHECKING:
    from scipy.sparse import csr_array

TILE = 512  # rows of a dense panel; far below the sizes at which threaded OpenBLAS calls crash


@dataclass
class Triangle:
    """The lower triangle of one diagonal block of a dense matrix, as views of its storage.

    `panels[k]` has the rows k·TILE up to (k + 1)·TILE and the columns from 0 to the end of those
    rows, so its last square is a diagonal tile. Panels are row-major with a padded row stride.
    """

    start: int  # first row in the whole matrix
    size: int
    panels: list[Floats]

    def to_array(self) -> Floats:
        full = np.zeros((self.size, self.size))
        for panel in self.panels:
            rows, end = panel.shape
            full[end - rows : end, :end] = panel
            full[: end - rows, end - rows : end] = panel[:, : end - rows].T
        return full

    def diagonal(self) -> Floats:
        return np.concatenate([panel[:, own_rows(panel)].diagonal() for panel in self.panels])

    def add_to_diagonal(self, values: Floats) -> None:
        for panel in self.panels:
            panel[:, own_rows(panel)][np.diag_indices(len(panel))] += values[own_rows(panel)]

    def mirror(self) -> None:
        """Make the diagonal tiles symmetric, from their lower triangles."""
        for panel in self.panels:
            tile = panel[:, own_rows(panel)]
            tile[:] = np.tril(tile) + np.tril(tile, -1).T

    def times(self, columns: Floats) -> Floats:
        """At the rate of BLAS for many columns. The tiles must be symmetric."""
        images = np.zeros(columns.shape)
        for panel in self.panels:
            own = own_rows(panel)
            images[own] = product(panel, columns[: own.stop])
            images[: own.start] += product(panel[:, : own.start].T, columns[own])
        return images


def own_rows(panel: Floats) -> slice:
    """The rows of the triangle that a panel holds, and so the columns of its diagonal tile."""
    return slice(panel.shape[1] - len(panel), panel.shape[1])


class DenseMatrix:
    """Block-diagonal and dense within each block, in about 4n² bytes. `bounds` runs from 0 to n."""

    def __init__(self, bounds: Indices) -> None:
        self.bounds = np.asarray(bounds, np.int32)
        self.size = int(self.bounds[-1])
        strides = self.strides(self.bounds)
        places = offsets(strides)
        self.data = aligned_zeros(int(places[-1]))
        # C[i, j] = data[row_starts[i] + j] for j <= i in the same block
        self.row_starts = places[:-1] - np.repeat(self.bounds[:-1], np.diff(self.bounds))
        self.blocks = []
        for start, end in pairwise(self.bounds.tolist()):
            tops = [*range(start, end, TILE), end]
            panels = [
                self.data[places[top] : places[bottom]].reshape(bottom - top, -1)[:, : bottom - start]
                for top, bottom in pairwise(tops)
            ]
            self.blocks.append(Triangle(start, end - start, panels))

    @staticmethod
    def strides(bounds: Indices) -> Counts:
        """Stored length of each row: whole cache lines, and an odd number of them, to spread over cache sets."""
        sizes = np.diff(bounds)
        rows = expand(np.zeros_like(sizes), sizes)
        widths = np.minimum((rows // TILE + 1) * TILE, np.repeat(sizes, sizes))
        return 8 * (-(-widths // 8) | 1)

    def places(self, rows: Counts | Indices, columns: Counts | Indices) -> Counts:
        """Where C[rows, columns] lies in `data`, for columns <= rows in one block."""
        return np.asarray(self.row_starts[rows] + columns)

    def diagonal_places(self) -> Counts:
        return self.row_starts + np.arange(self.size)

    def diagonal(self) -> Floats:
        return self.data[self.diagonal_places()]

    def clear(self, rows: Counts) -> None:
        """Set these rows and columns to zero."""
        for block in self.blocks:
            inside = rows[(rows >= block.start) & (rows < block.start + block.size)] - block.start
            for panel in block.panels:
                own = own_rows(panel)
                panel[:, inside[inside < own.stop]] = 0.0
                panel[inside[(inside >= own.start) & (inside < own.stop)] - own.start] = 0.0

    def mirror(self) -> None:
        """The matrix update may leave partial sums above the diagonal."""
        for block in self.blocks:
            block.mirror()


@dataclass
class BlockPattern:
    """Which blocks of a sparse matrix are stored, as compressed rows over modules of parameters."""

    modules: Indices  # module g is the parameters modules[g] : modules[g + 1]
    starts: Counts  # row g holds the blocks starts[g] : starts[g + 1]
    columns: Indices  # column module of each block, rising within a row and ending with the diagonal

    @classmethod
    def band(cls, modules: Indices, width: int) -> BlockPattern:
        """The blocks that hold an element within `width` of the diagonal."""
        lowest = np.searchsorted(modules, np.maximum(modules[:-1] - width, 0), "right") - 1
        sizes = np.arange(len(lowest)) - lowest + 1
        return cls(modules, offsets(sizes), expand(lowest, sizes).astype(np.int32))

    def parameters_of(self, members: Indices) -> Counts:
        """Those of these modules."""
        return expand(self.modules[members], self.modules[members + 1] - self.modules[members])

    def widths(self) -> Counts:
        """Stored columns in the rows of each module."""
        return np.add.reduceat(np.diff(self.modules)[self.columns], self.starts[:-1], dtype=np.int64)

    def elements(self) -> int:
        return int((self.widths() + CELL) @ np.diff(self.modules))


class SparseMatrix:
    """Block-compressed rows with 64-bit offsets.

    The rows of module g form a row-major panel at `data[panel_starts[g]]`, `widths[g]` columns wide
    with stride `widths[g] + CELL`; only AVPROD reads the spare cell. Block k of the pattern begins at
    column `block_offsets[k]` of its panel. The last block of a panel is the full diagonal block.
    """

    def __init__(self, pattern: BlockPattern) -> None:
        self.pattern = pattern
        sizes = np.diff(pattern.modules)
        self.size = int(pattern.modules[-1])
        self.widths = pattern.widths()
        self.panel_starts = offsets((self.widths + CELL) * sizes)
        before = offsets(sizes[pattern.columns])[:-1]
        before -= np.repeat(before[pattern.starts[:-1]], np.diff(pattern.starts))
        self.block_offsets = before.astype(np.int32)
        self.module_of = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        self.row_starts = offsets((self.widths + CELL)[self.module_of])[:-1]
        self.data = aligned_zeros(int(self.panel_starts[-1]))

    def places(self, rows: Counts | Indices, columns: Counts | Indices) -> Counts:
        """Where C[rows, columns] lies in `data`, or -1 if it is not stored; for columns <= rows."""
        pattern = self.pattern
        row_module, wanted = self.module_of[rows], self.module_of[columns]
        low, high = pattern.starts[row_module], pattern.starts[row_module + 1] - 1
        while (low < high).any():  # all the binary searches side by side
            middle = (low + high) // 2
            right = pattern.columns[middle] < wanted
            low, high = np.where(right, middle + 1, low), np.where(right, high, middle)
        found = self.row_starts[rows] + self.block_offsets[low] + columns - pattern.modules[wanted]
        return np.where(pattern.columns[low] == wanted, found, -1)

    def diagonal_places(self) -> Counts:
        ends = self.pattern.modules[1:][self.module_of]
        return self.row_starts + self.widths[self.module_of] - (ends - np.arange(self.size))

    def diagonal(self) -> Floats:
        return self.data[self.diagonal_places()]

    def clear(self, rows: Counts) -> None:
        """Set these rows and columns to zero."""
        pattern, modules = self.pattern, self.module_of[rows]
        self.data[expand(self.row_starts[rows], self.widths[modules])] = 0.0
        counts = np.bincount(modules, minlength=len(self.widths))
        blocks = np.flatnonzero((counts > 0)[pattern.columns])
        owners, touched = np.searchsorted(pattern.starts, blocks, "right") - 1, pattern.columns[blocks]
        within = (rows - pattern.modules[modules])[expand(offsets(counts)[touched], counts[touched])]
        columns, owners = (
            np.repeat(self.block_offsets[blocks], counts[touched]) + within,
            np.repeat(owners, counts[touched]),
        )
        heights = np.diff(pattern.modules)[owners]
        self.data[self.row_starts[expand(pattern.modules[owners], heights)] + np.repeat(columns, heights)] = 0.0

    def mirror(self) -> None:
        """Make the diagonal blocks symmetric; the update fills only their lower triangles."""
        diagonal, index = self.diagonal_places(), np.arange(self.size)
        below = index - self.pattern.modules[self.module_of]
        for distance in range(1, int(below.max(initial=0)) + 1):
            rows = index[below >= distance]
            self.data[diagonal[rows - distance] + distance] = self.data[diagonal[rows] - distance]

    def lower(self) -> csr_array:
        """A copy of the lower triangle as a SciPy array."""
        from scipy.sparse import csr_array

        pattern = self.pattern
        lengths = self.diagonal_places() - self.row_starts + 1
        panel_columns = pattern.parameters_of(pattern.columns)
        columns = panel_columns[expand(offsets(self.widths)[self.module_of], lengths)]
        return csr_array((self.data[expand(self.row_starts, lengths)], columns, offsets(lengths)), (self.size,) * 2)


Matrix = DenseMatrix | SparseMatrix
