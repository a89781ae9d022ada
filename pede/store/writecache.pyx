"""Stage the G and M, or G and H, of records in a thread's write cache; mupdat.pyx has the formulas."""

from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset
from posix.stdlib cimport posix_memalign

from .chunk cimport CELL, STRIP, Fitted, Line, Pack, Piece, RowKernels, Staged, StagedPiece, Visit, real_at
from .layout cimport drain_bits


cdef extern from * nogil:
    """
    #include <sys/mman.h>
    #ifndef MADV_HUGEPAGE
    #define MADV_HUGEPAGE MADV_NORMAL
    #endif
    """
    int madvise(void* start, size_t size, int advice)
    int MADV_HUGEPAGE


cdef enum:
    HUGE_PAGE = 2 << 20


cdef struct Cursor:  # where the next piece of a strip goes
    int32_t piece, g, column, size


cdef struct Derivatives:  # of one record, in order of equation
    Piece* pieces
    Line* lines
    int32_t piece_count, line_count, strip_count


cdef bint reserve(WriteCache* cache, Buffer* buffer, int64_t size, int64_t kept) noexcept nogil:
    """Make the buffer at least `size` bytes long, keeping the first `kept`. Tells if there was memory."""
    cdef void* data = NULL
    if size <= buffer.size:
        return True
    size += size // 2
    if posix_memalign(&data, HUGE_PAGE if size > 2 * HUGE_PAGE else 64, size):
        cache.out_of_memory = True
        return False
    if size > 2 * HUGE_PAGE:  # the sweep jumps all over it
        madvise(data, size, MADV_HUGEPAGE)
    if kept:
        memcpy(data, buffer.data, kept)
    free(buffer.data)
    buffer.data, buffer.size = <char*>data, size
    return True


cdef inline int32_t size_of(Strips strips, int32_t strip) noexcept nogil:
    return strips.starts[strip + 1] - strips.starts[strip]


cdef inline int32_t cells_for(int32_t size) noexcept nogil:
    return (size + CELL - 1) // CELL


cdef inline Derivatives collect(WriteCache* cache, Strips strips, const Fitted* record,
                                const int real_size) noexcept nogil:
    """G/σ for the variable parameters. The record's strips go to `cache.found`, and their pieces to `cache.counts`."""
    cdef Pack pack = record.pack[0]
    cdef Piece* pieces = <Piece*>cache.pieces.data
    cdef Piece* piece = pieces
    cdef Line* lines = <Line*>(pieces + pack.globals)
    cdef const int32_t* variables = record.variables
    cdef int64_t item = record.first + record.lane, end, e
    cdef uint64_t* marked = cache.marked
    cdef int32_t row, strip, first = 0, start, count = 0, line_count = 0, low = 0x7FFFFFFF, high = -1
    cdef unsigned size
    cdef double inverse_sigma
    for e in range(pack.equations):
        start, size, end = count, 0, <int64_t>pack.global_ends[e] * pack.lanes
        inverse_sigma = record.work.inverse_sigma[e * record.width + record.lane]
        while item < end:
            row = variables[pack.ids[item]]
            if row >= 0:
                if <unsigned>(row - first) >= size:  # a strip that comes back later just makes another piece
                    strip, piece = strips.of_variable[row], pieces + count
                    first, size = strips.starts[strip], strips.starts[strip + 1] - strips.starts[strip]
                    memset(piece.g, 0, STRIP * sizeof(double))
                    piece.strip, piece.line, piece.cells = strip, line_count, cells_for(size)
                    marked[strip >> 6] |= <uint64_t>1 << (strip & 63)
                    cache.counts[strip] += 1
                    low, high = min(low, strip), max(high, strip)
                    count += 1
                piece.g[row - first] += inverse_sigma * real_at(pack.global_derivatives, item, real_size)
            item += pack.lanes
        if count > start:
            lines[line_count] = Line(e, start, count)
            line_count += 1
    return Derivatives(pieces, lines, count, line_count, drain_bits(marked, low, high, cache.found) if count else 0)


