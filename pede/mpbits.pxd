from libc.stdint cimport int32_t, int64_t, uint64_t


cdef class PairBits:
    cdef readonly object groups, words
    cdef uint64_t* bits
    cdef int64_t[::1] row_starts

    cdef void mark(self, const int32_t* groups, int64_t count) noexcept nogil


cdef inline int64_t find_block(const int32_t* columns, int64_t count, int32_t wanted) noexcept nogil:
    """The place of `wanted` in a row's rising list of column groups, or -1."""
    cdef int64_t low = 0, half
    if wanted < count and columns[wanted] == wanted:  # large structures come first and couple to everything
        return wanted
    while count > 1:
        half = count >> 1
        low += half * (columns[low + half] <= wanted)
        count -= half
    return low if columns[low] == wanted else -1
