/* Row operations for the matrix update of one record, vectorised along its global parameters. */

enum { PER_CELL = CELL / VW, STRIP = 8, TILE_VECTORS = VW == 4 ? 3 : 2 };

#define ACROSS for (int v = 0; v < vectors; v++)
#define IN_CELL for (int v = 0; v < PER_CELL; v++)
#define CELL_AT(row, c) ((vec *)(row) + (size_t)(c) * PER_CELL)

/* A strip of `vectors` vectors of every row of B goes through L, D and L', or for a `weight` through L and
 * sqrt(D / weight) only. A constant count stays in registers. */
INLINE void solve_strip(const Fitted *record, vec *b, size_t stride, double weight, const int vectors)
{
    const int32_t *first = record->pack->first, *rows = record->pack->rows;
    const double *factor = record->work->factor + record->lane;
    const int locals = record->pack->locals;
    const ptrdiff_t width = record->width;
    vec sum[STRIP];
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
    for (; done + STRIP <= total; done += STRIP)
        solve_strip(record, (vec *)b + done, stride / VW, weight, STRIP);
#define REST(count) case count: solve_strip(record, (vec *)b + done, stride / VW, weight, count); break;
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
    for (const Line *line = lines; line < lines + count; line++) {
        const int e = line->equation;
        for (int k = e ? local_ends[e - 1] : 0, end = local_ends[e]; k < end; k++) {
            const vec weighted = splat(omegas[e * width] * x[k * width]);
            double *row = b + stride * columns[k];
            for (const Piece *piece = pieces + line->start, *last = pieces + line->end; piece < last; piece++)
                IN_CELL CELL_AT(row, piece->cell)[v] += weighted * CELL_AT(piece->g, 0)[v];
        }
    }
    solve_rows(record, b, cells, stride, 0.0);
    for (const Line *line = lines; line < lines + count; line++) {
        const int e = line->equation, vectors = line->used * PER_CELL, end = local_ends[e];
        const double omega = omegas[e * width];
        vec *out = (vec *)(h + line->at);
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
        for (const Piece *piece = pieces + line->start, *last = pieces + line->end; piece < last; piece++)
            IN_CELL CELL_AT(out, piece->cell)[v] += omega * CELL_AT(piece->g, 0)[v];
    }
}

static void expand(const Line *lines, int count, const Piece *sorted, const int32_t *starts, const double *m,
                   int stride, double *h)
{
    /* Four rows at a time, each for as long as the longest of them: `used` allows for that. */
    for (int first = 0; first < count; first += 4) {
        const double *weights[4];
        double *out[4];
        for (int r = 0; r < 4; r++) {
            const int line = first + r < count ? first + r : count - 1;
            weights[r] = m + (size_t)stride * line;
            out[r] = h + lines[line].at;
        }
        for (int c = 0, used = lines[first].used, t = 0; c < used; c++) {
            vec sum[4][PER_CELL];
            for (int r = 0; r < 4; r++)
                IN_CELL sum[r][v] = splat(0.0);
            for (const int end = starts[c + 1]; t < end; t++)
                for (int r = 0; r < 4; r++)
                    IN_CELL sum[r][v] += weights[r][sorted[t].line] * CELL_AT(sorted[t].g, 0)[v];
            for (int r = 0; r < 4; r++)
                IN_CELL CELL_AT(out[r], c)[v] = sum[r][v];
        }
    }
}

INLINE void scatter_to(const int rows, double *const *targets, const double *by_one, const double *by_two,
                       const double *one, const double *two, const int32_t *places, int cells)
{
    vec first[CELL], second[CELL];
    double *target[CELL];
    for (int r = 0; r < rows; r++)
        first[r] = splat(by_one[r]), second[r] = splat(by_two[r]), target[r] = targets[r];
    for (int c = cells - 1; c >= 0; c--) /* the far cells are cold; this overlaps more misses than the loop below */
        for (int r = 0; r < rows; r++)
            __builtin_prefetch(target[r] + places[c], 1);
    for (int c = 0; c < cells; c++) {
        const int32_t place = places[c];
        IN_CELL {
            const vec a = CELL_AT(one, c)[v], b = CELL_AT(two, c)[v];
            for (int r = 0; r < rows; r++)
                ((vec *)(target[r] + place))[v] += first[r] * a + second[r] * b;
        }
    }
}

static void scatter(double *data, const int64_t *row_starts, const Piece *pieces, int count, const double *h,
                    const int32_t *places, int cells, double weight)
{
    for (int t = 0; t < count; t += 2) {
        const Piece *one = pieces + t, *two = t + 1 < count ? one + 1 : one;
        double *targets[CELL], by_one[CELL], by_two[CELL];
        int rows = 0;
        for (int r = 0; r < CELL; r++) /* rows beyond the end of the cell have zeros */
            if (one->g[r] != 0.0 || two->g[r] != 0.0) {
                targets[rows] = data + row_starts[r];
                by_one[rows] = weight * one->g[r];
                by_two[rows++] = two == one ? 0.0 : weight * two->g[r];
            }
#define ROWS(n) case n: scatter_to(n, targets, by_one, by_two, h + one->at, h + two->at, places, cells); break;
        switch (rows) { ROWS(1) ROWS(2) ROWS(3) ROWS(4) }
#undef ROWS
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

static const RowKernels row_kernels = {solve_rows, project, expand, scatter, subtract_squares};
