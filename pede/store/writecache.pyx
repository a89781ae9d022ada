"""Stage the G and M, or G and H, of records in a thread's write cache; mupdat.pyx has the formulas."""

from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset
from posix.stdlib cimport posix_memalign

from .chunk cimport CELL, STRIP, Fitted, Line, Pack, Piece, RowKernels, Staged, StagedStrip, Visit, real_at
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
                    piece.strip, piece.line, piece.cells = strip, line_count, (size + CELL - 1) // CELL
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


cdef inline int32_t cells_of(Strips strips, int32_t strip) noexcept nogil:
    return (strips.starts[strip + 1] - strips.starts[strip] + CELL - 1) // CELL


cdef void stage(WriteCache* cache, const RowKernels* kernels, Strips strips, const Fitted* record) noexcept nogil:
    cdef const Pack* pack = record.pack
    if not reserve(cache, &cache.pieces, pack.globals * (sizeof(Piece) + sizeof(Visit)) + pack.equations * sizeof(Line)
                   + 8, 0):
        return
    cdef Derivatives found = (collect(cache, strips, record, 4) if pack.real_size == 4
                              else collect(cache, strips, record, 8))
    if not found.piece_count:
        return
    cdef int64_t rank, cells = 0, columns = 0
    for rank in range(found.strip_count):
        columns += cells_of(strips, cache.found[rank])
        cells += <int64_t>cells_of(strips, cache.found[rank]) * cache.counts[cache.found[rank]]
    # M has a column for each line, and H for each parameter: the narrower one is staged
    cdef bint by_lines = found.line_count <= CELL * columns
    columns = (found.line_count + CELL - 1) // CELL if by_lines else columns
    cdef int64_t head = sizeof(Staged) + found.strip_count * sizeof(StagedStrip) + found.piece_count * sizeof(int32_t)
    cdef int64_t g_at = (head + 31) // 32 * 4, rows_at = g_at + CELL * cells
    cdef int64_t size = (rows_at + CELL * columns * found.line_count) * sizeof(double)
    if (reserve(cache, &cache.staged, cache.used + size, cache.used)
            and reserve(cache, &cache.rows, CELL * columns * pack.locals * sizeof(double), 0)):
        (<Staged*>(cache.staged.data + cache.used))[0] = Staged(
            found.strip_count, found.line_count, CELL * columns, by_lines, g_at, rows_at, size)
        write_pieces(cache, strips, &found, <Staged*>(cache.staged.data + cache.used))
        kernels.project(record, found.lines, found.line_count, NULL if by_lines else found.pieces, columns,
                        <double*>cache.rows.data, <double*>(cache.staged.data + cache.used) + rows_at)
        cache.used += size
        cache.most_lines = max(cache.most_lines, found.line_count)
    for rank in range(found.strip_count):
        cache.counts[cache.found[rank]] = 0


cdef void write_pieces(WriteCache* cache, Strips strips, const Derivatives* found, Staged* staged) noexcept nogil:
    """Sorted by strip. Each piece learns its column in H."""
    cdef StagedStrip* heads = <StagedStrip*>(staged + 1)
    cdef int32_t* lines = <int32_t*>(heads + found.strip_count)
    cdef double* g = <double*>staged + staged.g_at
    # For each strip, where its next piece goes
    cdef Visit* nexts = <Visit*>((<size_t>(found.lines + found.line_count) + 7) & ~<size_t>7)
    cdef Visit* next
    cdef Piece* piece
    cdef int32_t rank, strip, t, pieces = 0, cells = 0, column = 0
    for rank in range(found.strip_count):
        strip = cache.found[rank]
        heads[rank].strip, heads[rank].cells, heads[rank].pieces = strip, cells_of(strips, strip), cache.counts[strip]
        nexts[rank] = Visit(staged, rank, pieces, cells, column)
        pieces, cells = pieces + cache.counts[strip], cells + cache.counts[strip] * cells_of(strips, strip)
        column += CELL * cells_of(strips, strip)
        cache.counts[strip] = rank
        cache.visit_ends[strip] += 1
    cache.visit_count += found.strip_count
    for t in range(found.piece_count):
        piece = found.pieces + t
        next = nexts + cache.counts[piece.strip]
        lines[next.piece], piece.column = piece.line, next.column
        memcpy(g + <int64_t>CELL * next.cell, piece.g, CELL * sizeof(double))
        if piece.cells > 1:
            memcpy(g + <int64_t>CELL * (next.cell + 1), piece.g + CELL, CELL * sizeof(double))
        next.piece += 1
        next.cell += piece.cells


cdef void close_cache(WriteCache* cache, Strips strips) noexcept nogil:
    """List the visits by strip, each strip's in the order of the records."""
    cdef int64_t at = 0, total = 0
    cdef int32_t strip, rank
    cdef const StagedStrip* heads
    cdef Visit visit
    if cache.out_of_memory or not reserve(cache, &cache.visits, cache.visit_count * sizeof(Visit), 0):
        return
    for strip in range(strips.count):
        cache.visit_ends[strip], total = total, total + cache.visit_ends[strip]
    while at < cache.used:
        visit = Visit(<const Staged*>(cache.staged.data + at), 0, 0, 0, 0)
        heads = <const StagedStrip*>(visit.record + 1)
        for rank in range(visit.record.strips):
            visit.rank = rank
            (<Visit*>cache.visits.data)[cache.visit_ends[heads[rank].strip]] = visit
            cache.visit_ends[heads[rank].strip] += 1
            visit.piece += heads[rank].pieces
            visit.cell += heads[rank].pieces * heads[rank].cells
            visit.column += CELL * heads[rank].cells
        at += visit.record.size
