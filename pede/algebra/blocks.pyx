"""A matrix made of dense blocks, with threaded products: the pieces of the preconditioner."""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int64_t

from .avprod cimport chosen_products
from .products cimport Products

from ..mpdalc import offsets

cdef enum:
    THREAD_ELEMENTS = 1 << 17  # fewer do not repay waking a thread


cdef class Blocks:
    """The sum of `pieces`, each (rows, columns, a float32 or float64 array). Arithmetic is in double."""

    cdef readonly list pieces
    cdef readonly tuple shape
    cdef const Products* products
    cdef const int64_t[::1] rows, columns, row_starts, column_starts, element_starts, addresses, real_sizes
    cdef int parts
    cdef int64_t longest

    def __init__(self, pieces, shape, int threads):
        self.pieces = [(rows, columns, np.ascontiguousarray(block)) for rows, columns, block in pieces if block.size]
        self.shape, self.products = shape, <const Products*>chosen_products()
        blocks, none = [piece[2] for piece in self.pieces], [np.zeros(0, np.int64)]
        self.rows = np.concatenate(none + [piece[0] for piece in self.pieces])
        self.columns = np.concatenate(none + [piece[1] for piece in self.pieces])
        shapes = np.array([block.shape for block in blocks], np.int64).reshape(-1, 2)
        self.row_starts, self.column_starts = offsets(shapes[:, 0]), offsets(shapes[:, 1])
        self.element_starts = offsets(shapes.prod(axis=1))
        self.addresses = np.array([block.ctypes.data for block in blocks], np.int64)
        self.real_sizes = np.array([block.itemsize for block in blocks], np.int64)
        self.longest = shapes.max(initial=1)
        self.parts = max(1, min(threads, self.element_starts[len(blocks)] // THREAD_ELEMENTS))

    def times(self, const double[::1] x):
        return self._product(x, False)

    def transposed_times(self, const double[::1] x):
        return self._product(x, True)

    cdef _product(self, const double[::1] x, bint transposed):
        cdef double[:, ::1] sums = np.zeros((self.parts, self.shape[transposed]))
        cdef double[:, ::1] work = np.empty((self.parts, 2 * self.longest))
        cdef int part
        for part in prange(self.parts, nogil=True, num_threads=self.parts, schedule="static"):
            self._add_share(part, transposed, &x[0], &sums[part, 0], &work[part, 0])
        return np.sum(sums, axis=0)

    cdef void _add_share(self, int part, bint transposed, const double* x, double* y, double* given) noexcept nogil:
        cdef int64_t count = self.addresses.shape[0], share = self.element_starts[count] // self.parts + 1
        cdef int64_t k, i, height, width
        cdef const int64_t* rows
        cdef const int64_t* columns
        cdef const char* block
        cdef double* made = given + self.longest
        for k in range(count):
            if self.element_starts[k] // share != part:
                continue
            rows, height = &self.rows[self.row_starts[k]], self.row_starts[k + 1] - self.row_starts[k]
            columns, width = &self.columns[self.column_starts[k]], self.column_starts[k + 1] - self.column_starts[k]
            block = <const char*><size_t>self.addresses[k]
            if transposed:
                for i in range(height):
                    given[i] = x[rows[i]]
                for i in range(width):
                    made[i] = y[columns[i]]
                self.products.add_transposed(block, self.real_sizes[k], height, width, given, made)
                for i in range(width):
                    y[columns[i]] = made[i]
            else:
                for i in range(width):
                    given[i] = x[columns[i]]
                self.products.times(block, self.real_sizes[k], height, width, given, made)
                for i in range(height):
                    y[rows[i]] += made[i]
