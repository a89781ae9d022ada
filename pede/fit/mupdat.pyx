"""Add records to the global matrix, through the write cache.

A record adds  u (GᵀWG − B Γ⁻¹ Bᵀ)  with  B = GᵀWX.  That is  u GᵀH  with

    H = W (G − X Γ⁻¹ Bᵀ),

one row of H for each equation. G is very sparse: a parameter occurs in one or two equations. So each
stored derivative G[e, r] adds one multiple of row e of H to row r of the matrix, and an element of
the update costs one or two multiplications, however many local parameters there are.

Each thread *stages* the G and H of its records in its cache. When the caches are full, all threads go
through all of them in the same order, each adding the rows that it owns: no atomics, and the same
bits in every run. A small matrix is instead copied for each thread.
"""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset
from posix.stdlib cimport posix_memalign

from ..mpbits cimport find_block
from .chunk cimport Lanes, Pack, RowKernels, real_at
from .layout cimport drain_bits

from ..matrix import SparseMatrix, aligned_zeros


cdef enum:
    CACHE_BYTES = 2 << 20  # the caches of all threads should stay in the last-level cache
    PRIVATE_ELEMENTS = 1 << 19


cdef struct Term:  # one global derivative
    double value
    int64_t source  # where its row of H begins, in doubles from the start of the staged record
    int32_t row
    int32_t cell  # the rank of the row's cell within the record
    int32_t equation


cdef struct Staged:  # followed by terms[terms], cells[cells], owners[cells] and the rows of H
    int64_t size
    int32_t terms, cells


cdef inline int64_t round_to_32(int64_t size) noexcept nogil:
    return (size + 31) & ~<int64_t>31


cdef bint reserve(WriteCache* cache, Buffer* buffer, int64_t size, int64_t kept) noexcept nogil:
    cdef void* data = NULL
    if size <= buffer.size:
        return True
    size += size // 2
    if posix_memalign(&data, 64, size):
        cache.out_of_memory = True
        return False
    if kept:
        memcpy(data, buffer.data, kept)
    free(buffer.data)
    buffer.data, buffer.size = <char*>data, size
    return True


cdef void fill_b(const Pack* pack, const Lanes* work, int width, int lane, const Term* terms, int32_t count,
                 const int32_t* places, double* b, int64_t stride) noexcept nogil:
    """Bᵀ = XᵀWG, one row for each local parameter."""
    cdef int64_t start = 0, end, e, k, t
    cdef double weighted
    cdef double* row
    memset(b, 0, 8 * stride * pack.locals)
    while start < count:
        e, end = terms[start].equation, start + 1
        while end < count and terms[end].equation == e:
            end += 1
        for k in range(pack.local_ends[e - 1] if e else 0, pack.local_ends[e]):
            weighted = work.omega[e * width + lane] * work.x[k * width + lane]
            row = b + stride * pack.columns[k]
            for t in range(start, end):
                row[places[t]] += weighted * terms[t].value
        start = end


cdef int64_t fill_h(const RowKernels* kernels, const Pack* pack, const Lanes* work, int width, int lane, Term* terms,
                    int32_t count, const int32_t* places, const double* q, int cells, double* weights,
                    double* staged, int64_t at) noexcept nogil:
    """The rows of H = W (G − X Q) from `staged[at]` on, each as far as the lower triangle needs it."""
    cdef int64_t start = 0, end, e, k, t, first
    cdef int32_t used
    cdef double omega
    while start < count:
        e, end, used = terms[start].equation, start, 0
        while end < count and terms[end].equation == e:
            used = max(used, terms[end].cell + 1)
            end += 1
        omega = work.omega[e * width + lane]
        first = pack.local_ends[e - 1] if e else 0
        for k in range(first, pack.local_ends[e]):
            weights[k - first] = -omega * work.x[k * width + lane]
        kernels.combine(staged + at, used, q, cells, pack.columns + first, weights, pack.local_ends[e] - first)
        for t in range(start, end):
            staged[at + places[t]] += omega * terms[t].value
            terms[t].source = at
        at += 4 * used
        start = end
    return at


