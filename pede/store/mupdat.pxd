from libc.stdint cimport int32_t, int64_t

from .chunk cimport Fitted, InstructionSet, Pack, Target
from .writecache cimport Strips, WriteCache


cdef class MatrixUpdate:
    cdef object matrix, copies, scratch
    cdef InstructionSet kernels
    cdef int slots, size, stack_stride
    cdef int64_t cache_bytes
    cdef bint sparse
    cdef double* data
    cdef WriteCache* caches
    cdef Strips strips
    cdef const int32_t[::1] strip_of, strip_starts, strip_modules, module_strips, columns, block_offsets
    cdef const int64_t[::1] row_starts, block_starts

    cdef void add(self, int slot, Fitted record) noexcept nogil
    cdef bint is_full(self, int slot) noexcept nogil
    cdef int flush(self) except -1
    cdef void sweep(self, WriteCache* own, int32_t strip) noexcept nogil
    cdef void locate(self, int32_t* places, int32_t module) noexcept nogil
    cdef void add_target(self, WriteCache* own, const Target* target, int32_t strip) noexcept nogil
    cdef bint stacking_pays(self, const Pack* pack) noexcept nogil
    cdef void stack(self, WriteCache* cache, const Fitted* record) noexcept nogil
    cdef void empty_stack(self, WriteCache* cache) noexcept nogil
