"""The two public functions: one fit, and one fit for each of many events."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from .arguments import Caller, Options, parse_bounds, parse_callback, parse_constraints
from .driver import fit
from .model import real_array
from .outcome import only_event, single_result

Function = Callable[..., ArrayLike]
AnyConstraint: TypeAlias = LinearConstraint | NonlinearConstraint | Mapping[str, Any]


def least_squares(
    fun: Function,
    x0: ArrayLike,
    jac: Function | str | None = None,
    bounds: Bounds | tuple[ArrayLike, ArrayLike] | None = None,
    constraints: AnyConstraint | Sequence[AnyConstraint] = (),
    *,
    objective: Literal["chi2", "nll"] = "chi2",
    eps: float | None = None,
    xtol: float | None = None,
    ftol: float | None = None,
    gtol: float | None = None,
    x_scale: ArrayLike | Literal["jac"] | None = None,
    loss: Function | str = "linear",
    f_scale: float = 1.0,
    callback: Callable[..., Any] | None = None,
    max_nfev: int | None = None,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise ½ Σ fun(x)², or a negative log-likelihood, within bounds and constraints.

    Parameters
    ----------
    fun
        ``fun(x, *args, **kwargs)`` returns the n residuals, each divided by its error.
    x0
        The m starting values, within the bounds. They need not meet the constraints.
    jac
        Called like `fun`; returns its derivatives, shape (n, m). By default they are numerical.
    bounds
        `Bounds`, or a pair (lower, upper). The model is never called outside them. Equal limits fix a parameter.
    constraints
        `LinearConstraint`, `NonlinearConstraint` or a dict as for `scipy.optimize.minimize`, or a list of them.
    objective
        With "nll", `fun` returns the terms of −ln L, and their sum is minimised. `cov` comes from its Hessian.
    eps
        The fit stops when the step is below `eps` standard deviations. By default 0.01, or off if one of the next
        three is given.
    xtol, ftol, gtol
        SciPy's limits on the step, on the relative fall of the cost and on the gradient. Any one stops the fit.
    x_scale
        The characteristic scale of each parameter, or "jac". It shapes the first box on the step.
    loss, f_scale
        SciPy's robust losses: "linear", "soft_l1", "huber", "cauchy", "arctan" or a function, and their scale.
    callback
        Called after each step, as ``callback(intermediate_result)`` if that is the name of its parameter, and else
        as ``callback(x)``. It may raise `StopIteration`.
    max_nfev
        The most calls of `fun`, not counting those for derivatives. By default 200 (m + 2).

    Returns
    -------
    OptimizeResult
        With `x`, `cov`, `cost`, `fun`, `jac`, `success`, `status`, `message`, `active_mask`, `maxcv`, `nfev`,
        `njev`, `penalty` and `penalty_path`. `cov` is not scaled by chi2/ndf. A failed fit has `success` False.

    Examples
    --------
    Three measured angles of a triangle, each with an error of 1 degree:

    >>> import numpy as np
    >>> from scipy.optimize import LinearConstraint
    >>> from pede.fumili import least_squares
    >>> measured = np.array([61.0, 49.0, 73.0])
    >>> fit = least_squares(lambda x: x - measured, measured, constraints=LinearConstraint([1, 1, 1], 180, 180))
    >>> fit.success, fit.x.round(6), np.sqrt(fit.cov.diagonal()).round(3)
    (True, array([60., 48., 72.]), array([0.816, 0.816, 0.816]))

    A lifetime from five decay times:

    >>> times = np.array([0.3, 0.9, 1.4, 2.6, 4.8])
    >>> fit = least_squares(lambda tau: times / tau + np.log(tau), 1.0, bounds=(0.01, 100), objective="nll", eps=1e-6)
    >>> fit.x.round(4)
    array([2.])
    """
    options = Options(
        objective=objective,
        eps=eps,
        xtol=xtol,
        ftol=ftol,
        gtol=gtol,
        x_scale=x_scale,
        loss=loss,
        f_scale=f_scale,
        callback=parse_callback(callback, only_event),
        max_nfev=max_nfev,
    )
    start = np.atleast_1d(real_array(x0, "x0"))
    if start.ndim != 1 or not start.size or not np.isfinite(start).all():
        raise ValueError(f"x0 must be a vector of one or more finite numbers, not {start}")
    lower, upper = parse_bounds(bounds, (1, start.size))
    outside = np.flatnonzero(~((lower <= start) & (start <= upper)))
    if outside.size:
        i = outside[0]
        raise ValueError(f"x0[{i}] = {start[i]} is outside its bounds [{lower[0, i]}, {upper[0, i]}]")
    caller = Caller(batched=False)
    terms = caller.part("fun", fun, jac, args, kwargs)
    parsed = parse_constraints(constraints, caller, start.size)
    return single_result(fit(terms, start[None], (lower, upper), parsed, options))


