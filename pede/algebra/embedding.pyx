# distutils: extra_compile_args = -O1
"""Add one matrix to another that numbers, groups and stores its parameters differently."""

import numpy as np

from libc.stdint cimport int32_t, int64_t

from .avprod cimport Panels

from .matrix import SparseMatrix


def add_matrix(target, Panels source, const int32_t[::1] indices, double weight):
    """target[indices[i], indices[j]] += weight · source[i, j], for j <= i and where `target` stores that element.

    The `indices` rise, and are -1 for parameters to leave out. A dense target must have room for every element.
    """
    cdef bint sparse = isinstance(target, SparseMatrix)
    cdef double[::1] data = target.data
    cdef const int64_t[::1] row_starts = target.row_starts, starts
    cdef const int32_t[::1] module_of, modules, columns, block_offsets
    cdef int64_t[::1] shifts  # by module of the target: from the index of a parameter to its place in the current row
    cdef int64_t module, i, j, block, row, column, own = 0, absent = <int64_t>1 << 40
    cdef const double* element
    if sparse:
        module_of, block_offsets = target.module_of, target.block_offsets
        modules, starts, columns = target.pattern.modules, target.pattern.starts, target.pattern.columns
        shifts = np.full(modules.shape[0], absent)
    with nogil:
        for module in range(source.modules.shape[0] - 1):
            for i in range(source.modules[module], source.modules[module + 1]):
                row = indices[i]
                if row < 0:
                    continue
                if sparse and (module_of[row] != own or shifts[own] == absent):
                    for block in range(starts[own], starts[own + 1]):
                        shifts[columns[block]] = absent
                    own = module_of[row]
                    for block in range(starts[own], starts[own + 1]):
                        shifts[columns[block]] = block_offsets[block] - modules[columns[block]]
                element = &source.data[source.panel_starts[module]]
                element += (i - source.modules[module]) * source.strides[module]
                for block in range(source.starts[module], source.starts[module + 1]):
                    for j in range(source.modules[source.columns[block]], source.modules[source.columns[block] + 1]):
                        column = indices[j]
                        if j <= i and column >= 0 and not (sparse and shifts[module_of[column]] == absent):
                            column += shifts[module_of[column]] if sparse else 0
                            data[row_starts[row] + column] += weight * element[0]
                        element += 1
