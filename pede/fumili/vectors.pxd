# Operations on short vectors. They are inline because a call would cost more than they do.

from libc.math cimport isfinite


cdef extern from *:
    """
    /* Loops here run over a handful of parameters: setting up vectors or calling memcpy costs more than they do. */
    #if defined(__GNUC__) && !defined(__clang__)
    #pragma GCC optimize("no-tree-vectorize", "no-tree-loop-distribute-patterns", "no-peel-loops", "no-math-errno")
    #endif
    """


cdef inline double clip(double value, double low, double high) noexcept nogil:
    return low if value < low else high if value > high else value


cdef inline double dot(const double* a, const double* b, Py_ssize_t size) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(size):
        total += a[i] * b[i]
    return total


cdef inline void add_multiple(double* target, double factor, const double* source, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        target[i] += factor * source[i]


cdef inline void copy(double* target, const double* source, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        target[i] = source[i]


cdef inline bint all_finite(const double* values, Py_ssize_t size) noexcept nogil:
    """Also false if the squares overflow."""
    return isfinite(dot(values, values, size))
