"""MINRES-QLP: MINRES for singular and ill-conditioned systems.

S.-C. T. Choi, C. C. Paige and M. A. Saunders, SIAM J. Sci. Comput. 33 (2011) 1810. Reflections from
the right turn MINRES's R into a lower triangle, R P = L. Then x = W u with L u = t, and the columns of
W = V P are orthonormal. The last diagonal element of L reveals the smallest singular value, so leaving
out the last column of W removes the part of x in the null space.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .minres import Column, MinresUpdate, Solution, reflection, solve_checked
from .mpdef import EPSILON


class QlpUpdate(MinresUpdate):
    """Updates as MINRES does until the estimated condition reaches `transition`.

    A step changes only the last three columns of L and W, so those are all that is kept.
    """

    def __init__(self, size: int, transition: float) -> None:
        super().__init__(size)
        self.transition = transition
        self.corner = np.zeros((3, 3))  # the end of L
        self.sides = np.zeros(3)  # the end of t, less the share of earlier columns
        self.u = np.zeros(3)
        self.smallest = math.inf
        self.basis: list[Any] = []  # the last two columns of W, after the transition
        self.settled = self.x  # the part of x along earlier columns

    def add(self, column: Column) -> None:
        before, u_before = self.corner[1:, 1:].copy(), self.u[1:].copy()
        reflections = self._extend(column)
        self.smallest = min(self.smallest, abs(self.corner[2, 2]))
        if not self.basis:
            if math.isinf(self.transition) or (column.norm < self.transition * self.smallest and not column.stalled):
                super().add(column)
                return
            self.basis = list(before.T @ [self.older, self.newer])  # W = D L
            self.settled = self.x - u_before @ self.basis
        last = column.vector
        for i, (c, s) in enumerate(reflections):
            self.basis[i], last = c * self.basis[i] + s * last, s * self.basis[i] - c * last
        self.settled = self.settled + self.u[0] * self.basis[0]
        self.basis = [self.basis[1], last]
        is_null = column.stalled or abs(self.corner[2, 2]) <= EPSILON * column.norm
        self.x = self.settled + self.u[1] * self.basis[0] + (0.0 if is_null else self.u[2]) * last

    def _extend(self, column: Column) -> list[tuple[float, float]]:
        """Append the column of R, reflect it into L and solve for the end of u."""
        self.sides = np.append(self.sides[1:] - self.corner[1:, 0] * self.u[0], column.tau)
        corner, reflections = np.zeros((3, 3)), []
        corner[:2, :2], corner[:, 2] = self.corner[1:, 1:], (column.epsilon, column.delta, column.gamma)
        for i in range(2):
            c, s, _ = reflection(corner[i, i], corner[i, 2])
            corner[:, [i, 2]] = corner[:, [i, 2]] @ [[c, s], [s, -c]]
            reflections.append((c, s))
        for i in range(3):
            self.u[i] = (self.sides[i] - corner[i, :i] @ self.u[:i]) / corner[i, i] if corner[i, i] else 0.0
        self.corner = corner
        return reflections


def minresqlp(
    matrix: Any,
    b: ArrayLike,
    *,
    preconditioner: Any = None,
    rtol: float = 1e-8,
    max_steps: int = 2000,
    transition: float = 1e7,
) -> Solution:
    """As `minres`, but a singular system gets its shortest least-squares solution.

    The dearer QLP updates begin when the estimated condition reaches `transition`. With a
    preconditioner M, "shortest" and "least" are in the norms of M⁻¹ and M.

    >>> found = minresqlp([[1.0, 1.0], [1.0, 1.0]], [1.0, 3.0])
    >>> found.x.round(6).tolist(), int(found.stop)
    ([1.0, 1.0], 2)
    """
    return solve_checked(lambda size: QlpUpdate(size, transition), matrix, b, preconditioner, rtol, max_steps)
