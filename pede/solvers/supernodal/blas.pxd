# BLAS 3 on row-major arrays with 64-bit sizes. An array is a pointer and a row stride.
# Only the rows of a panel can be many; they go in slices, since threaded OpenBLAS crashes on huge calls.

from libc.stdint cimport int64_t
from scipy.linalg.cython_blas cimport dgemm, dsyrk, dtrsm


cdef extern from "sizes.h":
    enum:
        SLICE "LONGEST"  # rows in one call


cdef inline void gemm(char flip_a, char flip_b, int rows, int columns, int inner, double alpha, double* a, int lda,
                      double* b, int ldb, double beta, double* c, int ldc) noexcept nogil:
    """C = α op(A) op(B) + β C, where op transposes if its flip is b"T" and does not if it is b"N"."""
    if rows > 0 and inner > 0:
        dgemm(&flip_b, &flip_a, &columns, &rows, &inner, &alpha, b, &ldb, a, &lda, &beta, c, &ldc)


cdef inline void syrk(int rows, int inner, double alpha, double* a, int lda, double beta, double* c,
                      int ldc) noexcept nogil:
    """The lower triangle of C = α A Aᵀ + β C."""
    dsyrk(b"U", b"T", &rows, &inner, &alpha, a, &lda, &beta, c, &ldc)


cdef inline void divide_left(char flip, int size, int columns, double* lower, int ldl, double* b,
                             int ldb) noexcept nogil:
    """B = op(L)⁻¹ B"""
    cdef double one = 1
    dtrsm(b"R", b"U", &flip, b"N", &columns, &size, &one, lower, &ldl, b, &ldb)


cdef inline void divide_right(char flip, int64_t rows, int size, double* lower, int ldl, double* b,
                              int ldb) noexcept nogil:
    """B = B op(L)⁻¹"""
    cdef double one = 1
    cdef int count
    cdef int64_t done = 0
    while done < rows:
        count = min(SLICE, rows - done)
        dtrsm(b"L", b"U", &flip, b"N", &size, &count, &one, lower, &ldl, b + done * ldb, &ldb)
        done += count
