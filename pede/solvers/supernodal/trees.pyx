"""The elimination tree of a graph of modules, and the structure of L that follows from it.

A graph is symmetric, in compressed rows (`starts`, `neighbours`), and numbered in the order of
elimination. A root has the parent -1.
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t


def elimination_tree(const int64_t[::1] starts, const int32_t[::1] neighbours):
    """The parent of j is the first row below the diagonal in column j of L."""
    cdef int64_t count = starts.shape[0] - 1, row, edge, node, above
    parents = np.full(count, -1, np.int64)
    cdef int64_t[::1] parent = parents, shortcut = parents.copy()
    with nogil:
        for row in range(count):
            for edge in range(starts[row], starts[row + 1]):
                node = neighbours[edge]
                while 0 <= node < row:
                    above = shortcut[node]
                    shortcut[node] = row
                    if above < 0:
                        parent[node] = row
                    node = above
    return parents


def postorder(const int64_t[::1] parent):
    """A place for each node that makes subtrees contiguous. The largest child comes last, to join its parent."""
    cdef int64_t count = parent.shape[0], node, k
    sizes, places = np.ones(count, np.int64), np.empty(count, np.int64)
    cdef int64_t[::1] size = sizes, place = places
    for node in range(count):
        if parent[node] >= 0:
            size[parent[node]] += size[node]
    cdef const int64_t[::1] by_size = np.argsort(sizes, kind="stable")
    cdef int64_t[::1] free = np.full(count + 1, count - 1, np.int64)  # last open place below node - 1
    for k in reversed(range(count)):
        node = by_size[k]
        place[node] = free[parent[node] + 1]
        free[parent[node] + 1] -= size[node]
        free[node + 1] = place[node] - 1
    return places


def rows_below(const int64_t[::1] starts, const int32_t[::1] neighbours, const int64_t[::1] parent,
               const int64_t[::1] sizes):
    """The rows of L below the diagonal block of each module, counted in parameters. The tree is in postorder.

    Row i of L is the subtree spanned by its neighbours j < i. Its size is added at each of them and
    taken off where their paths meet and at i, so the sum over the descendants of a node counts it once.
    """
    cdef int64_t count = parent.shape[0], node, edge, row, meeting
    counts = np.zeros(count, np.int64)
    cdef int64_t[::1] below = counts, previous = np.full(count, -1, np.int64), ancestor = np.arange(count)
    with nogil:
        for node in range(count):
            for edge in range(starts[node], starts[node + 1]):
                row = neighbours[edge]
                if row < node:
                    continue
                meeting = previous[row] if previous[row] >= 0 else row
                while ancestor[meeting] != meeting:
                    ancestor[meeting] = ancestor[ancestor[meeting]]
                    meeting = ancestor[meeting]
                below[node] += sizes[row]
                below[meeting] -= sizes[row]
                previous[row] = node
            if parent[node] >= 0:
                ancestor[node] = parent[node]
                below[parent[node]] += below[node]
    return counts


cdef inline bint worth_joining(double width, double below, double zeros) noexcept nogil:
    """A narrow supernode runs so far below the speed of DGEMM that it pays to store and multiply zeros."""
    return zeros <= (0.6 if width <= 16 else 0.15 if width <= 48 else 0.04) * width * (width / 2 + below)


def supernodes(const int64_t[::1] parent, const int64_t[::1] sizes, const int64_t[::1] below):
    """Flags for the modules that open a supernode: a chain of the tree whose columns have nearly the same rows."""
    cdef int64_t count = parent.shape[0], first = 0, end, width = 0, zeros = 0, joining
    flags = np.zeros(count, np.uint8)
    cdef unsigned char[::1] opens = flags
    while first < count:
        end, joining = first + 1, sizes[first]
        while end < count and parent[end - 1] == end and below[end - 1] == sizes[end] + below[end]:
            joining += sizes[end]
            end += 1
        if first and parent[first - 1] == first:
            zeros += width * (sizes[first] + below[first] - below[first - 1])
            opens[first] = not worth_joining(width + joining, below[end - 1], zeros)
        else:
            opens[first] = True
        if opens[first]:
            width = zeros = 0
        width += joining
        first = end
    return flags.view(bool)


def panel_rows(const int64_t[::1] starts, const int32_t[::1] neighbours, const int64_t[::1] modules,
               const int64_t[::1] panel_of, const int64_t[::1] panel_parent, const int64_t[::1] row_starts):
    """The rising parameter rows of all panels. Module g is the parameters modules[g] : modules[g + 1]."""
    cdef int64_t panels = panel_parent.shape[0], module, edge, panel, row
    found = np.empty(row_starts[panels], np.int32)
    cdef int32_t[::1] rows = found
    cdef int64_t[::1] ends = np.array(row_starts), latest = np.full(panels, -1, np.int64)
    with nogil:
        for module in range(panel_of.shape[0]):
            # From the module's own panel, then up from each earlier neighbour until the paths meet
            for edge in range(starts[module] - 1, starts[module + 1]):
                panel = panel_of[module if edge < starts[module] else neighbours[edge]]
                while 0 <= panel <= panel_of[module] and latest[panel] != module:
                    latest[panel] = module
                    for row in range(modules[module], modules[module + 1]):
                        rows[ends[panel]] = <int32_t>row
                        ends[panel] += 1
                    panel = panel_parent[panel]
    return found


def path_sums(const int64_t[::1] parent, const int64_t[::1] sizes):
    """For each node the sum of `sizes` over itself and its ancestors."""
    sums = np.array(sizes)
    cdef int64_t[::1] total = sums
    cdef int64_t node
    for node in reversed(range(parent.shape[0])):
        if parent[node] >= 0:
            total[node] += total[parent[node]]
    return sums
