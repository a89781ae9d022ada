/* The inner loops of the iterative solvers: products with the symmetric matrix and with dense blocks. */
#ifndef PEDE_PRODUCTS_H
#define PEDE_PRODUCTS_H

#include <stdint.h>

#include "sizes.h"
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

/* The same for SIDES vectors at once. Element i of all of them lies at [i * SIDES], without padding. */
typedef struct {
    void (*symmetric)(const Panel *panel, int64_t own, const double *x, double *y);
    void (*times)(const char *block, int real_size, int64_t rows, int64_t width, const double *x, double *y);
    void (*add_transposed)(const char *block, int real_size, int64_t rows, int64_t width, const double *x, double *y);
} WideProducts;

extern const Products pede_products_portable, pede_products_avx2;
extern const WideProducts pede_wide_portable, pede_wide_avx2, pede_wide_avx512;

static inline const WideProducts *pede_wide_products(void)
{
#ifdef PEDE_HAS_AVX2_BUILD
    if (pede_vector_width() >= 4)
        return pede_vector_width() == 8 ? &pede_wide_avx512 : &pede_wide_avx2;
#endif
    return &pede_wide_portable;
}

static inline const Products *pede_products(void)
{
#ifdef PEDE_HAS_AVX2_BUILD
    if (pede_vector_width() >= 4)
        return &pede_products_avx2;
#endif
    return &pede_products_portable;
}

#endif
