#include <math.h>

#include "lanes.h"

#define VW 2
#include "lanes_widths.h"

const InstructionSet pede_portable = {
    "portable", &wide_kernels, &narrow_kernels, &row_kernels, sweep_low, sweep_high, &trial_kernels,
};
