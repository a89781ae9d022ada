"""SciPy's ways of stating bounds and constraints, checked and brought into one form."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from ..mpdef import Floats
from .loss import LOSSES, Loss
from .model import Part, Vectorised, real_array

NUMERICAL = ("2-point", "3-point", "cs")
OBJECTIVES = ("chi2", "nll")
DEFAULT_EPS = 0.01  # the paper's
LEAST_EPS = 1e-12  # about where rounding ends a fit anyway


@dataclass(frozen=True, kw_only=True)
class Options:
    objective: str
    eps: float | None
    xtol: float | None
    ftol: float | None
    gtol: float | None
    x_scale: Any
    loss: Any
    f_scale: float
    callback: Callable[[OptimizeResult], Any] | None
    max_nfev: int | None
    threads: int = 1

    def __post_init__(self) -> None:
        if self.objective not in OBJECTIVES:
            raise ValueError(f"objective must be 'chi2' or 'nll', not {self.objective!r}")
        for name, value in (("eps", 1 if self.eps is None else self.eps), ("f_scale", self.f_scale)):
            if not (isinstance(value, Real) and 0 < value < math.inf):
                raise ValueError(f"{name} must be a positive number, not {value!r}")
        for name, limit in self.scipy_tolerances().items():
            if not (isinstance(limit, Real) and 0 <= float(limit) < math.inf):
                raise ValueError(f"{name} must be None or a number that is not negative, not {limit!r}")
        for name, count in (("max_nfev", 1 if self.max_nfev is None else self.max_nfev), ("threads", self.threads)):
            if not (isinstance(count, Integral) and count >= 1):
                raise ValueError(f"{name} must be a positive integer, not {count!r}")
        if not (callable(self.loss) or (isinstance(self.loss, str) and self.loss in ("linear", *LOSSES))):
            raise ValueError(f"loss must be callable or one of {('linear', *LOSSES)}, not {self.loss!r}")
        if self.loss != "linear" and self.objective == "nll":
            raise ValueError("loss applies to residuals; with objective 'nll', put the outliers into the density")

    def scipy_tolerances(self) -> dict[str, Any]:
        given = {"xtol": self.xtol, "ftol": self.ftol, "gtol": self.gtol}
        return {name: limit for name, limit in given.items() if limit is not None}

    def tolerances(self) -> dict[str, float]:
        """Whoever gives one of SciPy's tolerances does not want the default of eps to stop the fit before it."""
        given = self.scipy_tolerances()
        return {"eps": self.eps or (LEAST_EPS if given else DEFAULT_EPS), "xtol": 0, "ftol": 0, "gtol": 0, **given}

    def robust_loss(self) -> Loss | None:
        if self.loss == "linear":
            return None
        return Loss(self.loss if callable(self.loss) else LOSSES[self.loss], self.f_scale)

    def scales(self, shape: tuple[int, ...]) -> Floats | None:
        """`x_scale` for each event and parameter; NaN stands for "jac"."""
        if self.x_scale is None:
            return None
        if isinstance(self.x_scale, str) and self.x_scale == "jac":
            return np.full(shape, np.nan)
        with suppress(ValueError):
            scales = np.broadcast_to(real_array(self.x_scale, "x_scale"), shape)
            if np.all((scales > 0) & (scales < np.inf)):
                return scales
        raise ValueError(f"x_scale must be 'jac', or one or {shape[1]} positive numbers, not {self.x_scale!r}")


def parse_callback(callback: Any, view: Callable[[OptimizeResult], OptimizeResult]) -> Callable[..., Any] | None:
    """As in SciPy, the name of its parameter says whether it wants the `view` of the state or only x."""
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}")
    with suppress(ValueError):  # some built-in functions have no signature
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            return lambda state: callback(intermediate_result=view(state))
    return lambda state: callback(view(state).x)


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
