/* Take one strip through all staged records that touch it. A column of the target is `vectors` vectors, or for 0, a
 * single number. */

enum { VISITS_AHEAD = 3, MOST_VECTORS = STRIP / VW };

#define DOWN for (int v = 0; v < vectors; v++)

/* t[line] = the sum of M[own line][line] g over the pieces of the visited strip: its columns of H. A vector may read
 * beyond its piece; that gives rows which the strip does not have. */
INLINE void columns_of_h(const Visit *visit, const int vectors, double *restrict t)
{
    const Staged *record = visit->record;
    const StagedPiece *piece = (const StagedPiece *)(record + 1) + visit->first;
    const double *g = (const double *)record + record->g_at + visit->g;
    const int count = record->lines;
    for (int left = visit->end - visit->first, fresh = 1; left; left--, piece++, fresh = 0) {
        const double *one = (const double *)record + record->rows_at + (size_t)piece->line * record->stride;
        const double *two = one + piece->twin * record->stride;
        if (!vectors) {
            const vec first = splat(g[0]), second = splat(piece->twin ? g[1] : 0.0);
            for (int at = 0; at * VW < count; at++)
                ((vec *)t)[at] = ((const vec *)one)[at] * first + ((const vec *)two)[at] * second
                                 + (fresh ? splat(0.0) : ((vec *)t)[at]);
        }
        vec first[MOST_VECTORS], second[MOST_VECTORS];
        DOWN first[v] = ((const vec *)g)[v], second[v] = piece->twin ? ((const vec *)(g + piece->size))[v] : splat(0.0);
        if (vectors && fresh)
            for (int line = 0; line < count; line++)
                DOWN((vec *)t)[line * vectors + v] = one[line] * first[v] + two[line] * second[v];
        else if (vectors)
            for (int line = 0; line < count; line++)
                DOWN((vec *)t)[line * vectors + v] += one[line] * first[v] + two[line] * second[v];
        g += piece->size << piece->twin;
    }
}

/* column += h[line] g, for all derivatives of the record up to those of the visited strip */
INLINE void add_columns(const Target *target, const Visit *visit, const int vectors, const double *h, size_t stride)
{
    const StagedPiece *next = (const StagedPiece *)(visit->record + 1), *end = next + visit->end;
    const double *g = (const double *)visit->record + visit->record->g_at;
    const int32_t *places = target->places;
    uint8_t *touched = target->touched;
    double *columns = target->columns;
    for (; next < end; next++) {
        const StagedPiece piece = *next;
        const int64_t place = places[piece.strip], size = piece.size;
        const double *own = g, *row = h + piece.line * stride;
        g += size << piece.twin;
        if (__builtin_expect(place < 0, 0))
            continue;
        touched[piece.strip] = 1;
        vec *column = (vec *)columns + place * vectors, one[MOST_VECTORS], two[MOST_VECTORS];
        DOWN one[v] = ((const vec *)row)[v];
        DOWN two[v] = ((const vec *)(row + piece.twin * stride))[v];
#define TERMS(count, twin)                                                                                             \
    for (int64_t c = 0; c < count; c++) {                                                                              \
        if (!vectors)                                                                                                  \
            columns[place + c] += row[0] * own[c] + (twin ? row[stride] * own[count + c] : 0.0);                       \
        DOWN column[c * vectors + v] = twin ? column[c * vectors + v] + one[v] * own[c] + two[v] * own[count + c]      \
                                            : column[c * vectors + v] + one[v] * own[c];                               \
    }
#define OF_SIZE(count)                                                                                                 \
    case 2 * count: TERMS(count, 0) break;                                                                             \
    case 2 * count + 1: TERMS(count, 1) break;
        if (!vectors && size == 1 && piece.twin)
            TERMS(1, 1)
        else
            switch (2 * size + piece.twin) {
                OF_SIZE(1) OF_SIZE(2) OF_SIZE(3) OF_SIZE(4) OF_SIZE(5) OF_SIZE(6) OF_SIZE(7) OF_SIZE(8)
            }
#undef OF_SIZE
#undef TERMS
    }
}

/* The staged records are far apart in memory. Heads are fetched first, and the rest when they have arrived. */
INLINE void fetch_ahead(const Visit *visit, int64_t left)
{
    if (left > 2 * VISITS_AHEAD) {
        const Visit *far = visit + 2 * VISITS_AHEAD;
        for (int at = 0; at < 192; at += 64)
            __builtin_prefetch((const char *)far->record + at);
        __builtin_prefetch((const StagedPiece *)(far->record + 1) + far->first);
    }
    if (left <= VISITS_AHEAD)
        return;
    visit += VISITS_AHEAD;
    const Staged *record = visit->record;
    const double *g = (const double *)record + record->g_at;
    for (int at = 0; at < visit->g && at < 256; at += 8)
        __builtin_prefetch(g + at);
    for (int at = 0; at < 3 * 8; at += 8)
        __builtin_prefetch(g + visit->g + at);
    if (record->by_lines) {
        const StagedPiece piece = ((const StagedPiece *)(record + 1))[visit->first];
        const double *m = (const double *)record + record->rows_at + (size_t)piece.line * record->stride;
        for (int at = 0; at < (record->stride << piece.twin) + 4 && at < 128; at += 8)
            __builtin_prefetch(m + at);
    }
}

INLINE void sweep_as(const Target *target, const Visit *visit, int64_t count, double *t, const int vectors)
{
    for (; count; count--, visit++) {
        const Staged *record = visit->record;
        fetch_ahead(visit, count);
        if (record->by_lines) {
            columns_of_h(visit, vectors, t);
            add_columns(target, visit, vectors, t, vectors ? vectors * VW : 1);
        } else
            add_columns(target, visit, vectors, (const double *)record + record->rows_at + visit->column, record->stride);
    }
}

#if VW < 8
static void sweep_low(const Target *target, const Visit *visits, int64_t count, double *t)
{
    if (target->rows == 1)
        sweep_as(target, visits, count, t, 0);
    else
        sweep_as(target, visits, count, t, CELL / VW);
}
#endif

static void sweep_high(const Target *target, const Visit *visits, int64_t count, double *t)
{
    sweep_as(target, visits, count, t, STRIP / VW);
}
