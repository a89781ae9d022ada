"""A sparse Cholesky factorisation on BLAS 3: `analysis` needs the pattern alone, `cholesky` the values."""
