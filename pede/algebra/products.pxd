# The C kernels of csrc/products.h, and their view of a matrix. Only the package itself can cimport this.

from libc.stdint cimport int32_t, int64_t

from .avprod cimport Panels


cdef extern from "products.h" nogil:
    enum: PEDE_MODES, MAX_MODULE, SIDES

    ctypedef struct Panel:
        const double* data
        int64_t stride, rows, blocks
        const int32_t* columns
        const int32_t* modules

    ctypedef struct Products:
        void (*symmetric)(const Panel*, const int32_t*, int64_t, const double*, double*) noexcept nogil
        void (*coarsen)(const Panel*, const int32_t*, const double*, double*, int64_t) noexcept nogil
        void (*times)(const char*, int, int64_t, int64_t, const double*, double*) noexcept nogil
        void (*add_transposed)(const char*, int, int64_t, int64_t, const double*, double*) noexcept nogil

    ctypedef struct WideProducts:
        void (*symmetric)(const Panel*, int64_t, const double*, double*) noexcept nogil
        void (*times)(const char*, int, int64_t, int64_t, const double*, double*) noexcept nogil
        void (*add_transposed)(const char*, int, int64_t, int64_t, const double*, double*) noexcept nogil


cdef enum:
    THREAD_ELEMENTS = 1 << 17  # about 50 µs of work; less does not repay waking a thread


cdef inline void add_parts(double* out, const double* parts, int count, int64_t stride, int64_t size, int share,
                           int shares) noexcept nogil:
    """One share of `out` += the sum of `count` vectors, always in the same order."""
    cdef int64_t low = size * share // shares, high = size * (share + 1) // shares, i, part
    for part in range(count):
        for i in range(low, high):
            out[i] += parts[part * stride + i]


cdef inline Panel panel_of(Panels matrix, int64_t module) noexcept nogil:
    """The blocks left of the diagonal one."""
    cdef Panel panel
    panel.data, panel.stride = &matrix.data[matrix.panel_starts[module]], matrix.strides[module]
    panel.rows, panel.modules = matrix.modules[module + 1] - matrix.modules[module], &matrix.modules[0]
    panel.columns = &matrix.columns[matrix.starts[module]]
    panel.blocks = matrix.starts[module + 1] - matrix.starts[module] - 1
    return panel


cdef inline int team_for(int parts, int threads) noexcept nogil:
    """All threads or one: GNU OpenMP ends the threads that a smaller team leaves idle, and must start them again."""
    return threads if parts > 1 else 1
