"""The user's functions behind one vectorised interface, with their results checked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..mpdef import Counts, Floats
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

    def derivatives(self, x: Floats, events: Counts, values: Floats, lower: Floats, upper: Floats) -> Floats:
        if self.jac is None:
            return Differences(self.values, events, x, values, lower[events], upper[events]).jacobian()
        name = f"the Jacobian of {self.name}"
        result = real_array(self.jac(x.copy(), events), name)
        shape = (len(x), self.size, x.shape[1])
        expected = shape if self.batched else shape[1:]
        # Axes of length 1 may be left out.
        if [size for size in result.shape if size != 1] != [size for size in expected if size != 1]:
            raise self.shape_error(name, result.shape, *shape)
        return result.reshape(shape)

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

    def values(self, x: Floats, events: Counts) -> Floats:
        return np.ascontiguousarray(np.hstack([part.values(x, events) for part in self.parts]))

    def jacobian(self, x: Floats, events: Counts, values: Floats) -> Floats:
        jacobian = np.empty((*values.shape, x.shape[1]))
        first = 0
        for part in self.parts:
            rows = slice(first, first + part.size)
            jacobian[:, rows] = part.derivatives(x, events, values[:, rows], self.lower, self.upper)
            first = rows.stop
        return jacobian
