"""Add records to the global matrix, through the write cache.

A record adds  u (GᵀWG − B Γ⁻¹ Bᵀ)  with  B = GᵀWX.  That is  u GᵀH  with

    H = W (G − X Γ⁻¹ Bᵀ),

one row of H for each equation. G is very sparse: a parameter occurs in one or two equations. So row r
of the matrix gets one or two rows of H, and an element of the update costs one or two
multiplications, however many local parameters there are.

Each thread *stages* the G and H of its records in its cache. When the caches are full, all threads go
through all of them in the same order, each adding the rows that it owns: no atomics, and the same
bits in every run. A small matrix is instead copied for each thread.

Records that touch much of a small matrix take a shorter way. With Γ = L D Lᵀ, their rows of
Z = √(u/D) L⁻¹Bᵀ are *stacked*, and ZᵀZ is subtracted for many records at once.
"""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memset

from ..mpbits cimport Search, find_blocks
from .chunk cimport CELL, Fitted, Pack, real_at
from .lanes cimport lane_kernels
from .writecache cimport Cells, Staged, WriteCache, cells_of, pieces_of, reserve, stage

from ..algebra.matrix import TILE, SparseMatrix
from ..mpdalc import aligned_zeros
from ..resources import memory_limit

# Cores exchange data slowly, so each thread gets a copy of the matrix if all copies take no more than this.
COPIES_BYTES = 256 << 20


