from .lanes cimport Fits


cpdef enum Fate:  # of a record. Those from 0 are the Fortran's four classes of rejects.
    SKIPPED = -2
    ACCEPTED = -1
    RANK_DEFICIT = 0
    NO_FREEDOM = 1
    HUGE = 2
    LARGE = 3


cpdef enum Cause:  # of a rank deficit, if that is not an undetermined local parameter
    TOO_FEW_EQUATIONS = -1
    NOT_FINITE = -2
    ILL_CONDITIONED = -3


cdef struct Limits:
    float chicut, chhuge, dwcut
    double cndlmx
    bint spares_weightless


cdef struct Verdict:
    Fate fate
    int cause  # of a rank deficit: the undetermined local index, or a Cause
    int ndf
    double fvalue  # what the record adds to F


cdef inline bint has_chi2(const Verdict* verdict) noexcept nogil:
    """Whether the record came as far as the cuts on its chi2."""
    return verdict.fate == ACCEPTED or verdict.fate >= HUGE


cpdef float chi2_limit(int ndf) noexcept nogil
cdef double band_condition(const Fits* fits, int lane) noexcept nogil
cdef int deficit(const Fits* fits, int lane, double cndlmx) noexcept nogil
cdef Verdict judge(const Fits* fits, int lane, const Limits* limits) noexcept nogil
