/* The kernels of products.h, compiled once for each vector width VW. */
#include "simd.h"

#define SLAB 6   /* rows at once: their sums and their x fill twelve of the sixteen registers */
#define AHEAD 64 /* doubles between a load and its prefetch */

INLINE double total(vec a)
{
    double sum = 0;
    for (int lane = 0; lane < VW; lane++)
        sum += a[lane];
    return sum;
}

/* Each element is loaded once and serves both triangles. The padding of x and y makes masks needless. */
INLINE void symmetric_slab(const Panel *panel, const double *data, const int rows, const int32_t *places, int64_t own,
                           const double *x, double *y)
{
    const int64_t stride = panel->stride;
    const int32_t *modules = panel->modules, *column = panel->columns, *end = column + panel->blocks;
    vec sums[SLAB], factors[SLAB];
    for (int r = 0; r < rows; r++)
        sums[r] = splat(0), factors[r] = splat(x[own + r]);
    for (; column < end; column++) {
        const int64_t size = modules[*column + 1] - modules[*column], place = places[*column];
        for (int r = 0; r < rows; r++)
            __builtin_prefetch(data + r * stride + AHEAD);
        int64_t j = 0;
        do {
            const vec given = *(const vec *)(x + place + j);
            vec made = *(vec *)(y + place + j);
            for (int r = 0; r < rows; r++) {
                const vec elements = *(const vec *)(data + r * stride + j);
                sums[r] += elements * given;
                made += elements * factors[r];
            }
            *(vec *)(y + place + j) = made;
        } while ((j += VW) < size);
        data += size;
    }
    for (int r = 0; r < rows; r++)
        y[own + r] += total(sums[r]);
}

static void symmetric(const Panel *panel, const int32_t *places, int64_t own, const double *x, double *y)
{
    for (int64_t row = 0, rows; row < panel->rows; row += rows) {
        const int64_t left = panel->rows - row;
        const double *data = panel->data + row * panel->stride;
        rows = left / ((left + SLAB - 1) / SLAB);
        switch (rows) {
#define CASE(count) case count: symmetric_slab(panel, data, count, places, own + row, x, y); break;
            CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6)
#undef CASE
        }
    }
}

static void coarsen(const Panel *panel, const int32_t *places, const double *basis, double *out, int64_t stride)
{
    const double *data = panel->data;
    for (int64_t block = 0; block < panel->blocks; block++) {
        const int32_t module = panel->columns[block];
        const int64_t first = panel->modules[module], size = panel->modules[module + 1] - first;
        const vec *modes = (const vec *)(basis + first * PEDE_MODES);
        for (int64_t r = 0; r < panel->rows; r++) {
            vec sums[PEDE_MODES / VW], *target = (vec *)(out + r * stride + places[module]);
            for (int k = 0; k < PEDE_MODES / VW; k++)
                sums[k] = target[k];
            for (int64_t j = 0; j < size; j++)
                for (int k = 0; k < PEDE_MODES / VW; k++)
                    sums[k] += splat(data[r * panel->stride + j]) * modes[j * (PEDE_MODES / VW) + k];
            for (int k = 0; k < PEDE_MODES / VW; k++)
                target[k] = sums[k];
        }
        data += size;
    }
}

INLINE double load_real(const char *reals, int64_t index, int real_size)
{
    return real_size == 4 ? ((const float *)reals)[index] : ((const double *)reals)[index];
}

INLINE void times_slab(const char *block, const int real_size, const int rows, int64_t width, const double *x, double *y)
{
    vec sums[SLAB];
    int64_t j = 0;
    for (int r = 0; r < rows; r++)
        sums[r] = splat(0);
    for (; j + VW <= width; j += VW)
        for (int r = 0; r < rows; r++)
            sums[r] += load_reals(block, r * width + j, real_size) * *(const vec *)(x + j);
    for (int r = 0; r < rows; r++)
        y[r] = total(sums[r]);
    for (; j < width; j++)
        for (int r = 0; r < rows; r++)
            y[r] += load_real(block, r * width + j, real_size) * x[j];
}

INLINE void transposed_slab(const char *block, const int real_size, const int rows, int64_t width, const double *x,
                            double *restrict y)
{
    int64_t j = 0;
    for (; j + VW <= width; j += VW) {
        vec sum = *(vec *)(y + j);
        for (int r = 0; r < rows; r++)
            sum += load_reals(block, r * width + j, real_size) * splat(x[r]);
        *(vec *)(y + j) = sum;
    }
    for (; j < width; j++)
        for (int r = 0; r < rows; r++)
            y[j] += load_real(block, r * width + j, real_size) * x[r];
}

/* Run `slab` over all rows, with its precision and row count known to the compiler. */
#define IN_SLABS(slab, x, y)                                                                                           \
    for (int64_t row = 0; row < rows; row += rows - row < SLAB ? 1 : SLAB) {                                           \
        const char *at = block + row * width * real_size;                                                              \
        if (rows - row < SLAB)                                                                                         \
            real_size == 4 ? slab(at, 4, 1, width, x, y) : slab(at, 8, 1, width, x, y);                                \
        else                                                                                                           \
            real_size == 4 ? slab(at, 4, SLAB, width, x, y) : slab(at, 8, SLAB, width, x, y);                          \
    }

static void times(const char *block, int real_size, int64_t rows, int64_t width, const double *x, double *y)
{
    IN_SLABS(times_slab, x, y + row)
}

static void add_transposed(const char *block, int real_size, int64_t rows, int64_t width, const double *x, double *y)
{
    IN_SLABS(transposed_slab, x + row, y)
}
