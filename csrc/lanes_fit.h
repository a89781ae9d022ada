/* The steps of the local fit, for NV vectors of VW lanes. Included once for each width. */

#ifndef EACH
#define EACH for (int v = 0; v < NV; v++)
#define AT(array, k) ((vec *)(array) + (size_t)(k) * NV)

/* The sums of a tile fill half the registers; a longer run of equations would leave the second-level cache */
enum { TILE_SIDE = VW == 8 ? 4 : 3, LONGEST_RUN = 64 };

static const double lane_numbers[LANES] = {0, 1, 2, 3, 4, 5, 6, 7};

/* Whether the local matrix is full, and large enough for tiles */
INLINE int is_dense(const Pack *pack)
{
    return pack->locals >= 20 && pack->envelope == (int64_t)pack->locals * (pack->locals + 1) / 2;
}

INLINE vec huber_weight(vec z) { return HUBER_H / larger(magnitude(z), splat(HUBER_H)); }
INLINE vec cauchy_weight(vec z) { return CAUCHY_K2 / (CAUCHY_K2 + z * z); }

INLINE vec weight_of(int kind, vec z)
{
    return kind == LEAST_SQUARES ? splat(1.0) : kind == HUBER ? huber_weight(z) : cauchy_weight(z);
}
#endif

INLINE void NAME(load_as)(const Pack *pack, int lane, const double *values, const double *scales, Lanes *work,
                          const int real_size)
{
    const int64_t lanes = pack->lanes;
    const int32_t *local_ends = pack->local_ends, *global_ends = pack->global_ends;
    const uint16_t *ids = pack->ids + lane;
    const char *local = pack->local_derivatives + lane * real_size;
    const char *global = pack->global_derivatives + lane * real_size;
    double *x = work->x;
    int64_t k = 0, j = 0;
    work->used = lanes - lane;
    for (int e = 0; e < pack->equations; e++) {
        const double scale = scales[!pack->has_globals[e]];
        vec y[NV], inverse[NV];
        EACH y[v] = load_reals(pack->values, e * lanes + lane + v * VW, real_size);
        EACH inverse[v] = 1.0 / (scale * load_reals(pack->sigmas, e * lanes + lane + v * VW, real_size));
        for (const int end = global_ends[e]; j < end; j++)
            EACH y[v] -= load_reals(global, j * lanes + v * VW, real_size) * gather(values, ids + j * lanes + v * VW);
        for (const int end = local_ends[e]; k < end; k++)
            EACH AT(x, k)[v] = load_reals(local, k * lanes + v * VW, real_size) * inverse[v];
        EACH AT(work->y, e)[v] = y[v] * inverse[v];
        EACH AT(work->inverse_sigma, e)[v] = inverse[v];
    }
}

static void NAME(load)(const Pack *pack, int lane, const double *values, const double *scales, Lanes *work)
{
    if (pack->real_size == 4)
        NAME(load_as)(pack, lane, values, scales, work, 4);
    else
        NAME(load_as)(pack, lane, values, scales, work, 8);
}

/* One equation's share of Gamma and of the right-hand side. A constant `count` unrolls the loops. */
INLINE void NAME(add_equation)(const int count, const int32_t *columns, const int32_t *rows, const vec *x,
                               const vec *omega, const vec *y, double *matrix, double *right)
{
    int32_t held[8]; /* the stores below might alias `columns`, for all that the compiler knows */
    if (__builtin_constant_p(count)) {
        for (int a = 0; a < count; a++)
            held[a] = columns[a];
        columns = held;
    }
    for (int a = 0; a < count; a++) {
        const int row = columns[a];
        vec *line = AT(matrix, rows[row]), weighted[NV];
        EACH weighted[v] = omega[v] * AT(x, a)[v];
        EACH AT(right, row)[v] += weighted[v] * y[v];
        for (int b = 0; b <= a; b++) {
            vec *element = AT(line, columns[b]);
            EACH element[v] += weighted[v] * AT(x, b)[v];
        }
    }
}

/* The sums of a few local parameters that all occur in every equation, as for a helix, stay in registers */
INLINE void NAME(sum_full_equations)(const Pack *pack, int kind, Lanes *work, const int count)
{
    EACH {
        vec matrix[6 * 7 / 2] = {0}, right[6] = {0};
        for (int e = 0; e < pack->equations; e++) {
            const vec *x = AT(work->x, e * count) + v;
            const vec omega = AT(work->omega, e)[v] = weight_of(kind, AT(work->z, e)[v]), y = AT(work->y, e)[v];
#pragma GCC unroll 6
            for (int a = 0; a < count; a++) {
                const vec weighted = omega * x[a * NV];
                right[a] += weighted * y;
#pragma GCC unroll 6
                for (int b = 0; b <= a; b++)
                    matrix[a * (a + 1) / 2 + b] += weighted * x[b * NV];
            }
        }
#pragma GCC unroll 21
        for (int k = 0; k < count * (count + 1) / 2; k++)
            AT(work->factor, k)[v] = matrix[k];
        for (int a = 0; a < count; a++)
            AT(work->q, a)[v] = right[a];
    }
}

