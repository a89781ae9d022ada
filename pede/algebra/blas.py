"""Dense products of any size, in BLAS calls that threaded OpenBLAS survives."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..mpdef import Floats
from ..resources import blas_threads
from .sizes import LONGEST

SUBSTITUTION_ROWS = 64  # LAPACK is as fast as the products below this size


def pieces(end: int, size: int) -> Iterator[slice]:
    return (slice(first, min(first + size, end)) for first in range(0, end, size))


def short_pieces(end: int) -> Iterator[slice]:
    return pieces(end, LONGEST)


def product(left: Floats, right: Floats) -> Floats:
    """left @ right"""
    if max(*left.shape, right.shape[1]) <= LONGEST or not len(right):
        return left @ right
    result = np.empty((len(left), right.shape[1]))
    for rows in short_pieces(len(left)):
        for columns in short_pieces(right.shape[1]):
            first, *others = short_pieces(len(right))
            np.matmul(left[rows, first], right[first, columns], out=result[rows, columns])
            for inner in others:
                result[rows, columns] += left[rows, inner] @ right[inner, columns]
    return result


def triangular_inverse(lower: Floats) -> Floats:
    if len(lower) <= SUBSTITUTION_ROWS:
        return np.asarray(np.linalg.inv(lower.T).T, float)  # an upper triangle needs no row exchanges: substitution
    half = len(lower) // 2
    inverse = np.zeros(lower.shape)
    inverse[:half, :half] = top = triangular_inverse(lower[:half, :half])
    inverse[half:, half:] = bottom = triangular_inverse(lower[half:, half:])
    inverse[half:, :half] = -product(bottom, product(lower[half:, :half], top))
    return inverse


def in_threads(function: Callable[[Any], Any], items: list[Any], threads: int) -> list[Any]:
    """For many small pieces of linear algebra, which BLAS would not share out. The GIL limits them to few threads."""
    if threads == 1:
        return [function(item) for item in items]
    from concurrent.futures import ThreadPoolExecutor

    def quietly(item: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(item)

    with blas_threads(1), ThreadPoolExecutor(min(threads, 8)) as pool:
        try:
            return list(pool.map(quietly, items))
        except RuntimeError as error:
            raise MemoryError("a thread") if "thread" in str(error) else error from None
        finally:
            pool.shutdown(cancel_futures=True)
