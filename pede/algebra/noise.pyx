"""Random numbers for probes and samples: the same in every run, and without the import of numpy.random."""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport M_PI, cosf, logf, sinf, sqrtf
from libc.stdint cimport int64_t, uint32_t, uint64_t


cdef inline void draw_two(uint64_t counter, double* out) noexcept nogil:
    """SplitMix64 of the counter gives two uniform numbers, and Box and Muller's formula two normal ones."""
    cdef uint64_t bits = counter * 0x9E3779B97F4A7C15ULL
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ULL
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL
    bits ^= bits >> 31
    cdef float radius = sqrtf(-2 * logf((<uint32_t>bits + 0.5) / 4294967296.0))
    cdef float angle = (bits >> 32) * (M_PI / 2147483648.0)
    out[0], out[1] = radius * cosf(angle), radius * sinf(angle)


def gaussian(shape, uint64_t seed, int threads=1):
    cdef int64_t count = np.prod(shape), i
    cdef double[::1] numbers = np.empty(count + 1)
    for i in prange(0, count, 2, nogil=True, num_threads=threads, schedule="static"):
        draw_two((seed << 40) + i + 1, &numbers[i])
    return np.asarray(numbers)[:count].reshape(shape)
