from libc.stdint cimport int32_t, int64_t


cdef extern from "products.h" nogil:
    enum: PEDE_MODES

    ctypedef struct Panel:
        const double* data
        int64_t stride, rows, blocks
        const int32_t* columns
        const int32_t* groups

    ctypedef struct Products:
        void (*symmetric)(const Panel*, const int32_t*, int64_t, const double*, double*) noexcept nogil
        void (*coarsen)(const Panel*, const int32_t*, const double*, double*, int64_t) noexcept nogil
        void (*times)(const char*, int, int64_t, int64_t, const double*, double*) noexcept nogil
        void (*add_transposed)(const char*, int, int64_t, int64_t, const double*, double*) noexcept nogil


cdef const Products* chosen_products() noexcept


cdef class Panels:
    cdef readonly object pattern
    cdef readonly int64_t size
    cdef const Products* products
    cdef const double[::1] data
    cdef const int64_t[::1] panel_starts, strides, widths, starts
    cdef const int32_t[::1] groups, columns, places

    cdef Panel panel(self, int64_t group) noexcept nogil
    cdef const double* diagonal_block(self, int64_t group) noexcept nogil
    cdef void _add_share(self, int part, int parts, const double* x, double* y) noexcept nogil
    cdef int avprod(self, const double* x, double* y, int threads) noexcept nogil
