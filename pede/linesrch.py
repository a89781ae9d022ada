"""The line search. It uses slopes only: s(α) = −g(p + α d)·d."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

MAX_POINTS = 10
MAX_STEP = 10.0
CONTINUE = -1


@dataclass
class LineSearch:
    decrease: float  # D = −s(0)
    slope_ratio: float
    least_points: int
    step: float = 1.0  # the α to evaluate next; at the end, the best one
    points: list[tuple[float, float]] = field(default_factory=list)  # (α, slope)

    def __post_init__(self) -> None:
        self.points.append((0.0, -self.decrease))

    def may_end_next(self) -> bool:
        return len(self.points) + 1 >= self.least_points

    def add(self, slope: float) -> int:
        """Take the slope at `step`. Returns CONTINUE, or the `ls` code (1 to 5) with which the search ends."""
        self.points.append((self.step, slope))
        prediction = self._predicted_zero()
        following = min(prediction, MAX_STEP)
        if len(self.points) >= self.least_points and abs(slope) <= self.slope_ratio * self.decrease:
            code = 1
        elif len(self.points) >= MAX_POINTS:
            code = 2
        elif abs(following - self.step) <= 0.001:
            code = 3 if prediction > MAX_STEP else 4
        else:
            self.step = following
            return CONTINUE
        self.step = min(self.points, key=lambda point: abs(point[1]))[0]
        return code if self.step else 5

    def _predicted_zero(self) -> float:
        """By the secant through the closest bracket of the zero, or else through the last two points."""
        (left, left_slope), (right, right_slope) = self.points[-2:]
        if rising := [point for point in self.points if point[1] >= 0]:
            left, left_slope = max((point for point in self.points if point[1] <= 0), key=lambda point: point[1])
            right, right_slope = min(rising, key=lambda point: point[1])
        if left_slope == right_slope:
            return right if right_slope == 0 else math.inf
        return (left * right_slope - right * left_slope) / (right_slope - left_slope)
