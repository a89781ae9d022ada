# The band routines for Cython code, without checks or the GIL. Layouts are as in the Python functions.
# The decompositions work in place and return the rank; `x` holds b on entry and the solution on return.

from libc.stdint cimport int64_t


cdef int64_t c_vabdec(int64_t n, double* val, const int64_t* ilptr) noexcept nogil
cdef void c_vabslv(int64_t n, const double* val, const int64_t* ilptr, double* x) noexcept nogil
cdef int64_t c_dbcdec(double* w, int64_t mp1, int64_t n) noexcept nogil
cdef void c_dbcslv(const double* w, int64_t mp1, int64_t n, double* x) noexcept nogil
cdef void c_dbciel(const double* w, int64_t mp1, int64_t n, double* v) noexcept nogil
