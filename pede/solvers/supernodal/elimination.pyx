"""The left-looking supernodal Cholesky factorisation, and the substitutions with its factor.

Each panel first takes the updates of the earlier panels that have rows among its columns, and is
then factorised itself, as in the method of Ng and Peyton.
"""

import numpy as np

from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy

from .blas cimport SLICE, divide_left, divide_right, gemm, syrk
from .panels cimport FactorPanels, Panel, find_rows

cdef double WEAK_PIVOT = 1e-6  # of its weight; below this a pivot is boosted
cdef double NEGATIVE_PIVOT = -0.5  # no rounding explains one below this
cdef int64_t SCALAR_SIZE = 16  # triangles up to this size are factorised without BLAS
cdef int64_t TRSM_SIZE = 48  # larger triangles are halved, since DGEMM is faster than DTRSM
cdef int64_t SYRK_SIZE = 32  # below this, half a square is not worth a call of its own


cdef int64_t factor_small(double* a, int64_t size, int64_t stride, const double* weights,
                          unsigned char* boosted) noexcept nogil:
    cdef int64_t i, j, k
    cdef double value
    for j in range(size):
        for i in range(j, size):
            value = a[i * stride + j]
            for k in range(j):
                value -= a[i * stride + k] * a[j * stride + k]
            if i > j:
                a[i * stride + j] = value / a[j * stride + j]
                continue
            if not value > NEGATIVE_PIVOT * weights[j]:
                return j
            boosted[j] |= value < WEAK_PIVOT * weights[j]
            a[j * stride + j] = sqrt(value + weights[j] if boosted[j] else value)
    return size


cdef void divide_rows(double* b, int64_t rows, double* lower, int64_t size, int64_t stride) noexcept nogil:
    """B = B L⁻ᵀ"""
    cdef int64_t half = size // 16 * 8
    if size <= TRSM_SIZE:
        divide_right(b"T", rows, size, lower, stride, b, stride)
        return
    divide_rows(b, rows, lower, half, stride)
    gemm(b"N", b"T", rows, size - half, half, -1, b, stride, lower + half * stride, stride, 1, b + half, stride)
    divide_rows(b + half, rows, lower + half * stride + half, size - half, stride)


cdef int64_t factor_triangle(double* a, int64_t size, int64_t stride, const double* weights,
                             unsigned char* boosted) noexcept nogil:
    """Like DPOTRF, but it adds the weight to weak or flagged pivots. Returns the number of columns done."""
    if size <= SCALAR_SIZE:
        return factor_small(a, size, stride, weights, boosted)
    cdef int64_t half = size // 16 * 8, done = factor_triangle(a, half, stride, weights, boosted)
    cdef double* below = a + half * stride
    if done < half:
        return done
    divide_rows(below, size - half, a, half, stride)
    syrk(size - half, half, -1, below, stride, 1, below + half, stride)
    return half + factor_triangle(below + half, size - half, stride, weights + half, boosted + half)


cdef int64_t factor_panel(Panel panel, const double* weights, unsigned char* boosted) noexcept nogil:
    """L₁₁ L₁₁ᵀ = C₁₁ and L₂₁ = C₂₁ L₁₁⁻ᵀ. Returns the column of a negative pivot, or -1."""
    cdef int64_t column = panel.rows[0], width = panel.width, top = width
    cdef int64_t done = factor_triangle(panel.values, width, width, weights + column, boosted + column)
    if done < width:
        return column + done
    while top < panel.height:
        divide_rows(panel.values + top * width, min(SLICE, panel.height - top), panel.values, width, width)
        top += SLICE
    return -1


cdef void multiply(Panel source, int64_t first, int64_t count, int64_t top, int64_t rows, double alpha, double beta,
                   double* out, int64_t stride) noexcept nogil:
    """out = α L[top : top + rows] L[first : first + count]ᵀ + β out, perhaps without the part above the diagonal."""
    cdef int64_t width = source.width, square = count if top == first and count >= SYRK_SIZE else 0
    cdef double* right = source.values + first * width
    if square:
        syrk(count, width, alpha, right, width, beta, out, stride)
    gemm(b"N", b"T", rows - square, count, width, alpha, source.values + (top + square) * width, width, right, width,
         beta, out + square * stride, stride)


cdef void subtract_runs(Panel target, const int64_t* places, int64_t rows, const int64_t* runs, int64_t count,
                        const double* product) noexcept nogil:
    """`runs` lists (column in the target, length) until the lengths add up to `count`."""
    cdef int64_t i, j, length
    cdef const int64_t* run
    cdef const double* row_end
    cdef double* out
    for i in range(rows):
        run, row_end = runs, product + count
        while product < row_end:
            out, length = target.values + places[i] * target.width + run[0], run[1]
            for j in range(length):
                out[j] -= product[j]
            run, product = run + 2, product + length


