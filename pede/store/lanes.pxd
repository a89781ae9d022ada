from libc.stdint cimport int32_t, int64_t

from .chunk cimport CAUCHY, HUBER, LEAST_SQUARES, ChunkHead, InstructionSet, Kernels, Lanes, Pack
from .workarrays cimport WorkArrays


cdef enum:
    WIDE_ENVELOPE = 4096  # 256 kB for eight lanes; larger local matrices take the narrow kernels, to stay in cache
    FIRST_CAUCHY = 4  # local iteration; the first is least squares, and those between are Huber's


cdef struct Fits:
    # The records of a pack that the kernels fit at once
    const Pack* pack
    const Kernels* kernels
    Lanes* work
    int first, count  # their lanes in the pack
    int64_t first_record  # global records before the chunk's frame
    const int32_t* indices  # by id: the index among all parameters


cdef inline int weights_of(int local_iteration) noexcept nogil:
    return LEAST_SQUARES if local_iteration <= 1 else HUBER if local_iteration < FIRST_CAUCHY else CAUCHY


cdef inline bint next_lanes(Fits* fits, const InstructionSet* kernels) noexcept nogil:
    """Go on to the next records of the pack, if it has any. Begin with `first` and `count` at 0."""
    fits.first += fits.count
    cdef int left = fits.pack.lanes - fits.first
    fits.kernels = kernels.narrow
    if left > fits.kernels.width and fits.pack.envelope <= WIDE_ENVELOPE:
        fits.kernels = kernels.wide
    fits.count = min(fits.kernels.width, left)
    return left > 0


cdef inline int64_t record_of(const Fits* fits, int lane) noexcept nogil:
    """Its global number, from 0."""
    return fits.first_record + fits.pack.records[fits.first + lane]


cdef inline int32_t first_label_of(const Fits* fits, int lane, int64_t equation) noexcept nogil:
    """The index among all parameters of the first global label of an equation that has one."""
    cdef int64_t start = fits.pack.global_ends[equation - 1] if equation else 0
    return fits.indices[fits.pack.ids[start * fits.pack.lanes + fits.first + lane]]


cdef class LaneArrays(WorkArrays):
    cdef Lanes lanes

    cdef make_room(self, const ChunkHead* largest)


cdef InstructionSet lane_kernels() noexcept nogil
