"""The objective  Φ = cost + ½ T Σ (cᵣ − tᵣ)² / σᵣ²  (the paper's eq. 11), and its rounding error."""

from libc.math cimport fabs

from .vectors cimport clip


cdef double column_norm(const Event* e, const double* jacobian, Py_ssize_t i) noexcept nogil:
    """Zᵢᵢ of the n terms."""
    cdef double total = 0
    cdef Py_ssize_t j
    for j in range(e.n):
        total += jacobian[j * e.m + i] ** 2
    return total


cdef double excess(const Event* e, Py_ssize_t r, double value) noexcept nogil:
    """cᵣ − tᵣ with the best slack variable tᵣ."""
    return value - clip(value, e.lower[e.m + r], e.upper[e.m + r])


cdef double violation(const Event* e, const double* values) noexcept nogil:
    """Σ (cᵣ − tᵣ)² / σᵣ²"""
    cdef double total = 0
    cdef Py_ssize_t r
    for r in range(e.k):
        total += e.weights[r] * excess(e, r, values[e.n + r]) ** 2
    return total


cdef double reduction(const Event* e, const double* values) noexcept nogil:
    """Φ(x) − Φ(values), term by term to keep its digits."""
    cdef double total = 0
    cdef Py_ssize_t j
    for j in range(e.n):
        total += (e.values[j] - values[j]) * (residual(e, e.values, j) + residual(e, values, j))
    return 0.5 * (total + e.penalty * (violation(e, e.values) - violation(e, values)))


cdef double rounding_error(const Event* e, Py_ssize_t j) noexcept nogil:
    """Of model value j, which may be a small difference of terms as large as xᵢ ∂fⱼ/∂xᵢ."""
    cdef double size = fabs(e.values[j])
    cdef Py_ssize_t i
    for i in range(e.m):
        size += fabs(e.jacobian[j * e.m + i] * e.x[i])
    return 4 * (e.term_precision if j < e.n else e.constraint_precision) * size


cdef double objective_noise(const Event* e) noexcept nogil:
    """The rounding error of Φ."""
    cdef double total = 0, error, miss
    cdef Py_ssize_t j, r
    for j in range(e.n):
        total += fabs(residual(e, e.values, j)) * rounding_error(e, j)
    for r in range(e.k):
        miss = fabs(excess(e, r, e.values[e.n + r]))
        if miss > 0:
            error = rounding_error(e, e.n + r)
            total += e.penalty * e.weights[r] * (miss + error) * error
    return total
