"""The totals of a data loop: chi2, ndf, rejects and extreme records.

Each chunk has sums of its own. They are added in the order of the chunks, so the result does not depend on which
thread took which.
"""

import numpy as np

from libc.math cimport fabs
from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.string cimport memcpy

from ..mpdef cimport count_up
from ..readc cimport LOCALS_LIMIT
from .chunk cimport Moments
from .cuts cimport Cause, Fate, Verdict, has_chi2
from .lanes cimport Fits, record_of
from .observer cimport HISTOGRAMS

from ..mpdalc import add_fields


cdef enum:
    DROPPED_BITS = 19  # the bin of a chi2/ndf is its float32 without these: 16 bins for each factor of two


cdef int64_t CAUSES = LOCALS_LIMIT + 1 - <int>Cause.ILL_CONDITIONED  # the negative ones count from the end
cdef FileSums one_file
cdef Best one_best
cdef Moments one_histogram
FILE_SUMS = np.asarray(<FileSums[:1]>&one_file).dtype
BEST = np.asarray(<Best[:1]>&one_best).dtype
MOMENTS = np.asarray(<Moments[:1]>&one_histogram).dtype


def no_extremes(*shape):
    extremes = np.zeros(shape, BEST)
    extremes["value"] = -np.inf
    return extremes


def no_moments(*shape):
    moments = np.zeros(shape, MOMENTS)
    moments["smallest"], moments["largest"] = np.inf, -np.inf
    return moments


def best_extremes(parts):
    """In each column, the row with the largest value; the earliest record on ties."""
    return np.take_along_axis(parts, np.lexsort((parts["record"], -parts["value"]), axis=0)[:1], 0)[0]


def total_moments(parts):
    """Of each column."""
    total = no_moments(parts.shape[1])
    total["sum"], total["squares"] = parts["sum"].sum(axis=0), parts["squares"].sum(axis=0)
    total["smallest"], total["largest"] = parts["smallest"].min(axis=0), parts["largest"].max(axis=0)
    return total


def spectrum_centres():
    """The chi2/ndf of each bin."""
    return ((2 * np.arange(1 << (31 - DROPPED_BITS), dtype=np.uint32) + 1) << (DROPPED_BITS - 1)).view(np.float32)


def chi2_quantile(spectrum, share):
    """The chi2/ndf below which this share of the records of full rank lies, to 3 %."""
    return float(spectrum_centres()[np.searchsorted(np.cumsum(spectrum), max(share * spectrum.sum(), 0.5))])


cdef class ChunkSums:
    def __init__(self, files, threads):
        self.by_file = np.zeros(files, FILE_SUMS)
        self.extremes, self.moments = no_extremes(len(Extreme)), no_moments(HISTOGRAMS)
        self.spectrum_rows = self.spectra = np.zeros((threads, 1 << (31 - DROPPED_BITS)), np.int64)
        self.deficit_counts = self.deficits = np.zeros(CAUSES, np.int64)

    cdef begin_batch(self, int64_t chunks):
        # Spare columns keep the sums of two chunks off one cache line
        self.file_rows = np.zeros((chunks, 2), FILE_SUMS)
        self.extreme_rows = no_extremes(chunks, len(Extreme) + 4)
        self.moment_rows = no_moments(chunks, HISTOGRAMS + 2)

    cdef Sums of(self, int64_t chunk, int thread) noexcept nogil:
        return Sums(&self.file_rows[chunk, 0], &self.extreme_rows[chunk, 0], &self.moment_rows[chunk, 0],
                    &self.spectrum_rows[thread, 0], &self.deficit_counts[0])

    cdef end_batch(self, files):
        add_fields(self.by_file, files, self.file_rows.base[:, 0])
        self.extremes = best_extremes(np.vstack([self.extremes, self.extreme_rows.base[:, :len(Extreme)]]))
        self.moments = total_moments(np.vstack([self.moments, self.moment_rows.base[:, :HISTOGRAMS]]))


cdef inline void keep_extreme(const Sums* sums, Extreme kind, double value, int64_t record) noexcept nogil:
    if value > sums.extremes[<int>kind].value:
        sums.extremes[<int>kind] = Best(value, record)


cdef void add_record(const Sums* sums, const Fits* fits, int lane, const Verdict* verdict,
                     double weight) noexcept nogil:
    cdef int64_t record = record_of(fits, lane) + 1
    cdef FileSums* file = sums.file
    cdef float reduced
    cdef double ratio
    cdef uint32_t bits
    cdef uint64_t mark
    if verdict.fate >= Fate.RANK_DEFICIT:
        file.rejects[<int>verdict.fate] += 1
        mark = <uint64_t>record * 0x9E3779B97F4A7C15ULL
        file.selection += mark * (mark >> 31 | 1)
    if verdict.fate == Fate.RANK_DEFICIT:
        count_up(sums.deficits + (verdict.cause if verdict.cause > 0 else CAUSES + verdict.cause))
        keep_extreme(sums, FIRST_DEFICIT, -record, record)
    if not has_chi2(verdict):
        return
    reduced = fabs(fits.work.plain[lane]) / verdict.ndf  # down-weighting would blur good and bad records
    memcpy(&bits, &reduced, 4)
    sums.chi2_spectrum[bits >> DROPPED_BITS] += 1
    keep_extreme(sums, LARGEST_CHI2, <float>(fabs(fits.work.chi2[lane]) / verdict.ndf), record)
    keep_extreme(sums, LARGEST_RESIDUAL, fits.work.largest[lane], record)
    if verdict.fate != Fate.HUGE:
        file.ndf += verdict.ndf
        file.fvalue += weight * verdict.fvalue
    if verdict.fate == Fate.ACCEPTED:
        file.accepted += 1
        ratio = fits.work.chi2[lane] / verdict.ndf
        file.accepted_chi2 += ratio
        file.accepted_squares += ratio * ratio
        file.accepted_ndf += verdict.ndf
