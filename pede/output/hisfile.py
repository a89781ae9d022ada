"""Histograms and plots as text: `millepede.his`, and the pictures of `histprint`."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..mphistab import BINS, Histogram, Plot
from .fortran import e, g, i
from .text import encoded

LINE = 72
BIN_WIDTHS = (2, 3, 4, 6, 8, 9, 12, 24)
PRINTED_BINS = 30
BAR = 60


def his_file(items: list[Histogram | Plot]) -> bytes:
    lines: list[str] = []
    for item in items:
        if isinstance(item, Histogram):
            lines += _histogram_block(item)
        elif len(item.points):
            lines += _plot_block(item)
    return encoded(lines)


def _heading(word: str, item: Histogram | Plot) -> list[str]:
    return [" ", f"{word} {item.number:4d}{'':10}version {item.version:4d}{'':10}type {item.kind}", f"{item.title:60}"]


def _histogram_block(item: Histogram) -> Iterator[str]:
    below, *bins, above = item.counts.tolist()
    yield from _heading("Histogram", item)
    yield f"           bins, limits {BINS:4d}{g(item.low, 15, 5)}{g(item.high, 15, 5)}"
    yield f"          out-low inside out-high {below:10d} {sum(bins):9d} {above:9d}"
    yield "bincontent"
    while bins:
        width = next(width for width in BIN_WIDTHS if max(bins[: LINE // width]) < 10 ** (width - 1))
        yield "".join(i(count, width) for count in bins[: LINE // width])
        del bins[: LINE // width]
    if item.counts.any():
        yield f"minmax{_bounded(item.smallest, item.largest)}"
    if item.kind == 1 and item.counts[1:-1].sum() > 1:
        yield f"meansigma{_bounded(item.mean, item.sigma)}"
    yield "end of histogram"


def _bounded(*values: float) -> str:
    """Readers take single precision, and would stumble over an exponent without its E."""
    return "".join(e(float(np.float32(np.clip(value, -1e38, 1e38))), 15, 7) for value in values)


def _plot_block(item: Plot) -> Iterator[str]:
    yield from _heading("XY-Data", item)
    yield f"          stored  not-stored {len(item.points):10d}"
    yield "x-y" if item.kind <= 3 else "x-y-dx-dy"
    yield from _points(item)
    yield "end of xy-data"


def _points(item: Plot) -> Iterator[str]:
    return ("   " + "".join(g(value, 15, 7) for value in point) for point in item.points.tolist())


def pictures(items: list[Histogram | Plot]) -> Iterator[str]:
    """Each histogram that has entries as rows of bars, and each plot as a table."""
    for item in items:
        if isinstance(item, Histogram) and item.counts.any():
            yield from ("", f" Histogram {item.number}, version {item.version}: {item.title}", *_bars(item))
        elif isinstance(item, Plot) and len(item.points):
            yield from ("", f" Plot {item.number}, version {item.version}: {item.title}", *_points(item))


def _bars(item: Histogram) -> Iterator[str]:
    counts = item.counts[1:-1].reshape(PRINTED_BINS, -1).sum(axis=1)
    edges = np.linspace(item.low, item.high, PRINTED_BINS + 1)
    summary = f", mean {item.mean:.5g}, sigma {item.sigma:.5g}" if item.kind == 1 else ", binned by log10"
    yield f"   {counts.sum()} inside, {item.counts[0]} below, {item.counts[-1]} above{summary}"
    if len(used := np.flatnonzero(counts)):
        for k in range(used[0], used[-1] + 1):
            bar = "X" * -(-BAR * counts[k] // counts.max())
            yield f"   {edges[k]:11.4g} to {edges[k + 1]:<11.4g}{counts[k]:11d} {bar}"
