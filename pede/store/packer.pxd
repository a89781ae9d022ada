from libc.stdint cimport int32_t, int64_t, uint16_t, uint64_t

from ..readc cimport Equation, Record
from .chunk cimport LANES, ChunkHead, PackHead
from .counter cimport Kept
from .patterns cimport Pattern, Patterns
from .workarrays cimport WorkArrays


cdef struct Member:  # a sound record of the chunk
    Record record
    const Equation* equations
    const Kept* kept
    const uint16_t* ids
    Pattern* pattern
    int32_t position  # in the frame


cdef struct PackPlan:
    const Pattern* pattern
    int32_t lanes, globals
    const Member* members[LANES]
    const int32_t* global_ends


cdef class Packer(WorkArrays):
    cdef ChunkHead head
    cdef Member* members
    cdef uint64_t* order  # place in the detector, then member
    cdef PackPlan* packs
    cdef int32_t* global_ends

    cdef make_room(self, int64_t entries, int64_t records)
    cdef void begin_chunk(self) noexcept nogil
    cdef void add(self, Member member) noexcept nogil
    cdef void form_packs(self) noexcept nogil
    cdef int64_t plan(self, int32_t ids, Patterns patterns) noexcept nogil
    cdef void write(self, char* chunk, const int32_t* labels, Patterns patterns) noexcept nogil
    cdef int64_t write_pack(self, char* chunk, int index, PackHead* head) noexcept nogil
