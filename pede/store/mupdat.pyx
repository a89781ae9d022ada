"""MUPDAT: add records to the global matrix.

A record adds  u (GᵀWG − B Γ⁻¹ Bᵀ)  with  B = GᵀWX.  That is  GᵀH  with

    H = M G        M = u (W − W X Γ⁻¹ XᵀW).

G is very sparse: a parameter occurs in one or two equations. So an element of the update costs one or two
multiplications, however many local parameters there are. What takes the time is to reach the elements. Therefore
each thread first *stages* the G and M of thousands of records in its write cache. Then each *strip*, the up to eight
rows of one module, is taken by one thread through all staged records that touch it. It sums them in a transposed
copy, in which a column is one vector, and adds that to the matrix. So the matrix passes through the processor's cache
once for the whole batch, threads share nothing, and the order of the sums is always the same.

Records that touch much of a small matrix take a shorter way. With Γ = L D Lᵀ, their rows of Z = √(u/D) L⁻¹Bᵀ are
*stacked*, and ZᵀZ is subtracted for many records at once, from a copy of the matrix for each thread.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memset

from ..mpdef cimport prefetch
from .chunk cimport CELL, STRIP, Fitted, Pack, Sweep, Target, Visit, column_room, real_at
from .lanes cimport lane_kernels
from .writecache cimport Strips, WriteCache, close_cache, reserve, stage

from ..algebra.matrix import TILE, SparseMatrix
from ..mpdalc import aligned_zeros, cut_ranges

# Of all write caches. A batch should touch each element several times, so a larger matrix needs a larger one.
LEAST_CACHE, CACHE_SHARE, MOST_CACHE = 32 << 20, 0.12, 256 << 20


cdef enum:
    STACK_ROWS = 64
    BLOCKS_AHEAD = 6


def cache_bytes(elements, slots):
    """The memory that a matrix loop needs beside the matrix."""
    return max(int(min(max(8 * elements * CACHE_SHARE, LEAST_CACHE), MOST_CACHE)), slots * (LEAST_CACHE // 16))


cdef class MatrixUpdate:
    """The write caches of one matrix loop. Call `finish` after the last record."""

    def __cinit__(self, matrix, modules, int slots):
        self.caches = <WriteCache*>calloc(slots, sizeof(WriteCache))
        if not self.caches:
            raise MemoryError
        self.slots = slots

    def __init__(self, matrix, modules, int slots):
        """`modules` has the bounds of the runs of parameters that occur together; a sparse matrix has its own."""
        cdef int slot
        cdef double[::1] target = matrix.data
        self.kernels, self.matrix, self.size, self.data = lane_kernels(), matrix, matrix.size, &target[0]
        self.sparse, self.row_starts = isinstance(matrix, SparseMatrix), matrix.row_starts
        self.cache_bytes = cache_bytes(len(matrix.data), slots) // slots
        modules = matrix.pattern.modules if self.sparse else np.sort(np.append(modules, matrix.bounds))
        firsts = cut_ranges(modules, STRIP)
        self.strip_starts = starts = np.append(firsts, matrix.size).astype(np.int32)
        self.strip_of = np.repeat(np.arange(len(firsts), dtype=np.int32), np.diff(starts))
        self.strips = Strips(&self.strip_of[0], &self.strip_starts[0], len(firsts))
        if self.sparse:
            self.strip_modules = matrix.module_of[firsts]
            self.module_strips = np.searchsorted(starts, modules).astype(np.int32)
            self.block_starts, self.columns = matrix.pattern.starts, matrix.pattern.columns
            self.block_offsets = matrix.block_offsets
        elif len(matrix.blocks) == 1 and matrix.size <= TILE:
            self.stack_stride = CELL * ((matrix.size + CELL - 1) // CELL | 1)
        self.copies = [aligned_zeros(len(matrix.data)) for _ in range(slots - 1 if self.stack_stride else 0)]
        # Rows are padded so that threads share no cache line
        cdef uint64_t[:, ::1] marked = np.zeros((slots, len(firsts) // 64 + 9), np.uint64)
        cdef int64_t[:, ::1] ends = np.zeros((slots, len(firsts) + 8), np.int64)
        cdef int32_t[:, ::1] found = np.zeros((slots, len(firsts) + 16), np.int32), counts = np.zeros_like(found)
        cdef int32_t[:, ::1] places = np.full_like(found, -1) if self.sparse else np.tile(starts, (slots, 1))
        cdef uint8_t[:, ::1] touched = np.zeros((slots, len(firsts) + 64), np.uint8)
        widest = int(matrix.widths.max()) if self.sparse else matrix.size
        cdef double[:, ::1] columns = aligned_zeros(slots * widest * STRIP).reshape(slots, -1)
        self.scratch = marked, ends, found, counts, places, touched, columns
        for slot in range(slots):
            target = self.copies[slot - 1] if slot and self.copies else matrix.data
            self.caches[slot].target, self.caches[slot].marked = &target[0], &marked[slot, 0]
            self.caches[slot].visit_ends, self.caches[slot].found = &ends[slot, 0], &found[slot, 0]
            self.caches[slot].counts, self.caches[slot].places = &counts[slot, 0], &places[slot, 0]
            self.caches[slot].touched, self.caches[slot].columns = &touched[slot, 0], &columns[slot, 0]
            reserve(self.caches + slot, &self.caches[slot].staged, 3 * self.cache_bytes // 4, 0)

    def __dealloc__(self):
        cdef int slot
        for slot in range(self.slots):
            free(self.caches[slot].staged.data)
            free(self.caches[slot].visits.data)
            free(self.caches[slot].pieces.data)
            free(self.caches[slot].rows.data)
            free(self.caches[slot].stack.data)
        free(self.caches)

    def finish(self):
        """Empty the caches and the stacks, and add up the threads' copies."""
        cdef int slot
        self.flush()
        for slot in range(self.slots):
            self.empty_stack(self.caches + slot)
        while self.copies:
            self.matrix.data += self.copies.pop()

    cdef void add(self, int slot, Fitted record) noexcept nogil:
        if self.stack_stride and self.stacking_pays(record.pack):
            self.stack(self.caches + slot, &record)
        else:
            stage(self.caches + slot, self.kernels.rows, self.strips, &record)

    cdef bint is_full(self, int slot) noexcept nogil:
        cdef const WriteCache* cache = self.caches + slot
        return cache.used + cache.visit_count * <int64_t>sizeof(Visit) >= self.cache_bytes or cache.out_of_memory

    cdef int flush(self) except -1:
        """Empty all caches into the matrix."""
        cdef int slot, strip, most_lines = 0
        for slot in range(self.slots):
            most_lines = max(most_lines, self.caches[slot].most_lines)
        for slot in prange(self.slots, nogil=True, num_threads=self.slots, schedule="static", chunksize=1):
            close_cache(self.caches + slot, self.strips)
            reserve(self.caches + slot, &self.caches[slot].rows, (most_lines + 1) * STRIP * sizeof(double), 0)
        for slot in range(self.slots):
            if self.caches[slot].out_of_memory:
                raise MemoryError("the matrix update")
        for strip in prange(self.strips.count, nogil=True, num_threads=self.slots, schedule="dynamic"):
            self.sweep(self.caches + threadid(), strip)
        for slot in range(self.slots):
            self.caches[slot].used = self.caches[slot].visit_count = 0
            memset(self.caches[slot].visit_ends, 0, self.strips.count * sizeof(int64_t))
        return 0

    cdef void sweep(self, WriteCache* own, int32_t strip) noexcept nogil:
        """Add all staged records to the rows of one strip."""
        cdef Target target = Target(own.columns, self.strip_starts[strip + 1] - self.strip_starts[strip], own.places,
                                    own.touched)
        cdef Sweep* kernel = self.kernels.sweep_high if target.rows > CELL else self.kernels.sweep_low
        cdef const WriteCache* source
        cdef bint visited = False
        cdef int64_t slot, start
        for slot in range(self.slots):
            source = self.caches + slot
            start = source.visit_ends[strip - 1] if strip else 0
            if start == source.visit_ends[strip]:
                continue
            if self.sparse and not visited:
                self.locate(own.places, self.strip_modules[strip])
            visited = True
            kernel(&target, <const Visit*>source.visits.data + start, source.visit_ends[strip] - start,
                   <double*>own.rows.data)
        if visited:
            self.add_target(own, &target, strip)

    cdef void locate(self, int32_t* places, int32_t module) noexcept nogil:
        """Enter where each strip lies in the rows of a module of the sparse matrix."""
        cdef const int32_t* columns = &self.columns[0]
        cdef const int32_t* offsets = &self.block_offsets[0]
        cdef const int32_t* strips = &self.module_strips[0]
        cdef int64_t block, strip
        for block in range(self.block_starts[module], self.block_starts[module + 1]):
            for strip in range(strips[columns[block]], strips[columns[block] + 1]):
                places[strip] = offsets[block] + STRIP * (strip - strips[columns[block]])

    cdef void add_target(self, WriteCache* own, const Target* target, int32_t strip) noexcept nogil:
        """Move the sums of the touched blocks into the matrix."""
        cdef const int32_t* starts = &self.strip_starts[0]
        cdef const int32_t* strips
        cdef int32_t* found = own.found
        cdef int32_t* places = own.counts  # it is idle, and is left zero
        cdef uint8_t* touched = own.touched
        cdef int64_t rows = target.rows, room = column_room(rows), count = 0, module, other, block, k, r, c, size, place
        cdef double* row_data[STRIP]
        cdef double* sums
        if self.sparse:
            strips, module = &self.module_strips[0], self.strip_modules[strip]
            for block in range(self.block_starts[module], self.block_starts[module + 1]):
                for other in range(strips[self.columns[block]], strips[self.columns[block] + 1]):
                    found[count], places[count], own.places[other] = other, own.places[other], -1
                    count += touched[other]
        else:
            for other in range(strip + 1):
                found[count], places[count] = other, starts[other]
                count += touched[other]
        for r in range(rows):
            row_data[r] = self.data + self.row_starts[starts[strip] + r]
        for k in range(count):
            for r in range(rows if k + BLOCKS_AHEAD < count else 0):
                prefetch(row_data[r] + places[k + BLOCKS_AHEAD])
                prefetch(row_data[r] + places[k + BLOCKS_AHEAD] + rows - 1)
            other, place = found[k], places[k]
            size, sums, touched[other] = starts[other + 1] - starts[other], target.columns + place * room, 0
            if size == rows == 1:
                row_data[0][place] += sums[0]
                sums[0] = 0
                continue
            for r in range(rows):
                for c in range(r + 1 if other == strip else size):
                    row_data[r][place + c] += sums[c * room + r]
            for c in range(size * room):
                sums[c] = 0
        memset(places, 0, (count + 1) * sizeof(int32_t))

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
        self.kernels.rows.solve(record, z, (self.size + CELL - 1) // CELL, stride, weight)
        cache.stacked += pack.locals
        if cache.stacked >= STACK_ROWS:
            self.empty_stack(cache)

    cdef void empty_stack(self, WriteCache* cache) noexcept nogil:
        if cache.stacked:
            self.kernels.rows.subtract_squares(cache.target, &self.row_starts[0], self.size, <double*>cache.stack.data,
                                               cache.stacked, self.stack_stride)
        cache.stacked = 0
