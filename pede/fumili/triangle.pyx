"""Linear least squares by Givens rotations without square roots (Gentleman). Z = JᵀWJ is never formed.

A triangle has m rows of m + 1 numbers: Dᵢ on the diagonal, the unit upper triangle U to its right and
θᵢ last, such that  Σ w (row·d + residual)² = Σ Dᵢ (Uᵢ·d + θᵢ)² + constant,  and so  Z = UᵀDU.
"""

from libc.float cimport DBL_MIN
from libc.string cimport memset

from .vectors cimport copy, dot


cdef void clear(double* triangle, Py_ssize_t m) noexcept nogil:
    memset(triangle, 0, m * (m + 1) * sizeof(double))


cdef bint add_row(double* triangle, Py_ssize_t m, double* row, double weight) noexcept nogil:
    """Rotate in `row` (m derivatives and the residual; destroyed). False if a negative weight ruins a pivot."""
    cdef Py_ssize_t i, j
    cdef double* line
    cdef double lead, pivot, keep, take, entry
    for i in range(m):
        line, lead = triangle + i * (m + 1), row[i]
        if lead == 0:
            continue
        pivot = line[i] + weight * lead * lead
        if weight < 0 and pivot <= 1e-4 * line[i]:
            return False
        if pivot < DBL_MIN:
            continue
        keep, take = line[i] / pivot, weight * lead / pivot
        line[i] = pivot
        for j in range(i + 1, m + 1):
            entry = row[j]
            row[j] = entry - lead * line[j]
            line[j] = keep * line[j] + take * entry
        weight *= keep
        if weight == 0:
            break
    return True


cdef double unit_row(const double* triangle, Py_ssize_t m, Py_ssize_t i, double* row) noexcept nogil:
    """Copy (Uᵢ, θᵢ) to `row` and return Dᵢ."""
    copy(row, triangle + i * (m + 1), m + 1)
    row[i] = 1
    return triangle[i * (m + 2)]


cdef void drop(double* triangle, Py_ssize_t m, Py_ssize_t i, double* row) noexcept nogil:
    """Hold parameter i at zero. What its row says of the later parameters is kept."""
    cdef Py_ssize_t j
    cdef double pivot = unit_row(triangle, m, i, row)
    row[i] = 0
    memset(triangle + i * (m + 1), 0, (m + 1) * sizeof(double))
    for j in range(i):
        triangle[j * (m + 1) + i] = 0
    add_row(triangle, m, row, pivot)


cdef double row_times(const double* triangle, Py_ssize_t m, Py_ssize_t i, const double* d) noexcept nogil:
    """Uᵢ·d"""
    return d[i] + dot(triangle + i * (m + 2) + 1, d + i + 1, m - i - 1)


cdef double squared_length(const double* triangle, Py_ssize_t m, const double* d) noexcept nogil:
    """dᵀZd"""
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(m):
        total += triangle[i * (m + 2)] * row_times(triangle, m, i, d) ** 2
    return total


cdef void minimum(const double* triangle, Py_ssize_t m, double* d) noexcept nogil:
    """Solve U d = −θ. A parameter without a pivot gets 0."""
    cdef Py_ssize_t i
    for i in range(m - 1, -1, -1):
        d[i] = 0
        d[i] = -triangle[i * (m + 1) + m] - row_times(triangle, m, i, d)


cdef void invert(const double* triangle, Py_ssize_t m, double* inverse, double* column) noexcept nogil:
    """Z⁻¹ = Σ uₗuₗᵀ / Dₗ  over the columns uₗ of U⁻¹; zero for the parameters without a pivot."""
    cdef Py_ssize_t i, j, last
    cdef double pivot
    memset(inverse, 0, m * m * sizeof(double))
    for last in range(m):
        pivot = triangle[last * (m + 2)]
        if pivot == 0:
            continue
        memset(column, 0, m * sizeof(double))
        column[last] = 1
        for i in range(last - 1, -1, -1):
            column[i] = -row_times(triangle, m, i, column)
        for i in range(last + 1):
            for j in range(last + 1):
                inverse[i * m + j] += column[i] * column[j] / pivot
