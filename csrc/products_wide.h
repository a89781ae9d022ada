/* The WideProducts of products.h, compiled once for each vector width VW. */
#include "simd.h"

/* Vectors for one element of all sides, and rows at once: their sums and their x take twelve registers at most */
enum { WIDE = SIDES / VW, WIDE_SLAB = VW == 8 ? 6 : VW == 4 ? 3 : 1, BLOCKS_AHEAD = 4 };

#define SIDE(array, i) ((vec *)(array) + (i) * WIDE)
#define EACH_SIDE for (int v = 0; v < WIDE; v++)
#define EACH_ROW for (int r = 0; r < rows; r++)

INLINE void wide_slab(const Panel *panel, const double *data, const int rows, int64_t own, const double *x, double *y)
{
    const int64_t stride = panel->stride, blocks = panel->blocks;
    const int32_t *modules = panel->modules, *columns = panel->columns;
    vec sums[WIDE_SLAB][WIDE], factors[WIDE_SLAB][WIDE];
    EACH_ROW EACH_SIDE sums[r][v] = splat(0), factors[r][v] = SIDE(x, own + r)[v];
    for (int64_t block = 0; block < blocks; block++) {
        const int64_t first = modules[columns[block]], end = modules[columns[block] + 1];
        const int64_t later = modules[columns[block + BLOCKS_AHEAD < blocks ? block + BLOCKS_AHEAD : block]] - first;
        EACH_ROW __builtin_prefetch(data + r * stride + 64);
        for (int64_t j = first; j < end; j++, data++) {
            __builtin_prefetch(SIDE(x, j + later));
            __builtin_prefetch(SIDE(y, j + later), 1);
            vec made[WIDE];
            EACH_SIDE made[v] = SIDE(y, j)[v];
            EACH_ROW {
                const vec element = splat(data[r * stride]);
                EACH_SIDE sums[r][v] += element * SIDE(x, j)[v], made[v] += element * factors[r][v];
            }
            EACH_SIDE SIDE(y, j)[v] = made[v];
        }
    }
    EACH_ROW EACH_SIDE SIDE(y, own + r)[v] += sums[r][v];
}

static void wide_symmetric(const Panel *panel, int64_t own, const double *x, double *y)
{
    for (int64_t row = 0, rows; row < panel->rows; row += rows) {
        const int64_t left = panel->rows - row;
        const double *data = panel->data + row * panel->stride;
        rows = left / ((left + WIDE_SLAB - 1) / WIDE_SLAB);
#define CASE(count) if (count <= WIDE_SLAB && rows == count) wide_slab(panel, data, count, own + row, x, y);
        CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6)
#undef CASE
    }
}

/* out[r] += sum of B(r, j) x[j] for `rows` lines of B, whose element (r, j) is at [r * down + j * across] */
INLINE void wide_lines(const double *block, int64_t down, int64_t across, const int rows, int64_t length,
                       const double *x, double *out)
{
    vec sums[2 * WIDE_SLAB][WIDE];
    EACH_ROW EACH_SIDE sums[r][v] = SIDE(out, r)[v];
    for (int64_t j = 0; j < length; j++)
        EACH_ROW EACH_SIDE sums[r][v] += splat(block[r * down + j * across]) * SIDE(x, j)[v];
    EACH_ROW EACH_SIDE SIDE(out, r)[v] = sums[r][v];
}

/* A block goes by tiles that are widened to double in the first-level cache, so that elements need only a broadcast */
enum { TILE_ROWS = 24, TILE_WIDTH = 96 };

INLINE void wide_tiles(const char *block, int real_size, int64_t rows, int64_t width, const double *x, double *y,
                       const int transposed)
{
    double tile[TILE_ROWS * TILE_WIDTH];
    for (int64_t top = 0; top < rows; top += TILE_ROWS)
        for (int64_t left = 0; left < width; left += TILE_WIDTH) {
            const int64_t height = rows - top < TILE_ROWS ? rows - top : TILE_ROWS;
            const int64_t length = width - left < TILE_WIDTH ? width - left : TILE_WIDTH;
            for (int64_t r = 0, at = top * width + left; r < height; r++, at += width)
                if (real_size == 4)
                    for (int64_t j = 0; j < length; j++)
                        tile[r * TILE_WIDTH + j] = ((const float *)block)[at + j];
                else
                    memcpy(tile + r * TILE_WIDTH, (const double *)block + at, length * sizeof(double));
            const int64_t down = transposed ? 1 : TILE_WIDTH, across = transposed ? TILE_WIDTH : 1;
            const int64_t lines = transposed ? length : height, inner = transposed ? height : length;
            const double *given = x + (transposed ? top : left) * SIDES;
            double *made = y + (transposed ? left : top) * SIDES;
            int64_t line = 0;
            for (; line + 2 * WIDE_SLAB <= lines; line += 2 * WIDE_SLAB)
                wide_lines(tile + line * down, down, across, 2 * WIDE_SLAB, inner, given, made + line * SIDES);
            for (; line < lines; line++)
                wide_lines(tile + line * down, down, across, 1, inner, given, made + line * SIDES);
        }
}

static void wide_times(const char *block, int real_size, int64_t rows, int64_t width, const double *x, double *y)
{
    memset(y, 0, rows * SIDES * sizeof(double));
    wide_tiles(block, real_size, rows, width, x, y, 0);
}

static void wide_add_transposed(const char *block, int real_size, int64_t rows, int64_t width, const double *x,
                                double *y)
{
    wide_tiles(block, real_size, rows, width, x, y, 1);
}
