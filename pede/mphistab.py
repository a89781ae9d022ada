"""Histograms and xy plots, as `millepede.his` holds them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .mpdef import Counts, Floats

BINS = 120


@dataclass
class Histogram:
    number: int
    title: str
    low: float
    high: float
    counts: Counts  # below the range, the 120 bins, above the range
    smallest: float = 0.0
    largest: float = 0.0
    mean: float = 0.0  # of the entries in range
    sigma: float = 0.0
    version: int = 0
    kind: int = 1  # 1 linear, 2 log10 of an integer


@dataclass
class Plot:
    number: int
    title: str
    kind: int  # 1 dots, 2 line, 3 both: rows (x, y); 4, 5: rows (x, y, dx, dy)
    points: Floats
    version: int = 0


def round_up(span: float) -> float:
    """The smallest width of 120 round bins that covers `span`."""
    if not 0 < span < math.inf:
        return 0.002
    power = 10.0 ** math.floor(math.log10(span / BINS))
    return next(BINS * step * power for step in (1, 2, 2.5, 5, 10, 20) if BINS * step * power >= span)


def histogram(
    number: int, title: str, values: ArrayLike, limits: tuple[float, float] | None = None,
    weights: ArrayLike | None = None, logarithmic: bool = False,
) -> Histogram:  # fmt: skip
    """Bin `values`, each `weights` times. Without `limits`, round ones that hold all values are chosen."""
    raw = np.asarray(values, float)
    times = np.ones(len(raw)) if weights is None else np.asarray(weights, float)
    raw, times = raw[times > 0], times[times > 0]
    smallest, largest = (float(raw.min()), float(raw.max())) if len(raw) else (0.0, 0.0)
    binned = np.log10(np.maximum(raw, 0.1)) if logarithmic else raw
    if logarithmic:
        limits = (0.0, 6.0)
    elif limits is None:
        span = round_up(1.05 * (largest - smallest) or abs(largest))
        start = math.floor(smallest / span * BINS) * span / BINS if len(raw) else -span / 2
        limits = (start, start + span)
    low, high = limits
    place = np.clip(np.floor((binned - low) / (high - low) * BINS + 1e-9) + 1, 0, BINS + 1).astype(int)
    counts = np.bincount(place, times, BINS + 2).astype(np.int64)
    result = Histogram(number, title, low, high, counts, smallest, largest, kind=2 if logarithmic else 1)
    inside = (place > 0) & (place <= BINS)
    if (entries := times[inside].sum()) > 1:
        result.mean = float(np.average(raw[inside], weights=times[inside]))
        result.sigma = math.sqrt(times[inside] @ (raw[inside] - result.mean) ** 2 / (entries - 1))
    return result
