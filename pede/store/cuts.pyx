"""Accept or reject a fitted record."""

from libc.math cimport INFINITY, isfinite, log10, sqrtf
from libc.stdint cimport int64_t

from .chunk cimport Lanes, Pack
from .lanes cimport Fits


cdef extern from *:
    """
    static const float CHI2_PER_NDF[30] = {
        9.0000f, 5.9146f, 4.7184f, 4.0628f, 3.6410f, 3.3436f, 3.1209f, 2.9468f, 2.8063f, 2.6902f,
        2.5922f, 2.5082f, 2.4352f, 2.3711f, 2.3143f, 2.2635f, 2.2178f, 2.1764f, 2.1386f, 2.1040f,
        2.0722f, 2.0428f, 2.0155f, 1.9901f, 1.9665f, 1.9443f, 1.9235f, 1.9040f, 1.8855f, 1.8681f};
    """
    const float* CHI2_PER_NDF


cpdef float chi2_limit(int ndf) noexcept nogil:
    """The chi2 that 0.27 % of good records exceed, by the Fortran's approximation and in its precision."""
    cdef float root
    if ndf < 1:
        return 0
    if ndf <= 30:
        return <float>ndf * CHI2_PER_NDF[ndf - 1]
    root = <float>2.782170 + sqrtf(<float>(2 * ndf - 1))
    return <float>ndf * (root * root / <float>(2 * ndf))


cdef double band_condition(const Fits* fits, int lane) noexcept nogil:
    """log10 of the ratio of the largest to the smallest pivot of the band part."""
    cdef double smallest = INFINITY, largest = 0, inverse
    cdef int64_t i, width = fits.kernels.width
    for i in range(fits.pack.locals):
        if 0 <= fits.pack.order[i] - fits.pack.band_first < fits.pack.band_locals:
            inverse = fits.work.factor[(fits.pack.rows[i] + i) * width + lane]
            smallest, largest = min(smallest, inverse), max(largest, inverse)
    return log10(largest / smallest)


cdef int deficit(const Fits* fits, int lane, double cndlmx) noexcept nogil:
    """Why the fit in `lane` failed: an undetermined local index or a Cause. 0 if it did not."""
    cdef const Pack* pack = fits.pack
    cdef const Lanes* work = fits.work
    cdef int64_t k, width = fits.kernels.width
    if not pack.locals:
        return pack.undetermined
    if work.failed[lane]:
        for k in range(pack.derivatives):
            if not isfinite(work.x[k * width + lane]):
                return NOT_FINITE
        return pack.order[<int>work.failed[lane] - 1]
    if not isfinite(work.chi2[lane]):
        return NOT_FINITE
    if cndlmx < 100 and pack.band_locals and band_condition(fits, lane) > cndlmx:
        return ILL_CONDITIONED
    return 0


cdef bint has_infinite_sigma(const Fits* fits, int lane) noexcept nogil:
    cdef int64_t e
    for e in range(fits.pack.equations):
        if fits.work.inverse_sigma[e * fits.kernels.width + lane] == 0:
            return True
    return False


cdef Verdict judge(const Fits* fits, int lane, const Limits* limits) noexcept nogil:
    """The first test that fails decides. The products with the limit are in float32, as in the Fortran."""
    cdef int ndf = fits.pack.equations - fits.pack.locals, cause = deficit(fits, lane, limits.cndlmx)
    cdef double chi2 = fits.work.chi2[lane]
    cdef float limit = chi2_limit(ndf)
    if cause:
        return Verdict(RANK_DEFICIT, cause, ndf, 0)
    if not fits.pack.locals:
        return Verdict(SKIPPED, 0, ndf, 0)
    if ndf <= 0:
        return Verdict(NO_FREEDOM, 0, ndf, 0)
    if limits.chicut >= 0 and chi2 > limits.chhuge * limit:
        return Verdict(HUGE, 0, ndf, 0)
    if limits.chicut > 0 and chi2 > limits.chicut * limit:
        return Verdict(LARGE, 0, ndf, limits.chicut * limit)
    if limits.dwcut != 0 and <float>fits.work.fraction[lane] > limits.dwcut:
        if not (limits.spares_weightless and has_infinite_sigma(fits, lane)):
            return Verdict(LARGE, 0, ndf, chi2)
    return Verdict(ACCEPTED, 0, ndf, fits.work.huber[lane])
