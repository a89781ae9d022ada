/* The sizes that Python, Cython and C must agree on. */
#ifndef PEDE_SIZES_H
#define PEDE_SIZES_H

enum {
    CELL = 4,        /* numbers by which rows are padded: one AVX2 vector */
    STRIP = 8,       /* most parameters of a module that the matrix update takes together: two cells */
    MAX_MODULE = 64, /* parameters in a module of the sparse matrix */
    SIDES = 8,       /* vectors that a product takes at once: a cache line for each parameter */
    LONGEST = 4096   /* no dimension of a BLAS call is longer: threaded OpenBLAS dsyrk crashes from about 24,000 on */
};

#endif
