/* Eight lanes in one vector. Fewer lanes, and shorter columns of the matrix, are served as well by AVX2. */
#include <math.h>
#include <string.h>

#include "lanes.h"

#ifdef PEDE_HAS_AVX2_BUILD
#include <immintrin.h>

PEDE_BEGIN_AVX512
#define VW 8
#include "simd.h"

#define NV 1
#define NAME(name) wide_##name
#include "lanes_fit.h"
#include "lanes_pulls.h"
#include "lanes_sweep.h"
#include "lanes_trial.h"
PEDE_END_TARGET

const Kernels *const pede_avx512_kernels = &wide_kernels;
Sweep *const pede_avx512_sweep = sweep_high;
const TrialKernels *const pede_avx512_trial = &trial_kernels;
#endif
