"""L D Lᵀ without pivoting for symmetric band and variable-band matrices.

Both are stored by rows, each row from its first element to the diagonal. The factors take the same
places, with 1/D on the diagonal. D may be negative, as in the rows of Lagrange multipliers. A row whose
pivot vanishes gets 0 there and in every solution, as if its parameter were fixed.
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs
from libc.stdint cimport int64_t


cdef struct Shape:
    int64_t rows
    const int64_t* ilptr  # NULL for a band of fixed width
    int64_t mp1


cdef inline int64_t origin(Shape shape, int64_t i) noexcept nogil:
    """Element (i, j) lies at origin + j."""
    return (shape.ilptr[i] if shape.ilptr else (i + 1) * shape.mp1 - 1) - i


cdef inline int64_t first(Shape shape, int64_t i) noexcept nogil:
    """The first column of row i."""
    return max(0, origin(shape, i - 1) + i - origin(shape, i)) if i else 0


cdef inline double dot(const double* a, const double* b, int64_t start, int64_t end) noexcept nogil:
    """In four sums, which need not wait for each other."""
    cdef double[4] sums = [0, 0, 0, 0]
    cdef int64_t k
    while start + 4 <= end:
        for k in range(4):
            sums[k] += a[start + k] * b[start + k]
        start += 4
    for k in range(start, end):
        sums[0] += a[k] * b[k]
    return sums[0] + sums[1] + sums[2] + sums[3]


cdef int64_t decompose(Shape shape, double* val) noexcept nogil:
    cdef int64_t i, j, start, rank = 0
    cdef double* row
    cdef double pivot, size, element
    for i in range(shape.rows):
        row, start = val + origin(shape, i), first(shape, i)
        for j in range(start, i):  # Lᵢⱼ Dⱼ = Aᵢⱼ − Σ (Lᵢₖ Dₖ) Lⱼₖ
            row[j] -= dot(row, val + origin(shape, j), max(start, first(shape, j)), j)
        pivot, size = row[i], fabs(row[i])
        for j in range(start, i):  # Dᵢ = Aᵢᵢ − Σ Lᵢⱼ² Dⱼ
            element = row[j] * val[origin(shape, j) + j]
            pivot -= element * row[j]
            size += fabs(element * row[j])
            row[j] = element
        row[i] = 1 / pivot if fabs(pivot) > 16 * DBL_EPSILON * size else 0
        rank += row[i] != 0
    return rank


cdef void substitute(Shape shape, const double* val, double* x) noexcept nogil:
    cdef int64_t i, j
    cdef const double* row
    cdef double known
    for i in range(shape.rows):
        x[i] -= dot(val + origin(shape, i), x, first(shape, i), i)
    for i in range(shape.rows):
        x[i] *= val[origin(shape, i) + i]
    for i in range(shape.rows - 1, 0, -1):
        row, known = val + origin(shape, i), x[i]
        for j in range(first(shape, i), i):
            x[j] -= row[j] * known


cdef int64_t c_vabdec(int64_t n, double* val, const int64_t* ilptr) noexcept nogil:
    return decompose(Shape(n, ilptr, 0), val)


cdef void c_vabslv(int64_t n, const double* val, const int64_t* ilptr, double* x) noexcept nogil:
    substitute(Shape(n, ilptr, 0), val, x)


cdef int64_t c_dbcdec(double* w, int64_t mp1, int64_t n) noexcept nogil:
    return decompose(Shape(n, NULL, mp1), w)


cdef void c_dbcslv(const double* w, int64_t mp1, int64_t n, double* x) noexcept nogil:
    substitute(Shape(n, NULL, mp1), w, x)


cdef void c_dbciel(const double* w, int64_t mp1, int64_t n, double* v) noexcept nogil:
    """Vᵢⱼ = δᵢⱼ/Dⱼ − Σ Vᵢₖ Lₖⱼ over k > j, from the last column to the first."""
    cdef Shape shape = Shape(n, NULL, mp1)
    cdef int64_t i, j, k, end
    cdef double total
    for j in range(n - 1, -1, -1):
        end = min(j + mp1, n)
        for i in range(end - 1, j - 1, -1):
            total = w[origin(shape, j) + j] if i == j else 0
            for k in range(j + 1, end):
                total -= v[origin(shape, max(i, k)) + min(i, k)] * w[origin(shape, k) + j]
            v[origin(shape, i) + j] = total


def reals(given, name, dimensions, copy):
    array = np.asarray(given)
    if array.ndim != dimensions or not array.size or array.dtype.kind not in "fiu":
        raise ValueError(f"{name} must be a non-empty {dimensions}-dimensional array of real numbers")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds a NaN or an infinity")
    return array.astype(float, order="C", copy=copy)


def pointers(given, int64_t elements):
    ilptr = np.asarray(given)
    if ilptr.ndim != 1 or not ilptr.size or ilptr.dtype.kind not in "iu":
        raise ValueError("ilptr must be a non-empty vector of integers")
    ilptr = ilptr.astype(np.int64)
    lengths = np.diff(ilptr, prepend=-1)
    if (lengths < 1).any() or (lengths > np.arange(1, len(ilptr) + 1)).any() or ilptr.max() != elements - 1:
        raise ValueError("ilptr must rise from 0 to len(val) - 1, by at most i + 1 to row i")
    return ilptr


def right_side(b, int64_t rows):
    x = reals(b, "b", 1, True)
    if len(x) != rows:
        raise ValueError(f"b has {len(x)} elements, but the matrix has {rows} rows")
    return x


def vabdec(val, ilptr):
    """Decompose a variable-band matrix. `val` holds its rows, and `ilptr[i]`, from 0, is the place of A[i, i].

    >>> vabdec([4.0, 2.0, 3.0, 1.0, 1.0], [0, 2, 4]).tolist()  # [[4, 2, 0], [2, 3, 1], [0, 1, 1]]
    [0.25, 0.5, 0.5, 0.5, 2.0]
    """
    cdef double[::1] factors = reals(val, "val", 1, True)
    cdef const int64_t[::1] places = pointers(ilptr, factors.shape[0])
    with nogil:
        c_vabdec(places.shape[0], &factors[0], &places[0])
    return np.asarray(factors)


def vabslv(val, ilptr, b):
    """Solve A x = b, where `val` is the result of `vabdec`.

    >>> vabslv(vabdec([4.0, 2.0, 3.0, 1.0, 1.0], [0, 2, 4]), [0, 2, 4], [8.0, 11.0, 5.0]).tolist()
    [1.0, 2.0, 3.0]
    """
    cdef const double[::1] factors = reals(val, "val", 1, False)
    cdef const int64_t[::1] places = pointers(ilptr, factors.shape[0])
    cdef double[::1] x = right_side(b, places.shape[0])
    with nogil:
        c_vabslv(places.shape[0], &factors[0], &places[0], &x[0])
    return np.asarray(x)


def dbcdec(w):
    """Decompose a band matrix of the shape (n, m + 1), with `w[i, m - k]` = A[i, i - k].

    The diagonal is thus the last column, and `w.T` is the form of `scipy.linalg.solveh_banded`.

    >>> dbcdec([[0.0, 4.0], [2.0, 3.0], [1.0, 1.0]]).tolist()  # [[4, 2, 0], [2, 3, 1], [0, 1, 1]]
    [[0.0, 0.25], [0.5, 0.5], [0.5, 2.0]]
    """
    cdef double[:, ::1] factors = reals(w, "w", 2, True)
    with nogil:
        c_dbcdec(&factors[0, 0], factors.shape[1], factors.shape[0])
    return np.asarray(factors)


def dbcslv(w, b):
    """Solve A x = b, where `w` is the result of `dbcdec`.

    >>> dbcslv(dbcdec([[0.0, 4.0], [2.0, 3.0], [1.0, 1.0]]), [8.0, 11.0, 5.0]).tolist()
    [1.0, 2.0, 3.0]
    """
    cdef const double[:, ::1] factors = reals(w, "w", 2, False)
    cdef double[::1] x = right_side(b, factors.shape[0])
    with nogil:
        c_dbcslv(&factors[0, 0], factors.shape[1], factors.shape[0], &x[0])
    return np.asarray(x)


def dbciel(w):
    """The elements of the inverse that lie within the band, where `w` is the result of `dbcdec`.

    >>> dbciel(dbcdec([[0.0, 4.0], [2.0, 3.0], [1.0, 1.0]])).tolist()
    [[0.0, 0.5], [-0.5, 1.0], [-1.0, 2.0]]
    """
    cdef const double[:, ::1] factors = reals(w, "w", 2, False)
    cdef double[:, ::1] inverse = np.zeros_like(factors)
    with nogil:
        c_dbciel(&factors[0, 0], factors.shape[1], factors.shape[0], &inverse[0, 0])
    return np.asarray(inverse)
