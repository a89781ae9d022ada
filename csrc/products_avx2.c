#include <string.h>

#include "products.h"

#ifdef PEDE_HAS_AVX2_BUILD
#include <immintrin.h>

PEDE_BEGIN_AVX2
#define VW 4
#include "products_kernels.h"
#include "products_wide.h"
PEDE_END_TARGET

const Products pede_products_avx2 = {symmetric, coarsen, times, add_transposed};
const WideProducts pede_wide_avx2 = {wide_symmetric, wide_times, wide_add_transposed};
#endif
