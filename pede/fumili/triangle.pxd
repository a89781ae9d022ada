cdef void clear(double* triangle, Py_ssize_t m) noexcept nogil
cdef bint add_row(double* triangle, Py_ssize_t m, double* row, double weight) noexcept nogil
cdef double unit_row(const double* triangle, Py_ssize_t m, Py_ssize_t i, double* row) noexcept nogil
cdef void drop(double* triangle, Py_ssize_t m, Py_ssize_t i, double* row) noexcept nogil
cdef double row_times(const double* triangle, Py_ssize_t m, Py_ssize_t i, const double* d) noexcept nogil
cdef double squared_length(const double* triangle, Py_ssize_t m, const double* d) noexcept nogil
cdef void minimum(const double* triangle, Py_ssize_t m, double* d) noexcept nogil
cdef void invert(const double* triangle, Py_ssize_t m, double* inverse, double* column) noexcept nogil
