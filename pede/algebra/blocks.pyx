"""Threaded products with matrices made of dense blocks or of sparse rows, for one vector or for several columns."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.stdint cimport int64_t
from libc.string cimport memset

from .avprod cimport chosen_products, chosen_wide_products
from .products cimport SIDES, THREAD_ELEMENTS, Products, WideProducts, add_parts, team_for

from ..mpdalc import aligned_empty, by_sides, flat, offsets


cdef enum:
    TALL_ROWS = 240


cdef struct Side:  # of one piece: its rows, or its columns
    const int64_t* places
    int64_t count
    const double* scales  # by place, or NULL


cdef inline void gather(double* out, const double* x, Side side, int sides) noexcept nogil:
    cdef int64_t i, k
    cdef double scale
    for i in range(side.count):
        scale = side.scales[side.places[i]] if side.scales else 1.0
        for k in range(sides):
            out[i * sides + k] = scale * x[side.places[i] * sides + k]


cdef inline void add_to(double* y, const double* made, Side side, int sides) noexcept nogil:
    cdef int64_t i, k
    cdef double scale
    for i in range(side.count):
        scale = side.scales[side.places[i]] if side.scales else 1.0
        for k in range(sides):
            y[side.places[i] * sides + k] += scale * made[i * sides + k]


def apart(places, starts, length):
    """Bounds of the runs of pieces that share none of their `places` with any other run."""
    count, last = len(starts) - 1, np.zeros(length, np.int64)
    last[places] = np.repeat(np.arange(count), np.diff(starts))
    reach = np.maximum.accumulate(np.maximum.reduceat(last[places], starts[:count])) if count else last[:0]
    return np.append(0, 1 + np.flatnonzero(reach == np.arange(count)))


cdef class Blocks:
    """The sum of `pieces`, each (rows, columns, a float32 or float64 array). Arithmetic is in double.

    `scales` multiply its columns. A product is added to `into`, if that is given.
    """

    cdef readonly list pieces
    cdef readonly tuple shape
    cdef const Products* products
    cdef const WideProducts* wide
    cdef const int64_t[::1] rows, columns, row_starts, column_starts, element_starts, addresses, real_sizes
    cdef const double[::1] scales
    cdef object runs
    cdef int threads
    cdef int64_t longest

    def __init__(self, pieces, shape, int threads, scales=None):
        self.pieces = [(rows, columns, np.ascontiguousarray(block)) for rows, columns, block in pieces if block.size]
        self.shape, self.threads, self.scales = shape, threads, scales
        self.products, self.wide = <const Products*>chosen_products(), <const WideProducts*>chosen_wide_products()
        blocks, none = [piece[2] for piece in self.pieces], [np.zeros(0, np.int64)]
        self.rows = rows = np.concatenate(none + [piece[0] for piece in self.pieces])
        self.columns = columns = np.concatenate(none + [piece[1] for piece in self.pieces])
        shapes = np.array([block.shape for block in blocks], np.int64).reshape(-1, 2)
        self.row_starts, self.column_starts = starts = offsets(shapes[:, 0]), offsets(shapes[:, 1])
        self.element_starts = offsets(shapes.prod(axis=1))
        self.addresses = np.array([block.ctypes.data for block in blocks], np.int64)
        self.real_sizes = np.array([block.itemsize for block in blocks], np.int64)
        self.longest = shapes.max(initial=1)
        self.runs = apart(rows, starts[0], shape[0]), apart(columns, starts[1], shape[1])

    def times(self, x, into=None):
        return by_sides(x, SIDES, lambda given, y, sides: self._add(given, y, False, sides), self.shape[0], into)

    def transposed_times(self, x, into=None):
        return by_sides(x, SIDES, lambda given, y, sides: self._add(given, y, True, sides), self.shape[1], into)

    def _add(self, const double[::1] x, double[::1] y, bint transposed, int sides):
        cdef const int64_t[::1] runs = self.runs[transposed]
        cdef int64_t count = self.addresses.shape[0], length = y.shape[0], room = 2 * self.longest * sides
        cdef int64_t elements = self.element_starts[count] * sides, run, k, share
        cdef int part, parts = max(1, min(self.threads, elements // THREAD_ELEMENTS))
        cdef int team = team_for(parts, self.threads)
        cdef double[::1] sums, work = aligned_empty(team * room)
        if parts == 1 or runs.shape[0] > 2 * parts:
            for run in prange(runs.shape[0] - 1, nogil=True, num_threads=team, schedule="dynamic"):
                for k in range(runs[run], runs[run + 1]):
                    self._add_piece(k, transposed, sides, &x[0], &y[0], &work[threadid() * room])
            return
        # Each part sums into a vector of its own, so it should hold many more elements than that
        parts = max(1, min(parts, elements // (8 * length)))
        team = team_for(parts, self.threads)
        sums, share = aligned_empty(parts * length), self.element_starts[count] // parts + 1
        for part in prange(parts, nogil=True, num_threads=team, schedule="static"):
            memset(&sums[part * length], 0, length * sizeof(double))
            for k in range(count):
                if self.element_starts[k] // share == part:
                    self._add_piece(k, transposed, sides, &x[0], &sums[part * length], &work[part * room])
        for part in prange(parts, nogil=True, num_threads=team, schedule="static"):
            add_parts(&y[0], &sums[0], parts, length, length, part, parts)

    cdef void _add_piece(self, int64_t k, bint transposed, int sides, const double* x, double* y,
                         double* given) noexcept nogil:
        cdef Side rows = Side(&self.rows[self.row_starts[k]], self.row_starts[k + 1] - self.row_starts[k], NULL)
        cdef Side columns = Side(&self.columns[self.column_starts[k]],
                                 self.column_starts[k + 1] - self.column_starts[k], NULL)
        cdef const char* block = <const char*><size_t>self.addresses[k]
        cdef double* made = given + self.longest * sides
        if self.scales is not None:
            columns.scales = &self.scales[0]
        if transposed:
            memset(made, 0, columns.count * sides * sizeof(double))
        if transposed and sides == 1:
            gather(given, x, rows, 1)
            self.products.add_transposed(block, self.real_sizes[k], rows.count, columns.count, given, made)
            add_to(y, made, columns, 1)
        elif transposed:
            gather(given, x, rows, SIDES)
            self.wide.add_transposed(block, self.real_sizes[k], rows.count, columns.count, given, made)
            add_to(y, made, columns, SIDES)
        elif sides == 1:
            gather(given, x, columns, 1)
            self.products.times(block, self.real_sizes[k], rows.count, columns.count, given, made)
            add_to(y, made, rows, 1)
        else:
            gather(given, x, columns, SIDES)
            self.wide.times(block, self.real_sizes[k], rows.count, columns.count, given, made)
            add_to(y, made, rows, SIDES)


cdef inline void add_rows(const int64_t* starts, const int64_t* columns, const double* factors, int64_t first,
                          int64_t end, bint transposed, const double* x, double* y, int64_t sides) noexcept nogil:
    cdef int64_t row, term, side
    cdef double sums[SIDES]
    for row in range(first, end):
        if sides <= SIDES and not transposed:
            for side in range(sides):
                sums[side] = y[row * sides + side]
            for term in range(starts[row], starts[row + 1]):
                for side in range(sides):
                    sums[side] += factors[term] * x[columns[term] * sides + side]
            for side in range(sides):
                y[row * sides + side] = sums[side]
            continue
        for term in range(starts[row], starts[row + 1]):
            for side in range(sides):
                if transposed:
                    y[columns[term] * sides + side] += factors[term] * x[row * sides + side]
                else:
                    y[row * sides + side] += factors[term] * x[columns[term] * sides + side]


def rows_times(rows, x, bint transposed, int threads=1, into=None):
    """A x or Aᵀx for the `Rows` A, added to `into` if that is given. Only A x takes threads."""
    cdef const int64_t[::1] starts = np.asarray(rows.starts, np.int64), columns = np.asarray(rows.columns, np.int64)
    cdef const double[::1] factors = np.ascontiguousarray(rows.factors, float)
    cdef const double[::1] given = np.ascontiguousarray(x, float).reshape(-1)
    cdef int64_t sides = x.shape[1] if x.ndim > 1 else 1, count = len(rows), part, low, high
    cdef int team = 1 if transposed else team_for(2 * len(factors) * sides // THREAD_ELEMENTS, threads)
    cdef int parts = 1 if team == 1 else 8 * team
    if len(x) != (count if transposed else rows.width):
        raise ValueError("the shapes do not match")
    result = np.zeros((rows.width if transposed else count, *x.shape[1:])) if into is None else into
    cdef double[::1] y = flat(result)
    for part in prange(parts, nogil=True, num_threads=team, schedule="dynamic"):
        low, high = count * part // parts, count * (part + 1) // parts
        if sides == 1:  # a constant number of sides lets the compiler unroll
            add_rows(&starts[0], &columns[0], &factors[0], low, high, transposed, &given[0], &y[0], 1)
        elif sides == SIDES:
            add_rows(&starts[0], &columns[0], &factors[0], low, high, transposed, &given[0], &y[0], SIDES)
        else:
            add_rows(&starts[0], &columns[0], &factors[0], low, high, transposed, &given[0], &y[0], sides)
    return result


def takes_threads(tall, other):
    """BLAS is held to one thread beside ours, so these products are our own where they take long."""
    plain = tall.flags.c_contiguous and other.flags.c_contiguous
    return plain and other.shape[1] == SIDES and tall.size >= THREAD_ELEMENTS // SIDES


def overlaps(left, right, int threads):
    """leftᵀ right, for tall arrays."""
    if not takes_threads(left, right):
        return left.T @ right
    cdef const WideProducts* wide = <const WideProducts*>chosen_wide_products()
    cdef const double[:, ::1] a = left, b = right
    cdef int64_t part, low, count = len(left)
    cdef double[:, :, ::1] sums = np.zeros((threads, a.shape[1], SIDES))
    for part in prange(threads, nogil=True, num_threads=threads, schedule="static"):
        low = count * part // threads
        wide.add_transposed(<const char*>&a[low, 0], 8, count * (part + 1) // threads - low, a.shape[1], &b[low, 0],
                            &sums[part, 0, 0])
    return np.sum(sums, axis=0)


def combined(tall, mixing, int threads, plus=None):
    """plus + tall · mixing"""
    mixing = np.ascontiguousarray(mixing)
    if not takes_threads(tall, mixing):
        return tall @ mixing if plus is None else plus + tall @ mixing
    cdef const WideProducts* wide = <const WideProducts*>chosen_wide_products()
    cdef const double[:, ::1] a = tall, m = mixing, added = None if plus is None else np.ascontiguousarray(plus)
    cdef int64_t low, high, i, count = len(tall)
    cdef double[::1] y = aligned_empty(count * SIDES)
    for low in prange(0, count, TALL_ROWS, nogil=True, num_threads=threads, schedule="static"):
        high = min(low + TALL_ROWS, count)
        wide.times(<const char*>&a[low, 0], 8, high - low, a.shape[1], &m[0, 0], &y[low * SIDES])
        for i in range(low * SIDES, high * SIDES if added is not None else 0):
            y[i] += (&added[0, 0])[i]
    return np.asarray(y).reshape(count, SIDES)