cdef enum:
    CACHE_BYTES = 2 << 20  # the caches of all threads should stay in the last-level cache
    STACK_ROWS = 64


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
        self.kernels, self.matrix, self.size = lane_kernels().rows, matrix, matrix.size
        self.row_starts, self.cell_starts = matrix.row_starts, matrix.cells
        self.cell_of = np.repeat(np.arange(cells, dtype=np.int32), np.diff(matrix.cells, append=matrix.size))
        self.cells = Cells(&self.cell_of[0], &self.cell_starts[0])
        self.sparse = isinstance(matrix, SparseMatrix)
        copies = (slots - 1) * matrix.data.nbytes
        self.shared = copies > COPIES_BYTES or (copies > COPIES_BYTES // 8 and copies > memory_limit() // 16)
        self.cell_modules = matrix.module_of[matrix.cells] if self.sparse else np.arange(cells, dtype=np.int32)
        self.owners = np.asarray(self.cell_modules) % np.int32(slots if self.shared else 1)
        if self.sparse:
            self.modules, self.columns = matrix.pattern.modules, matrix.pattern.columns
            self.block_starts, self.block_offsets = matrix.pattern.starts, matrix.block_offsets
            self.widths = matrix.widths
        elif len(matrix.blocks) == 1 and matrix.size <= TILE:
            self.stack_stride = CELL * (cells | 1)
        self.copies = [] if self.shared else [aligned_zeros(len(matrix.data)) for _ in range(slots - 1)]
        cdef uint64_t[:, ::1] marked = np.zeros((slots, cells // 64 + 9), np.uint64)
        cdef int32_t[:, :, ::1] lists = np.zeros((slots, 2, cells + 16), np.int32)
        self.scratch = marked, lists
        for slot in range(slots):
            target = self.copies[slot - 1] if slot and self.copies else matrix.data
            self.caches[slot].target, self.caches[slot].marked = &target[0], &marked[slot, 0]
            self.caches[slot].found, self.caches[slot].rank = &lists[slot, 0, 0], &lists[slot, 1, 0]

    def __dealloc__(self):
        cdef int slot
        for slot in range(self.slots):
            free(self.caches[slot].staged.data)
            free(self.caches[slot].pieces.data)
            free(self.caches[slot].rows.data)
            free(self.caches[slot].tables.data)
            free(self.caches[slot].stack.data)
        free(self.caches)

    def finish(self):
        """Empty the stacks and add up the threads' copies."""
        cdef int slot
        for slot in range(self.slots):
            self.empty_stack(self.caches + slot)
        while self.copies:
            self.matrix.data += self.copies.pop()

    cdef void add(self, int slot, Fitted record) noexcept nogil:
        cdef WriteCache* cache = self.caches + slot
        if self.stack_stride and self.stacking_pays(record.pack):
            self.stack(cache, &record)
            return
        stage(cache, self.kernels, self.cells, &record)
        if not self.shared:
            self.add_staged(cache, cache, 0)
            cache.used = 0

    cdef bint is_full(self, int slot) noexcept nogil:
        return self.caches[slot].used >= CACHE_BYTES or self.caches[slot].out_of_memory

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

    cdef bint stacking_pays(self, const Pack* pack) noexcept nogil:
        """By rough counts of cycles."""
        cdef double cells = self.stack_stride // CELL, terms = pack.globals
        cdef double stacked = cells * (pack.locals * cells + pack.envelope) + 3 * terms * terms / pack.equations
        return stacked < 1000 + terms * (25 + min(cells, terms / 3))

    cdef void stack(self, WriteCache* cache, const Fitted* record) noexcept nogil:
        """Add u GᵀWG at once, and put the record's rows of Z on the stack."""
        cdef Pack pack = record.pack[0]
        cdef int64_t stride = self.stack_stride, width = record.width, item = record.first + record.lane
        cdef int64_t e, end, k = 0, a, b, count
        if not (reserve(cache, &cache.stack, 8 * stride * (STACK_ROWS + pack.locals), 8 * stride * cache.stacked)
                and reserve(cache, &cache.pieces, 16 * pack.globals, 0)):
            return
        cdef double* z = <double*>cache.stack.data + stride * cache.stacked
        cdef double* values = <double*>cache.pieces.data
        cdef int64_t* rows = <int64_t*>(values + pack.globals)
        cdef const int64_t* row_starts = &self.row_starts[0]
        cdef const int32_t* variables = record.variables
        cdef const double* x = record.work.x + record.lane
        cdef const double* omegas = record.work.omega + record.lane
        cdef const double* inverse_sigmas = record.work.inverse_sigma + record.lane
        cdef double* target = cache.target
        cdef double weight = record.weight, value, product
        memset(z, 0, 8 * stride * pack.locals)
        for e in range(pack.equations):
            count, end = 0, <int64_t>pack.global_ends[e] * pack.lanes
            while item < end:
                a = variables[pack.ids[item]]
                if a >= 0:
                    value = inverse_sigmas[e * width] * real_at(pack.global_derivatives, item, pack.real_size)
                    rows[count], values[count] = a, value
                    value *= omegas[e * width]
                    for b in range(k, pack.local_ends[e]):
                        z[stride * pack.columns[b] + a] += value * x[b * width]
                    value *= weight
                    target[row_starts[a] + a] += value * values[count]
                    for b in range(count):
                        product = value * values[b] * (2 if rows[b] == a else 1)  # a label may repeat
                        target[row_starts[max(a, rows[b])] + min(a, rows[b])] += product
                    count += 1
                item += pack.lanes
            k = pack.local_ends[e]
        self.kernels.solve(record, z, (self.size + CELL - 1) // CELL, stride, weight)
        cache.stacked += pack.locals
        if cache.stacked >= STACK_ROWS:
            self.empty_stack(cache)

    cdef void empty_stack(self, WriteCache* cache) noexcept nogil:
        if cache.stacked:
            self.kernels.subtract_squares(cache.target, &self.row_starts[0], self.size, <double*>cache.stack.data,
                                          cache.stacked, self.stack_stride)
        cache.stacked = 0

    cdef void add_staged(self, WriteCache* own, const WriteCache* source, int owner) noexcept nogil:
        cdef int64_t at = 0, c
        cdef const Staged* staged
        cdef const int32_t* cells
        cdef const int32_t* starts
        cdef const int32_t** tables
        while at < source.used:
            staged = <const Staged*>(source.staged.data + at)
            at += staged.size
            cells = cells_of(staged)
            starts, tables = cells + staged.cells, self.locate(own, cells, staged.cells, owner)
            if not tables:
                return
            for c in range(staged.cells):
                if self.owners[cells[c]] == owner:
                    self.kernels.scatter(own.target, &self.row_starts[self.cell_starts[cells[c]]],
                                         pieces_of(staged) + starts[c], starts[c + 1] - starts[c],
                                         <const double*>staged, tables[c], c + 1, staged.weight)

    cdef const int32_t** locate(self, WriteCache* own, const int32_t* cells, int count, int owner) noexcept nogil:
        """For each owned cell, where in its rows the cells up to it lie; the spare cell for those not stored."""
        cdef int64_t a, b, start, module_count = 0, rows = 0
        cdef int32_t module, place
        cdef int64_t size = <int64_t>count * (20 + sizeof(Search) + (4 * (count + 1) if self.sparse else 0))
        if not reserve(own, &own.tables, size, 0):
            return NULL
        cdef const int32_t** tables = <const int32_t**>own.tables.data
        cdef Search* searches = <Search*>(tables + count)
        cdef int32_t* within = <int32_t*>(searches + count)  # by cell: its first column (within its module, if sparse)
        cdef int32_t* ranks = within + count  # and the rank of that module
        cdef int32_t* modules = ranks + count
        cdef int32_t* table = modules + count
        cdef const int32_t* offsets
        for a in range(count):
            within[a], tables[a] = self.cell_starts[cells[a]], within
        if not self.sparse:
            return tables
        for a in range(count):
            module = self.cell_modules[cells[a]]
            if not module_count or modules[module_count - 1] != module:
                modules[module_count], start = module, self.block_starts[module]
                module_count += 1
                if self.owners[cells[a]] == owner:
                    searches[rows] = Search(&self.columns[start], table, self.block_starts[module + 1] - start,
                                            module_count)
                    table += module_count
                    rows += 1
            ranks[a] = module_count - 1
            within[a] -= self.modules[module]
        find_blocks(searches, rows, modules)
        for a in range(count - 1, -1, -1):
            if self.owners[cells[a]] != owner:
                continue
            if a + 1 < count and ranks[a + 1] == ranks[a]:
                tables[a] = tables[a + 1]
                continue
            rows -= 1
            module = modules[ranks[a]]
            offsets = &self.block_offsets[self.block_starts[module]]
            for b in range(a + 1):
                place = searches[rows].places[ranks[b]]
                table[b] = self.widths[module] if place < 0 else offsets[place] + within[b]
            tables[a] = table
            table += a + 1
        return tables
