from .event cimport Event


cdef double box_share(const Event* e) noexcept nogil
cdef double explaining_change(const Event* e, Py_ssize_t i, double scatter) noexcept nogil
cdef void start_box(Event* e, double scatter) noexcept nogil
cdef void shrink_box(Event* e, double share_of_step) noexcept nogil
cdef void adapt_box(Event* e) noexcept nogil
cdef bint shorten_insensitive_sides(Event* e, const double* jacobian) noexcept nogil
