"""The loop that alternates between the model, called for all running events, and the compiled step."""

from __future__ import annotations

import numpy as np
from scipy.optimize import OptimizeResult

from ..mpdef import Counts, Floats
from ..resources import usable_cpus
from . import differences, hessian
from .arguments import Constraint, Options, limits
from .event import Status
from .firststep import FirstStep
from .model import Model, Part
from .outcome import messages
from .precision import measure_precision
from .step import Fits

ANALYTIC_RANK_TOLERANCE = 1e-12


def fit(
    terms: Part, x0: Floats, bounds: tuple[Floats, Floats], constraints: list[Constraint], options: Options
) -> OptimizeResult:
    """Fit every row of `x0`. Each field of the result has the events along its first axis."""
    model = Model([terms, *(constraint.part for constraint in constraints)], *bounds)
    everyone, m = np.arange(len(x0)), x0.shape[1]
    max_nfev = options.max_nfev or 200 * (m + 2)
    # A trial point may well overflow the model; the step deals with that.
    with np.errstate(all="ignore"):
        values = model.values(np.clip(x0, *bounds), everyone)
        ranges = [limits(c.part.name, c.lower, c.upper, (len(x0), c.part.size)) for c in constraints]
        lower, upper = (np.concatenate(side, axis=1) for side in zip(bounds, *ranges, strict=True))
        run = Run(model, x0, lower, upper, options)
        if options.objective == "nll":
            # Where Z is near the Hessian, this many steps are ample. Elsewhere they crawl.
            run.iterate(everyone, values, min(max_nfev, 5 * (m + 4)))
            run.finish_by_newton(max_nfev)
        else:
            run.iterate(everyone, values, max_nfev)
        return run.result()


class Run:
    """The fits of all events, with what the compiled step does not know: the model, the loss and the callback."""

    def __init__(self, model: Model, x0: Floats, lower: Floats, upper: Floats, options: Options) -> None:
        terms, count = model.parts[0], len(x0)
        self.model, self.n, self.lower, self.upper, self.options = model, terms.size, lower, upper, options
        self.fits = Fits(
            x0,
            lower,
            upper,
            terms.size,
            options.objective == "nll",
            options.tolerances(),
            options.scales(x0.shape),
            differences.RANK_TOLERANCE if terms.jac is None else ANALYTIC_RANK_TOLERANCE,
            min(options.threads, usable_cpus()) if options.threads > 1 else 1,
        )
        self.loss = options.robust_loss()
        # The model at x. The step has it too, but as the loss has changed it.
        self.values = self.fits.values.copy() if self.loss else self.fits.values
        self.jacobian = self.fits.jacobian.copy() if self.loss else self.fits.jacobian
        self.hessians: hessian.Hessians | None = None
        self.nfev, self.njev, self.nit = np.ones(count, np.int64), np.zeros(count, np.int64), np.zeros(count, np.int64)
        self.stopped = False

    def iterate(self, running: Counts, values: Floats, max_nfev: int) -> None:
        """Run from the model's `values` at the start."""
        fits, moved = self.fits, self.advance(running, values)
        first_step = FirstStep(fits, self.model, moved if self.options.x_scale is None else moved[:0], self.jacobian)
        while not self.stopped:
            running = fits.running(running)
            if (doubting := fits.doubting(running)).size:
                self.measure(doubting)
                running = fits.running(running)
            running = running[self.nfev[running] < max_nfev]
            if not running.size:
                break
            values = self.model.values(fits.trial.take(running, axis=0), running)
            self.nfev[running] += 1
            moved = self.advance(running, values)
            if moved.size:
                first_step.release(moved)
                self.nit[moved] += 1
                self.report()

    def advance(self, events: Counts, values: Floats) -> Counts:
        """Hand the `values` at the trial points to the step, and derivatives if it asks. Return who moved."""
        fits = self.fits
        wanted = fits.judge(events, self.robust(values)[0] if self.loss else values)
        if not wanted.all():
            events, values = events[wanted], values.compress(wanted, axis=0)
        if not events.size:
            return events
        x = fits.trial.take(events, axis=0)
        jacobian = self.model.jacobian(x, events, values)
        self.njev[events] += 1
        if self.hessians:
            moved = fits.accept_newton(events, values, jacobian, *self.hessians.at(x, events, values, jacobian))
        elif self.loss:
            residuals, slopes = self.robust(values)
            moved = fits.accept(events, residuals, jacobian * slopes[..., None])
            self.values[events[moved]], self.jacobian[events[moved]] = values[moved], jacobian[moved]
        else:
            moved = fits.accept(events, values, jacobian)
        return events[moved]

    def robust(self, values: Floats) -> tuple[Floats, Floats]:
        """The values with the loss applied to the terms, and their derivatives by the plain ones."""
        assert self.loss
        residuals, slopes = values.copy(), np.ones_like(values)
        residuals[:, : self.n], slopes[:, : self.n] = self.loss.residuals(values[:, : self.n])
        return residuals, slopes

    def measure(self, events: Counts) -> None:
        if events.size:
            state = self.fits.x[events], self.values[events], self.jacobian[events]
            measure_precision(self.model, events, *state)
            self.fits.set_precision(events, *self.model.precision(events))

    def finish_by_newton(self, max_nfev: int) -> None:
        """Whatever Z made of a likelihood, its Hessian decides where the minimum is, and gives the errors."""
        events = np.flatnonzero(self.fits.outcome()[0] != Status.BAD_START)
        self.fits.restart(events, hessian.RANK_TOLERANCE)
        if not self.stopped:
            events = events[self.nfev[events] < max_nfev]
            self.measure(events)
            reach = min(max(self.options.tolerances()["eps"], 1e-5), 0.01)
            self.hessians = hessian.Hessians(self.model, self.fits.multipliers, reach)
            self.iterate(events, self.values[events], max_nfev)

    def cost(self) -> Floats:
        terms = self.values[:, : self.n]
        if self.loss:
            return self.loss.cost(terms)
        return terms.sum(axis=1) if self.options.objective == "nll" else 0.5 * (terms**2).sum(axis=1)

    def report(self) -> None:
        if self.options.callback:
            state = {"x": self.fits.x, "fun": self.values[:, : self.n], "nit": self.nit, "nfev": self.nfev}
            try:
                self.options.callback(OptimizeResult({k: v.copy() for k, v in state.items()}, cost=self.cost()))
            except StopIteration:
                self.stopped = True

    def result(self) -> OptimizeResult:
        fits, n, m = self.fits, self.n, self.fits.x.shape[1]
        terms, constraints = self.values[:, :n], self.values[:, n:]
        if self.loss:
            fits.jacobian[:, :n] = self.jacobian[:, :n] * self.loss.jacobian_factors(terms)[..., None]
            fits.renew_covariance()
        status, penalty = fits.outcome()
        if self.stopped:
            status[status == Status.OUT_OF_CALLS] = Status.STOPPED
        excess = np.abs(constraints - np.clip(constraints, self.lower[:, m:], self.upper[:, m:]))
        return OptimizeResult(
            message=messages(status),
            success=status > 0,
            status=status,
            x=fits.x,
            cov=fits.covariance,
            cost=self.cost(),
            fun=terms,
            jac=fits.jacobian[:, :n],
            active_mask=np.where(fits.x == self.lower[:, :m], -1, fits.x == self.upper[:, :m]),
            maxcv=excess.max(axis=1, initial=0.0),
            penalty=penalty,
            penalty_path=fits.path,
            nfev=self.nfev,
            njev=self.njev,
        )
