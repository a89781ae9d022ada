"""Numerical derivatives of second order, for many events at once and never outside the bounds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..mpdef import EPSILON, Counts, Floats

STEP = EPSILON ** (1 / 3)  # balances truncation and rounding if the model varies on the scale of the parameter
LOPSIDED = 0.618  # equal steps to both sides would hide odd bends, and coarse rounding, from the second difference
SMOOTH = 1e-4  # a second difference above this share of the first asks for another step
RANK_TOLERANCE = 1e-8  # the error of these derivatives, with a margin


@dataclass
class Differences:
    """The derivatives of `function(x, events)`, which has `values` at `x`."""

    function: Callable[[Floats, Counts], Floats]
    events: Counts
    x: Floats
    values: Floats
    lower: Floats
    upper: Floats

    def jacobian(self) -> Floats:
        """Steps are relative to the parameters; where that proves too fine or too coarse, others are tried."""
        count, m = self.x.shape
        everyone = np.arange(count)
        steps = STEP * np.where(self.x == 0, 1.0, np.abs(self.x))
        slopes, bends = zip(*(self.column(i, everyone, steps[:, i]) for i in range(m)), strict=True)
        jacobian = np.stack(slopes, axis=2)
        # A value may be the small difference of terms as large as xᵢ ∂f/∂xᵢ.
        noise = 1e4 * EPSILON * (np.abs(self.values) + np.nansum(np.abs(jacobian * self.x[:, None]), axis=2)).max(1)
        for i in np.flatnonzero((self.lower < self.upper).any(axis=0)).tolist():
            step, bend = steps[:, i], bends[i]
            best = roughness(slopes[i], bend + noise, step)
            for other, worthwhile in (
                (np.minimum(1e3 * step, STEP), step < 1e-3 * STEP),
                (np.full(count, STEP), step < STEP),
                (1e-3 * step, ~(bend <= noise)),
            ):
                rows = np.flatnonzero(worthwhile & (best > SMOOTH))
                if rows.size:
                    slope, other_bend = self.column(i, rows, other[rows])
                    rough = roughness(slope, other_bend + noise[rows], other[rows])
                    better = rough < best[rows]
                    jacobian[rows[better], :, i], best[rows[better]] = slope[better], rough[better]
        return jacobian

    def column(self, i: int, rows: Counts, step: Floats) -> tuple[Floats, Floats]:
        """The slopes of the parabolas through three points along parameter i, and the largest second difference."""
        x, values, lower, upper = self.x[rows], self.values[rows], self.lower[rows, i], self.upper[rows, i]
        below, above = x[:, i] - lower, upper - x[:, i]
        central = np.minimum(below, above) >= step
        inward = np.where(above >= below, np.minimum(step, above / 2), -np.minimum(step, below / 2))
        offsets, chords = [], []
        for wanted in (np.where(central, step, inward), np.where(central, -LOPSIDED * step, 2 * inward)):
            moved = x.copy()
            moved[:, i] = np.clip(x[:, i] + wanted, lower, upper)
            offsets.append((moved[:, i] - x[:, i])[:, None])
            chords.append((self.function(moved, self.events[rows]) - values) / offsets[-1])
        half_curvature = (chords[1] - chords[0]) / (offsets[1] - offsets[0])
        slope = chords[0] - offsets[0] * half_curvature
        slope[(offsets[0] * offsets[1] * (offsets[1] - offsets[0]) == 0)[:, 0] & ~central] = 0  # no room to move
        return slope, np.abs(half_curvature).max(axis=1) * step**2


def roughness(slope: Floats, error: Floats, step: Floats) -> Floats:
    """`error` as a share of the first difference; infinite if that is zero or NaN."""
    share = error / (np.abs(slope).max(axis=1) * step)
    return np.where(np.isnan(share), np.inf, share)
