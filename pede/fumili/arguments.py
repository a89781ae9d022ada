"""SciPy's ways of stating bounds and constraints, checked and brought into one form."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from ..mpdef import Floats
from .model import Part, Vectorised, real_array

NUMERICAL = ("2-point", "3-point", "cs")
OBJECTIVES = ("chi2", "nll")


@dataclass(frozen=True)
class Options:
    objective: str
    eps: float
    max_nfev: int | None
    threads: int = 1

    def __post_init__(self) -> None:
        if self.objective not in OBJECTIVES:
            raise ValueError(f"objective must be 'chi2' or 'nll', not {self.objective!r}")
        if not (isinstance(self.eps, Real) and 0 < self.eps < math.inf):
            raise ValueError(f"eps must be a positive number, not {self.eps!r}")
        for name, count in (("max_nfev", 1 if self.max_nfev is None else self.max_nfev), ("threads", self.threads)):
            if not (isinstance(count, Integral) and count >= 1):
                raise ValueError(f"{name} must be a positive integer, not {count!r}")


@dataclass(frozen=True)
class Caller:
    """How the user's functions are called: with one point, or with many and their rows of `event_data`."""

    batched: bool
    event_data: tuple[Any, ...] = ()

    def part(self, name: str, fun: Any, jac: Any, args: Iterable[Any] = (), kwargs: Any = None) -> Part:
        if not callable(fun):
            raise TypeError(f"{name} must be callable, not {type(fun).__name__}")
        if not (callable(jac) or jac is None or (isinstance(jac, str) and jac in NUMERICAL)):
            raise ValueError(f"the Jacobian of {name} must be callable, None or one of {NUMERICAL}, not {jac!r}")
        extra = (tuple(args), dict(kwargs or {}))
        return Part(name, self.bind(fun, *extra), self.bind(jac, *extra) if callable(jac) else None, self.batched)

    def bind(self, function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Vectorised:
        if self.batched:
            return lambda x, events: function(
                x, *(data.take(events, axis=0) for data in self.event_data), *args, **kwargs
            )
        return lambda x, events: function(x[0], *args, **kwargs)


@dataclass(frozen=True)
class Constraint:
    part: Part
    lower: Any
    upper: Any


def limits(name: str, lower: Any, upper: Any, shape: tuple[int, int]) -> tuple[Floats, Floats]:
    """Both limits as (events, size). Faulty limits of single events are left to end those events."""
    low, high = real_array(lower, f"the lower limit of {name}"), real_array(upper, f"the upper limit of {name}")
    try:
        both = np.broadcast_to(low, shape), np.broadcast_to(high, shape)
    except ValueError:
        raise ValueError(
            f"the limits of {name} have shapes {low.shape} and {high.shape}, which do not suit {shape[1]} values"
        ) from None
    if max(low.ndim, high.ndim) < 2 and not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
        raise ValueError(f"the limits of {name} allow no value: lower {low}, upper {high}")
    return both


def parse_bounds(bounds: Any, shape: tuple[int, int]) -> tuple[Floats, Floats]:
    if bounds is None:
        bounds = (-np.inf, np.inf)
    elif isinstance(bounds, Bounds):
        bounds = (bounds.lb, bounds.ub)
    try:
        lower, upper = bounds
    except (TypeError, ValueError):
        raise ValueError("bounds must be a scipy.optimize.Bounds or a pair (lower limits, upper limits)") from None
    return limits("bounds (use ±inf for none)", lower, upper, shape)


def parse_constraints(constraints: Any, caller: Caller, m: int) -> list[Constraint]:
    if constraints is None:
        return []
    if isinstance(constraints, Mapping) or not isinstance(constraints, Iterable):
        constraints = [constraints]
    return [parse_constraint(f"constraints[{i}]", given, caller, m) for i, given in enumerate(constraints)]


def parse_constraint(name: str, given: Any, caller: Caller, m: int) -> Constraint:
    if isinstance(given, Mapping):
        if given.get("type") not in ("eq", "ineq"):
            raise ValueError(f"the 'type' of {name} must be 'eq' or 'ineq', not {given.get('type')!r}")
        part = caller.part(name, given.get("fun"), given.get("jac"), given.get("args", ()))
        return Constraint(part, 0.0, 0.0 if given["type"] == "eq" else np.inf)
    if not isinstance(given, LinearConstraint | NonlinearConstraint):
        raise TypeError(f"{name} must be a LinearConstraint, NonlinearConstraint or dict, not {type(given).__name__}")
    if np.any(given.keep_feasible):
        raise ValueError(f"{name} has keep_feasible set, but a penalty comes from outside; only bounds always hold")
    if isinstance(given, NonlinearConstraint):
        return Constraint(caller.part(name, given.fun, given.jac), given.lb, given.ub)
    return Constraint(linear_part(name, given.A, m), given.lb, given.ub)


def linear_part(name: str, coefficients: Any, m: int) -> Part:
    matrix = real_array(coefficients, f"the matrix of {name}")
    if matrix.shape[1] != m or not np.isfinite(matrix).all():
        raise ValueError(f"the matrix of {name} must be finite with {m} columns; its shape is {matrix.shape}")
    # Unlike BLAS, einsum rounds an event alike in any batch.
    return Part(
        name,
        lambda x, events: np.einsum("ei,ri->er", x, matrix),
        lambda x, events: np.broadcast_to(matrix, (len(x), *matrix.shape)),
        batched=True,
    )
