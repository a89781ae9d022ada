"""The second derivatives that Z leaves out,  S = Σ rⱼ ∇²fⱼ + Σ λᵣ ∇²cᵣ,  learnt from the steps taken.

Without them a large residual or a strongly curved constraint makes Gauss-Newton crawl or swing.
S is a sum of symmetric rank-one updates, and is used only while it has predicted the last step.
"""

from libc.math cimport fabs
from libc.string cimport memcpy, memset

from .event cimport Event, Scratch, residual
from .triangle cimport squared_length
from .vectors cimport add_multiple, dot


cdef double secant_curvature(const Event* e, const double* d) noexcept nogil:
    """dᵀSd"""
    cdef double total = 0
    cdef Py_ssize_t j
    for j in range(e.secant_count):
        total += e.secants[j * (e.m + 1) + e.m] * dot(e.secants + j * (e.m + 1), d, e.m) ** 2
    return total


cdef inline void missing_gradient(
    const Event* e, const double* values, const double* jacobian, double* y
) noexcept nogil:
    """y ≈ S d: the change of the gradient over the step d that Z does not explain."""
    cdef Py_ssize_t i, j, m = e.m
    cdef double factor
    cdef const double* row
    memset(y, 0, m * sizeof(double))
    for j in range(e.n + e.k):
        row = jacobian + j * m
        factor = residual(e, values, j) if j < e.n else e.multipliers[j - e.n]
        if factor == 0:  # an inactive constraint
            continue
        for i in range(m):
            y[i] += factor * (row[i] - e.jacobian[j * m + i])
        if e.likelihood and j < e.n:
            add_multiple(y, -dot(row, e.step, m), row, m)


cdef void learn_curvature(Event* e, Scratch* s, const double* values, const double* jacobian) noexcept nogil:
    """Update S from the model at the end of e.step, before the event moves there."""
    cdef Py_ssize_t j, m = e.m
    cdef double* y = s.row
    cdef double* u
    cdef double seen, rest, expected = secant_curvature(e, e.step)
    missing_gradient(e, values, jacobian, y)
    seen = dot(y, e.step, m)
    e.curved = fabs(seen - expected) < fabs(seen) and fabs(seen) > 0.01 * squared_length(e.triangle, m, e.step)
    if e.secant_count == 2 * m + 2 or fabs(seen - expected) > 2 * fabs(seen):
        e.secant_count, expected = 0, 0
    for j in range(e.secant_count):
        u = e.secants + j * (m + 1)
        add_multiple(y, -u[m] * dot(u, e.step, m), u, m)
    rest = seen - expected
    if fabs(rest) > 1e-4 * fabs(seen):
        # S += (y − Sd)(y − Sd)ᵀ / (y − Sd)·d
        y[m] = 1 / rest
        memcpy(e.secants + e.secant_count * (m + 1), y, (m + 1) * sizeof(double))
        e.secant_count += 1
