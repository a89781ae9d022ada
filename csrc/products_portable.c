#include "products.h"

#define VW 2
#include "products_kernels.h"
#include "products_wide.h"

const Products pede_products_portable = {symmetric, coarsen, times, add_transposed};
const WideProducts pede_wide_portable = {wide_symmetric, wide_times, wide_add_transposed};
