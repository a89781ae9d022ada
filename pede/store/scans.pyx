"""Passes over the stored records that fit nothing: they find structure and count."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint64_t, uintptr_t

from ..mpbits cimport PairBits, Search, find_blocks
from ..mpdef cimport count_up, count_up_32
from ..readc cimport LABELS_LIMIT
from .chunk cimport ChunkHead, Pack, open_pack, real_at
from .layout cimport Layout, drain_bits


cdef class RecordScan:
    """Visits every record. A subclass says what to do with one."""

    cdef Layout layout
    cdef int threads
    cdef int32_t[:, ::1] indices  # per thread: what each id of the current chunk stands for

    def __init__(self, Layout layout, int threads):
        self.layout, self.threads = layout, threads
        self.indices = np.empty((threads, LABELS_LIMIT + 1), np.int32)

    def run(self, chunks):
        cdef const uintptr_t[::1] addresses = np.array([chunk.ctypes.data for chunk in chunks], np.uintp)
        cdef Py_ssize_t i
        # A static schedule, so that sums of reals repeat
        for i in prange(addresses.shape[0], nogil=True, num_threads=self.threads, schedule="static", chunksize=1):
            self.visit_chunk(<const ChunkHead*>addresses[i], threadid())

    cdef void visit_chunk(self, const ChunkHead* chunk, int thread) noexcept nogil:
        cdef Pack pack
        cdef int index, lane
        self.prepare(chunk, &self.indices[thread, 0])
        for index in range(chunk.packs):
            open_pack(chunk, index, &pack)
            for lane in range(pack.lanes):
                self.visit(&pack, lane, &self.indices[thread, 0], thread)

    cdef void prepare(self, const ChunkHead* chunk, int32_t* indices) noexcept nogil:
        self.layout.look_up(chunk, indices)

    cdef void visit(self, const Pack* pack, int lane, const int32_t* indices, int thread) noexcept nogil:
        pass


cdef class Recount(RecordScan):
    """`entries`: per label, from the equations that hold no label marked in `excluded`.

    Here a stored zero counts like any derivative, on both sides, as it still does in the Fortran 05.01.06.
    """

    cdef const uint8_t[::1] excluded
    cdef int64_t[:, ::1] counts

    def __init__(self, Layout layout, int threads, excluded):
        super().__init__(layout, threads)
        self.excluded = np.append(excluded, False).view(np.uint8)
        self.counts = np.zeros((threads, layout.ntgb + 1), np.int64)

    def entries(self):
        return np.asarray(self.counts).sum(axis=0)[:self.layout.ntgb]

    cdef void visit(self, const Pack* pack, int lane, const int32_t* indices, int thread) noexcept nogil:
        cdef int64_t e, j, start = 0
        cdef bint left_out
        for e in range(pack.equations):
            left_out = False
            for j in range(start, pack.global_ends[e]):
                left_out |= self.excluded[indices[pack.ids[j * pack.lanes + lane]]]
            if not left_out:
                for j in range(start, pack.global_ends[e]):
                    self.counts[thread, indices[pack.ids[j * pack.lanes + lane]]] += 1
            start = pack.global_ends[e]


cdef class FirstLabels(RecordScan):
    """`sums`: per label, the number of measurements that list it first, and the sum of their sigmas."""

    cdef double[:, :, ::1] partial

    def __init__(self, Layout layout, int threads):
        super().__init__(layout, threads)
        self.partial = np.zeros((threads, layout.ntgb + 1, 2))

    def sums(self):
        return np.asarray(self.partial).sum(axis=0)[:self.layout.ntgb]

    cdef void visit(self, const Pack* pack, int lane, const int32_t* indices, int thread) noexcept nogil:
        cdef int64_t e, index, start = 0
        for e in range(pack.equations):
            if pack.has_globals[e]:
                index = indices[pack.ids[start * pack.lanes + lane]]
                self.partial[thread, index, 0] += 1
                self.partial[thread, index, 1] += real_at(pack.sigmas, e * pack.lanes + lane, pack.real_size)
            start = pack.global_ends[e]


cdef class Couplings(RecordScan):
    """Which variable parameters share records.

    The parameters of a module always occur together. Pairs of modules are marked in `bits`, if given,
    and counted per block of `pattern`, if given.
    """

    cdef const int32_t[::1] modules, module_of, columns
    cdef const int64_t[::1] starts
    cdef PairBits bits
    cdef bint marks, counts
    cdef int32_t[::1] block_counts
    cdef uint64_t[:, ::1] marked
    cdef int32_t[:, ::1] found, reaches
    cdef int64_t[:, ::1] widest
    cdef int64_t without_variables

    def __init__(self, Layout layout, int threads, modules, PairBits bits=None, pattern=None):
        super().__init__(layout, threads)
        count = len(modules) - 1
        self.modules, self.bits, self.marks, self.counts = modules, bits, bits is not None, pattern is not None
        self.module_of = np.repeat(np.arange(count, dtype=np.int32), np.diff(modules))
        # Rows are padded so that threads share no cache line
        self.marked = np.zeros((threads, count // 64 + 9), np.uint64)
        self.found = np.empty((threads, 2 * min(count, LABELS_LIMIT) + 16), np.int32)
        self.reaches = np.zeros((threads, count + 16), np.int32)
        self.widest = np.zeros((threads, 8), np.int64)
        if self.counts:
            self.starts, self.columns = pattern.starts, pattern.columns
            self.block_counts = np.zeros(len(pattern.columns), np.int32)

    def reach(self):
        """For each module, the end of the last module in the records that begin with it."""
        return np.asarray(self.reaches).max(axis=0)[:self.modules.shape[0] - 1]

    def most_variables(self):
        return int(np.max(self.widest))

    def records_without_variables(self):
        return self.without_variables

    def pair_counts(self):
        return np.asarray(self.block_counts)

    cdef void prepare(self, const ChunkHead* chunk, int32_t* indices) noexcept nogil:
        """The module that each id opens, else -1: one member stands for its whole module."""
        cdef int32_t id, variable
        self.layout.look_up(chunk, indices)
        for id in range(chunk.ids):
            variable = self.layout.variable_index[indices[id]]
            indices[id] = -1
            if variable >= 0 and self.modules[self.module_of[variable]] == variable:
                indices[id] = self.module_of[variable]

    cdef void visit(self, const Pack* pack, int lane, const int32_t* indices, int thread) noexcept nogil:
        cdef uint64_t* marked = &self.marked[thread, 0]
        cdef int32_t* found = &self.found[thread, 0]
        cdef const uint16_t* ids = pack.ids + lane
        cdef int32_t module, low = 0x7FFFFFFF, high = -1, count
        cdef int64_t j, variables = 0, lanes = pack.lanes
        for j in range(pack.globals):
            module = indices[ids[j * lanes]]
            if module >= 0:
                marked[module >> 6] |= <uint64_t>1 << (module & 63)
                low, high = min(low, module), max(high, module)
        if high < 0:
            count_up(&self.without_variables)
            return
        count = drain_bits(marked, low, high, found)
        for j in range(count):
            variables += self.modules[found[j] + 1] - self.modules[found[j]]
        self.widest[thread, 0] = max(self.widest[thread, 0], variables)
        self.reaches[thread, low] = max(self.reaches[thread, low], self.modules[high + 1])
        if self.marks:
            self.bits.mark(found, count)
        if self.counts:
            self.count_pairs(found, count, found + count)

    cdef void count_pairs(self, const int32_t* found, int32_t count, int32_t* places) noexcept nogil:
        cdef int64_t a, b, start
        cdef Search search
        for a in range(count):
            start = self.starts[found[a]]
            search = Search(&self.columns[start], places, self.starts[found[a] + 1] - start, a + 1)
            find_blocks(&search, 1, found)
            for b in range(a + 1):
                if places[b] >= 0:
                    count_up_32(&self.block_counts[start + places[b]])


def count_measurements(chunk, int64_t[::1] lengths):
    """Set the number of measurements of each record of a chunk, by position in its frame."""
    cdef const ChunkHead* head = <const ChunkHead*><uintptr_t>chunk.ctypes.data
    cdef Pack pack
    cdef int index, lane
    for index in range(head.packs):
        open_pack(head, index, &pack)
        for lane in range(pack.lanes):
            lengths[pack.records[lane]] = pack.equations
