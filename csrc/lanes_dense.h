/* Local fits with dense equations, as a Kalman filter's covariance gives them, in tiles that stay in registers.
 * Included by lanes_fit.h. */

/* A tile of Gamma from a run of equations with the same `count` columns, in registers. Its rows start at a, its
 * columns at b; those beyond `count` repeat the last one and are not stored. Vector `v` of the lanes. */
INLINE void NAME(add_tile)(int count, int equations, const int32_t *columns, const int32_t *rows, const vec *x,
                           const vec *omega, int a, int b, double *matrix, int v, const int weighted)
{
    vec sums[TILE_SIDE][TILE_SIDE];
    int down[TILE_SIDE], across[TILE_SIDE];
    for (int i = 0; i < TILE_SIDE; i++) {
        down[i] = a + i < count ? a + i : count - 1, across[i] = b + i < count ? b + i : count - 1;
        for (int j = 0; j < TILE_SIDE; j++)
            sums[i][j] = splat(0.0);
    }
    for (int e = 0; e < equations; e++, x += count * NV) {
        vec left[TILE_SIDE];
        for (int i = 0; i < TILE_SIDE; i++) {
            left[i] = AT(x, down[i])[v];
            if (weighted)
                left[i] *= AT(omega, e)[v];
        }
        for (int j = 0; j < TILE_SIDE; j++) {
            const vec right = AT(x, across[j])[v];
            for (int i = 0; i < TILE_SIDE; i++)
                sums[i][j] += left[i] * right;
        }
    }
    for (int i = 0; i < TILE_SIDE; i++)
        for (int j = 0; j < TILE_SIDE; j++)
            if (a + i < count && b + j <= a + i)
                AT(matrix, rows[columns[a + i]] + columns[b + j])[v] += sums[i][j];
}

/* Their share of Gamma and of the right-hand side */
static void NAME(add_run)(int count, int equations, const int32_t *columns, const int32_t *rows, const vec *x,
                          const vec *omega, const vec *y, double *matrix, double *right, int weighted)
{
    for (int e = 0; e < equations; e++)
        for (int a = 0; a < count; a++)
            EACH AT(right, columns[a])[v] += AT(omega, e)[v] * AT(y, e)[v] * AT(x, (size_t)e * count + a)[v];
    for (int a = 0; a < count; a += TILE_SIDE)
        for (int b = 0; b <= a; b += TILE_SIDE)
            EACH {
                if (weighted)
                    NAME(add_tile)(count, equations, columns, rows, x, omega, a, b, matrix, v, 1);
                else
                    NAME(add_tile)(count, equations, columns, rows, x, omega, a, b, matrix, v, 0);
            }
}

/* t = L^-1 t for TILE_SIDE right-hand sides and the first `end` rows of a full L; t[k][a] is element k of side a */
INLINE void NAME(forward_tile)(const int32_t *rows, const double *factor, int end, vec *t, int v)
{
    int j = 0;
    for (; j + TILE_SIDE <= end; j += TILE_SIDE) {
        vec sums[TILE_SIDE][TILE_SIDE];
        const vec *lines[TILE_SIDE];
        for (int b = 0; b < TILE_SIDE; b++) {
            lines[b] = AT(factor, rows[j + b]) + v;
            for (int a = 0; a < TILE_SIDE; a++)
                sums[b][a] = t[(j + b) * TILE_SIDE + a];
        }
        for (int k = 0; k < j; k++)
            for (int b = 0; b < TILE_SIDE; b++) {
                const vec l = lines[b][k * NV];
                for (int a = 0; a < TILE_SIDE; a++)
                    sums[b][a] -= l * t[k * TILE_SIDE + a];
            }
#pragma GCC unroll 4
        for (int b = 0; b < TILE_SIDE; b++)
            for (int a = 0; a < TILE_SIDE; a++) {
                for (int k = 0; k < b; k++)
                    sums[b][a] -= lines[b][(j + k) * NV] * sums[k][a];
                t[(j + b) * TILE_SIDE + a] = sums[b][a];
            }
    }
    for (; j < end; j++) {
        vec sums[TILE_SIDE];
        for (int a = 0; a < TILE_SIDE; a++)
            sums[a] = t[j * TILE_SIDE + a];
        for (int k = 0; k < j; k++)
            for (int a = 0; a < TILE_SIDE; a++)
                sums[a] -= AT(factor, rows[j] + k)[v] * t[k * TILE_SIDE + a];
        for (int a = 0; a < TILE_SIDE; a++)
            t[j * TILE_SIDE + a] = sums[a];
    }
}

