#include <math.h>
#include <string.h>

#include "lanes.h"

#ifdef PEDE_HAS_AVX2_BUILD
#include <immintrin.h>

PEDE_BEGIN_AVX2
#define VW 4
#include "lanes_widths.h"
PEDE_END_TARGET

const InstructionSet pede_avx2 = {
    "AVX2", &wide_kernels, &narrow_kernels, &row_kernels, sweep_low, sweep_high, &trial_kernels,
};
#endif
