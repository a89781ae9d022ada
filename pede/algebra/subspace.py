"""Few directions at once, as columns: their orthonormal bases, and the weakest modes by LOBPCG."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..mpdef import Floats
from .noise import gaussian

NEW = 1e-10  # a direction with less of its squared length outside the others would bring mostly rounding


def normalising(gram: Floats, least: float = NEW) -> Floats:
    """T with Tᵀ gram T = 1, without the combinations that are shorter than rounding."""
    sizes = gram.diagonal()
    scales = np.where(sizes > 0, sizes, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(np.nan_to_num((gram + gram.T) / 2 * scales * scales[:, None]))
    return np.asarray(scales[:, None] * vectors[:, values > least] / np.sqrt(values[values > least]))


@dataclass
class Span:
    vectors: Floats  # U
    images: Floats  # C U, perhaps with forces that the constraints take up

    @classmethod
    def empty(cls, size: int) -> Span:
        return cls(np.zeros((size, 0)), np.zeros((size, 0)))

    def __len__(self) -> int:
        return self.vectors.shape[1]

    def __add__(self, other: Span) -> Span:
        return Span(np.hstack([self.vectors, other.vectors]), np.hstack([self.images, other.images]))

    def __matmul__(self, mixing: Floats) -> Span:
        return Span(self.vectors @ mixing, self.images @ mixing)

    def strengths(self, weights: Floats) -> tuple[Floats, Floats]:
        """The rising λ of C u = λ weights u within the span, and the mixings with Σ weights u² = 1."""
        mixing = normalising(self.vectors.T @ (weights[:, None] * self.vectors))
        energies = mixing.T @ (self.vectors.T @ self.images) @ mixing
        values, vectors = np.linalg.eigh((energies + energies.T) / 2)
        return values, mixing @ vectors

    def weakest(self, weights: Floats, count: int) -> Span:
        return self @ self.strengths(weights)[1][:, :count]


@dataclass
class Estimate:
    strengths: Floats  # rising
    modes: Span  # with Σ weights u² = 1
    excess: Floats  # rᵀM r for the residual r of each mode: about what its strength can still fall by
    complete: bool  # there are as many modes as were asked for, or as can be found


def weakest_modes(start: Span, weights: Floats, count: int, improve: Callable[[Floats], Span]) -> Iterator[Estimate]:
    """Ever better estimates of `count` modes, by A. V. Knyazev's LOBPCG, SIAM J. Sci. Comput. 23 (2001) 517.

    `improve` gives M r, where M approximates the inverse of C within the constraints.
    """
    span, own = start, 0
    for turn in itertools.count():
        values, mixing = span.strengths(weights)
        values, mixing = values[:count], mixing[:, :count]
        modes = span @ mixing
        residuals = modes.images - weights[:, None] * modes.vectors * values
        steps = improve(residuals)
        complete = len(modes) == count or len(modes) <= own or not len(modes)
        yield Estimate(values, modes, np.abs(np.einsum("ij,ij->j", residuals, steps.vectors)), complete)
        if own:  # what the modes have just gained serves as the conjugate directions
            steps += Span(span.vectors[:, own:], span.images[:, own:]) @ mixing[own:]
        if not complete:  # a very weak mode drowns the others in M r, so start again from forces that do not move it
            forces = np.sqrt(weights)[:, None] * gaussian((len(weights), count), 100 + turn)
            steps += improve(forces - weights[:, None] * (modes.vectors @ (modes.vectors.T @ forces)))
        overlaps = modes.vectors.T @ (weights[:, None] * steps.vectors)
        steps = Span(steps.vectors - modes.vectors @ overlaps, steps.images - modes.images @ overlaps)
        new = weights @ steps.vectors**2 > NEW * (overlaps**2).sum(axis=0)
        span, own = modes + Span(steps.vectors[:, new], steps.images[:, new]), len(modes)
