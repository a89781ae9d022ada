"""What a data loop found for each single record and measurement."""

import numpy as np

from libc.math cimport NAN, fabs, isnan, sqrt
from libc.stdint cimport int64_t

from .chunk cimport Lanes, Pack, real_at
from .cuts cimport Cause, Fate, Verdict, band_condition
from .lanes cimport Fits, first_label_of, record_of, weights_of

from ..mpdalc import offsets

cdef double DETERMINED = 1e-6  # as for the pulls: with less left, a measurement alone determines its fit
cdef double FAINT = 2.0**-128  # an equation times this has no say in a fit, and loses no bit
cdef RecordRow one_record
cdef MeasurementRow one_measurement
RECORD_ROW = np.asarray(<RecordRow[:1]>&one_record).dtype
MEASUREMENT_ROW = np.asarray(<MeasurementRow[:1]>&one_measurement).dtype


cdef inline bint is_fitted(int fate) noexcept nogil:
    return fate != Fate.SKIPPED and fate != Fate.RANK_DEFICIT


cdef void scale_equation(const Fits* fits, int64_t equation, double factor) noexcept nogil:
    cdef int64_t width = fits.kernels.width, start = fits.pack.local_ends[equation - 1] if equation else 0, k
    for k in range(start * width, fits.pack.local_ends[equation] * width):
        fits.work.x[k] *= factor
    for k in range(equation * width, (equation + 1) * width):
        fits.work.y[k] *= factor


cdef class Details:
    """The tables `by_record` and `by_measurement` have the fields of details.pxd.

    `parameters` has the first `locals` local parameters of each record. Measurements are kept if `lengths` gives their
    number in each record; those of record r are the rows starts[r] : starts[r + 1].
    """

    def __init__(self, labels, records, locals, lengths):
        self.labels = np.append(labels, 0).astype(np.int32)
        self.record_rows = self.by_record = np.zeros(records, RECORD_ROW)
        self.by_record["fate"], self.by_record["chi2"] = <int>Fate.RANK_DEFICIT, np.nan  # damaged records stay so
        self.parameter_rows = self.parameters = np.full((records, locals), np.nan)
        self.first_rows = self.starts = offsets(np.zeros(records, np.int64) if lengths is None else lengths)
        self.measurement_rows = self.by_measurement = np.empty(self.starts[records], MEASUREMENT_ROW)

    cdef void add_record(self, const Fits* fits, int lane, const Verdict* verdict) noexcept nogil:
        cdef int64_t record = record_of(fits, lane), i
        cdef RecordRow* row = &self.record_rows[record]
        row[0] = RecordRow(verdict.fate, verdict.cause, verdict.ndf, NAN, NAN, NAN)
        if verdict.cause == Cause.ILL_CONDITIONED:
            row.condition = band_condition(fits, lane)
        if is_fitted(verdict.fate):
            row.chi2, row.fraction = fits.work.chi2[lane], fits.work.fraction[lane]
            for i in range(fits.pack.locals):
                if fits.pack.order[i] <= self.parameter_rows.shape[1]:
                    self.parameter_rows[record, fits.pack.order[i] - 1] = fits.work.q[i * fits.kernels.width + lane]

    cdef void add_measurements(self, const Fits* fits, int iterations, const double* scales) noexcept nogil:
        """After `add_record` for all lanes. It overwrites the fits."""
        cdef const Pack* pack = fits.pack
        cdef Lanes* work = fits.work
        cdef MeasurementRow* row
        cdef int64_t lane, e, record, at
        cdef double left
        if not self.measurement_rows.shape[0]:
            return
        if pack.locals:
            fits.kernels.variances(pack, work)
            fits.kernels.weights(pack, weights_of(iterations), work, work.inverse_sigma)  # which is done with
        for lane in range(fits.count):
            record = record_of(fits, lane)
            for e in range(pack.equations):
                row, at = &self.measurement_rows[self.first_rows[record] + e], e * fits.kernels.width + lane
                row.label = self.labels[first_label_of(fits, lane, e)] if pack.has_globals[e] else 0
                row.sigma = fabs(real_at(pack.sigmas, e * pack.lanes + fits.first + lane, pack.real_size))
                row.sigma *= scales[not pack.has_globals[e]]
                row.residual = row.weight = row.next_weight = row.unbiased = row.unbiased_sigma = NAN
                if not is_fitted(self.record_rows[record].fate):
                    continue
                row.residual, row.weight = work.z[at] * row.sigma, work.omega[at]
                row.next_weight = work.inverse_sigma[at]
                # With v = x Γ⁻¹ xᵀ/σ², the fit without this measurement misses it by r/(1 − ω v), and has v/(1 − ω v)
                left = 1 - row.weight * work.pull[at]
                if left > DETERMINED:
                    row.unbiased, row.unbiased_sigma = row.residual / left, row.sigma * sqrt(1 + work.pull[at] / left)
        for e in range(pack.equations if pack.locals and iterations > 1 else 0):
            self.refit_without(fits, iterations, e)

    cdef void refit_without(self, const Fits* fits, int iterations, int64_t equation) noexcept nogil:
        """Under down-weighting a measurement has also shaped the weights of the others, so all is fitted again."""
        cdef Lanes* work = fits.work
        cdef MeasurementRow* row
        cdef int64_t lane, at
        cdef int iteration
        scale_equation(fits, equation, FAINT)
        for iteration in range(1, iterations + 1):
            fits.kernels.fit(fits.pack, weights_of(iteration), work)
        fits.kernels.variances(fits.pack, work)
        scale_equation(fits, equation, 1 / FAINT)
        for lane in range(fits.count):
            row = &self.measurement_rows[self.first_rows[record_of(fits, lane)] + equation]
            at = equation * fits.kernels.width + lane
            if work.failed[lane] or isnan(row.unbiased):
                row.unbiased = row.unbiased_sigma = NAN
            else:
                row.unbiased = row.sigma * work.z[at] / FAINT
                row.unbiased_sigma = row.sigma * sqrt(1 + work.pull[at] / FAINT / FAINT)
