from libc.stdint cimport int64_t, uint64_t

from .chunk cimport Moments
from .cuts cimport Verdict
from .lanes cimport Fits


cpdef enum Extreme:
    LARGEST_RESIDUAL, LARGEST_CHI2, FIRST_DEFICIT


cdef struct FileSums:
    double fvalue  # with the weight of the file
    double accepted_chi2, accepted_squares  # Σ chi2/ndf, Σ (chi2/ndf)²
    int64_t ndf, accepted, accepted_ndf
    int64_t rejects[4]  # by Fate
    uint64_t selection  # the sum of a hash of each rejected record: equal in loops that reject the same ones


cdef struct Best:
    double value
    int64_t record  # its global number from 1, or 0 for none


cdef struct Sums:  # of one chunk
    FileSums* file
    Best* extremes  # by Extreme
    Moments* moments  # by Booked
    int64_t* chi2_spectrum
    int64_t* deficits


cdef class ChunkSums:
    cdef readonly object by_file, extremes, moments, spectra, deficits
    cdef FileSums[:, ::1] file_rows
    cdef Best[:, ::1] extreme_rows
    cdef Moments[:, ::1] moment_rows
    cdef int64_t[:, ::1] spectrum_rows
    cdef int64_t[::1] deficit_counts

    cdef begin_batch(self, int64_t chunks)
    cdef Sums of(self, int64_t chunk, int thread) noexcept nogil
    cdef end_batch(self, files)


cdef void add_record(const Sums* sums, const Fits* fits, int lane, const Verdict* verdict, double weight) noexcept nogil
