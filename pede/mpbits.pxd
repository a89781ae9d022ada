from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memset


cdef class PairBits:
    cdef readonly object modules, words
    cdef uint64_t* bits
    cdef int64_t[::1] row_starts

    cdef void mark(self, const int32_t* modules, int64_t count) noexcept nogil


cdef struct Search:  # for the blocks of one row of a pattern
    const int32_t* columns
    int32_t* places  # the outcome: where each wanted module is in `columns`, or -1
    int32_t length, count


cdef inline void find_blocks(Search* searches, int64_t rows, const int32_t* wanted) noexcept nogil:
    """Look for the first `count` modules of `wanted` in each row's rising list of column modules.

    All the binary searches advance side by side, so that their cache misses overlap.
    """
    cdef int64_t row, i
    cdef int32_t half, longest = 2
    cdef Search search
    for row in range(rows):
        memset(searches[row].places, 0, 4 * searches[row].count)
    while longest > 1:
        longest = 1
        for row in range(rows):
            search = searches[row]
            half = search.length >> 1
            for i in range(search.count if half else 0):
                search.places[i] += half & -<int32_t>(search.columns[search.places[i] + half] <= wanted[i])
            searches[row].length -= half
            longest = max(longest, search.length - half)
    for row in range(rows):
        search = searches[row]
        for i in range(search.count):
            search.places[i] |= -<int32_t>(search.columns[search.places[i]] != wanted[i])