#include "lanes_dense.h"

/* Gamma = sum omega x x' and q = sum omega x y */
static void NAME(normal_equations)(const Pack *pack, int kind, Lanes *work)
{
    const int32_t *rows = pack->rows, *local_ends = pack->local_ends, *all_columns = pack->columns;
    double *matrix = work->factor, *right = work->q;
    const double *all_x = work->x, *all_y = work->y, *z = work->z;
    if (pack->derivatives == (int64_t)pack->locals * pack->equations)
        switch (pack->locals) {
#define FULL(n) case n: NAME(sum_full_equations)(pack, kind, work, n); return;
            FULL(2) FULL(3) FULL(4) FULL(5) FULL(6)
#undef FULL
        }
    memset(matrix, 0, sizeof(vec) * NV * pack->envelope);
    memset(right, 0, sizeof(vec) * NV * pack->locals);
    for (int e = 0, start = 0, equations = pack->equations; e < equations; e++) {
        const int count = local_ends[e] - start;
        const int32_t *columns = all_columns + start;
        const vec *x = AT(all_x, start);
        vec omega[NV], y[NV];
        start += count;
        EACH y[v] = AT(all_y, e)[v];
        EACH AT(work->omega, e)[v] = omega[v] = weight_of(kind, AT(z, e)[v]);
#define UNROLLED(n) case n: NAME(add_equation)(n, columns, rows, x, omega, y, matrix, right); break;
        switch (count) {
            UNROLLED(1) UNROLLED(2) UNROLLED(3) UNROLLED(4) UNROLLED(5) UNROLLED(6) UNROLLED(7)
        default: {
            int run = 1;
            for (; e + run < equations && run < LONGEST_RUN && local_ends[e + run] - start == count
                   && !memcmp(columns, all_columns + start, count * sizeof(int32_t)); run++, start += count)
                EACH AT(work->omega, e + run)[v] = weight_of(kind, AT(z, e + run)[v]);
            if (run > 2)
                NAME(add_run)(count, run, columns, rows, x, AT(work->omega, e), AT(all_y, e), matrix, right,
                              kind != LEAST_SQUARES);
            else
                for (int k = 0; k < run; k++)
                    NAME(add_equation)(count, columns, rows, AT(x, k * count), AT(work->omega, e + k),
                                       AT(all_y, e + k), matrix, right);
            e += run - 1;
        }
        }
#undef UNROLLED
    }
}

/* Pivot i is v' Gamma v for v = L'^-1 e_i, so it carries rounding of about eps sum v_k^2 Gamma_kk. That can be far
 * above 16 eps Gamma_ii, and would let a singular record pass by chance. Marks the lanes where it is no more. */
static void NAME(test_small_pivot)(const Pack *pack, int i, const vec *pivot, Lanes *work)
{
    double *direction = work->scratch;
    vec rounding[NV];
    memset(direction, 0, sizeof(vec) * NV * i);
    EACH AT(direction, i)[v] = splat(1.0), rounding[v] = splat(0.0);
    for (int k = i; k >= 0; k--) {
        EACH rounding[v] += AT(direction, k)[v] * AT(direction, k)[v] * AT(work->diagonal, k)[v];
        for (int j = pack->first[k]; j < k; j++)
            EACH AT(direction, j)[v] -= AT(work->factor, pack->rows[k] + j)[v] * AT(direction, k)[v];
    }
    EACH {
        const mask lost = ~(mask)(pivot[v] > larger(0x1p-51 * rounding[v], 0x1p-48 * AT(work->diagonal, i)[v]));
        AT(work->failed, 0)[v] = choose(lost & (mask)(AT(work->failed, 0)[v] == 0.0), splat(i + 1), AT(work->failed, 0)[v]);
    }
}

/* Gamma = L D L' within the envelope, row by row, and q = L^-1 q.
 * With t_j = L_ij D_j:  t_j = Gamma_ij - sum_k<j t_k L_jk,  D_i = Gamma_ii - sum_j t_j L_ij. */
