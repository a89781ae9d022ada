# distutils: sources = csrc/lanes_avx2.c csrc/lanes_avx512.c csrc/lanes_portable.c
"""The compiled SIMD kernels of the local fit, their work arrays, and their solver for given matrices."""

import numpy as np

from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from .chunk cimport HUBER_H, LANES, ChunkHead, InstructionSet, Kernels, Lanes, Pack
from .workarrays cimport WorkArrays

HUBER_LIMIT = HUBER_H


cdef extern from "lanes.h" nogil:
    InstructionSet instruction_set()


cdef InstructionSet lane_kernels() noexcept nogil:
    return instruction_set()


cdef extern from *:
    """
    #ifdef _OPENMP
    #define PEDE_OPENMP 1
    #else
    #define PEDE_OPENMP 0
    #endif
    """
    bint PEDE_OPENMP


def features():
    """The instruction set in use, and whether the build has OpenMP."""
    return lane_kernels().name.decode(), PEDE_OPENMP


cdef class LaneArrays(WorkArrays):
    """The work arrays of one thread."""

    cdef make_room(self, const ChunkHead* largest):
        cdef int64_t item = 8 * LANES, envelope = largest.max_envelope
        cdef int64_t by_equation = item * largest.max_equations, by_local = item * largest.max_locals
        envelope = item * max(min(envelope, WIDE_ENVELOPE), (envelope + 1) // 2)
        self.lanes.inverse_sigma = <double*>self.array("inverse sigma", by_equation)
        self.lanes.y = <double*>self.array("y", by_equation)
        self.lanes.z = <double*>self.array("z", by_equation)
        self.lanes.omega = <double*>self.array("omega", by_equation)
        self.lanes.pull = <double*>self.array("pull", by_equation)
        self.lanes.x = <double*>self.array("x", item * largest.max_derivatives)
        self.lanes.factor = <double*>self.array("factor", envelope)
        self.lanes.inverse = <double*>self.array("inverse", envelope)
        self.lanes.q = <double*>self.array("q", by_local)
        self.lanes.diagonal = <double*>self.array("diagonal", by_local)
        self.lanes.scratch = <double*>self.array("scratch", 4 * by_local)
        self.lanes.plain_sums = <double*>self.array("plain sums", envelope + by_local)
        self.lanes.changed = <int32_t*>self.array("changed", 4 * largest.max_equations)
        self.lanes.column = <int32_t*>self.array("column", by_local)


def solve_envelopes(const int32_t[::1] first, double[:, ::1] elements, double[:, ::1] vectors):
    """Solve many systems whose row i is stored from column first[i] to the diagonal.

    `elements` become those of the inverses and `vectors` the solutions. Returns for each system
    the row, from 1, of the first pivot that was too small, or 0.
    """
    cdef const Kernels* kernels = lane_kernels().wide
    cdef int64_t count = elements.shape[0], size = first.shape[0], width = kernels.width, start = 0, lane, source, i
    lengths = np.arange(size) - first + 1
    cdef int32_t[::1] rows = (np.cumsum(lengths) - lengths - first).astype(np.int32)
    cdef int32_t[::1] column = np.empty(size, np.int32)
    cdef int64_t[::1] failed = np.empty(count, np.int64)
    cdef double[:, :, ::1] matrices = np.empty((2, elements.shape[1], width))
    cdef double[:, :, ::1] lists = np.empty((6, size, width))
    cdef Pack pack
    cdef Lanes work
    memset(&pack, 0, sizeof(Pack))
    pack.locals, pack.envelope, pack.first, pack.rows = size, elements.shape[1], &first[0], &rows[0]
    work.factor, work.inverse, work.column = &matrices[0, 0, 0], &matrices[1, 0, 0], &column[0]
    work.q, work.diagonal, work.scratch = &lists[0, 0, 0], &lists[1, 0, 0], &lists[2, 0, 0]
    with nogil:
        while start < count:
            for lane in range(width):
                source, work.failed[lane] = min(start + lane, count - 1), 0
                for i in range(pack.envelope):
                    matrices[0, i, lane] = elements[source, i]
                for i in range(size):
                    lists[0, i, lane] = vectors[source, i]
            kernels.solve(&pack, &work)
            kernels.variances(&pack, &work)  # without equations, that is the envelope of the inverse
            for lane in range(min(width, count - start)):
                failed[start + lane] = <int64_t>work.failed[lane]
                for i in range(pack.envelope):
                    elements[start + lane, i] = matrices[1, i, lane]
                for i in range(size):
                    vectors[start + lane, i] = lists[0, i, lane]
            start += width
    return np.asarray(failed)
