"""Dense algebra for the border, in BLAS calls of bounded size."""

from __future__ import annotations

import numpy as np

from ...mpdef import Counts, Floats
from .cholesky import SIDES, slices

CALL_SIZE = 2048


def product(left: Floats, right: Floats) -> Floats:
    result = np.zeros((len(left), right.shape[1]))
    for rows in slices(len(left), CALL_SIZE):
        for columns in slices(right.shape[1], CALL_SIZE):
            for inner in slices(len(right), CALL_SIZE):
                result[rows, columns] += left[rows, inner] @ right[inner, columns]
    return result


def invert_triangle(lower: Floats) -> None:
    """In place."""
    half = len(lower) // 2
    if len(lower) <= 16:
        lower[:] = np.tril(np.linalg.inv(lower.T).T)  # an upper triangle needs no row exchange
        return
    invert_triangle(lower[:half, :half])
    invert_triangle(lower[half:, half:])
    lower[half:, :half] = -product(lower[half:, half:], product(lower[half:, :half], lower[:half, :half]))


def pivoted_columns(rest: Floats) -> tuple[list[int], Floats]:
    """Up to SIDES pivots of a Cholesky factorisation, each the largest and above 1, and their columns as rows."""
    diagonal, columns = rest.diagonal().copy(), np.zeros((SIDES, len(rest)))
    pivots: list[int] = []
    while len(pivots) < SIDES and diagonal.max(initial=0) > 1:
        done, pivot = len(pivots), int(np.argmax(diagonal))
        known = np.einsum("i,ij->j", columns[:done, pivot], columns[:done])
        columns[done] = (rest[pivot] - known) / np.sqrt(diagonal[pivot])
        columns[done, pivots] = 0
        diagonal -= columns[done] ** 2
        diagonal[pivot] = 0
        pivots.append(pivot)
    return pivots, columns[: len(pivots)]


class Whitening:
    """W with W·gram·Wᵀ = 1, from a Cholesky factorisation with pivoting that stops at the noise of each row.

    W is zero in the columns `left_over`. `excess` tells for each of them how many times its noise
    remains unexplained; that is at most about 1 unless `gram` is indefinite.
    """

    def __init__(self, gram: Floats, noise: Floats) -> None:
        scales = noise**-0.5
        rest, lower = gram * scales * scales[:, None], np.zeros(gram.shape)
        order: list[int] = []
        self.left_over: Counts = np.arange(len(gram))
        while (found := pivoted_columns(rest))[0]:
            pivots, columns = found
            lower[self.left_over, len(order) : len(order) + len(pivots)] = columns.T
            order += self.left_over[pivots].tolist()
            others = np.delete(np.arange(len(rest)), pivots)
            self.left_over, rest, columns = self.left_over[others], rest[np.ix_(others, others)], columns[:, others]
            rest -= product(columns.T, columns)
        self.excess = np.abs(rest).max(axis=0, initial=0)
        lower = lower[order, : len(order)]
        invert_triangle(lower)
        lower *= scales[order]
        self.matrix = np.zeros((len(order), len(gram)))
        self.matrix[:, order] = lower