static void NAME(factorise)(const Pack *pack, Lanes *work)
{
    const int32_t *first = pack->first, *rows = pack->rows;
    double *factor = work->factor, *q = work->q, *t = work->scratch;
    double *diagonal = work->diagonal;
    const int tiled = is_dense(pack) ? pack->locals - pack->locals % TILE_SIDE : 0;
    for (int i = 0; i < tiled; i++)
        EACH AT(diagonal, i)[v] = AT(factor, rows[i] + i)[v];
    for (int i = 0, locals = pack->locals; i < locals; i++) {
        vec *line = AT(factor, rows[i]), start[NV], pivot[NV], right[NV];
        int from = first[i];
        if (__builtin_expect(i < tiled, 0)) {
            if ((from = i - i % TILE_SIDE) == i)
                NAME(factorise_tile)(pack, i, work);
            EACH pivot[v] = AT(line, i)[v], start[v] = AT(diagonal, i)[v];
        } else
            EACH pivot[v] = start[v] = AT(diagonal, i)[v] = AT(line, i)[v];
        EACH right[v] = AT(q, i)[v];
        for (int j = from; j < i; j++) {
            const vec *other = AT(factor, rows[j]);
            vec sum[NV];
            EACH sum[v] = AT(line, j)[v];
            for (int k = first[j] > from ? first[j] : from; k < j; k++)
                EACH sum[v] -= AT(t, k)[v] * AT(other, k)[v];
            EACH {
                const vec l = sum[v] * AT(other, j)[v];
                AT(t, j)[v] = sum[v];
                AT(line, j)[v] = l;
                pivot[v] -= sum[v] * l;
                right[v] -= l * AT(q, j)[v];
            }
        }
        mask small = {0};
        EACH {
            /* The comparison is false for NaN and infinity too */
            small |= ~(mask)(pivot[v] > 0x1p-32 * start[v]) & (mask)(AT(work->failed, 0)[v] == 0.0);
            AT(line, i)[v] = 1.0 / pivot[v];
            AT(q, i)[v] = right[v];
        }
        if (__builtin_expect(any(small), 0)) {
            vec tested[NV]; /* a copy, so that the pivots can stay in registers */
            EACH tested[v] = pivot[v];
            NAME(test_small_pivot)(pack, i, tested, work);
        }
    }
}

/* q = L'^-1 D^-1 q, then z = y - x q */
static void NAME(residuals)(const Pack *pack, Lanes *work)
{
    const int32_t *first = pack->first, *rows = pack->rows, *columns = pack->columns, *local_ends = pack->local_ends;
    const double *factor = work->factor, *x = work->x, *y = work->y;
    double *q = work->q, *z = work->z;
    for (int i = 0, locals = pack->locals; i < locals; i++)
        EACH AT(q, i)[v] *= AT(factor, rows[i] + i)[v];
    for (int i = pack->locals - 1; i > 0; i--) {
        const vec *line = AT(factor, rows[i]);
        vec known[NV];
        EACH known[v] = AT(q, i)[v];
        for (int j = i - 1, from = first[i]; j >= from; j--)
            EACH AT(q, j)[v] -= AT(line, j)[v] * known[v];
    }
    for (int e = 0, k = 0, equations = pack->equations; e < equations; e++) {
        vec rest[NV];
        EACH rest[v] = AT(y, e)[v];
        for (const int end = local_ends[e]; k < end; k++)
            EACH rest[v] -= AT(x, k)[v] * AT(q, columns[k])[v];
        EACH AT(z, e)[v] = rest[v];
    }
}

static void NAME(solve)(const Pack *pack, Lanes *work)
{
    NAME(factorise)(pack, work);
    NAME(residuals)(pack, work);
}

static void NAME(fit)(const Pack *pack, int kind, Lanes *work)
{
    if (kind == LEAST_SQUARES)
        EACH AT(work->failed, 0)[v] = splat(0.0);
    if (kind != HUBER || !is_dense(pack) || !NAME(update_sums)(pack, work))
        NAME(normal_equations)(pack, kind, work);
    if (kind == LEAST_SQUARES && is_dense(pack)) {
        memcpy(work->plain_sums, work->factor, sizeof(vec) * NV * pack->envelope);
        memcpy(AT(work->plain_sums, pack->envelope), work->q, sizeof(vec) * NV * pack->locals);
    }
    NAME(solve)(pack, work);
    if (kind == LEAST_SQUARES)
        EACH {
            vec squares = splat(0.0);
            for (int e = 0; e < pack->equations; e++)
                squares += AT(work->z, e)[v] * AT(work->z, e)[v];
            AT(work->plain, 0)[v] = AT(work->chi2, 0)[v] = squares;
        }
}

