# One thread's write cache, and how records are staged in it.

from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

from .chunk cimport Fitted, RowKernels


cdef struct Buffer:
    char* data
    int64_t size


cdef struct Strips:  # of the matrix
    const int32_t* of_variable
    const int32_t* starts
    int32_t count


cdef struct WriteCache:
    Buffer staged
    int64_t used, visit_count
    int32_t most_lines
    Buffer visits  # sorted by strip, once the cache is closed
    int64_t* visit_ends  # by strip; until then, the number of its visits
    Buffer pieces, rows, stack  # scratch
    int64_t stacked  # rows in `stack`
    uint64_t* marked  # by strip, as are the next four
    int32_t* found
    int32_t* counts
    int32_t* places
    uint8_t* touched
    double* columns  # of the strip that is being swept
    double* target  # of the stack
    bint out_of_memory
    char padding[64]


cdef bint reserve(WriteCache* cache, Buffer* buffer, int64_t size, int64_t kept) noexcept nogil
cdef void stage(WriteCache* cache, const RowKernels* kernels, Strips strips, const Fitted* record) noexcept nogil
cdef void close_cache(WriteCache* cache, Strips strips) noexcept nogil
