/* Row operations for the matrix update of one record, vectorised along its global parameters. */

enum { PER_CELL = CELL / VW, RUN = 8, TILE_VECTORS = VW == 4 ? 3 : 2 };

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

static const RowKernels row_kernels = {solve_rows, project, subtract_squares};
