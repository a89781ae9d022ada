/* Row operations for the matrix update of one record, vectorised along its global parameters. */

enum { PER_CELL = CELL / VW, RUN = 8, TILE_VECTORS = VW == 4 ? 3 : 2 };
enum { SWEPT_ROWS = VW == 4 ? 6 : 3, VISITS_AHEAD = 3 }; /* the sums of so many rows take twelve registers */

#define ACROSS for (int v = 0; v < vectors; v++)

/* A run of `vectors` vectors of every row of B goes through L, D and L', or for a `weight` through L and
 * sqrt(D / weight) only. A constant count stays in registers. */
INLINE void solve_run(const Fitted *record, vec *b, size_t stride, double weight, const int vectors)
{
    const int32_t *first = record->pack->first, *rows = record->pack->rows;
    const double *factor = record->work->factor + record->lane;
    const int locals = record->pack->locals;
    const ptrdiff_t width = record->width;
    vec sum[RUN];
    for (int i = 0; i < locals; i++) {
        const double *line = factor + rows[i] * width;
        ACROSS sum[v] = b[i * stride + v];
        for (int j = first[i]; j < i; j++) {
            const vec l = splat(line[j * width]);
            ACROSS sum[v] -= l * b[j * stride + v];
        }
        ACROSS b[i * stride + v] = sum[v];
    }
    for (int i = 0; i < locals; i++) {
        const double inverse_pivot = factor[(rows[i] + i) * width];
        const vec scale = splat(weight ? __builtin_sqrt(weight * inverse_pivot) : inverse_pivot);
        ACROSS b[i * stride + v] *= scale;
    }
    for (int i = weight ? 0 : locals - 1; i > 0; i--) {
        const double *line = factor + rows[i] * width;
        ACROSS sum[v] = b[i * stride + v];
        for (int j = i - 1, from = first[i]; j >= from; j--) {
            const vec l = splat(line[j * width]);
            ACROSS b[j * stride + v] -= l * sum[v];
        }
    }
}

static void solve_rows(const Fitted *record, double *b, int cells, int stride, double weight)
{
    const int total = cells * PER_CELL;
    int done = 0;
    for (; done + RUN <= total; done += RUN)
        solve_run(record, (vec *)b + done, stride / VW, weight, RUN);
#define REST(count) case count: solve_run(record, (vec *)b + done, stride / VW, weight, count); break;
    switch (total - done) { REST(1) REST(2) REST(3) REST(4) REST(5) REST(6) REST(7) }
#undef REST
}

static void project(const Fitted *record, const Line *lines, int count, const Piece *pieces, int cells, double *b,
                    double *h)
{
    const int32_t *columns = record->pack->columns, *local_ends = record->pack->local_ends;
    const double *x = record->work->x + record->lane, *omegas = record->work->omega + record->lane;
    const size_t width = record->width, stride = (size_t)CELL * cells;
    memset(b, 0, sizeof(double) * stride * record->pack->locals);
    for (int line = 0; line < count; line++) {
        const int e = lines[line].equation;
        for (int k = e ? local_ends[e - 1] : 0, end = local_ends[e]; k < end; k++) {
            const double weighted = omegas[e * width] * x[k * width];
            double *row = b + stride * columns[k];
            if (!pieces)
                row[line] = weighted;
            else
                for (const Piece *piece = pieces + lines[line].start; piece < pieces + lines[line].end; piece++)
                    for (int v = 0; v < piece->cells * PER_CELL; v++)
                        ((vec *)(row + piece->column))[v] += weighted * ((const vec *)piece->g)[v];
        }
    }
    solve_rows(record, b, cells, stride, 0.0);
    for (int line = 0; line < count; line++, h += stride) {
        const int e = lines[line].equation, vectors = cells * PER_CELL, end = local_ends[e];
        const double omega = omegas[e * width] * record->weight;
        vec *out = (vec *)h;
        int k = e ? local_ends[e - 1] : 0;
        if (k == end)
            memset(out, 0, sizeof(vec) * vectors);
        for (int fresh = 1; k < end; k += 2, fresh = 0) { /* two local derivatives at a time */
            const int next = k + 1 < end ? k + 1 : k;
            const vec *one = (const vec *)(b + stride * columns[k]), *two = (const vec *)(b + stride * columns[next]);
            const vec by_one = splat(-omega * x[k * width]), by_two = splat(next > k ? -omega * x[next * width] : 0.0);
            if (fresh)
                ACROSS out[v] = by_one * one[v] + by_two * two[v];
            else
                ACROSS out[v] += by_one * one[v] + by_two * two[v];
        }
        if (!pieces)
            h[line] += omega;
        else
            for (const Piece *piece = pieces + lines[line].start; piece < pieces + lines[line].end; piece++)
                for (int v = 0; v < piece->cells * PER_CELL; v++)
                    ((vec *)(h + piece->column))[v] += omega * ((const vec *)piece->g)[v];
    }
}

