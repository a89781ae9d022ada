"""SQMIBB: bordered band systems, by the kernels of the local fit."""

from __future__ import annotations

import operator

import numpy as np
from numpy.typing import ArrayLike

from ..mpdalc import expand
from ..mpdef import Floats
from ..store.lanes import solve_envelopes


def sqmibb(matrix: ArrayLike, vector: ArrayLike, border: int, band: int) -> tuple[Floats, Floats]:
    """Solve positive definite systems whose first `border` rows are full and whose rest is a band.

    `band` counts the diagonals on one side of the main one. `matrix` has the shape (..., n, n) and
    `vector` (..., n); a stack is solved in SIMD lanes. Only the border and the band of the lower
    triangle are read. Returns the solutions, and the inverses within border and band (0 elsewhere).
    A system that is not positive definite raises `numpy.linalg.LinAlgError`.

    >>> from pede.kernels import sqmibb
    >>> solution, inverse = sqmibb([[4, 1, 1], [1, 2, 0], [1, 0, 2]], [6, 3, 3], border=1, band=0)
    >>> solution.round(9).tolist(), inverse[0].round(3).tolist()
    ([1.0, 1.0, 1.0], [0.333, -0.167, -0.167])
    """
    matrices, vectors = np.asarray(matrix), np.asarray(vector)
    if matrices.dtype.kind not in "fiu" or vectors.dtype.kind not in "fiu":
        raise TypeError("matrix and vector must hold real numbers")
    if vectors.ndim < 1 or not vectors.shape[-1] or matrices.shape != (*vectors.shape, vectors.shape[-1]):
        raise ValueError(f"the shapes must be (..., n, n) and (..., n), not {matrices.shape} and {vectors.shape}")
    size = vectors.shape[-1]
    if not 0 <= operator.index(border) <= size or operator.index(band) < 0:
        raise ValueError(f"border must lie between 0 and {size}, and band must not be negative")
    index = np.arange(size)
    order = np.roll(index, -border)  # the border goes last
    first = np.where(index < size - border, np.maximum(index - band, 0), 0).astype(np.int32)
    one, other = np.repeat(order, index - first + 1), order[expand(first, index - first + 1)]
    rows, columns = np.maximum(one, other), np.minimum(one, other)
    elements = np.ascontiguousarray(matrices.reshape(-1, size, size)[:, rows, columns], float)
    solutions = np.ascontiguousarray(vectors.reshape(-1, size)[:, order], float)
    failed = solve_envelopes(first, elements, solutions)
    if failed.any():
        system = np.flatnonzero(failed)[0]
        raise np.linalg.LinAlgError(f"system {system} is not positive definite at row {order[failed[system] - 1]}")
    inverses = np.zeros((len(elements), size, size))
    inverses[:, rows, columns] = inverses[:, columns, rows] = elements
    return solutions[:, np.argsort(order)].reshape(vectors.shape), inverses.reshape(matrices.shape)
