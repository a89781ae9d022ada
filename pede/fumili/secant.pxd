from .event cimport Event, Scratch


cdef double secant_curvature(const Event* e, const double* d) noexcept nogil
cdef void learn_curvature(Event* e, Scratch* s, const double* values, const double* jacobian) noexcept nogil