cdef class MatrixUpdate:
    """The write caches of one matrix loop. Call `finish` after the last record."""

    def __cinit__(self, matrix, int slots):
        self.caches = <WriteCache*>calloc(slots, sizeof(WriteCache))
        if not self.caches:
            raise MemoryError
        self.slots = slots

    def __init__(self, matrix, int slots):
        cdef int slot, cells = len(matrix.cells)
        cdef double[::1] target
        self.matrix, self.row_starts, self.cell_starts = matrix, matrix.row_starts, matrix.cells
        self.cell_of = np.repeat(np.arange(cells, dtype=np.int32), np.diff(matrix.cells, append=matrix.size))
        self.sparse = isinstance(matrix, SparseMatrix)
        self.cell_groups = matrix.group_of[matrix.cells] if self.sparse else np.arange(cells, dtype=np.int32)
        if self.sparse:
            self.groups, self.columns = matrix.pattern.groups, matrix.pattern.columns
            self.block_starts, self.block_offsets = matrix.pattern.starts, matrix.block_offsets
            self.widths = matrix.widths
        self.shared = slots > 1 and len(matrix.data) > PRIVATE_ELEMENTS
        self.copies = [] if self.shared else [aligned_zeros(len(matrix.data)) for _ in range(slots - 1)]
        cdef uint64_t[:, ::1] marked = np.zeros((slots, cells // 64 + 9), np.uint64)
        cdef int32_t[:, :, ::1] lists = np.zeros((slots, 2, cells + 16), np.int32)
        self.scratch = marked, lists
        for slot in range(slots):
            target = self.copies[slot - 1] if slot and self.copies else matrix.data
            self.caches[slot].target, self.caches[slot].marked = &target[0], &marked[slot, 0]
            self.caches[slot].cells, self.caches[slot].rank = &lists[slot, 0, 0], &lists[slot, 1, 0]

    def __dealloc__(self):
        cdef int slot
        for slot in range(self.slots):
            free(self.caches[slot].staged.data)
            free(self.caches[slot].terms.data)
            free(self.caches[slot].rows.data)
            free(self.caches[slot].tables.data)
        free(self.caches)

    def finish(self):
        """Add up the threads' copies."""
        while self.copies:
            self.matrix.data += self.copies.pop()

    cdef void use(self, const RowKernels* kernels) noexcept:
        self.kernels = kernels

    cdef bint is_full(self, int slot) noexcept nogil:
        return self.caches[slot].used >= CACHE_BYTES or self.caches[slot].out_of_memory

    cdef void stage(self, int slot, const Pack* pack, const Lanes* work, int width, int first_lane, int lane,
                    const int32_t* variables, double weight) noexcept nogil:
        """Stage the record in `lane` of `work`, which is lane `first_lane + lane` of the pack."""
        cdef WriteCache* cache = self.caches + slot
        cdef const int32_t* cell_of = &self.cell_of[0]
        cdef int64_t j = 0, e, t, item, equations = 0, head_size, lanes = pack.lanes
        cdef int32_t row, cell, cells, count = 0, before, low = 0x7FFFFFFF, high = -1
        cdef double inverse_sigma
        if not (reserve(cache, &cache.staged, cache.used + sizeof(Staged) + pack.globals * sizeof(Term), cache.used)
                and reserve(cache, &cache.terms, 8 * pack.locals + 4 * pack.globals, 0)):
            return
        cdef Term* terms = <Term*>(cache.staged.data + cache.used + sizeof(Staged))
        cdef double* weights = <double*>cache.terms.data
        cdef int32_t* places = <int32_t*>(weights + pack.locals)

        # G/σ for the variable parameters, and the cells that they touch
        for e in range(pack.equations):
            before, inverse_sigma = count, work.inverse_sigma[e * width + lane]
            while j < pack.global_ends[e]:
                item = j * lanes + first_lane + lane
                j += 1
                row = variables[pack.ids[item]]
                if row >= 0:
                    cell = cell_of[row]
                    cache.marked[cell >> 6] |= <uint64_t>1 << (cell & 63)
                    low, high = min(low, cell), max(high, cell)
                    terms[count].value = inverse_sigma * real_at(pack.global_derivatives, item, pack.real_size)
                    terms[count].row, terms[count].cell, terms[count].equation = row, cell, e
                    count += 1
            equations += count > before
        if not count:
            return
        cells = drain_bits(cache.marked, low, high, cache.cells)
        head_size = round_to_32(sizeof(Staged) + count * sizeof(Term) + 8 * cells)
        if not (reserve(cache, &cache.staged, cache.used + head_size + 32 * equations * cells,
                        cache.used + sizeof(Staged) + count * sizeof(Term))
                and reserve(cache, &cache.rows, 32 * <int64_t>cells * pack.locals, 0)):
            return
        cdef Staged* staged = <Staged*>(cache.staged.data + cache.used)
        terms = <Term*>(staged + 1)
        cdef int32_t* cell_list = <int32_t*>(terms + count)
        for t in range(cells):
            cell = cache.cells[t]
            cache.rank[cell] = t
            cell_list[t] = cell if self.sparse else self.cell_starts[cell]
            cell_list[cells + t] = self.cell_groups[cell] % self.slots if self.shared else 0
        for t in range(count):
            cell = terms[t].cell
            terms[t].cell = cache.rank[cell]
            places[t] = 4 * terms[t].cell + terms[t].row - self.cell_starts[cell]

        cdef double* b = <double*>cache.rows.data
        fill_b(pack, work, width, lane, terms, count, places, b, 4 * cells)
        self.kernels.solve(pack, work, width, lane, b, cells)
        staged.size = 8 * fill_h(self.kernels, pack, work, width, lane, terms, count, places, b, cells, weights,
                                 <double*>staged, head_size // 8)
        staged.terms, staged.cells = count, cells
        if weight != 1:
            for t in range(count):
                terms[t].value *= weight
        cache.used += staged.size
        if not self.shared:
            self.add_staged(cache, cache, 0)
            cache.used = 0

    cdef int flush(self) except -1:
        """Empty all caches into the matrix."""
        cdef int owner, source
        if self.shared:
            for owner in prange(self.slots, nogil=True, num_threads=self.slots, schedule="static", chunksize=1):
                for source in range(self.slots):
                    self.add_staged(self.caches + owner, self.caches + source, owner)
        for source in range(self.slots):
            self.caches[source].used = 0
            if self.caches[source].out_of_memory:
                raise MemoryError("the matrix update of one record")
        return 0

    cdef void add_staged(self, WriteCache* own, const WriteCache* source, int owner) noexcept nogil:
        cdef int64_t at = 0, t
        cdef const int64_t* row_starts = &self.row_starts[0]
        cdef const Staged* staged
        cdef const Term* terms
        cdef const int32_t* cells
        cdef const int32_t* owners
        cdef const int32_t** tables = NULL
        while at < source.used:
            staged = <const Staged*>(source.staged.data + at)
            at += staged.size
            terms = <const Term*>(staged + 1)
            cells = <const int32_t*>(terms + staged.terms)
            owners = cells + staged.cells
            if self.sparse:
                tables = self.locate(own, cells, owners, staged.cells, owner)
                if not tables:
                    return
            for t in range(staged.terms):
                if owners[terms[t].cell] == owner:
                    self.kernels.scatter(own.target + row_starts[terms[t].row],
                                         tables[terms[t].cell] if tables else cells,
                                         <const double*>staged + terms[t].source, terms[t].cell + 1, terms[t].value)

    cdef const int32_t** locate(self, WriteCache* own, const int32_t* cells, const int32_t* owners, int count,
                                int owner) noexcept nogil:
        """For each owned cell, where in its rows the cells up to it lie; the spare cell for those not stored."""
        cdef int64_t a, b, start, place = -1
        cdef int32_t group, other, previous
        if not reserve(own, &own.tables, <int64_t>count * (8 + 2 * (count + 1)), 0):
            return NULL
        cdef const int32_t** tables = <const int32_t**>own.tables.data
        cdef int32_t* table = <int32_t*>(tables + count)
        for a in range(count - 1, -1, -1):
            if owners[a] != owner:
                continue
            group = self.cell_groups[cells[a]]
            if a + 1 < count and self.cell_groups[cells[a + 1]] == group:
                tables[a] = tables[a + 1]
                continue
            start, previous = self.block_starts[group], -1
            for b in range(a + 1):
                other = self.cell_groups[cells[b]]
                if other != previous:
                    place = find_block(&self.columns[start], self.block_starts[group + 1] - start, other)
                    previous = other
                if place < 0:
                    table[b] = self.widths[group]
                else:
                    table[b] = self.block_offsets[start + place] + self.cell_starts[cells[b]] - self.groups[other]
            tables[a] = table
            table += a + 1
        return tables
