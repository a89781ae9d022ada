/* Row operations for the matrix update of one record, vectorised along its global parameters. */

enum { PER_CELL = 4 / VW, STRIP = 8 };

#define ACROSS for (int v = 0; v < vectors; v++)

/* A strip of `vectors` vectors of every row of B goes through L, D and L'. A constant count stays in registers. */
INLINE void solve_strip(const Pack *pack, const double *factor, int width, vec *b, size_t stride, const int vectors)
{
    const int32_t *first = pack->first, *rows = pack->rows;
    const int locals = pack->locals;
    vec sum[STRIP];
    for (int i = 0; i < locals; i++) {
        const double *line = factor + (ptrdiff_t)rows[i] * width;
        ACROSS sum[v] = b[i * stride + v];
        for (int j = first[i]; j < i; j++) {
            const vec l = splat(line[(size_t)j * width]);
            ACROSS sum[v] -= l * b[j * stride + v];
        }
        ACROSS b[i * stride + v] = sum[v];
    }
    for (int i = 0; i < locals; i++) {
        const vec inverse_pivot = splat(factor[((ptrdiff_t)rows[i] + i) * width]);
        ACROSS b[i * stride + v] *= inverse_pivot;
    }
    for (int i = locals - 1; i > 0; i--) {
        const double *line = factor + (ptrdiff_t)rows[i] * width;
        ACROSS sum[v] = b[i * stride + v];
        for (int j = i - 1, from = first[i]; j >= from; j--) {
            const vec l = splat(line[(size_t)j * width]);
            ACROSS b[j * stride + v] -= l * sum[v];
        }
    }
}

static void solve_rows(const Pack *pack, const Lanes *work, int width, int lane, double *b, int cells)
{
    const double *factor = work->factor + lane;
    const int total = cells * PER_CELL;
    int done = 0;
    for (; done + STRIP <= total; done += STRIP)
        solve_strip(pack, factor, width, (vec *)b + done, total, STRIP);
#define REST(count) case count: solve_strip(pack, factor, width, (vec *)b + done, total, count); break;
    switch (total - done) { REST(1) REST(2) REST(3) REST(4) REST(5) REST(6) REST(7) }
#undef REST
}

static void combine_rows(double *out, int used, const double *b, int cells, const int32_t *rows, const double *weights,
                         int count)
{
    const int vectors = used * PER_CELL;
    vec *target = (vec *)out;
    int k = count & 1;
    if (k) {
        const vec *row = (const vec *)(b + (size_t)4 * cells * rows[0]), weight = splat(weights[0]);
        ACROSS target[v] = weight * row[v];
    } else if (!count) {
        ACROSS target[v] = splat(0.0);
    }
    for (; k < count; k += 2) {
        const vec *one = (const vec *)(b + (size_t)4 * cells * rows[k]), weight_one = splat(weights[k]);
        const vec *two = (const vec *)(b + (size_t)4 * cells * rows[k + 1]), weight_two = splat(weights[k + 1]);
        if (k)
            ACROSS target[v] += weight_one * one[v] + weight_two * two[v];
        else
            ACROSS target[v] = weight_one * one[v] + weight_two * two[v];
    }
}

static void scatter_row(double *target, const int32_t *places, const double *source, int cells, double value)
{
    const vec factor = splat(value);
#pragma GCC unroll 2
    for (int c = 0; c < cells; c++) {
        vec *cell = (vec *)(target + places[c]);
        for (int v = 0; v < PER_CELL; v++)
            cell[v] += factor * ((const vec *)source)[c * PER_CELL + v];
    }
}

static const RowKernels row_kernels = {solve_rows, combine_rows, scatter_row};
