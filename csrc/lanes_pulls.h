/* Pulls and histogram filling, for NV vectors of VW lanes. Included once for each width. */

/* The envelope of Z = Gamma^-1 from the last column backwards (Takahashi). With k over the rows of column j:
 * Z_ij = -sum_k Z_ik L_kj,  Z_jj = 1/D_j - sum_k Z_kj L_kj. */
static void NAME(invert_envelope)(const Pack *pack, Lanes *work)
{
    const int32_t *first = pack->first, *rows = pack->rows;
    const double *factor = work->factor;
    double *inverse = work->inverse, *l = work->scratch;
    int32_t *column = work->column; /* falling */
    int count = 0;
    for (int j = pack->locals - 1; j >= 0; j--) {
        vec diagonal[NV];
        int kept = 0;
        for (int a = 0; a < count; a++)
            if (first[column[a]] <= j) {
                EACH AT(l, kept)[v] = AT(factor, rows[column[a]] + j)[v];
                column[kept++] = column[a];
            }
        count = kept;
        EACH diagonal[v] = AT(factor, rows[j] + j)[v];
        for (int a = 0; a < count; a++) {
            const int i = column[a];
            vec sum[NV];
            EACH sum[v] = splat(0.0);
            for (int b = 0; b < a; b++)
                EACH sum[v] -= AT(inverse, rows[column[b]] + i)[v] * AT(l, b)[v];
            for (int b = a; b < count; b++)
                EACH sum[v] -= AT(inverse, rows[i] + column[b])[v] * AT(l, b)[v];
            EACH AT(inverse, rows[i] + j)[v] = sum[v];
            EACH diagonal[v] -= sum[v] * AT(l, a)[v];
        }
        EACH AT(inverse, rows[j] + j)[v] = diagonal[v];
        column[count++] = j;
    }
}

static void NAME(weights)(const Pack *pack, int kind, const Lanes *work, double *omega)
{
    for (int e = 0; e < pack->equations; e++)
        EACH AT(omega, e)[v] = weight_of(kind, AT(work->z, e)[v]);
}

static void NAME(variances)(const Pack *pack, Lanes *work)
{
    const int32_t *columns = pack->columns;
    const double *x = work->x;
    if (is_dense(pack) && pack->derivatives > (int64_t)pack->locals * pack->equations / 8) {
        NAME(dense_variances)(pack, work);
        return;
    }
    NAME(invert_envelope)(pack, work);
    for (int e = 0, start = 0; e < pack->equations; start = pack->local_ends[e++]) {
        vec variance[NV]; /* x Z x' */
        EACH variance[v] = splat(0.0);
        for (int a = start, end = pack->local_ends[e]; a < end; a++) {
            const vec *line = AT(work->inverse, pack->rows[columns[a]]);
            vec sum[NV];
            EACH sum[v] = splat(0.0);
            for (int b = start; b < a; b++)
                EACH sum[v] += AT(line, columns[b])[v] * AT(x, b)[v];
            EACH variance[v] += AT(x, a)[v] * (sum[v] + sum[v] + AT(line, columns[a])[v] * AT(x, a)[v]);
        }
        EACH AT(work->pull, e)[v] = variance[v];
    }
}

static void NAME(pulls)(const Pack *pack, Lanes *work)
{
    NAME(variances)(pack, work);
    for (int e = 0; e < pack->equations; e++)
        EACH {
            const vec variance = AT(work->pull, e)[v];
            AT(work->pull, e)[v] = choose((mask)(variance < 0.999999), AT(work->z, e)[v] / root(1.0 - variance), splat(NAN));
        }
}

static void NAME(tally)(const Pack *pack, const double *values, int has_globals, const int32_t *rows,
                        const Tally *tally, Moments *moments)
{
    const vec per_unit = splat(tally->bins_per_unit), shift = splat(1.0 - tally->low * tally->bins_per_unit);
    int64_t *bins = tally->bins;
    const int count = tally->count;
    for (int v = 0; v < NV; v++) {
        vec sum = splat(0.0), squares = sum, smallest = splat(moments->smallest), largest = splat(moments->largest);
        vec unused, row;
        for (int l = 0; l < VW; l++) {
            unused[l] = rows[v * VW + l] < 0 ? NAN : 0.0;
            row[l] = rows[v * VW + l] < 0 ? 0 : rows[v * VW + l] * (count + EXTRA_BINS);
        }
        for (int e = 0, equations = pack->equations; e < equations; e++) {
            if (pack->has_globals[e] != has_globals)
                continue;
            const vec value = AT(values, e)[v] + unused, place = value * per_unit + shift;
            const vec inside = keep((mask)(place >= 1.0) & (mask)(place < count + 1.0), value);
            const vec bin = choose((mask)(value == value), smaller(larger(place, splat(0.0)), splat(count + 1.0)),
                                   splat(count + 2.0));
            const index_vec index = __builtin_convertvector(bin + row, index_vec);
            sum += inside;
            squares += inside * inside;
            smallest = smaller(value, smallest);
            largest = larger(value, largest);
            for (int l = 0; l < VW; l++)
                bins[index[l]]++;
        }
        for (int l = 0; l < VW; l++) {
            moments->sum += sum[l];
            moments->squares += squares[l];
            moments->smallest = smallest[l] < moments->smallest ? smallest[l] : moments->smallest;
            moments->largest = largest[l] > moments->largest ? largest[l] : moments->largest;
        }
    }
}

static const Kernels NAME(kernels) = {
    NV * VW, NAME(load), NAME(fit), NAME(solve), NAME(score), NAME(gradient), NAME(weights), NAME(variances),
    NAME(pulls), NAME(tally),
};
