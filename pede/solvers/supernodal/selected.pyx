"""Selected inversion: the elements of Z = (L Lᵀ)⁻¹ within the pattern of L, from the last panel to the first.

With 1 the columns of a panel and 2 its rows below them, the Takahashi equations are

    U = −Z₂₂ L₂₁        Z₂₁ = U L₁₁⁻¹        Z₁₁ = L₁₁⁻ᵀ (1 − L₂₁ᵀ U) L₁₁⁻¹

Z₂₂ lies in the ancestors of the panel, so only one path of the tree is kept, on a stack.
"""

import numpy as np

from libc.stdint cimport int64_t
from libc.string cimport memset

from .blas cimport SLICE, divide_left, divide_right, gemm
from .panels cimport FactorPanels, Panel, find_rows


cdef void add_ancestor(Panel own, double* u, Panel ancestor, int64_t first, int64_t end, double* block,
                       int64_t* places) noexcept nogil:
    """The terms of U from the columns first : end of Z₂₂, which `ancestor` holds, and from their mirror image."""
    cdef int64_t width = own.width, count = end - first, top = first, rows, square, i, j
    cdef const double* row
    while top < own.height:
        rows = min(SLICE, own.height - top)
        find_rows(&ancestor, own.rows + top, rows, places)
        for i in range(rows):
            row = ancestor.values + places[i] * ancestor.width
            for j in range(count):
                block[i * count + j] = row[own.rows[first + j] - ancestor.rows[0]]
        gemm(b"N", b"N", rows, width, count, -1, block, count, own.values + first * width, width,
             1, u + top * width, width)
        square = count if top == first else 0
        gemm(b"T", b"N", count, width, rows - square, -1, block + square * count, count,
             own.values + (top + square) * width, width, 1, u + first * width, width)
        top += rows


cdef void complete(Panel own, double* z, double* diagonal) noexcept nogil:
    """Turn U, which lies below zeros in `z`, into Z₁₁ and Z₂₁."""
    cdef int64_t width = own.width, top = width, i, j
    for i in range(width):
        z[i * width + i] = 1
    while top < own.height:
        gemm(b"T", b"N", width, width, min(SLICE, own.height - top), -1, own.values + top * width, width,
             z + top * width, width, 1, z, width)
        top += SLICE
    divide_right(b"N", own.height, width, own.values, width, z, width)
    divide_left(b"T", width, width, own.values, width, z, width)
    for i in range(width):
        diagonal[own.rows[i]] = z[i * width + i]
        for j in range(i):  # an asymmetry from rounding would grow on the way down the tree
            z[i * width + j] = z[j * width + i] = (z[i * width + j] + z[j * width + i]) / 2


def invert(FactorPanels factor, const int64_t[::1] segments, double[::1] stack, const int64_t[::1] stack_starts,
           double[::1] diagonal):
    """Do the tasks of these segments, in falling order, and enter the elements of `diagonal` that they complete."""
    cdef double[::1] block = np.empty(SLICE * factor.widest)
    cdef int64_t[::1] places = np.empty(SLICE, np.int64)
    cdef int64_t k, segment
    cdef Panel own, ancestor
    cdef double* z
    with nogil:
        for k in range(segments.shape[0]):
            segment = segments[k]
            own, z = factor.panel(factor.source[segment]), &stack[stack_starts[factor.source[segment]]]
            if factor.end[segment] == own.height:
                memset(z, 0, own.height * own.width * sizeof(double))
            if factor.first[segment]:
                ancestor = factor.panel(factor.target[segment])
                ancestor.values = &stack[stack_starts[factor.target[segment]]]
                add_ancestor(own, z, ancestor, factor.first[segment], factor.end[segment], &block[0], &places[0])
            else:
                complete(own, z, &diagonal[0])
