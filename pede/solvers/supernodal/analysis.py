"""The structure of the factor L, from the pattern alone."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...algebra.matrix import TILE, BlockPattern
from ...mpdalc import expand, offsets
from ...mpdef import Counts, Flags, Floats, Indices
from . import trees
from .dissection import renumbered
from .ordering import fill_reducing_order, module_graph


def cut_into_panels(opens: Flags, modules: Counts, width: int) -> Counts:
    """First module of each panel, and the end: supernodes cut at module bounds into equal parts of about `width`."""
    supernode = np.cumsum(opens) - 1
    bounds = modules[np.append(opens, True)]
    widths = np.diff(bounds)[supernode]
    part = (modules[:-1] - bounds[supernode]) * -(-widths // width) // widths
    return np.flatnonzero(np.append(opens | (np.diff(part, prepend=0) > 0), True))


class Segments(NamedTuple):
    """The rows first : end of panel `source` that are columns of panel `target`, sorted by source and row.

    Each is one task of the factorisation. The first segment of a panel is its diagonal block.
    """

    source: Counts
    target: Counts
    first: Counts
    end: Counts


class Analysis:
    """L is stored in *panels*: consecutive columns with the same rows, as a dense row-major array.

    Rows and columns are numbered in the order of elimination. Panel p has the columns
    `columns[p] : columns[p + 1]` and the rows `rows[row_starts[p] : row_starts[p + 1]]`, which begin
    with those columns. Its values start at `value_starts[p]`. Panels are in postorder of their tree.
    """

    def __init__(self, pattern: BlockPattern, panel_width: int = TILE) -> None:
        self.pattern = pattern
        self.size = int(pattern.modules[-1])
        graph, sizes = module_graph(pattern), np.diff(pattern.modules).astype(np.int64)
        order = fill_reducing_order(graph, sizes)
        order = order[np.argsort(trees.postorder(trees.elimination_tree(*renumbered(graph, order))))]
        sizes = sizes[order]
        self.order = expand(pattern.modules[order], sizes)  # the parameter that is eliminated k-th
        self.position = np.argsort(self.order)  # its inverse
        self._graph, self._modules = renumbered(graph, order), offsets(sizes)

        parent = trees.elimination_tree(*self._graph)
        below = trees.rows_below(*self._graph, parent, sizes)
        bounds = cut_into_panels(trees.supernodes(parent, sizes, below), self._modules, panel_width)
        last = bounds[1:] - 1
        self.columns = self._modules[bounds]
        self.widths = np.diff(self.columns)
        self.heights = self.widths + below[last]
        self.row_starts = offsets(self.heights)
        self.value_starts = offsets(self.widths * self.heights)
        self.panel_of = np.repeat(np.arange(len(last)), self.widths)  # of each column
        self.parent = np.searchsorted(bounds, parent[last], "right") - 1  # -1 for a root

    @property
    def elements(self) -> int:
        return int(self.value_starts[-1])

    @property
    def flops(self) -> float:
        """Of one factorisation: the sum of the squared lengths of the columns."""
        lengths = (self.heights + self.columns[:-1])[self.panel_of] - np.arange(self.size)
        return float(np.square(lengths, dtype=float).sum())

    # What follows grows with the fill, so it waits until the factor is known to fit in memory.

    @cached_property
    def rows(self) -> Indices:
        panel_of_module = self.panel_of[self._modules[:-1]]
        return trees.panel_rows(*self._graph, self._modules, panel_of_module, self.parent, self.row_starts)

    @cached_property
    def segments(self) -> Segments:
        targets = self.panel_of.astype(np.int32)[self.rows]
        opens = np.append(True, targets[1:] != targets[:-1])
        opens[self.row_starts[:-1]] = True
        places = np.flatnonzero(opens)
        source = np.searchsorted(self.row_starts, places, "right") - 1
        first = places - self.row_starts[source]
        return Segments(source, targets[places].astype(np.int64), first, first + np.diff(places, append=len(opens)))

    def segment_flops(self) -> Floats:
        source, _, first, end = self.segments
        return 2.0 * self.widths[source] * (end - first) * (self.heights[source] - first)

    def stack_starts(self) -> tuple[Counts, int]:
        """Places for panels of which only a path from a root is needed at a time, and the room that this takes."""
        sizes = np.diff(self.value_starts)
        ends = trees.path_sums(self.parent, sizes)
        return ends - sizes, int(ends.max())
