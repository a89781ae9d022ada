from libc.stdint cimport int32_t, int64_t, uint64_t


cdef class PairBits:
    cdef readonly object groups, words
    cdef uint64_t* bits
    cdef int64_t[::1] row_starts

    cdef void mark(self, const int32_t* groups, int64_t count) noexcept nogil


cdef inline void find_blocks(const int32_t* columns, int64_t length, const int32_t* wanted, int64_t count,
                             int32_t* places) noexcept nogil:
    """Where each of `wanted` is in a row's rising list of column groups, or -1.

    The binary searches advance side by side, so that their cache misses overlap.
    """
    cdef int64_t i, half
    for i in range(count):
        places[i] = 0
    while length > 1:
        half = length >> 1
        for i in range(count):
            places[i] += half & -<int64_t>(columns[places[i] + half] <= wanted[i])
        length -= half
    for i in range(count):
        places[i] |= -<int32_t>(columns[places[i]] != wanted[i])
