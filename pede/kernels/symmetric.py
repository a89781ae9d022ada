"""The sparse symmetric matrix of a fit as a SciPy operator, and its product AVPROD."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ..algebra.avprod import Panels
from ..algebra.matrix import BlockPattern, SparseMatrix
from ..mpdef import Floats, Indices
from ..resources import usable_cpus

RUN_ROWS = 6  # rows that the product handles at once


def equal_rows(matrix: sparse.csr_array) -> Indices:
    """Bounds of short runs of rows with the same columns. A false match would only store some zeros."""
    size = matrix.shape[0]
    marks = sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    opens = np.diff(marks @ np.random.default_rng(0).random(size), prepend=-1) != 0
    within = np.arange(size) - np.maximum.accumulate(np.arange(size) * opens)
    return np.append(np.flatnonzero(within % RUN_ROWS == 0), size).astype(np.int32)


def in_blocks(given: Any) -> SparseMatrix:
    full = sparse.csr_array(given if sparse.issparse(given) else np.atleast_2d(given), copy=True)
    if full.shape != (full.shape[0],) * 2 or not full.shape[0]:
        raise ValueError(f"matrix must be square and not empty, but has the shape {full.shape}")
    full.sum_duplicates()
    if np.iscomplexobj(full.data) or not np.isfinite(full.data).all():
        raise ValueError("matrix must hold finite real numbers")
    full = full.astype(float, copy=False)
    if abs(full - full.T).max() > 1e-8 * abs(full).max():
        raise ValueError("matrix must be symmetric, with both triangles given")
    modules, lower = equal_rows(full), sparse.tril(full, format="coo")
    own = np.arange(len(modules) - 1)
    module_of = np.repeat(own, np.diff(modules))
    pairs = np.append(module_of[lower.row], own), np.append(module_of[lower.col], own)
    blocks = sparse.csr_array((np.ones(len(pairs[0]), bool), pairs))
    matrix = SparseMatrix(BlockPattern(modules, blocks.indptr.astype(np.int64), blocks.indices.astype(np.int32)))
    matrix.data[matrix.places(lower.row, lower.col)] = lower.data
    matrix.mirror()
    return matrix


def thread_count(threads: int) -> int:
    if threads < 1:
        raise ValueError(f"threads must be at least 1, not {threads}")
    return min(threads, usable_cpus()) if threads > 1 else 1


class SymmetricMatrix(LinearOperator):
    """A symmetric matrix that stores one triangle in blocks. It is made from a SciPy sparse matrix or an array.

    For Cython code, `panels` is a `pede.fit.avprod.Panels`, whose `avprod(x, y, threads)` needs no GIL.

    >>> matrix = SymmetricMatrix(sparse.csr_array([[2.0, 1.0], [1.0, 3.0]]))
    >>> (matrix @ np.array([1.0, 1.0])).tolist(), matrix.tocsr().nnz
    ([3.0, 4.0], 4)
    """

    def __init__(self, matrix: Any, threads: int = 1) -> None:
        self._stored = matrix if isinstance(matrix, SparseMatrix) else in_blocks(matrix)
        self.panels, self._threads = Panels(self._stored), thread_count(threads)
        super().__init__(np.float64, (self._stored.size,) * 2)

    def __reduce__(self) -> tuple[Any, ...]:
        return SymmetricMatrix, (self._stored, self._threads)

    def diagonal(self) -> Floats:
        return self._stored.diagonal()

    def tocsr(self) -> sparse.csr_array:
        """A copy with both triangles."""
        lower = self._stored.lower()
        return sparse.csr_array(lower + sparse.tril(lower, -1).T)

    def toarray(self) -> Floats:
        return np.asarray(self.tocsr().toarray())

    def _matvec(self, x: Floats) -> Floats:
        return self.panels.times(real_vector(np.ravel(x)), self._threads)

    def _adjoint(self) -> SymmetricMatrix:
        return self

    _transpose = _adjoint


def real_vector(x: ArrayLike) -> Floats:
    vector = np.asarray(x)
    if vector.ndim != 1 or vector.dtype.kind not in "fiub":
        raise ValueError("x must be a vector of real numbers")
    return np.ascontiguousarray(vector, float)


def avprod(matrix: Any, x: ArrayLike, threads: int = 1) -> Floats:
    """`matrix @ x`. Anything but a SymmetricMatrix is converted first, which costs many products.

    >>> avprod(SymmetricMatrix([[2.0, 1.0], [1.0, 3.0]]), [1.0, 2.0]).tolist()
    [4.0, 7.0]
    """
    symmetric = matrix if isinstance(matrix, SymmetricMatrix) else SymmetricMatrix(matrix)
    return symmetric.panels.times(real_vector(x), thread_count(threads))
