/* All kernels of one instruction set. Two vectors at once hide latency; one wastes less on rare patterns. */

#include "simd.h"

#define NV 2
#define NAME(name) wide_##name
#include "lanes_fit.h"
#include "lanes_pulls.h"
#undef NV
#undef NAME

#define NV 1
#define NAME(name) narrow_##name
#include "lanes_fit.h"
#include "lanes_pulls.h"

#include "lanes_sweep.h"
#include "lanes_rows.h"
#include "lanes_trial.h"
