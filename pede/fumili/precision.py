"""How finely a model computes. It is measured, since one that works in float32 may well return float64."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..mpdef import EPSILON, Counts, Floats
from .model import Model

FINE = 1e-10  # a relative step that float64 follows to six digits, and float32 not at all
COARSE = 1e-6  # some ten units of float32's last place
POINTS = 8  # enough third differences that they do not all vanish by chance
WORST = 1e-5  # a hundred times float32's rounding; a model that is rougher counts as not smooth


def term_sizes(x: Floats, values: Floats, jacobian: Floats) -> Floats:
    """A value may be the small difference of terms as large as xᵢ ∂f/∂xᵢ."""
    return np.abs(values) + np.abs(jacobian * x[:, None]).sum(axis=2)


def measure_precision(model: Model, events: Counts, x: Floats, values: Floats, jacobian: Floats) -> None:
    """Set the `precision` of each part for these events: its rounding error relative to `term_sizes`."""
    below, above = x - model.lower[events], model.upper[events] - x
    # Unlike shares, so that the parameters neither round together nor cancel
    reach = np.abs(x) * (1 + 0.618 * np.arange(x.shape[1]) % 1)
    reach = np.minimum(reach, np.maximum(below, above) / (POINTS * COARSE)) * np.where(above >= below, 1, -1)
    near = x + FINE * reach
    expected = jacobian * (near - x)[:, None]
    sizes = term_sizes(x, values, jacobian)
    for part, own in model.columns():
        # The terms have one unit, and only their sum counts. Each constraint has its own.
        pooled = partial(np.sum, axis=1, keepdims=True) if part is model.parts[0] else np.asarray
        miss = np.abs(part.values(near, events) - values[:, own] - expected[:, own].sum(axis=2))
        # Without this test, a feature much narrower than x would pass for rounding.
        rows = np.flatnonzero((pooled(miss) > 1e-3 * pooled(np.abs(expected[:, own]).sum(axis=2))).any(axis=1))
        if rows.size:
            line = [part.values(x[rows] + k * COARSE * reach[rows], events[rows]) for k in range(POINTS)]
            noise = pooled(np.abs(np.diff(line, 3, axis=0)).mean(axis=0)) / pooled(sizes[rows, own])
            part.precision[events[rows]] = np.clip(np.nan_to_num(noise).max(axis=1), EPSILON, WORST)