def least_squares_batch(
    fun: Function,
    x0: ArrayLike,
    jac: Function | str | None = None,
    bounds: Bounds | tuple[ArrayLike, ArrayLike] | None = None,
    constraints: AnyConstraint | Sequence[AnyConstraint] = (),
    *,
    objective: Literal["chi2", "nll"] = "chi2",
    eps: float | None = None,
    xtol: float | None = None,
    ftol: float | None = None,
    gtol: float | None = None,
    x_scale: ArrayLike | Literal["jac"] | None = None,
    loss: Function | str = "linear",
    f_scale: float = 1.0,
    callback: Callable[..., Any] | None = None,
    max_nfev: int | None = None,
    args: Sequence[ArrayLike] = (),
    threads: int = 1,
) -> OptimizeResult:
    """Do the fit of `least_squares` for many independent events, calling the model once per iteration for all.

    Parameters
    ----------
    fun, jac
        ``fun(x, *args)`` gets the points of the events that still run, shape (events, m), and their rows of
        `args`. It returns shape (events, n), and `jac` (events, n, m).
    x0
        Shape (events, m).
    bounds, constraints
        The functions of a constraint are called like `fun`, with `args`. Limits may have a row for each event.
    objective, eps, xtol, ftol, gtol, x_scale, loss, f_scale, max_nfev
        As for `least_squares`; they apply to each event. `x_scale` may have a row for each.
    callback
        Gets the state of all events. `StopIteration` ends those that still run.
    args
        Arrays with the events along their first axis.
    threads
        For the compiled step. The result does not depend on it.

    Returns
    -------
    OptimizeResult
        The fields of `least_squares`, with the events along the first axis. A bad event fails alone.

    Examples
    --------
    Move measured points onto the unit circle:

    >>> import numpy as np
    >>> from scipy.optimize import NonlinearConstraint
    >>> from pede.fumili import least_squares_batch
    >>> hits = np.array([[0.66, 0.88], [np.nan, 0.0], [0.72, -0.54]])
    >>> circle = NonlinearConstraint(lambda x, hits: (x**2).sum(axis=1), 1, 1)
    >>> fits = least_squares_batch(lambda x, hits: (x - hits) / 0.1, hits, constraints=circle, args=(hits,))
    >>> fits.success
    array([ True, False,  True])
    >>> fits.x[fits.success].round(6)
    array([[ 0.6,  0.8],
           [ 0.8, -0.6]])
    """
    options = Options(
        objective=objective,
        eps=eps,
        xtol=xtol,
        ftol=ftol,
        gtol=gtol,
        x_scale=x_scale,
        loss=loss,
        f_scale=f_scale,
        callback=parse_callback(callback, lambda state: state),
        max_nfev=max_nfev,
        threads=threads,
    )
    start = real_array(x0, "x0")
    if start.ndim != 2 or not start.shape[1]:
        raise ValueError(f"x0 must have shape (events, parameters), not {start.shape}")
    count, m = start.shape
    event_data = tuple(np.asarray(data) for data in args)
    for i, data in enumerate(event_data):
        if data.shape[:1] != (count,):
            raise ValueError(
                f"args[{i}] has shape {data.shape}, but needs a row for each of the {count} events; "
                "bind what all events share with functools.partial"
            )
    caller = Caller(batched=True, event_data=event_data)
    terms = caller.part("fun", fun, jac)
    return fit(terms, start, parse_bounds(bounds, (count, m)), parse_constraints(constraints, caller, m), options)
