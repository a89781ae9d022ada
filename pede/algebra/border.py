"""The constraints and the free directions, as a dense border around the factor of a regular matrix.

A direct solver factorises K = C + EᵀE, where E has a row √Δⱼ eⱼ for each pivot that it had to *boost* by Δⱼ. The step d
under the constraints A d = e, and without the boosts, solves

    ⎡ K  Aᵀ  Eᵀ ⎤ ⎡ d ⎤   ⎡ g ⎤
    ⎢ A  0   0  ⎥ ⎢ λ ⎥ = ⎢ e ⎥
    ⎣ E  0   1  ⎦ ⎣ μ ⎦   ⎣ 0 ⎦

Call the border rows B = (A; E) and the corner J. With M = B K⁻¹Bᵀ − J, the covariance is K⁻¹ − K⁻¹Bᵀ M⁻¹ B K⁻¹. M is
inverted in two steps:

    S = A K⁻¹Aᵀ          L = (−E K⁻¹Aᵀ S⁻¹, 1)          T = 1 − E K⁻¹Bᵀ Lᵀ          M⁻¹ = (S⁻¹ ⊕ 0) − Lᵀ T⁻¹ L

X = K⁻¹BᵀLᵀ holds the responses to the boosts within the constraints, and XᵀC X = T − T². A free direction u has
K u = EᵀE u there, so it is X y for a y with T y = 0. Such y are left out of T⁻¹, which gives one solution of the
singular equations.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ..events import Progress
from ..mpdef import Counts, Floats
from .blas import pieces, product
from .inverse import signed_root
from .nullspace import is_free, with_own_parameters
from .sparserows import Rows
from .subspace import normalising

INDISTINCT = 1e-13  # share of its diagonal below which a pivot of S is rounding
PLAINLY_HELD = 1e-2  # an eigenvalue of T above this would need an X y beyond the condition of any K to be free
CANCELLED = 1e-6  # a variance below this share of the terms of its sum has too few digits left


class Factor(Protocol):
    batch: int  # right-hand sides to take together
    elements: int  # stored
    boosted: Counts
    boosts: Floats  # Δ of those

    def solve(self, columns: Floats) -> Floats: ...


def border_bytes(rows: int, size: int, elements: int) -> int:
    """M with the copies that its root takes, and the responses if they are kept."""
    return 8 * (4 * rows**2 + rows * size * (rows * size <= 2 * elements))


class Border:
    def __init__(self, factor: Factor, constraints: Rows, rounding: Floats, progress: Progress) -> None:
        """`rounding` is that of the `NullSpace`."""
        self.factor, self.count, size = factor, len(constraints), constraints.width
        self.rows = Rows.stacked([constraints, Rows.units(factor.boosted, size).scaled(np.sqrt(factor.boosts))], size)
        gram, count = np.empty((len(self.rows),) * 2), self.count
        # K⁻¹Bᵀ spares two of three solves, but must not dwarf the factor
        self.kept = np.empty((size, len(gram))) if size * len(gram) <= 2 * factor.elements else None
        for part in pieces(len(gram), factor.batch):
            responses = factor.solve(self.rows.take(np.arange(len(gram))[part]).to_dense(np.arange(size)).T)
            gram[:, part] = self.rows.times(responses)
            if self.kept is not None:
                self.kept[:, part] = responses
            progress(part.stop, len(gram))
        gram = (gram + gram.T) / 2
        first = signed_root(gram[:count, :count].copy(), INDISTINCT, np.zeros(count))
        self.indistinct = len(first.directions)  # constraints that K⁻¹ cannot tell from the others
        coupling = product(gram[count:, :count], first.factor.T) * first.signs
        lead = np.hstack([-product(coupling, first.factor), np.eye(len(factor.boosted))])  # L
        second, signs = self._unboosting(np.eye(len(lead)) - product(gram[count:], lead.T), lead, rounding)
        # M⁻¹ = rootᵀ signs root
        self.root = np.vstack([np.pad(first.factor, [(0, 0), (0, len(lead))]), second])
        self.signs = np.append(first.signs, -signs)

    def _unboosting(self, remainder: Floats, lead: Floats, rounding: Floats) -> tuple[Floats, Floats]:
        """The root and the signs of Lᵀ T⁻¹ L. It sets `free`, their `own` parameters, and those of `negative` ones."""
        values, vectors = np.linalg.eigh((remainder + remainder.T) / 2)
        vectors, weak, boosted = product(lead.T, vectors), values < PLAINLY_HELD, self.factor.boosted
        # Among the weak ones, turn to the X y with Σ rounding u² = 1: then T has their strengths over the limit
        shapes = self._responses(vectors[:, weak])
        mixing = normalising(product(shapes.T * rounding, shapes), 0.0)
        strengths, turn = np.linalg.eigh(mixing.T * values[weak] @ mixing)
        mixing, free = mixing @ turn, is_free(strengths)
        self.free, self.own = with_own_parameters(product(shapes, mixing[:, free]), rounding, boosted)
        values = np.append(values[~weak], strengths[~free])
        vectors = np.hstack([vectors[:, ~weak], vectors[:, weak] @ mixing[:, ~free]])
        self.negative = np.array([boosted[np.abs(y[self.count :]).argmax()] for y in vectors.T[values < 0]], np.int64)
        return (vectors / np.sqrt(np.abs(values))).T, np.sign(values)

    def _responses(self, multipliers: Floats) -> Floats:
        """K⁻¹Bᵀ times these columns"""
        if self.kept is not None:
            return product(self.kept, multipliers)
        return self.factor.solve(self.rows.transposed_times(multipliers))

    def solve(self, forces: Floats, discrepancies: Floats | float) -> Floats:
        """The steps d, one for each column."""
        steps, multipliers = self.factor.solve(forces), np.zeros((len(self.rows), forces.shape[1]))
        for _ in range(2 if len(self.rows) else 0):  # the second removes the rounding of the first
            missing = self.rows.times(steps)
            missing[: self.count] -= discrepancies
            missing[self.count :] += multipliers[self.count :]
            change = product(self.root.T, self.signs[:, None] * product(self.root, missing))
            steps -= self._responses(change)
            multipliers += change
        return steps

    def variances(self, of_factor: Floats) -> Floats:
        """From the diagonal of K⁻¹. They are NaN where the subtraction has left too few digits."""
        variances = of_factor.copy()
        for part in pieces(len(self.signs), self.factor.batch):
            variances -= self._responses(self.root[part].T) ** 2 @ self.signs[part]
        return np.where(np.abs(variances) < CANCELLED * np.abs(of_factor), np.nan, variances)
