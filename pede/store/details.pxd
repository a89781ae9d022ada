from libc.stdint cimport int32_t, int64_t

from .cuts cimport Verdict
from .lanes cimport Fits


cdef struct RecordRow:
    int32_t fate, cause, ndf  # as in a Verdict
    double chi2, fraction  # NaN if the local fit failed
    double condition  # log10 of that of the band part, if it is the cause


cdef struct MeasurementRow:
    int32_t label  # its first global one, or 0
    double sigma
    double residual  # this and the following are NaN if the local fit failed
    double weight  # ω of the last local iteration
    double unbiased, unbiased_sigma  # from the fit of the other measurements; NaN if those do not determine it
    double next_weight  # the ω that its residual would get


cdef class Details:
    cdef readonly object by_record, parameters, by_measurement, starts
    cdef RecordRow[::1] record_rows
    cdef MeasurementRow[::1] measurement_rows
    cdef double[:, ::1] parameter_rows
    cdef const int64_t[::1] first_rows
    cdef const int32_t[::1] labels

    cdef void add_record(self, const Fits* fits, int lane, const Verdict* verdict) noexcept nogil
    cdef void add_measurements(self, const Fits* fits, int iterations, const double* scales) noexcept nogil
    cdef void refit_without(self, const Fits* fits, int iterations, int64_t equation) noexcept nogil
