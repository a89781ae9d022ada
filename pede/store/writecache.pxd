# One thread's write cache, and how a record is staged in it.

from libc.stdint cimport int32_t, int64_t, uint64_t

from .chunk cimport Fitted, Piece, RowKernels


cdef struct Buffer:
    char* data
    int64_t size


cdef struct Cells:  # the cells of the matrix
    const int32_t* of_variable
    const int32_t* starts


cdef struct WriteCache:
    Buffer staged
    int64_t used
    Buffer pieces, rows, tables, stack  # scratch
    int64_t stacked  # rows in `stack`
    uint64_t* marked  # by cell of the matrix, as are the next two
    int32_t* found
    int32_t* rank
    double* target
    bint out_of_memory
    char padding[64]


cdef struct Staged:
    # Followed by the pieces, sorted by cell; the record's cells; where the pieces of each start; and the rows of H.
    int64_t size
    double weight
    int32_t pieces, cells


cdef inline Piece* pieces_of(const Staged* staged) noexcept nogil:
    return <Piece*>(staged + 1)


cdef inline int32_t* cells_of(const Staged* staged) noexcept nogil:
    return <int32_t*>(pieces_of(staged) + staged.pieces)


cdef bint reserve(WriteCache* cache, Buffer* buffer, int64_t size, int64_t kept) noexcept nogil
cdef void stage(WriteCache* cache, const RowKernels* kernels, Cells cells, const Fitted* record) noexcept nogil
