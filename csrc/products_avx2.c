#include <string.h>

#include "products.h"

#ifdef PEDE_HAS_AVX2_BUILD
#include <immintrin.h>

PEDE_BEGIN_AVX2
#define VW 4
#include "products_kernels.h"
PEDE_END_AVX2

const Products pede_products_avx2 = {symmetric, coarsen, times, add_transposed};
#endif
