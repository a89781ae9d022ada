# `v` is a symmetric matrix of n by n in C order, of which the lower triangle is read, and becomes its inverse.
# `b` has n elements and becomes the solution; it may be NULL. The result is the rank, or -1 if memory ran out.

cdef int c_sqminv(double* v, double* b, int n) noexcept nogil
cdef int c_sqminl(double* v, double* b, int n) noexcept nogil
