from .event cimport Event, Scratch


cdef void start_penalty(Event* e) noexcept nogil
cdef void reweigh(Event* e) noexcept nogil
cdef double violation_noise(const Event* e) noexcept nogil
cdef double predicted_violation(const Event* e) noexcept nogil
cdef void record_stage(Event* e) noexcept nogil
cdef bint extrapolate(Event* e, Scratch* s, double tolerance) noexcept nogil
