/* One fitted record in a trial, vectorised along its columns; see pede/store/trialloop.pyx. */

enum { PER_BLOCK = SIDES / VW, ROW_VECTORS = MOST_BLOCKS * PER_BLOCK };

#define COLUMNS for (int v = 0; v < vectors; v++)
#define ROW(table, row) ((vec *)(table) + (size_t)(row) * vectors)

/* y = G d / sigma */
INLINE void shift_measurements(const Fitted *record, const Tried *tried, const int vectors)
{
    const Entries moved = tried->moved;
    const double *directions = tried->directions;
    for (int64_t e = 0, j = 0; e < record->pack->equations; e++) {
        vec sum[ROW_VECTORS];
        COLUMNS sum[v] = splat(0.0);
        for (const int end = moved.ends[e]; j < end; j++) {
            const vec g = splat(moved.derivatives[j]), *d = ROW(directions, moved.rows[j]);
            COLUMNS sum[v] += g * d[v];
        }
        COLUMNS ROW(tried->y, e)[v] = sum[v] * record->work->inverse_sigma[e * record->width + record->lane];
    }
}

/* The residuals, and then noise. Random signs serve as well as normal numbers, since each label sums many. */
INLINE void draw_noise(const Fitted *record, const Tried *tried, uint64_t seed)
{
    const int vectors = PER_BLOCK;
    mask shifts[PER_BLOCK], is_first[PER_BLOCK];
    for (int a = 0; a < SIDES; a++)
        shifts[a / VW][a % VW] = a, is_first[a / VW][a % VW] = -(a == 0);
    for (int64_t e = 0; e < record->pack->equations; e++) {
        const int64_t at = e * record->width + record->lane;
        const vec size = splat(1 / sqrt(record->work->omega[at]));
        seed = seed * 6364136223846793005u + 1442695040888963407u; /* Knuth's generator; its high bits are good */
        const mask bits = (mask){0} + (int64_t)(seed >> (64 - SIDES));
        COLUMNS {
            const vec noise = choose((bits >> shifts[v] & 1) - 1, size, -size);
            ROW(tried->y, e)[v] = choose(is_first[v], splat(record->work->z[at]), noise);
        }
    }
}

/* y = y - X Gamma^-1 X' W y, by the factor that the record's fit has left */
INLINE void fit_again(const Fitted *record, const Tried *tried, const int vectors)
{
    const Pack *pack = record->pack;
    const int32_t *columns = pack->columns, *local_ends = pack->local_ends, *first = pack->first;
    const ptrdiff_t width = record->width;
    const double *x = record->work->x + record->lane, *factor = record->work->factor + record->lane;
    double *y = tried->y, *q = tried->q;
    vec held[ROW_VECTORS];
    memset(q, 0, sizeof(vec) * vectors * pack->locals);
    for (int e = 0, k = 0, equations = pack->equations; e < equations; e++) {
        COLUMNS held[v] = ROW(y, e)[v] * record->work->omega[e * width + record->lane];
        for (const int end = local_ends[e]; k < end; k++) {
            vec *target = ROW(q, columns[k]);
            const vec derivative = splat(x[k * width]);
            COLUMNS target[v] += held[v] * derivative;
        }
    }
    for (int i = 0, locals = pack->locals; i < locals; i++) {
        const double *line = factor + pack->rows[i] * width;
        COLUMNS held[v] = ROW(q, i)[v];
        for (int j = first[i]; j < i; j++)
            COLUMNS held[v] -= ROW(q, j)[v] * line[j * width];
        COLUMNS ROW(q, i)[v] = held[v];
    }
    for (int i = 0, locals = pack->locals; i < locals; i++) {
        const vec inverse_pivot = splat(factor[(pack->rows[i] + i) * width]);
        COLUMNS ROW(q, i)[v] *= inverse_pivot;
    }
    for (int i = pack->locals - 1; i > 0; i--) {
        const double *line = factor + pack->rows[i] * width;
        COLUMNS held[v] = ROW(q, i)[v];
        for (int j = i - 1, from = first[i]; j >= from; j--) {
            const vec l = splat(line[j * width]);
            COLUMNS ROW(q, j)[v] -= held[v] * l;
        }
    }
    for (int e = 0, k = 0, equations = pack->equations; e < equations; e++) {
        COLUMNS held[v] = ROW(y, e)[v];
        for (const int end = local_ends[e]; k < end; k++)
            COLUMNS held[v] -= ROW(q, columns[k])[v] * x[k * width];
        COLUMNS ROW(y, e)[v] = held[v];
    }
}

