"""Conjugate gradients for several right-hand sides that share their search directions.

D. P. O'Leary, Linear Algebra Appl. 29 (1980) 293. The directions P of a step are made orthonormal under C, which drops
those that have become dependent.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..mpdalc import offsets
from ..mpdef import Floats
from .blocks import combined, overlaps
from .subspace import Span, normalising

Operator = Callable[[Floats], Floats]


class BlockCG:
    """Solves C X = B, a step at a time. `precondition` gives M R, with M about the inverse of C."""

    def __init__(self, times: Operator, precondition: Operator, forces: Floats, threads: int = 1) -> None:
        self.times, self.precondition, self.threads = times, precondition, threads
        self.solutions, self.residuals = np.zeros(forces.shape), forces.copy()
        self.directions = Span.empty(len(forces))
        self.gained = np.zeros(forces.shape[1])  # bᵀx
        self.indefinite = False  # as far as C has shown
        self.history: list[tuple[Floats, Floats, Floats]] = []
        self._measure()

    def _measure(self) -> None:
        self.improved = self.precondition(self.residuals)  # Z = M R
        self.gram = overlaps(self.residuals, self.improved, self.threads)

    @property
    def steps(self) -> int:
        return len(self.history)

    def step(self) -> bool:
        """Tells if there was any direction left."""
        threads = self.threads
        shares = overlaps(self.directions.images, self.improved, threads)
        vectors = combined(self.directions.vectors, -shares, threads, self.improved)
        images = self.times(vectors)
        energies = overlaps(vectors, images, threads)
        self.indefinite |= bool((energies.diagonal() < 0).any())
        mixing = normalising(energies)
        self.directions = Span(combined(vectors, mixing, threads), combined(images, mixing, threads))
        # Z = P own + P_before shares, for the Ritz values
        self.history.append((mixing.T @ energies, shares, normalising(self.gram)))
        lengths = overlaps(self.directions.vectors, self.residuals, threads)
        self.solutions = combined(self.directions.vectors, lengths, threads, self.solutions)
        self.residuals = combined(self.directions.images, -lengths, threads, self.residuals)
        self.gained += (lengths**2).sum(axis=0)
        self._measure()
        return bool(len(self.directions))

    def ritz_pairs(self, steps: int) -> tuple[Floats, Floats]:
        """The rising Ritz values of M C from the first `steps`, and as columns their combinations of the directions."""
        history = self.history[:steps]
        rows = offsets(np.array([len(own) for own, _, _ in history]))
        columns = offsets(np.array([scale.shape[1] for _, _, scale in history]))
        bidiagonal = np.zeros((rows[-1], columns[-1]))
        for number, (own, shares, scale) in enumerate(history):
            bidiagonal[rows[max(number - 1, 0)] : rows[number + 1], columns[number] : columns[number + 1]] = (
                np.vstack([shares, own]) @ scale
            )
        return np.linalg.eigh(bidiagonal @ bidiagonal.T)

    def lowest(self) -> float:
        """The smallest Ritz value of M C.

        The Z of all steps, normalised under M⁻¹, are P F with a block bidiagonal F, so it is 1/|F⁻¹|². That comes from
        the power method, whose two substitutions are cheap for any number of steps.
        """
        owns = [np.linalg.pinv(own @ scale) for own, _, scale in self.history]
        besides = [shares @ scale for _, shares, scale in self.history]
        x, size = [np.cos(np.arange(len(own)) + number) for number, own in enumerate(owns)], 0.0
        for _ in range(12):
            y: list[Floats] = []
            for own, beside, part in zip(owns, besides, x, strict=True):
                y.append(own.T @ (part - beside.T @ y[-1] if y else part))
            later = np.zeros(len(y[-1]))
            for number in reversed(range(len(y))):
                x[number] = owns[number] @ (y[number] - later)
                later = besides[number] @ x[number]
            size = float(np.linalg.norm(np.concatenate(x)))
            x = [part / size for part in x]
        return 1 / size
