"""Threaded products with matrices made of dense blocks or of sparse rows, for one vector or for several columns."""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int64_t
from libc.string cimport memset

from .avprod cimport chosen_products, chosen_wide_products
from .products cimport SIDES, THREAD_ELEMENTS, Products, WideProducts, add_parts

from ..mpdalc import aligned_empty, by_sides, offsets


cdef inline void gather(double* out, const double* x, const int64_t* places, int64_t count, int sides) noexcept nogil:
    cdef int64_t i, side
    for i in range(count):
        for side in range(sides):
            out[i * sides + side] = x[places[i] * sides + side]


cdef inline void add_to(double* y, const double* made, const int64_t* places, int64_t count, int sides) noexcept nogil:
    cdef int64_t i, side
    for i in range(count):
        for side in range(sides):
            y[places[i] * sides + side] += made[i * sides + side]


cdef class Blocks:
    """The sum of `pieces`, each (rows, columns, a float32 or float64 array). Arithmetic is in double."""

    cdef readonly list pieces
    cdef readonly tuple shape
    cdef const Products* products
    cdef const WideProducts* wide
    cdef const int64_t[::1] rows, columns, row_starts, column_starts, element_starts, addresses, real_sizes
    cdef int threads
    cdef int64_t longest

    def __init__(self, pieces, shape, int threads):
        self.pieces = [(rows, columns, np.ascontiguousarray(block)) for rows, columns, block in pieces if block.size]
        self.shape, self.threads = shape, threads
        self.products, self.wide = <const Products*>chosen_products(), <const WideProducts*>chosen_wide_products()
        blocks, none = [piece[2] for piece in self.pieces], [np.zeros(0, np.int64)]
        self.rows = np.concatenate(none + [piece[0] for piece in self.pieces])
        self.columns = np.concatenate(none + [piece[1] for piece in self.pieces])
        shapes = np.array([block.shape for block in blocks], np.int64).reshape(-1, 2)
        self.row_starts, self.column_starts = offsets(shapes[:, 0]), offsets(shapes[:, 1])
        self.element_starts = offsets(shapes.prod(axis=1))
        self.addresses = np.array([block.ctypes.data for block in blocks], np.int64)
        self.real_sizes = np.array([block.itemsize for block in blocks], np.int64)
        self.longest = shapes.max(initial=1)

    def times(self, x):
        return self._by_sides(x, False)

    def transposed_times(self, x):
        return self._by_sides(x, True)

    def _by_sides(self, x, transposed):
        return by_sides(x, SIDES, lambda one: self._product(one, transposed, 1),
                        lambda few: self._product(few.reshape(-1), transposed, SIDES).reshape(-1, SIDES))

    def _product(self, const double[::1] x, bint transposed, int sides):
        cdef int64_t length = self.shape[transposed] * sides, room = self.longest * sides
        cdef int64_t elements = self.element_starts[self.addresses.shape[0]] * sides
        # Each part sums into a vector of its own, so it should hold many more elements than that
        cdef int part, parts = max(1, min(self.threads, elements // max(THREAD_ELEMENTS, 8 * length)))
        cdef double[::1] sums = aligned_empty(parts * length), work = aligned_empty(2 * parts * room)
        cdef double[::1] y = aligned_empty(length) if parts > 1 else sums
        for part in prange(parts, nogil=True, num_threads=parts, schedule="static"):
            memset(&sums[part * length], 0, length * sizeof(double))
            self._add_share(part, parts, transposed, sides, &x[0], &sums[part * length], &work[2 * part * room])
        if parts > 1:
            for part in prange(parts, nogil=True, num_threads=parts, schedule="static"):
                add_parts(&y[0], &sums[0], parts, length, length, part, parts)
        return np.asarray(y)

    cdef void _add_share(self, int part, int parts, bint transposed, int sides, const double* x, double* y,
                         double* given) noexcept nogil:
        cdef int64_t count = self.addresses.shape[0], share = self.element_starts[count] // parts + 1
        cdef int64_t k, height, width
        cdef const int64_t* rows
        cdef const int64_t* columns
        cdef const char* block
        cdef double* made = given + self.longest * sides
        for k in range(count):
            if self.element_starts[k] // share != part:
                continue
            rows, height = &self.rows[self.row_starts[k]], self.row_starts[k + 1] - self.row_starts[k]
            columns, width = &self.columns[self.column_starts[k]], self.column_starts[k + 1] - self.column_starts[k]
            block = <const char*><size_t>self.addresses[k]
            if transposed:
                memset(made, 0, width * sides * sizeof(double))
            if transposed and sides == 1:
                gather(given, x, rows, height, 1)
                self.products.add_transposed(block, self.real_sizes[k], height, width, given, made)
                add_to(y, made, columns, width, 1)
            elif transposed:
                gather(given, x, rows, height, SIDES)
                self.wide.add_transposed(block, self.real_sizes[k], height, width, given, made)
                add_to(y, made, columns, width, SIDES)
            elif sides == 1:
                gather(given, x, columns, width, 1)
                self.products.times(block, self.real_sizes[k], height, width, given, made)
                add_to(y, made, rows, height, 1)
            else:
                gather(given, x, columns, width, SIDES)
                self.wide.times(block, self.real_sizes[k], height, width, given, made)
                add_to(y, made, rows, height, SIDES)


cdef inline void add_rows(const int64_t* starts, const int64_t* columns, const double* factors, int64_t count,
                          bint transposed, const double* x, double* y, int64_t sides) noexcept nogil:
    cdef int64_t row, term, side
    for row in range(count):
        for term in range(starts[row], starts[row + 1]):
            for side in range(sides):
                if transposed:
                    y[columns[term] * sides + side] += factors[term] * x[row * sides + side]
                else:
                    y[row * sides + side] += factors[term] * x[columns[term] * sides + side]


def rows_times(rows, x, bint transposed):
    """A x or Aᵀx for the `Rows` A."""
    cdef const int64_t[::1] starts = np.asarray(rows.starts, np.int64), columns = np.asarray(rows.columns, np.int64)
    cdef const double[::1] factors = np.ascontiguousarray(rows.factors, float)
    cdef const double[::1] given = np.ascontiguousarray(x, float).reshape(-1)
    cdef int64_t sides = x.shape[1] if x.ndim > 1 else 1, count = len(rows)
    if len(x) != (count if transposed else rows.width):
        raise ValueError("the shapes do not match")
    result = np.zeros((rows.width if transposed else count, *x.shape[1:]))
    cdef double[::1] y = result.reshape(-1)
    with nogil:  # a constant number of sides lets the compiler unroll
        if sides == 1:
            add_rows(&starts[0], &columns[0], &factors[0], count, transposed, &given[0], &y[0], 1)
        elif sides == SIDES:
            add_rows(&starts[0], &columns[0], &factors[0], count, transposed, &given[0], &y[0], SIDES)
        else:
            add_rows(&starts[0], &columns[0], &factors[0], count, transposed, &given[0], &y[0], sides)
    return result
