"""The constraints, and the exact removal of the boosts, as a dense border of the sparse factor.

With C = K − EᵀE, where E has a row √Δⱼ eⱼ for each boost, the step d solves

    ⎡ K  Aᵀ  Eᵀ ⎤ ⎡ d ⎤   ⎡ g ⎤
    ⎢ A  0   0  ⎥ ⎢ λ ⎥ = ⎢ e ⎥
    ⎣ E  0   1  ⎦ ⎣ μ ⎦   ⎣ 0 ⎦

Call the border rows B = (A; E) and the corner J. Then M = B K⁻¹ Bᵀ − J, and the covariance is
V = K⁻¹ − K⁻¹ Bᵀ M⁻¹ B K⁻¹. M is inverted in two positive definite steps:

    S = A K⁻¹ Aᵀ                  W₁ S W₁ᵀ = 1      P₁ = (W₁, 0)
    T = 1 − E K⁻¹ Eᵀ + H Hᵀ       W₂ T W₂ᵀ = 1      P₂ = W₂ (−H W₁, 1)       H = E K⁻¹ Aᵀ W₁ᵀ

so that M⁻¹ = P₁ᵀP₁ − P₂ᵀP₂. T is singular or indefinite exactly if C is so on the null space of A.
A boost at which T is singular marks a free direction. Its row joins the constraints, which fixes
that parameter. Vectors and indices are in the order of elimination.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array, vstack

from ...algebra.blas import pieces, product
from ...algebra.inverse import Root, inverse_root
from ...mpdef import Counts, Floats
from .cholesky import MOST_SIDES, IndefiniteError, Progress, SparseCholesky

FREE_PIVOT = 1e-10  # of the diagonal element, as in SQMINL
ROUNDING = 1e-13  # relative uncertainty of the elements of C and S
CLEARLY_NEGATIVE = 100  # times the noise
CANCELLED = 1e-6  # a variance below this part of its element of K⁻¹ has too few digits left


def border_bytes(rows: int) -> int:
    """B K⁻¹ Bᵀ, P, and the copies that the whitening makes."""
    return 8 * 6 * rows**2


def whitening(gram: Floats, noise: Floats) -> Root:
    """Its factor has no rows for those left over."""
    root = inverse_root(gram, noise)
    root.factor = np.delete(root.factor, root.left_over, axis=0)
    return root


class Border:
    def __init__(
        self, factor: SparseCholesky, constraints: csr_array, boosts: Counts, rounding: Floats, progress: Progress
    ) -> None:
        """Removes the boosts of the columns `boosts`. C is uncertain by Σ rounding·x² along x."""
        self.factor = factor
        count, size = constraints.shape
        rows = csr_array((np.sqrt(factor.weights[boosts]), boosts, np.arange(len(boosts) + 1)), (len(boosts), size))
        self.rows = csr_array(vstack([constraints, rows]))  # B
        self.corner = (np.arange(count + len(boosts)) >= count).astype(float)  # the diagonal of J
        gram, noise = self._gram(np.maximum(rounding, ROUNDING * factor.weights), progress)
        first, second = self._invert(gram, noise)
        if second.excess.max(initial=0) > CLEARLY_NEGATIVE:
            raise IndefiniteError(boosts[second.left_over[np.argmax(second.excess)]])
        self.unresolved = first.left_over  # constraints that the metric K⁻¹ cannot tell from the others
        while len(second.left_over):
            self.corner[np.flatnonzero(self.corner)[second.left_over]] = 0
            first, second = self._invert(gram, noise)
        self._fixing_rows = count + np.flatnonzero(self.corner[count:] == 0)
        self.fixed = boosts[self._fixing_rows - count]  # one column for each free direction

    def _gram(self, rounding: Floats, progress: Progress) -> tuple[Floats, Floats]:
        """B K⁻¹ Bᵀ, and the noise of each row as one of T."""
        count = len(self.corner)
        gram, lengths = np.empty((count, count)), np.empty(count)
        for part in pieces(count, MOST_SIDES):
            responses = self.factor.solve(self.rows[part].T.toarray(order="C"))
            gram[:, part] = self.rows @ responses
            lengths[part] = np.einsum("i,ij,ij->j", rounding, responses, responses)
            progress("constraints", part.stop, count)
        return (gram + gram.T) / 2, np.maximum(FREE_PIVOT, lengths)

    def _invert(self, gram: Floats, noise: Floats) -> tuple[Root, Root]:
        """Set P = (P₁; P₂) and the signs of its rows."""
        held, boosts = np.flatnonzero(self.corner == 0), np.flatnonzero(self.corner)
        first = whitening(gram[np.ix_(held, held)], ROUNDING * gram.diagonal()[held])
        coupling = product(gram[np.ix_(boosts, held)], first.factor.T)
        remainder = product(coupling, coupling.T) - gram[np.ix_(boosts, boosts)]
        remainder[np.diag_indices(len(boosts))] += 1
        second = whitening(remainder, noise[boosts])
        top = len(first.factor)
        self.signs = np.repeat([1.0, -1.0], [top, len(second.factor)])
        self.root = np.zeros((len(self.signs), len(gram)))
        self.root[:top, held] = first.factor
        self.root[top:, held] = -product(product(second.factor, coupling), first.factor)
        self.root[top:, boosts] = second.factor
        return first, second

    def solve(self, gradients: Floats, discrepancies: Floats) -> Floats:
        """The steps d, one for each column. `discrepancies` has the leading rows of the lower right-hand side."""
        steps = self.factor.solve(gradients)
        multipliers = np.zeros((len(self.corner), steps.shape[1]))
        for _ in range(2 if len(self.corner) else 0):  # the second removes the rounding of the first
            missing = self.rows @ steps + self.corner[:, None] * multipliers
            missing[: len(discrepancies)] -= discrepancies
            change = product(self.root.T, self.signs[:, None] * product(self.root, missing))
            steps -= self.factor.solve(self.rows.T @ change)
            multipliers += change
        return steps

    def variances(self, progress: Progress) -> Floats:
        """The diagonal of V."""
        unconstrained = self.factor.inverse_diagonal(progress)
        variances = unconstrained.copy()
        for part in pieces(len(self.signs), MOST_SIDES):
            responses = self.factor.solve(self.rows.T @ self.root[part].T)
            variances -= np.einsum("j,ij,ij->i", self.signs[part], responses, responses)
            progress("constraints", part.stop, len(self.signs))
        doubtful = np.flatnonzero(variances < CANCELLED * unconstrained)
        for part in pieces(len(doubtful), MOST_SIDES):
            variances[doubtful[part]] = self.covariance_columns(doubtful[part])[doubtful[part]].diagonal()
        return np.maximum(variances, 0)  # rounding, where the constraints determine a parameter

    def covariance_columns(self, columns: Counts) -> Floats:
        units = np.zeros((self.rows.shape[1], len(columns)))
        units[columns, np.arange(len(columns))] = 1
        return self.solve(units, np.zeros((0, 1)))

    def free_directions(self, most: int) -> Floats:
        """As columns: x with C x = 0 and A x = 0, each moving one of the first `most` fixed parameters."""
        rows = self._fixing_rows[:most]
        if not len(rows):
            return np.zeros((self.rows.shape[1], 0))
        moves = np.zeros((len(self.corner), len(rows)))
        moves[rows, np.arange(len(rows))] = 1
        return self.solve(np.zeros((self.rows.shape[1], len(rows))), moves)