/* t[line] = the sum of M[own line][line] g over the pieces of the visited strip: its columns of H */
INLINE void columns_of_h(const Staged *record, const int32_t *lines, int pieces, const double *g, const int vectors,
                         double *t)
{
    const double *m = (const double *)record + record->rows_at;
    const int count = record->lines;
    for (int p = 0; p < pieces; p += 2) { /* a strip mostly has one or two */
        const int both = p + 1 < pieces;
        const double *one = m + (size_t)lines[p] * record->stride, *two = m + (size_t)lines[p + both] * record->stride;
        vec first[2 * PER_CELL], second[2 * PER_CELL];
        ACROSS first[v] = ((const vec *)g)[p * vectors + v];
        ACROSS second[v] = both ? ((const vec *)g)[(p + 1) * vectors + v] : splat(0.0);
        if (p)
            for (int line = 0; line < count; line++)
                ACROSS((vec *)t)[line * vectors + v] += one[line] * first[v] + two[line] * second[v];
        else
            for (int line = 0; line < count; line++)
                ACROSS((vec *)t)[line * vectors + v] = one[line] * first[v] + two[line] * second[v];
    }
}

/* One block: row r += the sum of h[line][r] g over the pieces of its column strip */
INLINE void add_block(double *const *targets, const int rows, int32_t place, const int vectors, const double *h,
                      size_t stride, const int32_t *lines, int pieces, const vec *g)
{
    vec sums[SWEPT_ROWS][2 * PER_CELL];
    for (int r = 0; r < rows; r++)
        ACROSS sums[r][v] = ((vec *)(targets[r] + place))[v];
    do {
        const double *own = h + *lines++ * stride;
        for (int r = 0; r < rows; r++)
            ACROSS sums[r][v] += own[r] * g[v];
        g += vectors;
    } while (--pieces);
    for (int r = 0; r < rows; r++)
        ACROSS((vec *)(targets[r] + place))[v] = sums[r][v];
}

/* The same where whole cells would reach into the next row */
static void add_last_block(double *const *targets, int rows, int32_t place, int32_t end, int cells, const double *h,
                           size_t stride, const int32_t *lines, int pieces, const double *g)
{
    for (int p = 0; p < pieces; p++)
        for (int r = 0; r < rows; r++)
            for (int32_t j = place; j < end; j++)
                targets[r][j] += h[lines[p] * stride + r] * g[p * cells * CELL + j - place];
}

INLINE void add_rows(const Target *target, int top, const int rows, const Visit *visit, const double *h, size_t stride)
{
    const StagedStrip *strip = (const StagedStrip *)(visit->record + 1), *last = strip + visit->rank;
    const int32_t *lines = (const int32_t *)(strip + visit->record->strips), *places = target->places, end = target->end;
    const double *g = (const double *)visit->record + visit->record->g_at;
    double *targets[SWEPT_ROWS];
    for (int r = 0; r < rows; r++)
        targets[r] = target->data + target->row_starts[top + r];
    for (; strip <= last; strip++) {
        const int32_t place = places[strip->strip], cells = strip->cells, pieces = strip->pieces;
        if (__builtin_expect(place < 0 || place + cells * CELL > end, 0)) {
            double *copies[SWEPT_ROWS]; /* so that the others can stay in registers */
            for (int r = 0; r < rows; r++)
                copies[r] = targets[r];
            if (place >= 0)
                add_last_block(copies, rows, place, end, cells, h + top, stride, lines, pieces, g);
        } else if (cells == 1)
            add_block(targets, rows, place, PER_CELL, h + top, stride, lines, pieces, (const vec *)g);
        else
            add_block(targets, rows, place, 2 * PER_CELL, h + top, stride, lines, pieces, (const vec *)g);
        lines += pieces;
        g += pieces * cells * CELL;
    }
}

