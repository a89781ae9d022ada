"""A fill-reducing order of the parameter modules: nested dissection by METIS, where that is installed."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from ...algebra.matrix import BlockPattern
from ...mpdef import Code, Counts, PedeError
from .dissection import order_without_metis

HUB_DEGREE = 10  # times √modules, as in AMD (Amestoy, Davis and Duff)


def module_graph(pattern: BlockPattern) -> csr_array:
    """Which modules share a block: symmetric, without the diagonal."""
    count = len(pattern.modules) - 1
    columns = np.delete(pattern.columns, pattern.starts[1:] - 1)
    lower = csr_array((np.ones(len(columns), np.int8), columns, pattern.starts - np.arange(count + 1)), (count, count))
    return lower + lower.T


def nested_dissection(graph: csr_array, sizes: Counts) -> Counts:
    try:
        import pymetis
    except ImportError:  # it has no wheel for every platform
        return order_without_metis(graph, sizes)
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    try:
        return np.asarray(pymetis.nested_dissection(adjacency, vweights=sizes)[0])
    except RuntimeError:  # METIS catches SIGTERM itself, and pymetis does not say why it stopped
        raise PedeError(
            Code.OTHER_ERROR,
            "The ordering of the sparse matrix was stopped by SIGTERM or ran out of memory. Run the job again, "
            "if need be with more memory or with `method sparseMINRES`.",
        ) from None


def fill_reducing_order(graph: csr_array, sizes: Counts) -> Counts:
    """The modules in the order of their elimination.

    Hubs, such as a beam spot or a half shell, would be part of every separator and hide the
    geometry from the coarsening. They are kept out of the dissection and come last.
    """
    degrees = np.diff(graph.indptr)
    is_hub = degrees > HUB_DEGREE * np.sqrt(len(degrees))
    hubs, others = np.flatnonzero(is_hub), np.flatnonzero(~is_hub)
    if len(hubs):
        graph = graph[others][:, others]
    if graph.nnz:
        others = others[nested_dissection(graph, sizes[others])]
    return np.concatenate([others, hubs[np.argsort(degrees[hubs], kind="stable")]])
