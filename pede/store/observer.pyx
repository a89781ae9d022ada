"""The histograms and the monitor of a data loop."""

import numpy as np

from libc.stdint cimport int32_t, int64_t

from ..mpdef cimport count_up_32
from .chunk cimport EXTRA_BINS, LANES, Moments, Tally
from .cuts cimport band_condition, deficit
from .lanes cimport Fits, first_label_of, record_of

from ..mphistab import BINS


cdef class Observer:
    """Bins are whole numbers, so each thread has its own. The `moments`, by histogram, are those of a chunk."""

    def __init__(self, request, int threads):
        histograms, monitor = request.histograms, request.monitor
        self.histograms, self.monitors, self.cndlmx = histograms is not None, monitor is not None, request.cuts.cndlmx
        if self.histograms:
            self.pulls, self.fractions, self.limits = histograms.pulls, histograms.fractions, histograms.limits
            self.slice_records, self.slices = histograms.slice_records, histograms.slices
            self.conditions = histograms.conditions
        self.bins = np.zeros((threads, HISTOGRAMS, self.slices, BINS + EXTRA_BINS), np.int64)
        self.monitor = np.zeros(monitor.shape if self.monitors else (0, 1), np.int32)
        if self.monitors:
            self.monitor_rows, self.monitors_residuals = monitor.rows, monitor.scales is not None
            if self.monitors_residuals:
                self.monitor_scales = monitor.scales

    def filled(self):
        """The bins of the histograms, and of the monitor."""
        return np.sum(self.bins, axis=0), np.asarray(self.monitor)

    cdef inline Tally tally(self, int thread, Booked kind) noexcept nogil:
        cdef int count = self.bins.shape[3] - EXTRA_BINS
        cdef double low = self.limits[<int>kind, 0], high = self.limits[<int>kind, 1]
        return Tally(low, count / (high - low), count, &self.bins[thread, <int>kind, 0, 0])

    cdef void count(self, int thread, Booked kind, Moments* moments, double value) noexcept nogil:
        cdef Tally tally = self.tally(thread, kind)
        cdef double place = (value - tally.low) * tally.bins_per_unit + 1
        moments += <int>kind
        tally.bins[<int>min(max(place, 0.0), tally.count + 1.0)] += 1
        if 1 <= place < tally.count + 1:
            moments.sum += value
            moments.squares += value * value
        moments.smallest, moments.largest = min(moments.smallest, value), max(moments.largest, value)

    cdef inline void count_equations(self, int thread, Booked kind, Moments* moments, const Fits* fits,
                                     const int32_t* rows) noexcept nogil:
        cdef Tally tally = self.tally(thread, kind)
        cdef const double* values = fits.work.pull if kind == PULLS or kind == LOCAL_PULLS else fits.work.z
        fits.kernels.tally(fits.pack, values, kind == RESIDUALS or kind == PULLS, rows, &tally, moments + <int>kind)

    cdef void observe(self, int thread, Moments* moments, const Fits* fits) noexcept nogil:
        """After the first local iteration, and before any cut."""
        cdef int ndf = fits.pack.equations - fits.pack.locals, lane
        cdef int32_t slices[LANES]  # the row of each lane, or -1
        cdef int32_t whole[LANES]
        if self.conditions and fits.pack.band_locals:
            for lane in range(fits.count):
                if not fits.work.failed[lane]:
                    self.count(thread, CONDITION, moments, band_condition(fits, lane))
        if ndf <= 0 or not (self.histograms or self.monitors):
            return
        for lane in range(fits.kernels.width):
            slices[lane] = whole[lane] = -1
            if lane < fits.count and not deficit(fits, lane, self.cndlmx):
                whole[lane] = 0
                if self.histograms:
                    slices[lane] = min(record_of(fits, lane) // self.slice_records, self.slices - 1)
                    self.count(thread, CHI2, moments, fits.work.plain[lane] / ndf)
        if self.pulls or self.monitors:
            fits.kernels.pulls(fits.pack, fits.work)
        if self.histograms:
            self.count_equations(thread, RESIDUALS, moments, fits, slices)
            self.count_equations(thread, LOCAL_RESIDUALS, moments, fits, whole)
        if self.pulls:
            self.count_equations(thread, PULLS, moments, fits, slices)
            self.count_equations(thread, LOCAL_PULLS, moments, fits, whole)
        for lane in range(fits.count if self.monitors else 0):
            if whole[lane] == 0:
                self.monitor_record(fits, lane)

    cdef void monitor_record(self, const Fits* fits, int lane) noexcept nogil:
        cdef int64_t e, row, width = fits.kernels.width, bins = self.monitor.shape[1]
        cdef double value
        for e in range(fits.pack.equations):
            value = fits.work.pull[e * width + lane]
            if not fits.pack.has_globals[e] or value != value:
                continue
            row = self.monitor_rows[first_label_of(fits, lane, e)]
            if self.monitors_residuals:
                value *= self.monitor_scales[row] / fits.work.inverse_sigma[e * width + lane]
            if value == value:  # bin j, from 1, starts at 0.1 (j - bins/2)
                count_up_32(&self.monitor[row, <int64_t>min(max(10 * value + 0.5 * bins, 1.0), <double>bins) - 1])
