/* The sizes that the storage of the global matrix and its kernels agree on; see pede/algebra/matrix.py. */
#ifndef PEDE_CELLS_H
#define PEDE_CELLS_H

enum {
    CELL = 4,       /* columns that the matrix update adds at once: one AVX2 vector */
    MAX_MODULE = 64 /* parameters in a module of the sparse matrix */
};

#endif