/* The part left of column `top` of TILE_SIDE rows of L from `top` on, and what it takes from the rest of those rows */
static void NAME(factorise_tile)(const Pack *pack, int top, Lanes *work)
{
    const int32_t *rows = pack->rows;
    double *factor = work->factor;
    vec *t = (vec *)work->scratch;
    EACH {
        vec *lines[TILE_SIDE], corner[TILE_SIDE][TILE_SIDE], right[TILE_SIDE];
        for (int a = 0; a < TILE_SIDE; a++) {
            lines[a] = AT(factor, rows[top + a]) + v, right[a] = AT(work->q, top + a)[v];
            for (int k = 0; k < top; k++)
                t[k * TILE_SIDE + a] = lines[a][k * NV];
        }
        NAME(forward_tile)(rows, factor, top, t, v);
        for (int a = 0; a < TILE_SIDE; a++)
            for (int b = 0; b <= a; b++)
                corner[a][b] = lines[a][(top + b) * NV];
        for (int k = 0; k < top; k++) {
            const vec inverse = AT(factor, rows[k] + k)[v], known = AT(work->q, k)[v];
#pragma GCC unroll 4
            for (int a = 0; a < TILE_SIDE; a++) {
                const vec l = lines[a][k * NV] = t[k * TILE_SIDE + a] * inverse;
                right[a] -= l * known;
                for (int b = 0; b <= a; b++)
                    corner[a][b] -= l * t[k * TILE_SIDE + b];
            }
        }
        for (int a = 0; a < TILE_SIDE; a++) {
            AT(work->q, top + a)[v] = right[a];
            for (int b = 0; b <= a; b++)
                lines[a][(top + b) * NV] = corner[a][b];
        }
    }
}

/* pull = x Gamma^-1 x' = sum (L^-1 x')^2 / D */
static void NAME(dense_variances)(const Pack *pack, Lanes *work)
{
    vec *t = (vec *)work->scratch;
    for (int top = 0; top < pack->equations; top += TILE_SIDE)
        EACH {
            const int count = pack->equations - top < TILE_SIDE ? pack->equations - top : TILE_SIDE;
            vec sums[TILE_SIDE] = {0};
            memset(t, 0, sizeof(vec) * TILE_SIDE * pack->locals);
            for (int a = 0; a < count; a++)
                for (int k = top + a ? pack->local_ends[top + a - 1] : 0; k < pack->local_ends[top + a]; k++)
                    t[pack->columns[k] * TILE_SIDE + a] = AT(work->x, k)[v];
            NAME(forward_tile)(pack->rows, work->factor, pack->locals, t, v);
            for (int k = 0; k < pack->locals; k++)
                for (int a = 0; a < TILE_SIDE; a++)
                    sums[a] += t[k * TILE_SIDE + a] * t[k * TILE_SIDE + a] * AT(work->factor, pack->rows[k] + k)[v];
            for (int a = 0; a < count; a++)
                AT(work->pull, top + a)[v] = sums[a];
        }
}

/* Huber's weight is 1 for most equations, so Gamma and q are those of least squares less a few terms. Tells if it was
 * done so: not for weights so small that the difference would lose digits. */
static int NAME(update_sums)(const Pack *pack, Lanes *work)
{
    const int32_t *ends = pack->local_ends;
    int64_t changed = 0;
    for (int e = 0; e < pack->equations; e++) {
        mask lower = {0}, tiny = {0};
        EACH {
            const vec omega = AT(work->omega, e)[v] = huber_weight(AT(work->z, e)[v]);
            const mask used = (mask)(AT(lane_numbers, 0)[v] < (double)work->used);
            lower |= used & (mask)(omega < 1.0), tiny |= used & ~(mask)(omega > 0.02);
        }
        if (any(tiny))
            return 0;
        if (any(lower))
            work->changed[changed++] = e;
    }
    if (3 * changed > pack->equations)
        return 0;
    memcpy(work->factor, work->plain_sums, sizeof(vec) * NV * pack->envelope);
    memcpy(work->q, AT(work->plain_sums, pack->envelope), sizeof(vec) * NV * pack->locals);
    for (int i = 0; i < changed; i++) {
        const int e = work->changed[i], start = e ? ends[e - 1] : 0;
        vec less[NV];
        EACH less[v] = AT(work->omega, e)[v] - 1.0;
        NAME(add_equation)(ends[e] - start, pack->columns + start, pack->rows, AT(work->x, start), less, AT(work->y, e),
                           work->factor, work->q);
    }
    return 1;
}
