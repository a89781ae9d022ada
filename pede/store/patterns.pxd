from libc.stdint cimport int32_t, int64_t, uint64_t

from ..readc cimport Equation, Record
from .chunk cimport PatternHead
from .localpattern cimport Shape
from .workarrays cimport WorkArrays


cdef struct Pattern:
    uint64_t hash
    const int32_t* key  # see localpattern.pxd
    const int32_t* slots  # by element of the key: the place of that local derivative
    const PatternHead* head
    int32_t length
    int32_t open_pack  # the one that is being filled, or -1
    Shape shape


cdef class Patterns(WorkArrays):
    cdef Pattern* patterns
    cdef int32_t* table
    cdef int32_t* keys
    cdef int32_t* slots
    cdef int32_t* scratch
    cdef char* heads
    cdef int64_t mask, count, keys_used, heads_used

    cdef make_room(self, int64_t entries, int64_t records)
    cdef void begin_chunk(self) noexcept nogil
    cdef Pattern* find(self, const Record* record, const Equation* equations, int32_t count) noexcept nogil
    cdef Pattern* add(self, uint64_t hash, int32_t length) noexcept nogil
