from .event cimport Event, Scratch


cdef void factor_terms(const Event* e, const double* values, double* triangle, double* row) noexcept nogil
cdef bint add_secants(const Event* e, Scratch* s, double sign) noexcept nogil
cdef void build_face(
    const Event* e, Scratch* s, const double* triangle, const double* values, bint curved
) noexcept nogil
cdef bint find_step(
    Event* e, Scratch* s, const double* triangle, const double* values, bint boxed, bint curved
) noexcept nogil