/* The staged records are far apart in memory. Heads are fetched first, and the rest when they have arrived. */
INLINE void fetch_ahead(const Visit *visit, int64_t left, int own_cells)
{
    if (left > 2 * VISITS_AHEAD)
        for (int at = 0; at < 256; at += 64)
            __builtin_prefetch((const char *)visit[2 * VISITS_AHEAD].record + at);
    if (left <= VISITS_AHEAD)
        return;
    visit += VISITS_AHEAD;
    const Staged *record = visit->record;
    const StagedStrip *strips = (const StagedStrip *)(record + 1);
    const double *g = (const double *)record + record->g_at;
    const int64_t numbers = (visit->cell + 2 * own_cells) * CELL;
    for (int64_t at = 0; at < numbers && at < 256; at += 8)
        __builtin_prefetch(g + at);
    if (record->by_lines) {
        const int32_t line = ((const int32_t *)(strips + record->strips))[visit->piece];
        const double *m = (const double *)record + record->rows_at + (size_t)line * record->stride;
        for (int at = 0; at < 2 * record->stride && at < 64; at += 8)
            __builtin_prefetch(m + at);
    }
}

static void sweep(const Target *target, const Visit *visit, int64_t count, double *t)
{
    const int cells = target->rows > CELL ? 2 : 1;
    for (; count; count--, visit++) {
        const Staged *record = visit->record;
        const double *h = (const double *)record + record->rows_at + visit->column;
        size_t stride = record->stride;
        fetch_ahead(visit, count, cells);
        if (record->by_lines) {
            const StagedStrip *strips = (const StagedStrip *)(record + 1);
            const int32_t *lines = (const int32_t *)(strips + record->strips) + visit->piece;
            const double *g = (const double *)record + record->g_at + (size_t)visit->cell * CELL;
            if (cells == 1)
                columns_of_h(record, lines, strips[visit->rank].pieces, g, PER_CELL, t);
            else
                columns_of_h(record, lines, strips[visit->rank].pieces, g, 2 * PER_CELL, t);
            h = t, stride = cells * CELL;
        }
        for (int top = 0, rows; top < target->rows; top += rows) {
            const int left = target->rows - top;
            rows = left <= SWEPT_ROWS ? left : left <= 2 * SWEPT_ROWS ? left / 2 : SWEPT_ROWS;
#define ROWS(n) case n: if (n <= SWEPT_ROWS) add_rows(target, top, n, visit, h, stride); break;
            switch (rows) { ROWS(1) ROWS(2) ROWS(3) ROWS(4) ROWS(5) ROWS(6) }
#undef ROWS
        }
    }
}

/* Four rows of C from `top` on, and `vectors` vectors of columns from `left` on */
INLINE void subtract_tile(double *data, const int64_t *row_starts, int size, const double *z, int count, size_t stride,
                          int top, int left, const int vectors)
{
    vec sum[4][TILE_VECTORS];
    for (int r = 0; r < 4; r++)
        ACROSS sum[r][v] = splat(0.0);
    for (const double *row = z; row < z + count * stride; row += stride)
        for (int r = 0; r < 4; r++)
            ACROSS sum[r][v] += splat(row[top + r]) * ((const vec *)(row + left))[v];
    for (int r = 0; r < 4; r++)
        if (top + r < size)
            ACROSS((vec *)(data + row_starts[top + r] + left))[v] -= sum[r][v];
}

static void subtract_squares(double *data, const int64_t *row_starts, int size, const double *z, int count, int stride)
{
    for (int top = 0; top < size; top += 4) {
        int left = 0;
        for (; left + VW * TILE_VECTORS <= top + 4; left += VW * TILE_VECTORS)
            subtract_tile(data, row_starts, size, z, count, stride, top, left, TILE_VECTORS);
        if (top + 4 - left == 2 * VW)
            subtract_tile(data, row_starts, size, z, count, stride, top, left, 2);
        else if (top + 4 - left == VW)
            subtract_tile(data, row_starts, size, z, count, stride, top, left, 1);
    }
}

static const RowKernels row_kernels = {solve_rows, project, sweep, subtract_squares};
