from libc.stdint cimport int32_t, int64_t

from .chunk cimport Moments, Tally
from .lanes cimport Fits


cpdef enum Booked:  # the histograms that a loop can fill
    RESIDUALS, LOCAL_RESIDUALS, PULLS, LOCAL_PULLS, CHI2, FRACTION, CONDITION


cdef enum:
    HISTOGRAMS = CONDITION + 1


cdef class Observer:
    cdef bint histograms, pulls, fractions, conditions, monitors, monitors_residuals
    cdef double cndlmx
    cdef int64_t slice_records, slices
    cdef const double[:, ::1] limits
    cdef int64_t[:, :, :, ::1] bins  # by thread, histogram, slice and bin
    cdef const double[::1] monitor_scales
    cdef const int32_t[::1] monitor_rows
    cdef int32_t[:, ::1] monitor

    cdef Tally tally(self, int thread, Booked kind) noexcept nogil
    cdef void count(self, int thread, Booked kind, Moments* moments, double value) noexcept nogil
    cdef void count_equations(self, int thread, Booked kind, Moments* moments, const Fits* fits,
                              const int32_t* rows) noexcept nogil
    cdef void observe(self, int thread, Moments* moments, const Fits* fits) noexcept nogil
    cdef void monitor_record(self, const Fits* fits, int lane) noexcept nogil
