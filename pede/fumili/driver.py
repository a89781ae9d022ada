"""The loop that alternates between the model, called for all running events, and the compiled step."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..mpdef import Counts, Floats
from ..resources import usable_cpus
from .arguments import Constraint, Options, limits
from .differences import RANK_TOLERANCE
from .model import Model, Part
from .outcome import MESSAGES
from .step import Fits

ANALYTIC_RANK_TOLERANCE = 1e-12


def fit(
    terms: Part, x0: Floats, bounds: tuple[Floats, Floats], constraints: list[Constraint], options: Options
) -> OptimizeResult:
    """Fit every row of `x0`. Each field of the result has the events along its first axis."""
    model = Model([terms, *(constraint.part for constraint in constraints)], *bounds)
    # A trial point may well overflow the model; the step deals with that.
    with np.errstate(all="ignore"):
        values = model.values(np.clip(x0, *bounds), np.arange(len(x0)))
        ranges = [limits(c.part.name, c.lower, c.upper, (len(x0), c.part.size)) for c in constraints]
        lower, upper = (np.concatenate(side, axis=1) for side in zip(bounds, *ranges, strict=True))
        fits = Fits(
            x0,
            lower,
            upper,
            terms.size,
            options.objective == "nll",
            options.eps,
            RANK_TOLERANCE if terms.jac is None else ANALYTIC_RANK_TOLERANCE,
            min(options.threads, usable_cpus()) if options.threads > 1 else 1,
        )
        nfev, njev = iterate(fits, model, values, options.max_nfev or 200 * (x0.shape[1] + 2))
        return OptimizeResult(**summary(fits, terms.size, lower, upper, options), nfev=nfev, njev=njev)


def iterate(fits: Fits, model: Model, values: Floats, max_nfev: int) -> tuple[Counts, Counts]:
    """Run from the model's `values` at the start. Return the numbers of evaluations and of Jacobians."""
    running = np.arange(len(values))
    nfev, njev = np.zeros_like(running), np.zeros_like(running)
    for calls in range(1, max_nfev + 1):
        nfev[running] = calls
        wanted = fits.judge(running, values)
        moving = running
        if not wanted.all():
            moving, values = running[wanted], values.compress(wanted, axis=0)
        if moving.size:
            fits.accept(moving, values, model.jacobian(fits.trial.take(moving, axis=0), moving, values))
            njev[moving] += 1
        running = fits.running(running)
        if not running.size or calls == max_nfev:
            break
        values = model.values(fits.trial.take(running, axis=0), running)
    return nfev, njev


def summary(fits: Fits, n: int, lower: Floats, upper: Floats, options: Options) -> dict[str, Any]:
    status, penalty = fits.outcome()
    m = fits.x.shape[1]
    terms, constraints = fits.values[:, :n], fits.values[:, n:]
    excess = np.abs(constraints - np.clip(constraints, lower[:, m:], upper[:, m:]))
    messages = np.array([MESSAGES[code] for code in sorted(MESSAGES)], object)
    return {
        "message": messages[status - min(MESSAGES)],
        "success": status > 0,
        "status": status,
        "x": fits.x,
        "cov": fits.covariance,
        "cost": terms.sum(axis=1) if options.objective == "nll" else 0.5 * (terms**2).sum(axis=1),
        "fun": terms,
        "jac": fits.jacobian[:, :n],
        "active_mask": np.where(fits.x == lower[:, :m], -1, fits.x == upper[:, :m]),
        "maxcv": excess.max(axis=1, initial=0.0),
        "penalty": penalty,
        "penalty_path": fits.path,
    }
