from .event cimport Event, Scratch


cdef void finish(Event* e, Scratch* s) noexcept nogil