cdef void update(Panel target, Panel source, int64_t first, int64_t end, double* product, int64_t* places,
                 int64_t* runs) noexcept nogil:
    """target −= L[first:] L[first:end]ᵀ, with L the source."""
    cdef int64_t count = end - first, top = first, rows, k, run_count = 0
    for k in range(first, end):
        if k == first or source.rows[k] != source.rows[k - 1] + 1:
            runs[2 * run_count], runs[2 * run_count + 1] = source.rows[k] - target.rows[0], 0
            run_count += 1
        runs[2 * run_count - 1] += 1
    while top < source.height:
        rows = min(SLICE, source.height - top)
        find_rows(&target, source.rows + top, rows, places)
        if run_count == 1 and places[rows - 1] - places[0] == rows - 1:
            multiply(source, first, count, top, rows, -1, 1, target.values + places[0] * target.width + runs[0],
                     target.width)
        else:
            multiply(source, first, count, top, rows, 1, 0, product, count)
            subtract_runs(target, places, rows, runs, count, product)
        top += rows


def eliminate(FactorPanels factor, const int64_t[::1] segments, const double[::1] weights, unsigned char[::1] boosted):
    """Do the tasks of these segments, sorted by target and source. Returns the column of a negative pivot, or -1."""
    cdef double[::1] product = np.zeros(SLICE * factor.widest)
    cdef int64_t[::1] places = np.empty(SLICE, np.int64), runs = np.empty(2 * factor.widest, np.int64)
    cdef int64_t k, segment, failed = -1
    cdef Panel source
    with nogil:
        for k in range(segments.shape[0]):
            segment = segments[k]
            source = factor.panel(factor.source[segment])
            if factor.first[segment]:
                update(factor.panel(factor.target[segment]), source, factor.first[segment], factor.end[segment],
                       &product[0], &places[0], &runs[0])
            else:
                failed = factor_panel(source, &weights[0], &boosted[0])
                if failed >= 0:
                    break
    return failed


cdef bint all_zero(const double* values, int64_t count) noexcept nogil:
    cdef int64_t k
    for k in range(count):
        if values[k] != 0:
            return False
    return True


cdef void forward_panel(Panel panel, double* x, int64_t sides, double* work) noexcept nogil:
    """X₁ = L₁₁⁻¹ X₁, then X₂ −= L₂₁ X₁. A sparse right-hand side reaches few panels."""
    cdef int64_t width = panel.width, top = width, rows, i, j
    cdef double* own = x + panel.rows[0] * sides
    cdef double* out
    if all_zero(own, width * sides):
        return
    divide_left(b"N", width, sides, panel.values, width, own, sides)
    while top < panel.height:
        rows = min(SLICE, panel.height - top)
        gemm(b"N", b"N", rows, sides, width, 1, panel.values + top * width, width, own, sides, 0, work, sides)
        for i in range(rows):
            out = x + panel.rows[top + i] * sides
            for j in range(sides):
                out[j] -= work[i * sides + j]
        top += rows


cdef void backward_panel(Panel panel, double* x, int64_t sides, double* work) noexcept nogil:
    """X₁ = L₁₁⁻ᵀ (X₁ − L₂₁ᵀ X₂)"""
    cdef int64_t width = panel.width, top = width, rows, i
    cdef double* own = x + panel.rows[0] * sides
    cdef const int32_t* wanted
    while top < panel.height:
        rows, wanted = min(SLICE, panel.height - top), panel.rows + top
        for i in range(rows):
            memcpy(work + i * sides, x + wanted[i] * sides, sides * sizeof(double))
        gemm(b"T", b"N", width, sides, rows, -1, panel.values + top * width, width, work, sides, 1, own, sides)
        top += rows
    divide_left(b"T", width, sides, panel.values, width, own, sides)


def substitute(FactorPanels factor, const int64_t[::1] panels, double[:, ::1] x, bint backward):
    """The share of these panels in X = L⁻¹ X, or going backward in X = L⁻ᵀ X."""
    cdef double[::1] work = np.empty(SLICE * x.shape[1])
    cdef int64_t k
    with nogil:
        for k in range(panels.shape[0]):
            if backward:
                backward_panel(factor.panel(panels[k]), &x[0, 0], x.shape[1], &work[0])
            else:
                forward_panel(factor.panel(panels[k]), &x[0, 0], x.shape[1], &work[0])
