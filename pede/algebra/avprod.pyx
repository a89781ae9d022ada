# distutils: sources = csrc/products_avx2.c csrc/products_portable.c
"""AVPROD: the product of the symmetric global matrix with a vector, reading each stored element once."""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, free

from .products cimport Panel, Products, panel_of

from .cells import CELL
from .matrix import BlockPattern, SparseMatrix
from ..mpdalc import expand, offsets


cdef extern from "products.h":
    const Products* pede_products()

cdef enum:
    DENSE_MODULE = 8  # rows of a dense matrix that count as one module; it divides TILE
    THREAD_ELEMENTS = 1 << 17  # fewer do not repay waking a thread


cdef const void* chosen_products() noexcept:
    return pede_products()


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
        self.products = chosen_products()

    cdef const double* diagonal_block(self, int64_t module) noexcept nogil:
        cdef int64_t size = self.modules[module + 1] - self.modules[module]
        return &self.data[self.panel_starts[module] + self.widths[module] - size]

    cdef void _add_share(self, int part, int parts, const double* x, double* y) noexcept nogil:
        """The panels that start in one of `parts` equal pieces of the storage; x and y are padded."""
        cdef int64_t module, own, i, j, piece = self.data.shape[0] // parts + 1
        cdef const double* block
        cdef Panel panel
        for module in range(self.modules.shape[0] - 1):
            if self.panel_starts[module] // piece == part:
                panel, block, own = panel_of(self, module), self.diagonal_block(module), self.places[module]
                (<const Products*>self.products).symmetric(&panel, &self.places[0], own, x, y)
                for i in range(panel.rows):
                    for j in range(panel.rows):
                        y[own + j] += block[i * panel.stride + j] * x[own + i]

    cdef int avprod(self, const double* x, double* y, int threads) noexcept nogil:
        """y = C x. Returns 0, or -1 if memory ran out. Each thread sums apart, so the bits never vary."""
        cdef int64_t count = self.modules.shape[0] - 1, padded = self.places[count] + 8, module, i, shift
        cdef int part, parts = max(1, min(threads, self.data.shape[0] // THREAD_ELEMENTS))
        cdef double* memory = <double*>calloc((parts + 1) * padded + 8, sizeof(double))
        if memory == NULL:
            return -1
        cdef double* work = <double*>((<size_t>memory + 63) & ~<size_t>63)
        for module in range(count):
            shift = self.places[module] - self.modules[module]
            for i in range(self.modules[module], self.modules[module + 1]):
                work[i + shift] = x[i]
        for part in prange(parts, num_threads=parts, schedule="static"):
            self._add_share(part, parts, work, work + (part + 1) * padded)
        for module in range(count):
            shift = self.places[module] - self.modules[module]
            for i in range(self.modules[module], self.modules[module + 1]):
                y[i] = 0
                for part in range(parts):
                    y[i] += work[(part + 1) * padded + i + shift]
        free(memory)
        return 0

    def times(self, const double[::1] x, int threads=1):
        """C x"""
        cdef int status = 0
        if x.shape[0] != self.size:
            raise ValueError(f"x has {x.shape[0]} elements, but the matrix has {self.size} columns")
        cdef double[::1] y = np.empty(self.size)
        with nogil:
            status = self.avprod(&x[0], &y[0], threads)
        if status:
            raise MemoryError("no room for the work vectors of a matrix product")
        return np.asarray(y)
