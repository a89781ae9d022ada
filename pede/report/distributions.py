"""The two kinds of chart that several sections use: histograms, and a value for each label."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..mpdef import Counts, Floats
from ..mphistab import Histogram
from .charts import Chart, by_label, linear, logarithmic
from .markup import number, percent

MOST_DOTS = 1200  # more labels are drawn as bands
BANDS = 240
KINDS = 6  # colours in style.css
ENTRIES_PER_BIN = 12  # neighbouring bins are merged until they hold about so many


def edges(histogram: Histogram) -> Floats:
    return np.linspace(histogram.low, histogram.high, len(histogram.counts) - 1)


def quantile(histogram: Histogram, fraction: float) -> float:
    """Held to the limits of the histogram."""
    below = np.cumsum(histogram.counts[:-1])
    return float(np.interp(fraction * histogram.counts.sum(), below, edges(histogram)))


def share_below(histogram: Histogram, value: float) -> float:
    return float(np.interp(value, edges(histogram), np.cumsum(histogram.counts[:-1])) / histogram.counts.sum())


def outline(histogram: Histogram) -> tuple[Floats, Floats]:
    """The corners of the steps, as a probability density."""
    inside = histogram.counts[1:-1]
    merged = next((n for n in (1, 2, 3) if n * inside.sum() >= ENTRIES_PER_BIN * np.count_nonzero(inside)), 4)
    starts = np.arange(0, len(inside), merged)
    limits = edges(histogram)[[*starts, len(inside)]]
    density = np.add.reduceat(inside, starts) / np.diff(limits) / histogram.counts.sum()
    return np.repeat(limits, 2), np.pad(np.repeat(density, 2), 1)


def statistics(histogram: Histogram) -> str:
    outside = (histogram.counts[0] + histogram.counts[-1]) / histogram.counts.sum()
    moments = f"mean {number(histogram.mean, '.3f')}, rms {number(histogram.sigma, '.3f')}"
    return moments + (f", {percent(outside)} outside" if outside >= 0.001 else "")


def histogram_chart(
    title: str, quantity: str, named: dict[str, Histogram], gaussian: bool = False, tails: bool = False
) -> Chart:
    """The last histogram is filled, and sets the range and the scale. Any before it are outlines of the same area."""
    *earlier, (name, last) = named.items()
    x, density = outline(last)
    width = x[2] - x[0]
    scale = width * last.counts.sum()
    span = np.append(x[density > 0] if density.any() else x, [-3, 3] * gaussian)
    curve = np.linspace(span.min(), span.max(), 121)
    normal = np.exp(-0.5 * curve**2) / np.sqrt(2 * np.pi) * gaussian
    outlines = {key: outline(histogram) for key, histogram in earlier}
    peaks = [density.max(), normal.max(), *(min(other.max(), 2 * density.max()) for _, other in outlines.values())]
    unit, top = f"entries / {number(width, '.2g')}", scale * max(peaks)
    y = logarithmic(unit, [1, top]) if tails else linear(unit, [top], zero=True)
    floor = 10**y.low / 2 if y.logarithmic else 0.0  # where empty bins are drawn
    chart = Chart(title, linear(quantity, span, margin=0.02), y)
    for key, (corners, other) in outlines.items():
        chart.line(corners, np.maximum(scale * other, floor), "earlier", key)
    heights = np.maximum(scale * density, floor)
    chart.area(x, floor, heights, name=name).line(x, heights)
    return chart.line(curve, scale * normal, "guide", "unit Gaussian") if gaussian else chart


def label_chart(
    title: str,
    labels: Counts,
    values: Floats,
    errors: Floats | None = None,
    positive: bool = False,
    unit: str = "",
    by_kind: bool = False,
) -> Chart:
    """Dots with error bars; for very many labels, the spread within runs of neighbours.

    `by_kind` colours the dots by the last digit of the label, if that seems to be the kind of parameter.
    """

    def frame(extremes: ArrayLike) -> Chart:
        return Chart(
            title, by_label(labels), logarithmic(unit, extremes) if positive else linear(unit, np.append(extremes, 0))
        )

    if len(labels) <= MOST_DOTS:
        places = np.arange(len(labels), dtype=float)
        reach = 0.0 if errors is None else np.nan_to_num(errors)
        chart = frame([values - reach, values + reach]).level(0)
        if errors is not None:
            chart.bars(places, values - errors, values + errors, name="± error")
        digits = np.unique(labels % 10)
        if not (by_kind and 1 < len(digits) <= min(KINDS, len(labels) // 3)):
            return chart.dots(places, values)
        for kind, digit in enumerate(digits):
            own = labels % 10 == digit
            chart.dots(places[own], values[own], f"kind{kind}", "label ends in " * (not kind) + str(digit), len(labels))
        return chart
    runs = [run for run in np.array_split(np.flatnonzero(np.isfinite(values)), BANDS) if len(run)]
    centres = np.array([run.mean() for run in runs])
    spreads = np.array([np.quantile(values[run], [0, 0.16, 0.5, 0.84, 1]) for run in runs]).reshape(-1, 5).T
    chart = frame(spreads)
    chart.area(centres, spreads[0], spreads[4], "earlier", f"range of {-(-len(labels) // BANDS)} neighbours")
    return chart.area(centres, spreads[1], spreads[3], name="central 68 %").line(centres, spreads[2], name="median")
