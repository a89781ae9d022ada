# Cython code gets a Panels from `SymmetricMatrix.panels`; `size` and `avprod` are its public members.

from libc.stdint cimport int32_t, int64_t


cdef const void* chosen_products() noexcept
cdef const void* chosen_wide_products() noexcept


cdef class Panels:
    cdef readonly object pattern
    cdef readonly int64_t size
    cdef const void* products  # untyped, so that this file needs no C header
    cdef const void* wide_products
    cdef const double[::1] data
    cdef const int64_t[::1] panel_starts, strides, widths, starts
    cdef const int32_t[::1] modules, columns, places

    cdef const double* diagonal_block(self, int64_t module) noexcept nogil
    cdef void _add_share(self, int part, int parts, const double* x, double* y) noexcept nogil
    cdef void _add_wide_share(self, int part, int parts, const double* x, double* y) noexcept nogil
    cdef int _parts(self, int threads, int sides) noexcept nogil
    cdef int avprod(self, const double* x, double* y, int threads) noexcept nogil
