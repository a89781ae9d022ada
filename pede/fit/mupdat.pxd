from libc.stdint cimport int32_t, int64_t, uint64_t

from .chunk cimport Lanes, Pack, RowKernels


cdef struct Buffer:
    char* data
    int64_t size


cdef struct WriteCache:
    Buffer staged
    int64_t used
    Buffer terms, rows, tables  # scratch
    uint64_t* marked
    int32_t* cells
    int32_t* rank
    double* target
    bint out_of_memory
    char padding[64]


cdef class MatrixUpdate:
    cdef object matrix, copies, scratch
    cdef const RowKernels* kernels
    cdef int slots
    cdef bint shared, sparse
    cdef WriteCache* caches
    cdef const int32_t[::1] cell_of, cell_starts, cell_groups, groups, columns, block_offsets
    cdef const int64_t[::1] row_starts, block_starts, widths

    cdef void use(self, const RowKernels* kernels) noexcept
    cdef void stage(self, int slot, const Pack* pack, const Lanes* work, int width, int first_lane, int lane,
                    const int32_t* variables, double weight) noexcept nogil
    cdef bint is_full(self, int slot) noexcept nogil
    cdef int flush(self) except -1
    cdef void add_staged(self, WriteCache* own, const WriteCache* source, int owner) noexcept nogil
    cdef const int32_t** locate(self, WriteCache* own, const int32_t* cells, const int32_t* owners, int count,
                                int owner) noexcept nogil
