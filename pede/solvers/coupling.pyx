"""The passes over the matrix that build the preconditioner: couplings, clusters, their blocks, the coarse matrix."""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memmove, memset

from ..algebra.avprod cimport Panels
from ..algebra.products cimport MAX_MODULE, PEDE_MODES, Panel, Products, panel_of

MODES = PEDE_MODES


cdef void row_strengths(Panels matrix, int64_t module, const double* weights, float* out) noexcept nogil:
    cdef Panel panel = panel_of(matrix, module)
    cdef const double* own = weights + panel.modules[module]
    cdef const double* element = panel.data
    cdef int64_t block, i, j
    cdef double total, column
    for block in range(panel.blocks):
        total = 0
        for j in range(panel.modules[panel.columns[block]], panel.modules[panel.columns[block] + 1]):
            column = 0
            for i in range(panel.rows):
                column += element[i * panel.stride] * own[i] * element[i * panel.stride]
            total += column * weights[j]
            element += 1
        out[block] = total


def strong_couplings(Panels matrix, const double[::1] scales, double share, int threads):
    """The pairs of modules (row, column, strength) that hold over `share` of either's total; and each module's degree.

    The strength of a block is Σ (sᵢ Cᵢⱼ sⱼ)². The degree counts the modules that one is coupled to at all.
    """
    cdef int64_t count = matrix.modules.shape[0] - 1, module, block, other
    cdef float[::1] strengths = np.zeros(matrix.columns.shape[0], np.float32)
    cdef const double[::1] weights = np.square(scales)
    cdef double[::1] totals = np.zeros(count)
    cdef int64_t[::1] degrees = np.zeros(count, np.int64)
    for module in prange(count, nogil=True, num_threads=threads, schedule="dynamic"):
        row_strengths(matrix, module, &weights[0], &strengths[matrix.starts[module]])
    with nogil:
        for module in range(count):
            for block in range(matrix.starts[module], matrix.starts[module + 1]):
                other = matrix.columns[block]
                totals[module] += strengths[block]
                totals[other] += strengths[block]
                degrees[module] += strengths[block] > 0
                degrees[other] += strengths[block] > 0
        for module in range(count):
            for block in range(matrix.starts[module], matrix.starts[module + 1]):
                if not strengths[block] > share * min(totals[module], totals[matrix.columns[block]]):
                    strengths[block] = 0
    kept = np.flatnonzero(strengths)
    rows = (np.searchsorted(matrix.pattern.starts, kept, "right") - 1).astype(np.int32)
    return rows, matrix.pattern.columns[kept], np.asarray(strengths)[kept].astype(float), np.asarray(degrees)


def matching(const int64_t[::1] first, const int64_t[::1] second, int64_t count):
    """Join each pair in turn whose nodes are both still single. Returns the lower node of each node's pair."""
    cdef int64_t[::1] leaders = np.arange(count)
    cdef unsigned char[::1] taken = np.zeros(count, np.uint8)
    cdef int64_t i
    for i in range(first.shape[0]):
        if not (taken[first[i]] or taken[second[i]]):
            taken[first[i]] = taken[second[i]] = 1
            leaders[max(first[i], second[i])] = min(first[i], second[i])
    return np.asarray(leaders)


def diagonal_block(Panels matrix, const int32_t[::1] members):
    """C over the parameters of the modules `members`, which rise."""
    cdef int64_t size = np.diff(matrix.pattern.modules)[np.asarray(members)].sum()
    cdef double[:, ::1] out = np.zeros((size, size))
    cdef int64_t a, b, block, top = 0, left, width, i, j
    cdef const double* data
    cdef Panel panel
    with nogil:
        for a in range(members.shape[0]):
            panel = panel_of(matrix, members[a])
            data, b, left = panel.data, 0, 0
            for block in range(panel.blocks + 1):
                while members[b] < panel.columns[block]:
                    left += panel.modules[members[b] + 1] - panel.modules[members[b]]
                    b += 1
                width = panel.modules[panel.columns[block] + 1] - panel.modules[panel.columns[block]]
                if members[b] == panel.columns[block]:
                    for i in range(panel.rows):
                        for j in range(width):
                            out[top + i, left + j] = out[left + j, top + i] = data[i * panel.stride + j]
                data += width
            top += panel.rows
    return np.asarray(out)


