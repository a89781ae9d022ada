# The panels of a factor, as the kernels see them.

from libc.stdint cimport int32_t, int64_t


cdef struct Panel:
    double* values  # height × width, row-major; the diagonal block is on top and its upper part is unused
    const int32_t* rows  # rows[0] is also the first column
    int64_t height
    int64_t width


cdef class FactorPanels:
    cdef double[::1] values
    cdef const int32_t[::1] rows
    cdef const int64_t[::1] columns, row_starts, value_starts, panel_of
    cdef const int64_t[::1] source, target, first, end  # of the segments
    cdef int64_t widest

    cdef Panel panel(self, int64_t number) noexcept nogil


cdef inline int64_t find_row(const Panel* panel, int32_t row, int64_t low) noexcept nogil:
    """The place of `row`, which the panel has at `low` or later."""
    cdef int64_t high = panel.height - 1, middle
    if panel.rows[low] == row:
        return low
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if panel.rows[middle] < row else (low, middle)
    return low


cdef inline void find_rows(const Panel* panel, const int32_t* rows, int64_t count, int64_t* places) noexcept nogil:
    """The places of rising `rows` in the panel. They come in runs, so most need no search."""
    cdef int64_t k, place = -1
    for k in range(count):
        place = places[k] = find_row(panel, rows[k], place + 1)
