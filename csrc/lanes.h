/* The local fit of several records side by side, one record in each SIMD lane.
 *
 * The steps are compiled for two widths on each instruction set; `Kernels` is one such set.
 * Equations are divided by their sigma on loading, so a residual is z and its weight is omega.
 */
#ifndef PEDE_LANES_H
#define PEDE_LANES_H

#include "sizes.h"
#include "chunk.h"
#include "dispatch.h"

enum { LEAST_SQUARES, HUBER, CAUCHY };
enum { NOTHING, HUBER_GRADIENT, SQUARES }; /* what `gradient` sums beside g */
enum { EXTRA_BINS = 3 }; /* a row of a histogram has: below, the bins, above, not counted */
#define HUBER_H 1.345 /* both give 95 % efficiency for Gaussian errors */
#define CAUCHY_K2 (2.3849 * 2.3849)

/* Work arrays. Item k of lane l is at [k * width + l], with the width of the kernels in use. */
typedef struct {
    double *inverse_sigma, *y, *z, *omega, *pull; /* per equation */
    double *x;                                    /* per local derivative */
    double *factor;                               /* envelope of L, with 1/D on the diagonal */
    double *inverse;                              /* envelope of the inverse, for pulls */
    double *plain_sums;                           /* envelope of Gamma, then q, of a dense fit in least squares */
    double *q, *diagonal;                         /* per local parameter; the diagonal is that of Gamma */
    double *scratch;                              /* four per local parameter */
    int32_t *changed;                             /* per equation, one lane only */
    int32_t *column;                              /* per local parameter, one lane only */
    int64_t used;           /* lanes with a record, or more */
    double failed[LANES];   /* row, from 1, of the first pivot that was too small; else 0 */
    double plain[LANES];    /* sum z^2 of the least-squares fit */
    double chi2[LANES];     /* S: by the function of the last local iteration */
    double huber[LANES];    /* S': what an accepted record adds to F */
    double fraction[LANES]; /* down-weight fraction, or an upper bound of it */
    double largest[LANES];  /* |z| among the equations with global derivatives */
} Lanes;

typedef struct {
    double sum, squares; /* of the entries in range */
    double smallest, largest;
} Moments;

/* A histogram with one row for each slice of the record numbers. */
typedef struct {
    double low, bins_per_unit;
    int count; /* of bins within the limits */
    int64_t *bins;
} Tally;

typedef struct {
    int width;
    /* y = (m - G p)/sigma and x/sigma for the lanes from `lane` on; sigma is scaled by scales[has no globals] */
    void (*load)(const Pack *, int lane, const double *values, const double *scales, Lanes *);
    /* one local iteration with weights of the given kind: Gamma = L D L', q and z = y - x q */
    void (*fit)(const Pack *, int kind, Lanes *);
    /* the second half of that, for a matrix given in `factor` and a right-hand side in `q` */
    void (*solve)(const Pack *, Lanes *);
    /* chi2, huber, largest and fraction; the fraction is exact if it may exceed `exact_above` */
    void (*score)(const Pack *, int kind, double exact_above, Lanes *);
    /* g and a second sum, as a pair for each id, over the lanes set in `accepted` */
    void (*gradient)(const Pack *, int lane, int second, unsigned accepted, const Lanes *, double *sums);
    /* the weights of the given kind that the present residuals would get */
    void (*weights)(const Pack *, int kind, const Lanes *, double *omega);
    /* pull = x Gamma^-1 x', the variance of the fit at each equation */
    void (*variances)(const Pack *, Lanes *);
    /* pull = z / sqrt(1 - x Gamma^-1 x'), NaN where undefined */
    void (*pulls)(const Pack *, Lanes *);
    /* count `values` of the equations with (or without) globals; a lane's row is rows[lane], -1 for none */
    void (*tally)(const Pack *, const double *values, int has_globals, const int32_t *rows, const Tally *, Moments *);
} Kernels;

/* One fitted record: lane `lane` of `work`, which is lane `first + lane` of its pack. */
typedef struct {
    const Pack *pack;
    const Lanes *work;
    int width, first, lane;
    const int32_t *variables; /* by id: the index among the variable parameters, or -1 */
    double weight;            /* of its file */
} Fitted;

/* The derivatives, over sigma, of one equation by the parameters of one strip */
typedef struct {
    double g[STRIP];
    int32_t strip, line;
    int32_t column, cells; /* where the strip lies among the record's columns, and how many cells it takes */
} Piece;