cdef void stage(WriteCache* cache, const RowKernels* kernels, Strips strips, const Fitted* record) noexcept nogil:
    cdef const Pack* pack = record.pack
    if not reserve(cache, &cache.pieces,
                   pack.globals * (sizeof(Piece) + sizeof(Cursor)) + pack.equations * sizeof(Line), 0):
        return
    cdef Derivatives found = (collect(cache, strips, record, 4) if pack.real_size == 4
                              else collect(cache, strips, record, 8))
    if not found.piece_count:
        return
    cdef int64_t rank, numbers = 0, columns = 0
    for rank in range(found.strip_count):
        columns += cells_for(size_of(strips, cache.found[rank]))
        numbers += <int64_t>size_of(strips, cache.found[rank]) * cache.counts[cache.found[rank]]
    # M has a column for each line, and H for each parameter: the narrower one is staged
    cdef bint by_lines = found.line_count <= CELL * columns
    columns = cells_for(found.line_count) if by_lines else columns
    cdef int64_t g_at = (sizeof(Staged) + found.piece_count * sizeof(StagedPiece)) // sizeof(double)
    cdef int64_t rows_at = (g_at + numbers + CELL - 1) // CELL * CELL
    cdef int64_t size = (rows_at + CELL * columns * found.line_count) * sizeof(double)
    if (reserve(cache, &cache.staged, cache.used + size + 8 * STRIP, cache.used)  # it is read by vectors
            and reserve(cache, &cache.rows, CELL * columns * pack.locals * sizeof(double), 0)):
        (<Staged*>(cache.staged.data + cache.used))[0] = Staged(
            0, found.line_count, CELL * columns, by_lines, g_at, rows_at, size)
        write_pieces(cache, strips, &found, <Staged*>(cache.staged.data + cache.used))
        kernels.project(record, found.lines, found.line_count, NULL if by_lines else found.pieces, columns,
                        <double*>cache.rows.data, <double*>(cache.staged.data + cache.used) + rows_at)
        cache.used += size
        cache.most_lines = max(cache.most_lines, found.line_count)
    for rank in range(found.strip_count):
        cache.counts[cache.found[rank]] = 0


cdef void write_pieces(WriteCache* cache, Strips strips, const Derivatives* found, Staged* staged) noexcept nogil:
    """Sorted by strip. Each piece learns its column in H."""
    cdef StagedPiece* heads = <StagedPiece*>(staged + 1)
    cdef double* g = <double*>staged + staged.g_at
    cdef Cursor* cursors = <Cursor*>(found.lines + found.line_count)
    cdef Cursor* cursor
    cdef Cursor at = Cursor(0, 0, 0, 0)
    cdef Piece* piece
    cdef int32_t rank, strip, t, i, kept = 0
    for rank in range(found.strip_count):
        strip = cache.found[rank]
        at.size = size_of(strips, strip)
        cursors[rank] = at
        at.piece += cache.counts[strip]
        at.g += cache.counts[strip] * at.size
        at.column += CELL * cells_for(at.size)
        cache.counts[strip] = rank
        cache.visit_ends[strip] += 1
    cache.visit_count += found.strip_count
    for t in range(found.piece_count):
        piece = found.pieces + t
        cursor = cursors + cache.counts[piece.strip]
        heads[cursor.piece], piece.column = StagedPiece(piece.strip, cursor.size, False, piece.line), cursor.column
        for i in range(cursor.size):
            g[cursor.g + i] = piece.g[i]
        cursor.piece += 1
        cursor.g += cursor.size
    for i in range(at.g, staged.rows_at - staged.g_at):
        g[i] = 0
    for t in range(1, found.piece_count):
        if heads[t].strip == heads[kept].strip and heads[t].line == heads[kept].line + 1 and not heads[kept].twin:
            heads[kept].twin = True
        else:
            kept += 1
            heads[kept] = heads[t]
    staged.pieces = kept + 1


cdef void close_cache(WriteCache* cache, Strips strips) noexcept nogil:
    """List the visits by strip, each strip's in the order of the records."""
    cdef int64_t at = 0, total = 0
    cdef int32_t strip, numbers
    cdef const StagedPiece* heads
    cdef Visit visit
    if cache.out_of_memory or not reserve(cache, &cache.visits, cache.visit_count * sizeof(Visit), 0):
        return
    for strip in range(strips.count):
        cache.visit_ends[strip], total = total, total + cache.visit_ends[strip]
    while at < cache.used:
        visit = Visit(<const Staged*>(cache.staged.data + at), 0, 0, 0, 0)
        heads = <const StagedPiece*>(visit.record + 1)
        while visit.end < visit.record.pieces:
            strip, numbers, visit.first = heads[visit.end].strip, 0, visit.end
            while visit.end < visit.record.pieces and heads[visit.end].strip == strip:
                numbers += heads[visit.end].size << heads[visit.end].twin
                visit.end += 1
            (<Visit*>cache.visits.data)[cache.visit_ends[strip]] = visit
            cache.visit_ends[strip] += 1
            visit.g += numbers
            visit.column += CELL * cells_for(heads[visit.first].size)
        at += visit.record.size
