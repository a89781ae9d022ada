#include "products.h"

#ifdef PEDE_HAS_AVX2_BUILD
#include <immintrin.h>
#include <string.h>

PEDE_BEGIN_AVX512
#define VW 8
#include "products_wide.h"
PEDE_END_TARGET

const WideProducts pede_wide_avx512 = {wide_symmetric, wide_times, wide_add_transposed};
#endif
