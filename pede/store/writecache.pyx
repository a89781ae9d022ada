"""Stage the G and H of one record in a thread's write cache; mupdat.pyx has the formulas."""

from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset
from posix.stdlib cimport posix_memalign

from .chunk cimport CELL, Fitted, Line, Pack, Piece, RowKernels, real_at
from .layout cimport drain_bits


cdef struct Derivatives:  # of one record, in order of equation
    Piece* pieces
    Line* lines
    int32_t piece_count, line_count, cell_count


cdef bint reserve(WriteCache* cache, Buffer* buffer, int64_t size, int64_t kept) noexcept nogil:
    """Make the buffer at least `size` bytes long, keeping the first `kept`. Tells if there was memory."""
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


cdef Derivatives collect(WriteCache* cache, Cells cells, const Fitted* record) noexcept nogil:
    """G/σ for the variable parameters. The record's cells go to `cache.found`, and pieces name them by rank."""
    cdef Pack pack = record.pack[0]
    cdef Piece* pieces = <Piece*>cache.pieces.data
    cdef Line* lines = <Line*>(pieces + pack.globals + pack.equations)
    cdef const int32_t* variables = record.variables
    cdef int64_t item = record.first + record.lane, end, e, t
    cdef uint64_t* marked = cache.marked
    cdef int32_t row, cell, previous, start, count = 0, line_count = 0, low = 0x7FFFFFFF, high = -1
    cdef double inverse_sigma
    for e in range(pack.equations):
        start, previous, end = count, -1, <int64_t>pack.global_ends[e] * pack.lanes
        inverse_sigma = record.work.inverse_sigma[e * record.width + record.lane]
        while item < end:
            row = variables[pack.ids[item]]
            if row >= 0:
                cell = cells.of_variable[row]
                if cell != previous:  # a cell that comes back later just makes another piece
                    memset(pieces[count].g, 0, CELL * sizeof(double))
                    pieces[count].cell, pieces[count].line, previous = cell, line_count, cell
                    marked[cell >> 6] |= <uint64_t>1 << (cell & 63)
                    low, high = min(low, cell), max(high, cell)
                    count += 1
                pieces[count - 1].g[row - cells.starts[cell]] += inverse_sigma * real_at(
                    pack.global_derivatives, item, pack.real_size)
            item += pack.lanes
        if count > start:
            lines[line_count] = Line(e, start, count, 0, 0)
            line_count += 1
    if not count:
        return Derivatives(pieces, lines, 0, 0, 0)
    cell = drain_bits(marked, low, high, cache.found)
    for t in range(cell):
        cache.rank[cache.found[t]] = t
    for t in range(count):
        pieces[t].cell = cache.rank[pieces[t].cell]
        lines[pieces[t].line].used = max(lines[pieces[t].line].used, pieces[t].cell + 1)  # lower triangle only
    return Derivatives(pieces, lines, count, line_count, cell)


cdef int64_t place_rows(Derivatives* found, int64_t at, int together) noexcept nogil:
    """Lay out the rows of H from `at` on, those of `together` lines equally long. Returns their end."""
    cdef int32_t first = 0, line, used
    while first < found.line_count:
        used = 0
        for line in range(first, min(first + together, found.line_count)):
            used = max(used, found.lines[line].used)
        for line in range(first, min(first + together, found.line_count)):
            found.lines[line].used, found.lines[line].at = used, at
            at += CELL * used
        first += together
    return at


cdef void sort_by_cell(const Derivatives* found, Piece* out, int32_t* starts) noexcept nogil:
    cdef int32_t t, total = 0
    cdef Piece* piece
    memset(starts, 0, 4 * (found.cell_count + 1))
    for t in range(found.piece_count):
        starts[found.pieces[t].cell + 1] += 1
    for t in range(1, found.cell_count + 1):
        starts[t], total = total, total + starts[t]
    for t in range(found.piece_count):  # this moves starts[c + 1] from the start of cell c to its end
        piece = out + starts[found.pieces[t].cell + 1]
        starts[found.pieces[t].cell + 1] += 1
        piece[0] = found.pieces[t]
        piece.at = found.lines[piece.line].at


cdef double* find_m(WriteCache* cache, const RowKernels* kernels, const Fitted* record, const Derivatives* found,
                    int32_t cells) noexcept nogil:
    """M = W − W X Γ⁻¹ Xᵀ W among the lines: the H that belongs to G = 1."""
    cdef Piece* units = found.pieces + found.piece_count
    cdef Line* lines = found.lines + found.line_count
    cdef double* m = <double*>cache.rows.data
    cdef int64_t line
    for line in range(found.line_count):
        memset(units + line, 0, sizeof(Piece))
        units[line].g[line % CELL], units[line].cell = 1, line // CELL
        lines[line] = Line(found.lines[line].equation, line, line + 1, cells, CELL * cells * line)
    kernels.project(record, lines, found.line_count, units, cells, m + <int64_t>CELL * cells * found.line_count, m)
    return m


cdef void stage(WriteCache* cache, const RowKernels* kernels, Cells cells, const Fitted* record) noexcept nogil:
    cdef const Pack* pack = record.pack
    cdef int64_t size = (<int64_t>pack.globals + pack.equations) * sizeof(Piece) + 2 * pack.equations * sizeof(Line)
    if not reserve(cache, &cache.pieces, size, 0):
        return
    cdef Derivatives found = collect(cache, cells, record)
    if not found.piece_count:
        return
    # Γ is solved for one column per line, H = M G, if that is narrower than for one column per parameter
    cdef int32_t line_cells = (found.line_count + CELL - 1) // CELL
    cdef bint by_lines = 3 * line_cells < found.cell_count
    cdef int64_t head = (sizeof(Staged) + found.piece_count * sizeof(Piece) + 8 * found.cell_count + 4 + 31) // 32 * 4
    size = 8 * place_rows(&found, head, 4 if by_lines else 1)
    cdef int64_t scratch = 8 * CELL * (<int64_t>line_cells * (pack.locals + found.line_count) if by_lines
                                       else <int64_t>found.cell_count * pack.locals)
    if not (reserve(cache, &cache.staged, cache.used + size, cache.used) and reserve(cache, &cache.rows, scratch, 0)):
        return
    cdef Staged* staged = <Staged*>(cache.staged.data + cache.used)
    staged[0] = Staged(size, record.weight, found.piece_count, found.cell_count)
    cdef int32_t* starts = cells_of(staged) + found.cell_count
    memcpy(cells_of(staged), cache.found, 4 * found.cell_count)
    sort_by_cell(&found, pieces_of(staged), starts)
    if by_lines:
        kernels.expand(found.lines, found.line_count, pieces_of(staged), starts,
                       find_m(cache, kernels, record, &found, line_cells), CELL * line_cells, <double*>staged)
    else:
        kernels.project(record, found.lines, found.line_count, found.pieces, found.cell_count,
                        <double*>cache.rows.data, <double*>staged)
    cache.used += size
