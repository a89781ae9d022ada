"""The sparsity pattern: one bit for each pair of parameter modules that share a record."""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint64_t

from .mpdef cimport bit_count, lowest_bit, set_bits

from .algebra.matrix import BlockPattern
from .mpdalc import offsets


cdef class PairBits:
    """A lower triangle of bits over the modules whose bounds are `modules`. The diagonal is always set."""

    def __init__(self, modules):
        cdef uint64_t[::1] words
        cdef int32_t module
        self.modules = modules
        starts = offsets(np.arange(len(modules) - 1) // 64 + 1)
        self.row_starts = starts
        self.words = words = np.zeros(starts[len(starts) - 1] + 1, np.uint64)
        self.bits = &words[0]
        for module in range(len(modules) - 1):
            self.mark(&module, 1)

    @staticmethod
    def bytes_for(int64_t modules):
        return modules * (modules // 16 + 8)

    cdef void mark(self, const int32_t* modules, int64_t count) noexcept nogil:
        """Set all pairs of a rising list of modules. Threads may do so at once."""
        cdef int64_t a, b
        cdef uint64_t* row
        cdef uint64_t bit
        for a in range(count):
            row = self.bits + self.row_starts[modules[a]]
            for b in range(a + 1):
                bit = <uint64_t>1 << (modules[b] & 63)
                if not row[modules[b] >> 6] & bit:
                    set_bits(row + (modules[b] >> 6), bit)

    def mark_pairs(self, const int32_t[::1] rows, const int32_t[::1] columns):
        """Set the pairs of modules (rows[i], columns[i]), with columns <= rows."""
        cdef int64_t i
        for i in range(rows.shape[0]):
            self.bits[self.row_starts[rows[i]] + (columns[i] >> 6)] |= <uint64_t>1 << (columns[i] & 63)

    def count(self):
        """The number of blocks."""
        cdef int64_t i, total = 0, words = len(self.words)
        with nogil:
            for i in range(words):
                if self.bits[i]:
                    total += bit_count(self.bits[i])
        return total

    def pattern(self):
        cdef int64_t modules = self.row_starts.shape[0] - 1, row, i, found = 0
        cdef int64_t[::1] starts = np.zeros(modules + 1, np.int64)
        cdef int32_t[::1] columns = np.empty(self.count(), np.int32)
        cdef uint64_t word
        with nogil:
            for row in range(modules):
                for i in range(self.row_starts[row + 1] - self.row_starts[row]):
                    word = self.bits[self.row_starts[row] + i]
                    while word:
                        columns[found] = 64 * i + lowest_bit(word)
                        found += 1
                        word &= word - 1
                starts[row + 1] = found
        return BlockPattern(self.modules, np.asarray(starts), np.asarray(columns))
