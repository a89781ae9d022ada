/* The inner loops of the iterative solvers: products with the symmetric matrix and with dense blocks. */
#ifndef PEDE_PRODUCTS_H
#define PEDE_PRODUCTS_H

#include <stdint.h>

#include "cells.h"
#include "dispatch.h"

#define PEDE_MODES 12 /* most coarse modes of a patch */

/* The rows of one module of parameters, without their diagonal block. */
typedef struct {
    const double *data; /* row-major; up to three finite numbers past the last block are read too */
    int64_t stride, rows, blocks;
    const int32_t *columns; /* the module of each block */
    const int32_t *modules;  /* module g is the parameters modules[g] : modules[g + 1] */
} Panel;

typedef struct {
    /* y_own += P x and y += P' x_own. Module g lies at places[g] of x and y, padded to a multiple of four:
     * with zeros in x, with rubbish in y. */
    void (*symmetric)(const Panel *panel, const int32_t *places, int64_t own, const double *x, double *y);
    /* out[r][places[g] + k] += sum of P[r][j] basis[j][k] over the columns j of each module g. */
    void (*coarsen)(const Panel *panel, const int32_t *places, const double *basis, double *out, int64_t stride);
    /* y = B x and y += B' x for a row-major block of 4- or 8-byte reals, in double arithmetic. */
    void (*times)(const char *block, int real_size, int64_t rows, int64_t width, const double *x, double *y);
    void (*add_transposed)(const char *block, int real_size, int64_t rows, int64_t width, const double *x, double *y);
} Products;

extern const Products pede_products_portable, pede_products_avx2;

static inline const Products *pede_products(void)
{
#ifdef PEDE_HAS_AVX2_BUILD
    if (pede_use_avx2())
        return &pede_products_avx2;
#endif
    return &pede_products_portable;
}

#endif
