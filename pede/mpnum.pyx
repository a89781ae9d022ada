"""Inversion of symmetric matrices that may be singular: Gauss-Jordan with pivots from the diagonal.

Eliminating row k, with pivot d = A[k, k], is a change of rank one. Let u be column k with u[k] = −1,
and clear row and column k; then

    A ← A − u uᵀ / d.

After the rows S, with the rows R left over, the matrix holds

    A[S, S] = −C[S, S]⁻¹        A[S, R] = C[S, S]⁻¹ C[S, R].

Choosing a pivot needs only the diagonal and one column, so the changes are collected and applied as one
matrix product. No rows are exchanged, and only the lower triangle is used.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, fmin
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

import numpy as np


cdef extern from "sizes.h":
    enum: LONGEST

cdef double LIMIT_V = 16 * DBL_EPSILON
cdef double LIMIT_L = 1e-10
cdef double ROUNDING = 256 * DBL_EPSILON

SQMINL_LIMIT, PIVOT_ROUNDING = LIMIT_L, ROUNDING
BATCH = 128  # pivots whose changes are applied together


cdef struct Elimination:
    Py_ssize_t n
    bint definite  # only positive pivots are taken
    double** rows  # of the lower triangle
    double* floors  # a pivot must exceed that of its row
    double* rounding  # of each row's diagonal element
    double* diagonal  # of the rows that may still become pivots, else 0
    double* pivots  # by row; 0 if it has not been eliminated
    double* changes  # the vectors u that have not been applied
    double* weights  # their 1/d


cdef bint prepare(Elimination* e, Py_ssize_t n, Py_ssize_t batch, bint definite) noexcept nogil:
    e.n, e.definite = n, definite
    e.rows = <double**>calloc(n + 1, sizeof(double*))
    e.floors = <double*>calloc((4 + batch) * n + batch, sizeof(double))
    if e.rows == NULL or e.floors == NULL:
        dispose(e)
        return False
    e.rounding, e.diagonal, e.pivots, e.changes = e.floors + n, e.floors + 2 * n, e.floors + 3 * n, e.floors + 4 * n
    e.weights = e.changes + batch * n
    return True


cdef void dispose(Elimination* e) noexcept nogil:
    free(e.rows)
    free(e.floors)


cdef void set_row(Elimination* e, Py_ssize_t i, double* row, double floor, double rounding) noexcept nogil:
    e.rows[i], e.diagonal[i], e.floors[i], e.rounding[i] = row, row[i], floor, rounding


cdef inline void subtract(double* target, double factor, const double* source, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        target[j] -= factor * source[j]


cdef Py_ssize_t largest_pivot(const Elimination* e) noexcept nogil:
    cdef Py_ssize_t j, best = -1
    cdef double size = 0, own
    for j in range(e.n):
        own = e.diagonal[j] if e.definite else fabs(e.diagonal[j])
        if own > size and own > e.floors[j]:
            best, size = j, own
    return best


cdef void current_column(const Elimination* e, Py_ssize_t k, Py_ssize_t waiting, double* column) noexcept nogil:
    cdef Py_ssize_t j
    memcpy(column, e.rows[k], k * sizeof(double))
    for j in range(k, e.n):
        column[j] = e.rows[j][k]
    for j in range(waiting):
        subtract(column, e.weights[j] * e.changes[j * e.n + k], e.changes + j * e.n, e.n)


cdef bint is_rounding(const Elimination* e, Py_ssize_t k, const double* column) noexcept nogil:
    """The pivot is zᵀC z for z = (−column[S], 1). A light row can pass the limit on the rounding of heavy ones."""
    cdef Py_ssize_t j
    cdef double weight = e.rounding[k]
    for j in range(e.n):
        if e.pivots[j] != 0:
            weight += column[j] * column[j] * e.rounding[j]
    return not (column[k] if e.definite else fabs(column[k])) > weight


cdef Py_ssize_t eliminate(Elimination* e, Py_ssize_t batch) noexcept nogil:
    """Take up to `batch` pivots and tell how many. The caller must then apply their changes."""
    cdef Py_ssize_t j, k, count = 0
    cdef double* u
    while count < batch:
        k = largest_pivot(e)
        if k < 0:
            break
        u = e.changes + count * e.n
        current_column(e, k, count, u)
        e.diagonal[k] = 0
        if is_rounding(e, k, u):
            e.floors[k] = INFINITY
            continue
        e.pivots[k], e.weights[count] = u[k], 1 / u[k]
        u[k] = -1
        memset(e.rows[k], 0, k * sizeof(double))
        for j in range(k, e.n):
            e.rows[j][k] = 0
        for j in range(count):
            e.changes[j * e.n + k] = 0
        for j in range(e.n):
            if e.pivots[j] == 0:
                e.diagonal[j] -= u[j] * e.weights[count] * u[j]
        count += 1
    return count


cdef int conclude(double* v, double* b, Py_ssize_t n, const double* pivots, double* scratch) noexcept nogil:
    """From the eliminated lower triangle to the full inverse, the solution and the rank."""
    cdef Py_ssize_t i, j
    cdef int rank = 0
    for i in range(n):
        rank += pivots[i] != 0
        for j in range(i + 1):
            v[i * n + j] = -v[i * n + j] if pivots[i] != 0 and pivots[j] != 0 else 0
            v[j * n + i] = v[i * n + j]
    if b != NULL:
        memcpy(scratch, b, n * sizeof(double))
        memset(b, 0, n * sizeof(double))
        for i in range(n):
            subtract(b, -scratch[i], v + i * n, n)
    return rank


cdef int invert(double* v, double* b, Py_ssize_t n, double limit) noexcept nogil:
    """Applies each change at once, since there is no BLAS here."""
    cdef Elimination e
    cdef Py_ssize_t i
    if not prepare(&e, n, 1, False):
        return -1
    for i in range(n):
        set_row(&e, i, v + i * n, limit * fabs(v[i * n + i]), fmin(limit, ROUNDING) * fabs(v[i * n + i]))
    while eliminate(&e, 1):
        for i in range(n):
            subtract(e.rows[i], e.changes[i] * e.weights[0], e.changes, i + 1)
    cdef int rank = conclude(v, b, n, e.pivots, e.changes)
    dispose(&e)
    return rank


cdef int c_sqminv(double* v, double* b, int n) noexcept nogil:
    return invert(v, b, n, LIMIT_V)


cdef int c_sqminl(double* v, double* b, int n) noexcept nogil:
    return invert(v, b, n, LIMIT_L)


def sweep(list panels, const double[::1] floors, const double[::1] rounding, progress=None, bint definite=False):
    """Eliminate in place, in the row panels of a lower triangle. Returns each row's pivot, or 0 if it is left over.

    What lies above the diagonal is undefined afterwards. `progress` is told the number of pivots so far.
    """
    cdef Elimination e
    cdef double[:, :] view
    cdef Py_ssize_t i, count, top = 0, done = 0, batch = BATCH, n = panels[len(panels) - 1].shape[1]
    if not prepare(&e, n, batch, definite):
        raise MemoryError
    try:
        for view in panels:
            if view.shape[1] != top + view.shape[0] or (view.shape[1] > 1 and view.strides[1] != sizeof(double)):
                raise ValueError("panels must be row-major, and each must end at the diagonal")
            for i in range(min(view.shape[0], n - top)):
                set_row(&e, top + i, &view[i, 0], floors[top + i], rounding[top + i])
            top += view.shape[0]
        while True:
            with nogil:
                count = eliminate(&e, batch)
            if not count:
                return np.array(<double[:n]>e.pivots)
            apply_changes(panels, np.array(<double[:count, :n]>e.changes), np.array(<double[:count]>e.weights))
            done += count
            if progress is not None:
                progress(done)
    finally:
        dispose(&e)


cdef apply_changes(list panels, changes, weights):
    for panel in panels:
        PyErr_CheckSignals()
        rows, end = panel.shape
        left = changes[:, end - rows:end].T * weights
        for first in range(0, end, LONGEST):
            columns = slice(first, min(first + LONGEST, end))
            part = panel[:, columns]
            part -= left @ changes[:, columns]


cdef real_copy(str name, values):
    array = np.asarray(values)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds a number that is not finite")
    return np.array(array, np.float64, order="C")


cdef tuple checked_inversion(v, b, double limit):
    inverse = real_copy("v", v)
    if inverse.ndim != 2 or inverse.shape[0] != inverse.shape[1] or not inverse.size:
        raise ValueError(f"v must be a square matrix with at least one row, but has the shape {inverse.shape}")
    n = len(inverse)
    solution = np.zeros(n) if b is None else real_copy("b", b)
    if solution.shape != (n,):
        raise ValueError(f"b must have the shape {(n,)}, not {solution.shape}")
    panels, sizes = [inverse[top:top + 512, :top + 512] for top in range(0, n, 512)], np.abs(inverse.diagonal())
    cdef double[::1] pivots = sweep(panels, limit * sizes, fmin(limit, ROUNDING) * sizes)
    cdef double[::1] scratch = np.empty(n), vector = solution
    cdef double[:, ::1] matrix = inverse
    cdef int rank
    with nogil:
        rank = conclude(&matrix[0, 0], &vector[0], vector.shape[0], &pivots[0], &scratch[0])
    return inverse, None if b is None else solution, rank


def sqminv(v, b=None):
    """Invert the symmetric matrix `v` and solve v x = b. Returns (inverse, x, rank); x is None without `b`.

    Only the lower triangle is used, and the arguments are not changed. Each pivot is the largest diagonal
    element that has kept more than 16ε of its starting magnitude. Rows left over are zero in the inverse
    and in x, and the rest is solved as if they were fixed.

    >>> inverse, x, rank = sqminv([[4.0, 2.0], [2.0, 2.0]], [8.0, 6.0])
    >>> inverse.tolist(), x.tolist(), rank
    ([[0.5, -0.5], [-0.5, 1.0]], [1.0, 2.0], 2)
    """
    return checked_inversion(v, b, LIMIT_V)


def sqminl(v, b=None):
    """As `sqminv`, but a pivot must have kept more than 1e-10: the rule of `method inversion`.

    >>> inverse, x, rank = sqminl([[4.0, 2.0], [2.0, 1.0 + 1e-12]], [8.0, 4.0])
    >>> inverse.tolist(), x.tolist(), rank
    ([[0.25, 0.0], [0.0, 0.0]], [2.0, 0.0], 1)
    """
    return checked_inversion(v, b, LIMIT_L)
