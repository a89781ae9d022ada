from libc.stdint cimport int32_t, int64_t, uint64_t

from ..mpdef cimport LabelSlot, lowest_bit
from .chunk cimport ChunkHead


cdef class Layout:
    cdef readonly object labels, variable, modules
    cdef readonly int32_t ntgb, nvgb
    cdef const int32_t[::1] known  # the labels, and two that are none
    cdef LabelSlot[::1] table
    cdef int table_bits
    cdef int32_t[::1] variable_index  # by total index; -1 if fixed, and for the padding index ntgb

    cdef void look_up(self, const ChunkHead* chunk, int32_t* indices) noexcept nogil


cdef inline int32_t drain_bits(uint64_t* words, int32_t low, int32_t high, int32_t* found) noexcept nogil:
    """List in rising order, and clear, the set bits from `low` to `high`: a sort of distinct small numbers."""
    cdef int32_t count = 0
    cdef int64_t i
    cdef uint64_t word
    for i in range(low >> 6, (high >> 6) + 1):
        word = words[i]
        if word:
            words[i] = 0
        while word:
            found[count] = 64 * i + lowest_bit(word)
            count += 1
            word &= word - 1
    return count
