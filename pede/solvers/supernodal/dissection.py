"""A fill-reducing order from SciPy alone: the better of minimum degree and a nested dissection by level sets."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csc_array, csr_array, eye_array, tril
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import spilu

from ...mpdef import Counts, Flags, Indices
from . import trees

LEAF_MODULES = 32  # smaller parts gain little from being cut, and each cut costs a few calls of SciPy


def renumbered(graph: csr_array, order: Counts) -> tuple[Counts, Indices]:
    """The compressed rows of the graph whose node k is the node order[k] of this one."""
    rows = graph[order]
    return rows.indptr.astype(np.int64), np.argsort(order).astype(np.int32)[rows.indices]


def order_without_metis(graph: csr_array, sizes: Counts) -> Counts:
    """Dissection wins where modules couple to their neighbours in space, minimum degree where they do not."""
    by_degree = minimum_degree(graph)
    return min(by_degree, dissection(graph, sizes, by_degree), key=lambda order: operations(graph, sizes, order))


def minimum_degree(graph: csr_array) -> Counts:
    """SuperLU's order, which SciPy gives only with a factor: so ask for an incomplete one that drops everything."""
    matrix = csc_array(1e-9 * tril(graph) + eye_array(graph.shape[0]))
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    options = {"SymmetricMode": True}
    factor = spilu(matrix, 0.5, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    return np.argsort(factor.perm_c)


def dissection(graph: csr_array, sizes: Counts, order: Counts) -> Counts:
    """Each connected part comes before the separator that cut it off. Small parts keep their `order`."""
    backwards, waiting = [], [order]
    while waiting:
        nodes = waiting.pop()
        part = graph[nodes][:, nodes]
        count, component = connected_components(part)
        if count > 1:
            is_large = np.bincount(component) > LEAF_MODULES
            backwards.append(nodes[~is_large[component]])
            waiting += [nodes[component == large] for large in np.flatnonzero(is_large)]
        elif len(nodes) > LEAF_MODULES and (cut := separator(part, sizes[nodes])).any():
            backwards.append(nodes[cut])
            waiting.append(nodes[~cut])
        else:
            backwards.append(nodes)
    return np.concatenate(backwards[::-1])


def separator(graph: csr_array, sizes: Counts) -> Flags:
    """Nodes at one distance from a far end of a connected graph (George and Liu); none if no distance divides it."""
    level = np.zeros(len(sizes), np.int64)
    for _ in range(3):  # each search starts where the last one ended
        level = dijkstra(graph, indices=int(level.argmax()), unweighted=True).astype(np.int64)
    leads_on = np.maximum.reduceat(level[graph.indices], graph.indptr[:-1]) > level
    cut = np.bincount(level, sizes * leads_on)
    within = np.cumsum(np.bincount(level, sizes))
    smaller_side = np.minimum(within - cut, within[-1] - within)
    best = (smaller_side / np.maximum(cut, 1)).argmax()
    # Peeling off slivers would take a search for each, and gains nothing over minimum degree
    return leads_on & (level == best) & (smaller_side[best] > within[-1] / 20)


def operations(graph: csr_array, sizes: Counts, order: Counts) -> float:
    """Of a factorisation in that order: about Σ (length of a column)²."""
    order = order[np.argsort(trees.postorder(trees.elimination_tree(*renumbered(graph, order))))]
    rows, sizes = renumbered(graph, order), sizes[order]
    below = trees.rows_below(*rows, trees.elimination_tree(*rows), sizes)
    return float((sizes * (below + sizes / 2) ** 2).sum())
