"""The closing check of every fit: it measures the distance from the true minimum, and judges it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..findings import BAD, CHECK
from ..mpdef import Floats
from ..mpmod import METHODS, Distance
from ..resources import memory_limit
from ..solvers import solver_class
from ..solvers.approximate import Approximate
from ..solvers.covariance import Covariance
from ..store.cuts import Fate
from ..store.loopsums import Cuts
from ..wording import counted, rough
from . import advice, bestestimate
from .defects import report_defects
from .distance import FAR, ROUGH, SHORT, VERY_FAR, distance_of, distance_without_matrix
from .loop2 import MatrixPlanner
from .loopn import DataLoops
from .stepper import NoCheckpoint, Stepper

DOUBT = 0.7  # σ, from which a figure that may be 30 % too low is looked at again
MANY_CUT = 0.02  # of the records of one file; clean ones lose 0.003
MOST_WALKED, ARRIVED = 12, 0.003  # further steps, and the decrease of chi2 of the last
NO_MOVE = 0.03  # σ, a move since the last loop for which no other is run


def with_whole_matrix(stepper: Stepper, planner: MatrixPlanner) -> Stepper:
    """That of the fit, or if its solver lacks the matrix, one with MINRES if half of the free memory allows that."""
    if stepper.solver.is_whole:
        return stepper
    problem = replace(stepper.solver.problem, settings=replace(stepper.settings, mbandw=0))
    solver = solver_class(METHODS["sparseMINRES"], len(problem.labels))(problem)
    if not (plan := planner.whole_sparse((memory_limit() - problem.held_bytes) // 2 - solver.extra_bytes(problem, 0))):
        return stepper
    whole = Stepper(stepper.loops, plan, solver, NoCheckpoint())
    whole.build(Cuts.final(problem.settings))
    report_defects(solver, stepper.loops.priors)
    stepper.leave_free(solver.space)
    return whole


def check_distance(stepper: Stepper, covariance: Covariance | None) -> Floats | None:
    """Returns the step to the true minimum, if there is a matrix to give it."""
    loops, state, final = stepper.loops, stepper.state, Cuts.final(stepper.settings)
    gradient, variable = loops.memory.true_gradient, stepper.variable
    same_cuts = (loops.last.local_iterations, loops.last.chicut) == (final.local_iterations, final.chicut)
    unmoved = np.array_equal(stepper.values(), loops.memory.values[variable]) or stepper.moved_since_loop < NO_MOVE**2
    if gradient is None or not (same_cuts and unmoved):
        gradient = loops.aside("closing check", final).gradient[variable]
    if covariance is None:
        assert isinstance(stepper.solver, Approximate)
        state.distance = own = distance_without_matrix(loops, stepper.solver, gradient)
        step = None
    else:
        own, step = walk(covariance, loops, gradient, stepper.plan.dropped_blocks > 0)
        state.distance = own
        if not stepper.solver.is_whole and own.sigmas > SHORT and not stepper.settings.true_minimum:
            # On the Fortran's path the method is after another point
            own = distance_of(covariance, loops, stepper.gradient)[0]
    judge_distance(stepper, covariance, state.distance, own)
    return step


def walk(covariance: Covariance, loops: DataLoops, gradient: Floats, is_thinned: bool) -> tuple[Distance, Floats]:
    """The distance by one step; or if that leaves a doubt, by more, each from the gradient where the last ended."""
    found, step = distance_of(covariance, loops, gradient)
    cut = loops.last.rejects[:, Fate.HUGE :].sum(axis=1)
    is_stale = not loops.memory.same_records and (cut > np.maximum(MANY_CUT * loops.last.accepted, 2)).any()
    if is_thinned or (is_stale and not loops.settings.true_minimum):  # the matrix may be far too stiff in a direction
        turns = MOST_WALKED * (found.chi2 > ARRIVED and found.sigmas < FAR)
    else:  # it may be too close to call by the mean curvature of down-weighting
        turns = int(loops.settings.lhuber > 1 and DOUBT < found.sigmas < FAR)
    total = gradient
    for _ in range(turns):
        further = loops.aside("closing check", Cuts.final(loops.settings), shift=step).gradient[loops.layout.variable]
        before, total = step, total + further
        found, step = distance_of(covariance, loops, total)
        if abs((step - before) @ covariance.space.right_side(further)) < ARRIVED:
            break
    return replace(found, chi2=abs(float(step @ covariance.space.right_side(gradient)))), step


def on_stopping_short(stepper: Stepper, covariance: Covariance, found: Distance, iterations: int) -> str:
    """The best estimate goes on while its steps shrink, whatever the limit on the `method` line."""
    if iterations >= max(stepper.settings.mitera, bestestimate.MOST_ITERATIONS):
        return f"Allow {10 * iterations} iterations on the `method` line."
    # A record that flips then moves the parameter by a smaller share of its smaller error
    index = np.flatnonzero(covariance.solver.problem.labels == found.label)
    sigma = math.sqrt(abs(covariance.variances(index, ROUGH)[0])) * SHORT / (4 * found.sigmas)
    cause = "Leave out `dwfractioncut`, which lets them. Or add" if stepper.settings.dwcut else "Add"
    return (
        f"More iterations do not help if records flip in and out of the cut. {cause} data, or hold the parameter where "
        f"it is by `Measurement {stepper.values()[index[0]]:.10g} {sigma:.2g}` with the line `{found.label} 1`; its "
        "error is then too small."
    )


def judge_distance(stepper: Stepper, covariance: Covariance | None, distance: Distance, own: Distance) -> None:
    """`own` is the distance from the point that the method was after."""
    settings, state, solver, warn = stepper.settings, stepper.state, stepper.solver, stepper.report.warn

    def off(found: Distance) -> str:
        return f"{rough(found.sigmas)} sigma" + (f" at label {found.label}" if found.label else "")

    def at(found: Distance) -> list[int]:
        return [found.label] * bool(found.label)

    short, severity = own.sigmas > SHORT and not state.subito, CHECK if distance.sigmas <= VERY_FAR else BAD
    state.unconverged = solver.fell_short or (short and (settings.true_minimum > 0 or not solver.is_whole))
    if solver.fell_short:
        warn("unconverged", "The fit has not converged: its last solve ran out of steps. Raise `mresmaxsteps`.")
    iterations = max(row.iteration or 0 for row in state.rows)
    add = "Run without `subito`, and add" if settings.isubit else "Add"
    if short and not solver.is_whole:
        warn(
            "unconverged",
            f"method {settings.method.name} has not converged: after {counted(iterations, 'iteration')} "
            f"the values are off by {off(own)}, and chi2 can still fall by {rough(own.chi2)}. Allow more iterations "
            "and a lower limit on the `method` line, or use `method auto`.",
            at(own),
        )
    elif short and settings.true_minimum:
        assert covariance is not None
        is_explained = solver.fell_short or state.not_downhill
        remedy = "" if is_explained else on_stopping_short(stepper, covariance, own, iterations)
        warn("unconverged", f"The fit stopped short of the true minimum, by {off(own)}. {remedy}".strip(), at(own))
    elif distance.sigmas > FAR and settings.true_minimum:
        warn(
            "off_minimum",
            f"One step does not reach the true minimum: the values are off by {off(distance)}. Run without `subito`.",
            at(distance),
            severity,
        )
    elif distance.sigmas > FAR and distance.damped:
        warn(
            "off_minimum",
            f"The values are not at the true minimum: they are off by {off(distance)}, because presigmas damp the "
            f"steps along weak modes. {add} `trueminimum`, which leaves them out. {advice.REGULARISE}",
            at(distance),
            severity,
        )
    elif distance.sigmas > FAR:
        warn(
            "off_minimum",
            f"The values are not at the true minimum: they are off by {off(distance)}. The Fortran's path ends there "
            f"too. {add} `trueminimum`, or use `method auto`, to reach it.",
            at(distance),
            severity,
        )
