from .event cimport Event, Scratch


cdef bint judge(Event* e, Scratch* s, const double* values) noexcept nogil
cdef void accept(Event* e, Scratch* s, const double* values, const double* jacobian) noexcept nogil
