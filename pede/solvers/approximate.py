"""What the methods share that know only a part of the matrix, and converge by many data loops."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections import deque

from ..algebra.quasinewton import two_loops
from ..mpdef import Floats
from .protocol import Solver, Step


def left_to_gain(decreases: list[float]) -> float:
    """The sum of all later decreases, if they go on falling as they did in the second half of the run."""
    window = len(decreases) // 4
    if not window:
        return math.inf
    earlier, later = sum(decreases[-2 * window : -window]), sum(decreases[-window:])
    return later**2 / (earlier - later) if later < earlier else math.inf


class Approximate(Solver):
    """Steps by H g, where H approximates the covariance matrix and so honours the constraints.

    Each step s and the change y = C s of the gradient show the true curvature. The latest pair scales H by
    sᵀy / yᵀH y, lest a step without a line search overshoot. The last `memory` pairs also update H, by BFGS.
    """

    memory = 0

    def release(self) -> None:
        self.pairs: deque[tuple[Floats, Floats]] = deque(maxlen=self.memory)
        self.scale = 1.0
        self.last: tuple[Floats, Floats, float] | None = None  # values, gradient and cut of the latest solve

    @abstractmethod
    def approximate_step(self, gradient: Floats) -> Floats:
        """H g for the part of the matrix that the method keeps."""

    def _step(self, gradient: Floats, values: Floats, cut: float, ungained: float) -> Step:
        constraints = self.problem.constraints
        self._learn(values, gradient, cut)
        step = two_loops(self.pairs, gradient, lambda rest: self.scale * self.initial_step(rest))
        return Step(constraints.shortest_step(constraints.discrepancy(values)) + step)

    def _learn(self, values: Floats, gradient: Floats, cut: float) -> None:
        # Another cut selects other records, and their gradients say nothing about the curvature
        if self.last and self.last[2] == cut:
            step, change = self.problem.constraints.project(values - self.last[0]), self.last[1] - gradient
            curvature, expected = float(step @ change), float(change @ self.initial_step(change))
            if curvature > 0 and expected > 0:
                self.pairs.append((step, change))
                self.scale = min(max(curvature / expected, 0.01), 1.0)
        self.last = values.copy(), gradient, cut

    def initial_step(self, gradient: Floats) -> Floats:
        return self.space.project(self.approximate_step(gradient))
