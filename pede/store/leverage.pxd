from libc.stdint cimport int32_t, int64_t

from .chunk cimport ChunkHead
from .lanes cimport Fits


cdef class Leverage:
    cdef const double[:, ::1] points
    cdef double[:, :, ::1] values, residuals, vectors
    cdef double[:, ::1] roots, worst
    cdef int64_t count  # of the directions
    cdef double chicut, curvature, heaviest
    cdef double scales[2]

    cdef make_room(self, const ChunkHead* largest)
    cdef void open_chunk(self, int slot, int ids, const int32_t* indices) noexcept nogil
    cdef bint may_matter(self, const Fits* fits, int slot, double weight) noexcept nogil
    cdef void test(self, const Fits* fits, int slot, unsigned accepted, double weight) noexcept nogil
    cdef void refit(self, const Fits* fits, int slot, int64_t point, bint weighted) noexcept nogil
    cdef double gain(self, int slot, int64_t equations, int64_t width, int lane, double weight) noexcept nogil
