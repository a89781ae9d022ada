from libc.stdint cimport int32_t

from .chunk cimport PatternHead


cdef enum:
    # A key lists the local indices of each equation and ends it with one of these.
    WITHOUT_GLOBALS = 0
    WITH_GLOBALS = -1


cdef enum:
    GENERAL, UPPER_LEFT, LOWER_RIGHT


cdef struct Shape:
    int32_t nalc  # the largest local index
    int32_t form, border, band  # as the Fortran's search for a bordered band matrix reports them
    bint repeats  # some equation names a local index twice


cdef Shape analyse_pattern(const int32_t* key, int32_t length, PatternHead* pattern, int32_t* slots,
                           int32_t* scratch) noexcept nogil