def dense_columns(transposed, const int64_t[::1] indices):
    """Of the matrix whose transpose has these `Rows`: the rows that touch the columns `indices`, and their factors."""
    cdef const int64_t[::1] starts = transposed.starts, rows = transposed.columns
    cdef const double[::1] factors = transposed.factors
    cdef int64_t[::1] place = np.zeros(transposed.width, np.int64)
    cdef int64_t i, term
    for i in range(indices.shape[0]):
        for term in range(starts[indices[i]], starts[indices[i] + 1]):
            place[rows[term]] = 1
    touched = np.flatnonzero(place)
    place.base[touched] = np.arange(len(touched))
    cdef double[:, ::1] out = np.zeros((len(touched), indices.shape[0]))
    for i in range(indices.shape[0]):
        for term in range(starts[indices[i]], starts[indices[i] + 1]):
            out[place[rows[term]], i] = factors[term]
    return touched, out.base


cdef void add_coarse_rows(Panels matrix, int64_t module, const int32_t* places, int64_t modes, const double* basis,
                          double* work, double* out, int64_t size) noexcept nogil:
    """out += Z[module]ᵀ · C[module, :] Z, with half of the diagonal block."""
    cdef Panel panel = panel_of(matrix, module)
    cdef const double* block = matrix.diagonal_block(module)
    cdef const double* own = basis + <int64_t>panel.modules[module] * PEDE_MODES
    cdef int64_t i, j, k, stride = size + PEDE_MODES
    cdef double weights[MAX_MODULE]
    cdef const Products* products = <const Products*>matrix.products
    memset(work, 0, panel.rows * stride * sizeof(double))
    products.coarsen(&panel, places, basis, work, stride)
    for i in range(panel.rows):
        for j in range(panel.rows):
            for k in range(modes):
                work[i * stride + places[module] + k] += 0.5 * block[i * panel.stride + j] * own[j * PEDE_MODES + k]
    for i in range(1, panel.rows):  # close the gaps that took the padding
        memmove(work + i * size, work + i * stride, size * sizeof(double))
    for k in range(modes):
        for i in range(panel.rows):
            weights[i] = own[i * PEDE_MODES + k]
        products.add_transposed(<const char*>work, 8, panel.rows, size, weights, out + k * size)


def coarse_matrix(Panels matrix, const int64_t[::1] patch_of, const int64_t[::1] firsts, const double[:, ::1] basis,
                  int threads):
    """Zᵀ C Z

    Patch p owns the columns firsts[p] : firsts[p + 1] of Z, at most MODES; `basis` holds them for the
    parameters of p, padded with zeros. `patch_of` is by module.
    """
    cdef int64_t size = firsts[firsts.shape[0] - 1], module, patch, left, i, j
    cdef const int32_t[::1] places = np.asarray(firsts)[np.asarray(patch_of)].astype(np.int32)
    cdef double[:, ::1] out = np.zeros((size, size))
    cdef double[:, :, ::1] work = np.empty((threads, np.diff(matrix.pattern.modules).max(), size + PEDE_MODES))
    cdef int part
    for part in prange(threads, nogil=True, num_threads=threads, schedule="static"):
        for module in range(patch_of.shape[0]):
            patch = patch_of[module]
            if patch % threads == part:
                add_coarse_rows(matrix, module, &places[0], firsts[patch + 1] - firsts[patch], &basis[0, 0],
                                &work[part, 0, 0], &out[firsts[patch], 0], size)
    for left in prange(0, size, 32, nogil=True, num_threads=threads, schedule="dynamic"):
        for i in range(left, size):
            for j in range(left, min(left + 32, i + 1)):
                out[i, j] += out[j, i]
                out[j, i] = out[i, j]
    return np.asarray(out)
