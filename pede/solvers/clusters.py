"""Two partitions of the modules of parameters, found from the couplings in the matrix.

A *cluster* holds modules that the same tracks cross: in a collider, a tower. A *patch* holds modules that
share their partners and their constraints: neighbours in one layer.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..algebra.avprod import Panels
from ..algebra.sparserows import Rows
from ..mpdalc import offsets
from ..mpdef import Counts, Flags, Floats, Indices
from .coupling import matching, strong_couplings

if TYPE_CHECKING:
    from scipy.sparse import coo_array

STRONG = 0.002  # share of a module's couplings below which one is ignored
CLOSE = 16  # strongest partners of a module through which its neighbours are found


def members_of(parts: Counts) -> list[Indices]:
    """The rising members of each part."""
    return np.split(np.argsort(parts, kind="stable").astype(np.int32), np.cumsum(np.bincount(parts))[:-1])


def renumbered(keys: Counts) -> Counts:
    """0, 1, ... in place of the distinct keys."""
    return np.asarray(np.cumsum(np.bincount(keys) > 0)[keys] - 1)


def packed(sizes: Counts | Indices, kinds: Counts, limit: int) -> Counts:
    """A part for each item. Consecutive items of one kind share it if they begin within the same `limit`."""
    order = np.argsort(kinds, kind="stable")
    opens = (np.diff(offsets(sizes[order])[:-1] // limit, prepend=-1) > 0) | (np.diff(kinds[order], prepend=-1) > 0)
    parts = np.empty(len(sizes), np.int64)
    parts[order] = np.cumsum(opens) - 1
    return parts


def agglomerate(graph: coo_array, sizes: Indices, kinds: Counts, limit: int) -> Counts:
    """Parts of about `limit` parameters at most, each of one kind: pair off the most tightly bound, again and again."""
    from scipy.sparse import coo_array

    parts = np.arange(len(sizes))
    while True:
        a, b, weights = graph.row.astype(np.int64), graph.col.astype(np.int64), graph.data
        fits = (a > b) & (sizes[a] + sizes[b] <= limit) & (kinds[a] == kinds[b])
        if not fits.any():
            break
        a, b, weights = a[fits], b[fits], weights[fits]
        best = np.argsort(-weights / (sizes[a] * sizes[b]), kind="stable")[: 8 * len(sizes)]
        joined = renumbered(matching(a[best], b[best], len(sizes)))
        parts, sizes = joined[parts], np.bincount(joined, sizes).astype(np.int32)
        kinds = kinds[np.unique(joined, return_index=True)[1]]
        pairs = np.maximum(joined[a], joined[b]), np.minimum(joined[a], joined[b])
        graph = coo_array((weights, pairs), (len(sizes),) * 2).tocsr().tocoo()
    # Scraps without strong partners go together in the order of their labels
    scraps = sizes < limit // 8
    alone = np.where(scraps, kinds, kinds.max() + 1 + np.arange(len(sizes)))
    return packed(sizes, alone, max(limit // 2, 1))[parts]


class CouplingGraph:
    """The graph of strong couplings between modules. *Hubs*, the large structures that meet most tracks, stay apart."""

    def __init__(self, matrix: Panels, scales: Floats, hub_parameters: int, threads: int) -> None:
        from scipy.sparse import coo_array

        self.sizes = np.diff(matrix.pattern.modules)
        rows, columns, strengths, degrees = strong_couplings(matrix, scales, STRONG, threads)
        order = np.argsort(-degrees, kind="stable")
        self.hubs: Flags = degrees > 1.5 * np.median(degrees)
        self.hubs[order[np.cumsum(self.sizes[order]) > hub_parameters]] = False
        kept = ~(self.hubs[rows] | self.hubs[columns])
        self.graph = coo_array((strengths[kept], (rows[kept], columns[kept])), (len(self.sizes),) * 2)

    def clusters(self, limit: int) -> Counts:
        return agglomerate(self.graph, self.sizes, self.hubs.astype(np.int64), limit)

    def patches(self, families: Counts, limit: int) -> Counts:
        """Each lies within one family, and each hub is one."""
        kinds = np.where(self.hubs, families.max() + 1 + np.arange(len(families)), families)
        return agglomerate(self._neighbours(), self.sizes, kinds, limit)

    def _neighbours(self) -> coo_array:
        """N + NᵀN, where the rows of N hold the closest partners of each module."""
        graph = (self.graph + self.graph.T).tocsr()
        totals, rows = graph.sum(axis=1), np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))
        graph.data /= np.sqrt(totals[rows] * totals[graph.indices])
        ranked = np.lexsort((-graph.data, rows))
        graph.data[ranked[np.arange(len(rows)) - graph.indptr[rows] >= CLOSE]] = 0
        graph.eliminate_zeros()
        return (graph.T @ graph + (graph + graph.T) / 2).tocoo()


def families(constraints: Rows, modules: Indices) -> Counts:
    """A number for each module; those linked by constraints share one, and so do all without any."""
    by_module = np.searchsorted(modules, constraints.columns, "right") - 1
    linked = Rows(constraints.starts, by_module, constraints.factors, len(modules) - 1).linked_groups()
    found = np.zeros(len(modules) - 1, np.int64)
    found[by_module] = 1 + linked[constraints.row_of]
    return found
