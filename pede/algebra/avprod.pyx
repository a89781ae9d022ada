# distutils: sources = csrc/products_avx2.c csrc/products_avx512.c csrc/products_portable.c
"""AVPROD: the product of the symmetric global matrix with a vector, reading each stored element once."""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memset

from .products cimport SIDES, THREAD_ELEMENTS, Panel, Products, WideProducts, add_parts, panel_of, team_for

from .sizes import CELL
from .matrix import BlockPattern, SparseMatrix
from ..mpdalc import aligned_empty, by_sides, expand, offsets


cdef extern from "products.h":
    const Products* pede_products()
    const WideProducts* pede_wide_products()

cdef enum:
    DENSE_MODULE = 8  # rows of a dense matrix that count as one module; it divides TILE


cdef const void* chosen_products() noexcept:
    return pede_products()


cdef const void* chosen_wide_products() noexcept:
    return pede_wide_products()


def dense_pattern(bounds):
    """Full lower triangles between `bounds`."""
    counts = -(-np.diff(bounds) // DENSE_MODULE)
    within = expand(np.zeros_like(counts), counts)
    modules = np.append(np.repeat(bounds[:len(counts)], counts) + DENSE_MODULE * within, bounds[len(counts)])
    columns = expand(np.arange(len(within)) - within, within + 1)
    return BlockPattern(modules.astype(np.int32), offsets(within + 1), columns.astype(np.int32))


cdef class Panels:
    """A sparse or dense matrix, mirrored, seen as one row-major panel for each module. It shares the elements."""

    def __init__(self, matrix):
        self.pattern = matrix.pattern if isinstance(matrix, SparseMatrix) else dense_pattern(matrix.bounds)
        sizes = np.diff(self.pattern.modules)
        firsts = self.pattern.modules[:len(sizes)]
        if isinstance(matrix, SparseMatrix):
            widths = matrix.widths
            self.strides = widths + CELL
            # The kernel multiplies the spare cells by zero, so they must be finite
            matrix.data[(matrix.row_starts + widths[matrix.module_of])[:, None] + np.arange(CELL)] = 0
        else:
            widths = self.pattern.widths()
            self.strides = matrix.strides(matrix.bounds)[firsts].astype(np.int64)
        self.panel_starts = matrix.diagonal_places()[firsts] + sizes - widths
        self.size, self.data, self.widths = matrix.size, matrix.data, widths
        self.modules, self.starts, self.columns = self.pattern.modules, self.pattern.starts, self.pattern.columns
        self.places = offsets(-(-sizes // CELL) * CELL).astype(np.int32)
        self.products, self.wide_products = chosen_products(), chosen_wide_products()

    cdef const double* diagonal_block(self, int64_t module) noexcept nogil:
        cdef int64_t size = self.modules[module + 1] - self.modules[module]
        return &self.data[self.panel_starts[module] + self.widths[module] - size]

    cdef void _add_share(self, int part, int parts, const double* x, double* y) noexcept nogil:
        """The panels that start in one of `parts` equal pieces of the storage; x and y are padded."""
        cdef int64_t module, own, i, j, piece = self.data.shape[0] // parts + 1
        cdef const double* block
        cdef Panel panel
        memset(y, 0, (self.places[self.modules.shape[0] - 1] + 8) * sizeof(double))
        for module in range(self.modules.shape[0] - 1):
            if self.panel_starts[module] // piece == part:
                panel, block, own = panel_of(self, module), self.diagonal_block(module), self.places[module]
                (<const Products*>self.products).symmetric(&panel, &self.places[0], own, x, y)
                for i in range(panel.rows):
                    for j in range(panel.rows):
                        y[own + j] += block[i * panel.stride + j] * x[own + i]

    cdef void _add_wide_share(self, int part, int parts, const double* x, double* y) noexcept nogil:
        """The same for SIDES vectors, which need no padding."""
        cdef int64_t module, own, i, j, side, piece = self.data.shape[0] // parts + 1
        cdef const double* block
        cdef Panel panel
        memset(y, 0, self.size * SIDES * sizeof(double))
        for module in range(self.modules.shape[0] - 1):
            if self.panel_starts[module] // piece == part:
                panel, block, own = panel_of(self, module), self.diagonal_block(module), self.modules[module]
                (<const WideProducts*>self.wide_products).symmetric(&panel, own, x, y)
                for i in range(panel.rows):
                    for j in range(panel.rows):
                        for side in range(SIDES):
                            y[(own + j) * SIDES + side] += block[i * panel.stride + j] * x[(own + i) * SIDES + side]

    cdef int _parts(self, int threads, int sides) noexcept nogil:
        """Each part sums into vectors of its own, so it should hold many more elements than those."""
        return max(1, min(threads, self.data.shape[0] // max(THREAD_ELEMENTS, 4 * sides * self.size)))

    cdef int avprod(self, const double* x, double* y, int threads) noexcept nogil:
        """y = C x. Returns 0, or -1 if memory ran out. Each thread sums apart, so the bits never vary."""
        cdef int64_t count = self.modules.shape[0] - 1, padded = (self.places[count] + 15) & ~7, module, i, shift
        cdef int part, parts = self._parts(threads, 1)
        cdef double* memory = <double*>malloc(((parts + 1) * padded + 8) * sizeof(double))
        if memory == NULL:
            return -1
        cdef double* work = <double*>((<size_t>memory + 63) & ~<size_t>63)
        memset(work, 0, padded * sizeof(double))
        for module in range(count):
            shift = self.places[module] - self.modules[module]
            for i in range(self.modules[module], self.modules[module + 1]):
                work[i + shift] = x[i]
        for part in prange(parts, num_threads=team_for(parts, threads), schedule="static"):
            self._add_share(part, parts, work, work + (part + 1) * padded)
        for part in prange(parts, num_threads=team_for(parts, threads), schedule="static"):
            add_parts(work + padded, work + 2 * padded, parts - 1, padded, self.places[count], part, parts)
        for module in range(count):
            shift = self.places[module] - self.modules[module]
            for i in range(self.modules[module], self.modules[module + 1]):
                y[i] = work[padded + i + shift]
        free(memory)
        return 0

    def times(self, x, int threads=1):
        """C x, for a vector or for the columns of an array. Up to SIDES columns cost little more than one."""
        if len(x) != self.size:
            raise ValueError(f"x has {len(x)} elements, but the matrix has {self.size} columns")
        return by_sides(x, SIDES, lambda given, y, sides: self._fill(given, y, sides, threads), self.size)

    def _fill(self, const double[::1] x, double[::1] y, int sides, int threads):
        cdef int part, parts = self._parts(threads, sides), status = 0
        cdef int64_t length = self.size * SIDES
        if sides == 1:
            with nogil:
                status = self.avprod(&x[0], &y[0], threads)
            if status:
                raise MemoryError("no room for the work vectors of a matrix product")
            return
        cdef double[::1] sums = aligned_empty(parts * length)
        if <size_t>&x[0] % 64:  # every element would straddle two cache lines
            sums[:length] = x
            x = sums[:length]
        for part in prange(parts, nogil=True, num_threads=team_for(parts, threads), schedule="static"):
            self._add_wide_share(part, parts, &x[0], &sums[part * length] if part else &y[0])
        for part in prange(parts, nogil=True, num_threads=team_for(parts, threads), schedule="static"):
            add_parts(&y[0], &sums[0] + length, parts - 1, length, length, part, parts)
