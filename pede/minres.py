"""MINRES for a symmetric system A x = b, definite or not.

C. C. Paige and M. A. Saunders, SIAM J. Numer. Anal. 12 (1975) 617. The Lanczos process gives
A Vₖ = Vₖ₊₁ Tₖ with a tridiagonal Tₖ. Reflections turn that into a triangle, Qₖ [Tₖ, β₁e₁] = [Rₖ, tₖ; 0, φₖ],
and xₖ = Vₖ Rₖ⁻¹ tₖ has the least residual, φₖ, in the span of Vₖ. With a preconditioner M ≈ A⁻¹,
the norm of a residual r is √(rᵀM r).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .mpdef import Floats

Operator = Callable[[Floats], Floats]
Test = Callable[[Floats, float], bool]  # is x, with this norm of its residual, good enough?


class Stop(IntEnum):
    """Why a solve ended: the `st` column of the iteration table."""

    ZERO = 0  # b = 0
    SOLVED = 1
    LEAST_SQUARES = 2  # A is singular, and what is left of b lies in its null space
    STEP_LIMIT = 5


class Solution(NamedTuple):
    x: Floats
    steps: int  # products with A
    stop: Stop
    residual: float


class Lanczos:
    """The basis vectors vₖ, one for each product with A. `alphas` and `betas` are the diagonals of T so far."""

    def __init__(self, product: Operator, b: Floats, precondition: Operator) -> None:
        self.product, self.b, self.precondition = product, b, precondition
        self.alphas: list[float] = []
        self.betas: list[float] = []  # from β₁ = ‖b‖
        self.definite = True  # as far as M has shown

    def __iter__(self) -> Iterator[Floats]:
        self.alphas, self.betas = [], []
        previous, current = np.zeros_like(self.b), self.b
        vector = self._measure(current, 0.0)
        while (beta := self.betas[-1]) > 0:
            vector, current = vector / beta, current / beta
            following = self.product(vector) - beta * previous
            self.alphas.append(alpha := float(vector @ following))
            previous, current = current, following - alpha * current
            done, vector = vector, self._measure(current, alpha**2)
            yield done

    def _measure(self, residual: Floats, scale: float) -> Floats:
        vector = self.precondition(residual)
        square = float(residual @ vector)
        self.definite &= square >= -1e-10 * scale
        self.betas.append(math.sqrt(max(square, 0.0)))
        return vector


@dataclass
class Column:
    """Column k of R, with vₖ and the k-th element of t."""

    vector: Floats
    epsilon: float  # row k − 2
    delta: float  # row k − 1
    gamma: float  # row k
    tau: float
    residual: float
    norm: float  # a lower bound on ‖A‖
    stalled: bool  # the previous x already solved the least-squares problem; tau is 0


def reflection(a: float, b: float) -> tuple[float, float, float]:
    """c, s and r with c a + s b = r and s a − c b = 0."""
    r = math.hypot(a, b)
    return (a / r, b / r, r) if r else (1.0, 0.0, 0.0)


def triangle_columns(lanczos: Lanczos, null_tolerance: float) -> Iterator[Column]:
    """The QR factorisation of T. It stalls when ‖A r‖ <= null_tolerance · ‖A‖ ‖r‖."""
    c, s, above, epsilon, norm, share = -1.0, 0.0, 0.0, 0.0, 0.0, 1.0
    for vector in lanczos:
        alpha, beta, first = lanczos.alphas[-1], lanczos.betas[-1], lanczos.betas[0]
        norm = max(norm, math.hypot(alpha, beta))
        delta, diagonal = c * above + s * alpha, s * above - c * alpha
        next_epsilon, above = s * beta, -c * beta
        stalled = math.hypot(diagonal, above) <= null_tolerance * norm
        c, s, gamma = reflection(diagonal, beta)
        tau, share = (0.0, share) if stalled else (c * share, s * share)
        yield Column(vector, epsilon, delta, gamma, tau * first, share * first, norm, stalled)
        epsilon = next_epsilon


class MinresUpdate:
    """x = D t, where the columns of D = V R⁻¹ follow from a three-term recurrence."""

    def __init__(self, size: int) -> None:
        self.x = self.older = self.newer = np.zeros(size)

    def add(self, column: Column) -> None:
        if not column.stalled:
            direction = (column.vector - column.delta * self.newer - column.epsilon * self.older) / column.gamma
            self.older, self.newer = self.newer, direction
            self.x = self.x + column.tau * direction


def iterate(lanczos: Lanczos, update: MinresUpdate, is_solved: Test, max_steps: int, null_tolerance: float) -> Solution:
    for steps, column in enumerate(triangle_columns(lanczos, null_tolerance), 1):
        if not math.isfinite(column.residual):
            break
        update.add(column)
        if column.stalled:
            return Solution(update.x, steps, Stop.LEAST_SQUARES, column.residual)
        if not column.residual or is_solved(update.x, column.residual):
            return Solution(update.x, steps, Stop.SOLVED, column.residual)
        if steps >= max_steps:
            return Solution(update.x, steps, Stop.STEP_LIMIT, column.residual)
    if lanczos.betas == [0.0]:
        return Solution(update.x, 0, Stop.ZERO, 0.0)
    return Solution(np.full_like(update.x, np.nan), len(lanczos.alphas), Stop.STEP_LIMIT, math.nan)


def as_operator(given: Any, size: int, name: str) -> Operator:
    """A checked function from an array, a sparse matrix, a LinearOperator or a function."""
    if not callable(given) and not hasattr(given, "shape"):
        given = np.asarray(given)
    if (shape := getattr(given, "shape", (size, size))) != (size, size):
        raise ValueError(f"{name} has the shape {shape}, but b has {size} elements")
    if isinstance(given, np.ndarray) and np.abs(given - given.T).max(initial=0) > 1e-8 * np.abs(given).max(initial=0):
        raise ValueError(f"{name} must be symmetric")

    def apply(x: Floats) -> Floats:
        y = np.ravel(given(x) if callable(given) else given @ x)
        if y.shape != x.shape or np.iscomplexobj(y) or not np.isfinite(y).all():
            raise ValueError(f"the product of {name} with a vector must be {size} finite real numbers")
        return y.astype(float)

    return apply


def solve_checked(
    make_update: Callable[[int], MinresUpdate],
    matrix: Any,
    b: ArrayLike,
    preconditioner: Any,
    rtol: float,
    max_steps: int,
) -> Solution:
    """What the two public functions share."""
    if np.ndim(b) != 1 or np.iscomplexobj(b) or not np.isfinite(vector := np.asarray(b, float)).all():
        raise ValueError("b must be a vector of finite real numbers")
    if not 0 <= rtol < 1 or max_steps < 1:
        raise ValueError("rtol must lie between 0 and 1, and max_steps must be at least 1")
    size, scale = len(vector), float(np.abs(vector).max(initial=0)) or 1.0  # so that no square overflows
    precondition = np.copy if preconditioner is None else as_operator(preconditioner, size, "preconditioner")
    lanczos = Lanczos(as_operator(matrix, size, "matrix"), vector / scale, precondition)
    null_tolerance = min(max(rtol, 1e-14), 1e-8)
    found = iterate(lanczos, make_update(size), lambda _, r: r <= rtol * lanczos.betas[0], max_steps, null_tolerance)
    if not lanczos.definite:
        raise ValueError("preconditioner must be positive definite")
    return found._replace(x=found.x * scale, residual=found.residual * scale)


def minres(
    matrix: Any, b: ArrayLike, *, preconditioner: Any = None, rtol: float = 1e-8, max_steps: int = 2000
) -> Solution:
    """Solve `matrix @ x = b` for a symmetric matrix, until the residual is at most `rtol` times b.

    `matrix` and `preconditioner` (a positive definite approximation to the inverse) are arrays, sparse
    matrices, LinearOperators or functions of a vector. The result has `x`, `steps`, `residual` and `stop`:
    0 b is zero, 1 solved, 2 a least-squares solution of a singular system, 5 `max_steps` reached.

    >>> found = minres([[2.0, 1.0], [1.0, -3.0]], [4.0, -5.0])
    >>> found.x.round(6).tolist(), found.steps, int(found.stop)
    ([1.0, 2.0], 2, 1)
    """
    return solve_checked(MinresUpdate, matrix, b, preconditioner, rtol, max_steps)
