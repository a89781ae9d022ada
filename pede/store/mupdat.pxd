from libc.stdint cimport int32_t, int64_t

from .chunk cimport Fitted, Pack, RowKernels
from .writecache cimport Cells, WriteCache


cdef class MatrixUpdate:
    cdef object matrix, copies, scratch
    cdef const RowKernels* kernels
    cdef int slots, size, stack_stride
    cdef bint shared, sparse
    cdef WriteCache* caches
    cdef Cells cells
    cdef const int32_t[::1] cell_of, cell_starts, cell_modules, owners, modules, columns, block_offsets
    cdef const int64_t[::1] row_starts, block_starts, widths

    cdef void add(self, int slot, Fitted record) noexcept nogil
    cdef bint is_full(self, int slot) noexcept nogil
    cdef int flush(self) except -1
    cdef bint stacking_pays(self, const Pack* pack) noexcept nogil
    cdef void stack(self, WriteCache* cache, const Fitted* record) noexcept nogil
    cdef void empty_stack(self, WriteCache* cache) noexcept nogil
    cdef void add_staged(self, WriteCache* own, const WriteCache* source, int owner) noexcept nogil
    cdef const int32_t** locate(self, WriteCache* own, const int32_t* cells, int count, int owner) noexcept nogil
