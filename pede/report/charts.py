"""Charts as inline SVG. The data stretch with the page while text and strokes keep their size."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..mpdef import Counts, Floats
from .markup import Markup, join, number, prose, tag

GRID = 2000  # integer coordinates across a chart
MARGIN = 0.05  # of the range of the data, left free at each end
RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
LARGEST = 1e100  # anything beyond is treated like infinity, so that no range overflows


@dataclass(frozen=True)
class Axis:
    title: str
    low: float  # the limits are exponents if the axis is logarithmic
    high: float
    ticks: dict[float, str]
    logarithmic: bool = False

    def place(self, values: ArrayLike) -> Floats:
        """From 0 to 1 along the axis."""
        with np.errstate(all="ignore"):
            scaled = np.log10(np.asarray(values, float)) if self.logarithmic else np.asarray(values, float)
            return (scaled - self.low) / (self.high - self.low)


def finite(values: ArrayLike) -> Floats:
    array = np.asarray(values, float).ravel()
    return array[np.abs(array) < LARGEST]


def linear(title: str, values: ArrayLike, zero: bool = False, integer: bool = False, margin: float = MARGIN) -> Axis:
    """An axis that holds `values`, and 0 if `zero`."""
    shown = np.append(finite(values), [0.0] * zero)
    low, high = (float(shown.min()), float(shown.max())) if len(shown) else (0.0, 1.0)
    pad = (
        margin * (high - low) if high - low > max(1e-6 * abs(high), 1 / LARGEST) else max(0.1 * abs(high), integer) or 1
    )
    low, high = 0.0 if zero and low == 0 else low - pad, high + pad
    power = 10.0 ** math.floor(math.log10((high - low) / 6))
    step = max(next(power * factor for factor in (1, 2, 5, 10, 20) if 6 * power * factor >= high - low), integer)
    ticks = [step * k for k in range(math.ceil(low / step), math.floor(high / step) + 1)]
    return Axis(title, low, high, {tick: tick_text(tick, max(-low, high)) for tick in ticks})


def tick_text(value: float, largest: float) -> str:
    if value == 0 or 1e-3 <= largest < 1e5:
        return number(value, ".8g")
    exponent = math.floor(math.log10(abs(value)) + 1e-9)
    return f"{number(value / 10.0**exponent, '.7g')}e{number(exponent)}"


def logarithmic(title: str, values: ArrayLike) -> Axis:
    """Linear after all if the values span too little for two powers of ten to be marked."""
    shown = finite(values)
    exponents = np.log10(shown[shown > 1 / LARGEST])
    if not len(exponents) or np.ptp(exponents) < 1.5:
        return linear(title, shown, zero=True)
    powers = linear(title, exponents, integer=True)
    if len(powers.ticks) < 2:
        powers = linear(title, [np.floor(exponents.min()), np.ceil(exponents.max())], integer=True)
    ticks = {10.0**power: "10" + f"{power:.0f}".translate(RAISED) if power else "1" for power in powers.ticks}
    return Axis(title, powers.low, powers.high, ticks, logarithmic=True)


def by_label(labels: Counts) -> Axis:
    """Labels side by side, at 0, 1, 2, ..., since their numbers have wide gaps."""
    count = min(len(labels), min(6, 30 // (len(str(labels.max())) + 1)))
    places = ((np.arange(count) + 0.5) * len(labels) / count).astype(int)
    pad = max(0.5, 0.01 * len(labels))
    return Axis("label, in rising order", -pad, len(labels) - 1 + pad, {int(k): str(labels[k]) for k in places})


class Chart:
    """Each drawing method takes a CSS class for its colour, and a name for the legend."""

    def __init__(self, title: str, x: Axis, y: Axis) -> None:
        self.title, self.x, self.y = title, x, y
        self.paths: list[Markup] = []
        self.legend: list[Markup] = []

    def line(self, x: ArrayLike, y: ArrayLike, colour: str = "main", name: str = "") -> Chart:
        return self._draw(["M" + " ".join(self._points(x, y))], "line", colour, name)

    def area(self, x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str = "main", name: str = "") -> Chart:
        return self._draw(["M" + " ".join(self._points(x, high) + self._points(x, low)[::-1])], "area", colour, name)

    def dots(self, x: ArrayLike, y: ArrayLike, colour: str = "main", name: str = "", among: int = 0) -> Chart:
        """They are small if there are many, or if they are `among` many."""
        points = dict.fromkeys(self._points(x, y))
        return self._draw(
            (f"M{point}h0" for point in points), "dots" if max(len(points), among) < 150 else "dust", colour, name
        )

    def bars(self, x: Floats, low: Floats, high: Floats, colour: str = "main", name: str = "") -> Chart:
        kept = np.isfinite(self.x.place(x) + self.y.place(low) + self.y.place(high))
        ends = zip(self._points(x[kept], low[kept]), self._points(x[kept], high[kept]), strict=True)
        return self._draw((f"M{start} {end}" for start, end in ends), "bars", colour, name)

    def level(self, y: float, name: str = "") -> Chart:
        height = float(self.y.place(y))
        strokes = [f"M0 {round(GRID * (1 - height))}H{GRID}"] if 0 <= height <= 1 else []
        return self._draw(strokes, "line", "guide", name)

    def _points(self, x: ArrayLike, y: ArrayLike) -> list[str]:
        places = np.column_stack(np.broadcast_arrays(self.x.place(x), 1 - self.y.place(y)))
        places = np.rint(GRID * places[np.isfinite(places).all(axis=1)].clip(-1, 2)).astype(int)
        return [f"{across} {down}" for across, down in places.tolist()]

    def _draw(self, strokes: Iterable[str], kind: str, colour: str, name: str) -> Chart:
        if (path := "".join(strokes)).strip("M"):
            self.paths.append(tag("path", d=path, class_=f"{kind} {colour}"))
            self.legend += [tag("span", tag("i", class_=f"{kind} {colour}"), name)] if name else []
        return self

    def _axes(self) -> Iterable[Markup]:
        for value, text in self.x.ticks.items():
            at = f"{float(self.x.place(value)):.2%}"
            yield tag("line", x1=at, x2=at, y2="100%")
            yield tag("text", text, x=at, y="100%", dy=16, text_anchor="middle")
        for value, text in self.y.ticks.items():
            at = f"{1 - float(self.y.place(value)):.2%}"
            yield tag("line", y1=at, y2=at, x2="100%")
            yield tag("text", text, x=-6, y=at, dy=4, text_anchor="end")
        yield tag("text", self.x.title, x="100%", y="100%", dy=33, text_anchor="end")
        yield tag("text", self.y.title, y=-7)
        yield tag("rect", width="100%", height="100%")

    def figure(self, caption: str = "", wide: bool = False) -> Markup:
        data = tag("svg", *self.paths, viewBox=f"0 0 {GRID} {GRID}", preserveAspectRatio="none")
        picture = tag("svg", *self._axes(), data, role="img", aria_label=self.title)
        indent = 10 + 7 * max(map(len, self.y.ticks.values()), default=0)
        return tag(
            "figure",
            tag("h3", self.title),
            tag("div", picture, class_="chart", style=f"padding-left:{indent}px"),
            tag("div", *self.legend, class_="legend") if self.legend else "",
            tag("figcaption", prose(caption)) if caption else "",
            class_="wide" if wide else "",
        )


def gallery(figures: Iterable[Markup]) -> Markup:
    content = join(figures)
    return tag("div", content, class_="gallery") if content else content