/* K^2 sum ln(1 + z^2/K^2), as the logarithm of a product that is emptied before it can overflow */
static void NAME(cauchy_chi2)(const Pack *pack, Lanes *work)
{
    for (int l = 0; l < NV * VW; l++)
        work->chi2[l] = 0.0;
    for (int from = 0; from < pack->equations; from += 64) {
        const int to = from + 64 < pack->equations ? from + 64 : pack->equations;
        vec product[NV];
        EACH product[v] = splat(1.0);
        for (int e = from; e < to; e++)
            EACH product[v] *= 1.0 + AT(work->z, e)[v] * AT(work->z, e)[v] * (1.0 / CAUCHY_K2);
        for (int l = 0; l < NV * VW && l < pack->lanes; l++) {
            double sum = log(product[l / VW][l % VW]);
            if (sum > 700.0) {
                sum = 0.0;
                for (int e = from; e < to; e++)
                    sum += log1p(work->z[e * NV * VW + l] * work->z[e * NV * VW + l] / CAUCHY_K2);
            }
            work->chi2[l] += CAUCHY_K2 * sum;
        }
    }
}

static void NAME(score)(const Pack *pack, int kind, double exact_above, Lanes *work)
{
    vec squares[NV], huber[NV], largest[NV], roots[NV];
    int exact = 0;
    EACH squares[v] = huber[v] = largest[v] = roots[v] = splat(0.0);
    for (int e = 0; e < pack->equations; e++) {
        const vec counted = splat(pack->has_globals[e]);
        EACH {
            const vec z = magnitude(AT(work->z, e)[v]), capped = smaller(z, splat(HUBER_H));
            squares[v] += z * z;
            huber[v] += capped * (z + z - capped); /* z^2 up to H, then 2H(z - H/2) */
            largest[v] = larger(z * counted, largest[v]);
        }
    }
    EACH AT(work->largest, 0)[v] = largest[v];
    EACH AT(work->chi2, 0)[v] = AT(work->huber, 0)[v] = kind == LEAST_SQUARES ? squares[v] : huber[v];
    if (kind == CAUCHY)
        NAME(cauchy_chi2)(pack, work);
    /* fraction = 1 - mean sqrt(omega), and 1 - sqrt(omega) < 0.09 z^2 for both weight functions */
    EACH AT(work->fraction, 0)[v] = squares[v] * (kind == LEAST_SQUARES ? 0.0 : 0.09 / pack->equations);
    for (int l = 0; l < NV * VW && l < pack->lanes; l++)
        exact |= work->fraction[l] > exact_above;
    if (!exact || kind == LEAST_SQUARES)
        return;
    for (int e = 0; e < pack->equations; e++)
        EACH roots[v] += root(weight_of(kind, AT(work->z, e)[v]));
    EACH AT(work->fraction, 0)[v] = 1.0 - roots[v] / (double)pack->equations;
}

/* The first of a pair gets G omega z / sigma; the second, the same with fresh Huber weights, or omega (G/sigma)^2. */
INLINE void NAME(add_terms)(const Pack *pack, int lane, unsigned accepted, const Lanes *work, double *sums,
                            const int second, const int real_size)
{
    const int64_t lanes = pack->lanes;
    const uint16_t *ids = pack->ids + lane;
    const char *global = pack->global_derivatives + lane * real_size;
    mask used[NV];
    int64_t j = 0;
    for (int l = 0; l < NV * VW; l++)
        used[l / VW][l % VW] = -(int64_t)(accepted >> l & 1);
    for (int e = 0; e < pack->equations; e++) {
        vec own[NV], other[NV];
        if (!pack->has_globals[e])
            continue;
        EACH {
            const vec z = AT(work->z, e)[v], omega = AT(work->omega, e)[v], inverse = AT(work->inverse_sigma, e)[v];
            own[v] = omega * z * inverse;
            other[v] = second == SQUARES ? omega * inverse * inverse : huber_weight(z) * z * inverse;
        }
        /* Idle and rejected lanes add 0; the ids that they read are valid ones. */
        for (const int end = pack->global_ends[e]; j < end; j++)
            EACH {
                const vec g = load_reals(global, j * lanes + v * VW, real_size);
                const vec first = keep(used[v], own[v] * g);
                if (second == NOTHING)
                    for (int l = 0; l < VW; l++)
                        sums[2 * ids[j * lanes + v * VW + l]] += first[l];
                else
                    add_pairs(sums, ids + j * lanes + v * VW, first,
                              keep(used[v], second == SQUARES ? other[v] * g * g : other[v] * g));
            }
    }
}

static void NAME(gradient)(const Pack *pack, int lane, int second, unsigned accepted, const Lanes *work, double *sums)
{
#define AS(kind)                                                                                                       \
    if (second == kind)                                                                                                \
        pack->real_size == 4 ? NAME(add_terms)(pack, lane, accepted, work, sums, kind, 4)                              \
                             : NAME(add_terms)(pack, lane, accepted, work, sums, kind, 8);
    AS(NOTHING) AS(HUBER_GRADIENT) AS(SQUARES)
#undef AS
}
