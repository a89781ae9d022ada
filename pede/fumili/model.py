"""The user's functions behind one vectorised interface, with their results checked."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..mpdef import EPSILON, Counts, Floats
from .differences import Differences

# Takes the points (events, m) and the numbers of those events.
Vectorised = Callable[[Floats, Counts], Any]


def real_array(value: Any, name: str) -> Floats:
    if hasattr(value, "toarray"):
        value = value.toarray()
    try:
        array = np.asarray(value)
        if value is not None and array.dtype.kind in "biufO":
            return array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    raise ValueError(f"{name} must be an array of real numbers, not {'None' if value is None else array.dtype}")


@dataclass
class Part:
    """The terms of the objective, or one group of constraints. Without `jac`, derivatives are numerical."""

    name: str
    fun: Vectorised
    jac: Vectorised | None
    batched: bool
    size: int = 0  # values per event, known after the first call
    bounded: bool = field(init=False)  # whether any parameter has a bound
    precision: Floats = field(init=False)  # the relative rounding error, for each event

    def values(self, x: Floats, events: Counts) -> Floats:
        result = real_array(self.fun(x.copy(), events), f"the result of {self.name}")
        found = result.shape
        if not self.batched:
            result = result[None]
        if result.ndim == 1:
            result = result[:, None]
        if result.ndim == 2 and not self.size:
            self.size = result.shape[1]
        if result.shape != (len(x), self.size) or not self.size:
            raise self.shape_error(self.name, found, len(x), self.size or "n > 0")
        return result

    def derivatives(self, x: Floats, events: Counts, values: Floats | None, lower: Floats, upper: Floats) -> Floats:
        def numerical(rows: Counts | slice) -> Floats:
            points, which = x[rows], events[rows]
            there = self.values(points, which) if values is None else values[rows]
            limits = lower[which], upper[which]
            return Differences(self.values, which, points, there, *limits, self.precision[which]).jacobian()

        if self.jac is None:
            return numerical(slice(None))
        name = f"the Jacobian of {self.name}"
        result = real_array(self.jac(x.copy(), events), name)
        shape = (len(x), self.size, x.shape[1])
        expected = shape if self.batched else shape[1:]
        # Axes of length 1 may be left out.
        if [size for size in result.shape if size != 1] != [size for size in expected if size != 1]:
            raise self.shape_error(name, result.shape, *shape)
        result = result.reshape(shape)
        if self.bounded and not np.isfinite(result.sum()):
            # On a bound a formula may fail, as that for the slope of √x does, where the model is sound.
            on_bound = (x == lower[events]) | (x == upper[events])
            failed = on_bound[:, None] & ~np.isfinite(result)
            rows = np.flatnonzero(failed.any(axis=(1, 2)))
            if rows.size:
                result = result.copy()
                result[rows] = np.where(failed[rows], numerical(rows), result[rows])
        return result

    def shape_error(self, name: str, found: tuple[int, ...], count: int, *sizes: int | str) -> ValueError:
        expected = ", ".join(map(str, (count, *sizes) if self.batched else sizes))
        hint = "; it is called for the events still running, so pass their data in `args`" if self.batched else ""
        return ValueError(f"{name} has shape {found}, but ({expected}) is needed{hint}")


@dataclass
class Model:
    """The parts stacked: the terms of the objective first, then the constraints."""

    parts: list[Part]
    lower: Floats  # the bounds, (events, m)
    upper: Floats

    def __post_init__(self) -> None:
        bounded = bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())
        for part in self.parts:
            part.bounded, part.precision = bounded, np.full(len(self.lower), EPSILON)

    def precision(self, events: Counts) -> tuple[Floats, Floats]:
        """Of the terms, and of the coarsest constraint."""
        found = np.array([part.precision[events] for part in self.parts])
        return found[0], found[1:].max(axis=0, initial=EPSILON)

    def values(self, x: Floats, events: Counts) -> Floats:
        return np.ascontiguousarray(np.hstack([part.values(x, events) for part in self.parts]))

    def columns(self) -> Iterator[tuple[Part, slice]]:
        """Each part, and its place among the values."""
        first = 0
        for part in self.parts:
            yield part, slice(first, first + part.size)
            first += part.size

    def jacobian(self, x: Floats, events: Counts, values: Floats | None = None) -> Floats:
        jacobian = np.empty((len(x), sum(part.size for part in self.parts), x.shape[1]))
        for part, own in self.columns():
            known = None if values is None else values[:, own]
            jacobian[:, own] = part.derivatives(x, events, known, self.lower, self.upper)
        return jacobian
