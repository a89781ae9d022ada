#include "products.h"

#define VW 2
#include "products_kernels.h"

const Products pede_products_portable = {symmetric, coarsen, times, add_transposed};
