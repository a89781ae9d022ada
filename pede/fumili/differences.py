"""Numerical derivatives of second order, for many events at once and never outside the bounds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..mpdef import EPSILON, Counts, Flags, Floats

STEP = EPSILON ** (1 / 3)  # balances truncation and rounding if the model varies on the scale of the parameter
LOPSIDED = 0.618  # equal steps to both sides would hide odd bends, and coarse rounding, from the second difference
SMOOTH = 1e-4  # a second difference above this share of the first asks for another step
USABLE = 0.1  # above this share the first difference is no slope at all
RUNG, RUNGS = 20, 3  # the longest step is 5 % of the parameter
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
    precision: Floats  # its relative rounding error, as far as that is known

    def jacobian(self) -> Floats:
        """Steps are relative to the parameters; where that proves too fine or too coarse, others are tried."""
        count, m = self.x.shape
        everyone = np.arange(count)
        steps = STEP * np.where(self.x == 0, 1.0, np.abs(self.x))
        slopes, bends = zip(*(self.column(i, everyone, steps[:, i]) for i in range(m)), strict=True)
        jacobian = np.stack(slopes, axis=2)
        # A value may be the small difference of terms as large as xᵢ ∂f/∂xᵢ.
        sizes = (np.abs(self.values) + np.nansum(np.abs(jacobian * self.x[:, None]), axis=2)).max(axis=1)
        noise = np.maximum(1e4 * EPSILON, self.precision) * sizes
        for i in np.flatnonzero((self.lower < self.upper).any(axis=0)).tolist():
            self.refine(i, jacobian[:, :, i], steps[:, i], bends[i], noise)
        return jacobian

    def refine(self, i: int, slopes: Floats, step: Floats, bend: Floats, noise: Floats) -> None:
        """Replace the `slopes` along parameter i where another step makes the model look smoother."""
        best, used = roughness(slopes, bend + noise, step), step.copy()

        def attempt(other: Floats, worthwhile: Flags, limit: float = np.inf, finer: bool = False) -> Flags:
            rows, improved = np.flatnonzero(worthwhile), np.zeros_like(worthwhile)
            if rows.size:
                slope, other_bend = self.column(i, rows, other[rows])
                rough = roughness(slope, other_bend + noise[rows], other[rows])
                better = rough < np.minimum(best[rows], limit)
                if finer:  # a part of the model that is in float32 may have stopped moving, which looks smooth too
                    change = np.abs(slope - slopes[rows]).max(axis=1) / np.abs(slopes[rows]).max(axis=1)
                    better &= ~((best[rows] < USABLE) & (change > 10 * best[rows]))
                rows = rows[better]
                slopes[rows], best[rows], used[rows], improved[rows] = slope[better], rough[better], other[rows], True
            return improved

        if not (best > SMOOTH).any():
            return
        # The parameter may be small by chance.
        attempt(np.minimum(1e3 * step, STEP), (step < 1e-3 * STEP) & (best > SMOOTH))
        attempt(np.full(len(step), STEP), (step < STEP) & (best > SMOOTH))
        # The model may round coarsely, as in float32. Longer steps then look smoother, until its curvature shows.
        longer, climbing = used.copy(), best > SMOOTH
        for _ in range(RUNGS):
            longer = RUNG * np.where(best < USABLE, longer, np.maximum(longer, STEP))
            # Where the true slope is zero, the error of a long step would pass for it, but for the limit.
            improved = attempt(longer, climbing, limit=USABLE)
            climbing &= (improved | (best >= USABLE)) & (best > SMOOTH / 10)
        # It may have a feature much narrower than the parameter is large.
        attempt(1e-3 * step, ~(bend <= noise) & (best > SMOOTH) & (used == step), finer=True)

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