/* An equation that has variable parameters */
typedef struct {
    int32_t equation;
    int32_t start, end; /* its pieces */
} Line;

/* A staged record. Its StagedPieces follow it, sorted by strip, and their derivatives lie at `g_at`. At `rows_at` lies
 * a row of `stride` numbers for each line. */
typedef struct {
    int32_t pieces, lines, stride;
    int32_t by_lines;      /* the rows are those of M, else of H */
    int64_t g_at, rows_at; /* in doubles from its start */
    int64_t size;          /* in bytes */
} Staged;

/* It has `size` derivatives; a twin has as many again for the next line, as the two coordinates of a hit give them. */
typedef struct {
    int32_t strip;
    uint32_t size : 7, twin : 1, line : 24;
} StagedPiece;

/* One strip of a staged record, as the rows of an update */
typedef struct {
    const Staged *record;
    int32_t first, end; /* its pieces */
    int32_t g, column;  /* where its derivatives begin, and its columns in H */
} Visit;

/* What a batch adds to the rows of one strip. It is transposed, so that a column is one aligned vector. */
typedef struct {
    double *columns;       /* of `column_room(rows)` numbers; zero between batches */
    int rows;
    const int32_t *places; /* by strip: its first column, or -1 if the matrix lacks that block */
    uint8_t *touched;      /* by strip */
} Target;

static inline int column_room(int rows) { return rows == 1 ? 1 : rows <= CELL ? CELL : STRIP; }

/* Row operations for the matrix update; see pede/store/mupdat.pyx. Rows are made of cells. */
typedef struct {
    /* B = Gamma^-1 B, or for a weight other than 0, B = sqrt(weight/D) L^-1 B; one row per local parameter */
    void (*solve)(const Fitted *, double *b, int cells, int stride, double weight);
    /* the rows of H = u W (G - X Gamma^-1 X' W G), or without pieces of M, for which G = 1.
     * `b` is scratch for `cells` cells per local parameter. */
    void (*project)(const Fitted *, const Line *, int count, const Piece *, int cells, double *b, double *h);
    /* the lower triangle of a dense matrix -= Z' Z, for `count` rows of Z */
    void (*subtract_squares)(double *data, const int64_t *row_starts, int size, const double *z, int count, int stride);
} RowKernels;

/* target += G' H of the records, up to the diagonal block. `t` is scratch for STRIP numbers per line. */
typedef void Sweep(const Target *, const Visit *, int64_t count, double *t);

enum { MOST_BLOCKS = 3 }; /* of SIDES directions in a trial */

/* Some of a record's global derivatives, side by side */
typedef struct {
    int32_t *ends; /* by equation */
    int32_t *rows;
    double *derivatives;
} Entries;

/* The arrays of one thread in a trial; see pede/store/trialloop.pyx. Each row has `blocks` times SIDES numbers. */
typedef struct {
    Entries moved, wanted; /* those with a direction, and those whose images count */
    const double *directions;
    double *images, *moments;
    double *y, *q; /* scratch, by equation and by local parameter */
    int blocks, kind; /* of the weights */
} Tried;

typedef struct {
    /* images += the record's C times the directions, and its moments */
    void (*multiply)(const Fitted *, const Tried *);
    /* Its g and samples of the noise of that go through the images, which stay zero, to `count` rows of the sums */
    void (*survey)(const Fitted *, const Tried *, uint64_t seed, const int32_t *rows, int count, double *sums);
} TrialKernels;

typedef struct {
    const char *name;
    const Kernels *wide, *narrow;
    const RowKernels *rows;
    Sweep *sweep_low, *sweep_high; /* for strips of up to CELL rows, and of more */
    const TrialKernels *trial;
} InstructionSet;

extern const InstructionSet pede_portable;
#ifdef PEDE_HAS_AVX2_BUILD
extern const InstructionSet pede_avx2;
extern const Kernels *const pede_avx512_kernels;
extern Sweep *const pede_avx512_sweep;
extern const TrialKernels *const pede_avx512_trial;
#endif

static inline InstructionSet instruction_set(void)
{
#ifdef PEDE_HAS_AVX2_BUILD
    if (pede_vector_width() == 8)
        return (InstructionSet){"AVX-512", pede_avx512_kernels, pede_avx2.narrow, pede_avx2.rows, pede_avx2.sweep_low,
                                pede_avx512_sweep, pede_avx512_trial};
    if (pede_vector_width() == 4)
        return pede_avx2;
#endif
    return pede_portable;
}

#endif