/* images += u G' W y */
INLINE void add_images(const Fitted *record, const Tried *tried, const int vectors)
{
    const Entries wanted = tried->wanted;
    double *images = tried->images;
    vec weighted[ROW_VECTORS];
    for (int64_t e = 0, j = 0, equations = record->pack->equations; e < equations; e++) {
        const int64_t own = e * record->width + record->lane;
        const double weight = record->weight * record->work->omega[own] * record->work->inverse_sigma[own];
        COLUMNS weighted[v] = ROW(tried->y, e)[v] * weight;
        for (const int end = wanted.ends[e]; j < end; j++) {
            const vec g = splat(wanted.derivatives[j]);
            vec *image = ROW(images, wanted.rows[j]);
            COLUMNS image[v] += g * weighted[v];
        }
    }
}

/* In the order of `Moment` in pede/store/trials.py */
INLINE void add_moments(const Fitted *record, const Tried *tried, const int vectors)
{
    const double u = record->weight;
    vec score[ROW_VECTORS], energy[ROW_VECTORS], curvature[ROW_VECTORS];
    COLUMNS score[v] = energy[v] = curvature[v] = splat(0.0);
    for (int64_t e = 0; e < record->pack->equations; e++) {
        const int64_t at = e * record->width + record->lane;
        const double omega = record->work->omega[at], pull = u * omega * record->work->z[at];
        const double slope = tried->kind == CAUCHY ? omega * (2 * omega - 1) : omega == 1;
        COLUMNS {
            const vec y = ROW(tried->y, e)[v], square = y * y;
            score[v] += y * pull, energy[v] += square * (u * omega), curvature[v] += square * (u * slope);
        }
    }
    COLUMNS {
        const vec s = score[v], terms[] = {s, curvature[v], energy[v] * u, curvature[v] * u, s * s, s * energy[v],
                                           energy[v] * energy[v]};
        for (size_t moment = 0; moment < sizeof(terms) / sizeof(vec); moment++)
            ROW(tried->moments, moment)[v] += terms[moment];
    }
}

INLINE void multiply_as(const Fitted *record, const Tried *tried, const int vectors)
{
    shift_measurements(record, tried, vectors);
    fit_again(record, tried, vectors);
    add_images(record, tried, vectors);
    add_moments(record, tried, vectors);
}

static void multiply(const Fitted *record, const Tried *tried)
{
    _Static_assert(MOST_BLOCKS == 3, "a case for each");
#define BLOCKS(count) case count: multiply_as(record, tried, count * PER_BLOCK); break;
    switch (tried->blocks) { BLOCKS(1) BLOCKS(2) BLOCKS(3) }
#undef BLOCKS
}

/* A row of the sums has two blocks, the second for the squares */
static void survey(const Fitted *record, const Tried *tried, uint64_t seed, const int32_t *rows, int count,
                   double *sums)
{
    const int vectors = PER_BLOCK;
    draw_noise(record, tried, seed);
    fit_again(record, tried, vectors);
    add_images(record, tried, vectors);
    for (int label = 0; label < count; label++) {
        vec *image = ROW(tried->images, label), *sum = ROW(sums, 2 * (size_t)rows[label]);
        COLUMNS {
            const vec own = image[v];
            image[v] = splat(0.0), sum[v] += own, sum[vectors + v] += own * own;
        }
    }
}

static const TrialKernels trial_kernels = {multiply, survey};

#undef COLUMNS
#undef ROW
