"""The closing check of every fit: how far are the values from the true minimum, and is a direction nearly free?"""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import islice

import numpy as np

from ..algebra.blockcg import BlockCG
from ..algebra.inverse import unit_rows
from ..algebra.noise import gaussian
from ..algebra.sizes import SIDES
from ..algebra.subspace import weakest_modes
from ..mpdef import Counts, Floats
from ..mpmod import Distance
from ..resources import memory_limit
from ..solvers.approximate import Approximate
from ..solvers.modes import dominant_labels
from ..solvers.protocol import FREE, WholeSolver
from ..store.loopsums import Cuts
from ..wording import counted, rough
from . import damping
from .loop2 import MatrixPlanner
from .xloopn import Iteration

FAR = 1.0  # σ, from which a fit is warned of
DOUBT = 0.7  # σ, from which a figure that may be 30 % too low is looked at again
UNSEEN = 0.03  # σ, a move since the last loop for which no other is run
SHORT = 0.5  # σ, from which a method has stopped short of its own minimum
SLACK = 0.05  # of the squares of the distance and of the errors, for a solver that iterates
HUBER_SLOPE, CAUCHY_SLOPE = 0.82, 0.70  # s, the mean slope of z·ω(z) over Gaussian z
# A direction is nearly free below the first strength, or below the second if it makes an error INFLATED times that of
# the parameter alone. The weakest modes of the benchmark detectors, which only cosmic tracks hold, are above 1e-6.
NEARLY_FREE, WEAK, INFLATED = 1e-9, 1e-6, 1000.0


def whole_solver(iteration: Iteration, planner: MatrixPlanner) -> WholeSolver | None:
    """The solver of the fit, or for one without the whole matrix, MINRES if half of the free memory allows that."""
    solver, loops = iteration.solver, iteration.loops
    if isinstance(solver, WholeSolver):
        return solver
    from ..solvers.iterative import Minres

    problem = replace(solver.problem, settings=replace(solver.problem.settings, mbandw=0))
    plan = planner.whole_sparse((memory_limit() - problem.held_bytes) // 2 - Minres.extra_bytes(problem, 0))
    if plan is None:
        return None
    whole, matrix = Minres(problem), plan.allocate()
    whole.factor(matrix, loops.complete(matrix, loops.aside("closing check", Cuts.final(problem.settings), matrix)))
    iteration.state.ndefec = max(iteration.state.ndefec, whole.rank_defect)
    start = iteration.state.parameters.start[iteration.variable]
    iteration.move(start + whole.system.gauge.project(iteration.values() - start))
    return whole


def check_distance(iteration: Iteration, solver: WholeSolver | None) -> None:
    """One more step, with one set of weights and under the final cut, shows where the minimum is."""
    loops, state, last = iteration.loops, iteration.state, iteration.state.last
    assert last is not None
    final, values = Cuts.final(iteration.settings), iteration.values()
    gradient = loops.memory.true_gradient
    conditions = (last.local_iterations, last.chicut) == (final.local_iterations, final.chicut)
    seen = iteration.at.unseen < UNSEEN**2 or np.array_equal(values, loops.memory.values[iteration.variable])
    if gradient is None or not conditions or not seen:
        gradient = loops.aside("closing check", final).gradient[iteration.variable]
    if solver is None:
        state.distance = own = distance_without_matrix(iteration, gradient)
    else:
        own, way = distance_of(iteration, solver, gradient)
        if final.local_iterations > 1 and DOUBT < own.sigmas < FAR:  # too close to call by a mean curvature
            further = loops.aside("closing check", final, shift=way).gradient[iteration.variable]
            own = distance_of(iteration, solver, gradient + further)[0]
        state.distance = own
        if not iteration.solver.is_whole and own.sigmas > SHORT and not iteration.settings.true_minimum:
            # On the Fortran's path the method is after another point
            own = distance_of(iteration, solver, iteration.at.gradient)[0]
    judge_distance(iteration, state.distance, own)


def distance_of(iteration: Iteration, solver: WholeSolver, gradient: Floats) -> tuple[Distance, Floats]:
    """And the step there.

    Under down-weighting the records' part of C is too stiff, by 1/s. With the priors' part P and d = V g, the step is
    d + (1/s − 1) V (C − P) d. That is right wherever one of the two parts prevails.
    """
    force, errors = iteration.constraints.project_force(gradient), iteration.state.parameters.errors
    way = solver.responses(force[:, None], SLACK)[:, 0]
    passes = iteration.settings.lhuber
    gain = 1 / (1.0 if passes < 2 else HUBER_SLOPE if passes < 4 else CAUCHY_SLOPE) - 1
    priors, chi2 = iteration.loops.priors, abs(float(way @ force))
    forces = np.column_stack([priors.times(gain * way), priors.damping * way])
    if errors is None and chi2 * (1 + gain) ** 2 <= SHORT**2 and not priors.damping.any():  # by Cauchy and Schwarz
        return Distance(math.sqrt(chi2) * (1 + gain), 0, chi2 * (1 + gain)), way
    candidates = np.arange(len(way)) if errors is not None else likely_worst(solver, way, force)
    if errors is None:
        forces = np.hstack([forces, unit_rows(candidates, len(way)).T])
    answers = solver.responses(forces, SLACK) if forces.any() else forces
    variances = answers[candidates, 2:].diagonal() if errors is None else errors[iteration.variable] ** 2
    share = damping.damped_share(way, forces[:, 1], answers[:, 1])
    if damped := share > damping.STRONG:
        way = (1 + gain) * damping.undamped_step(solver, priors.damping, force)
    else:  # the later damped steps fall off by that share
        way = (1 + gain) * (way + answers[:, 1] / (1 - share)) - answers[:, 0]
    # What the constraints determine has neither an error nor a way to go
    variances = np.where(variances * solver.gross[candidates] > 1e-12, variances, np.inf)
    sigmas, chi2 = np.abs(way[candidates]) / np.sqrt(variances), abs(float(way @ force))
    label = int(solver.problem.labels[candidates[sigmas.argmax()]])
    # Damped errors are too small, and in the right ones no parameter is further off than √chi2
    return Distance(min(float(sigmas.max()), math.sqrt(chi2) if damped else math.inf), label, chi2, bool(damped)), way


def likely_worst(solver: WholeSolver, way: Floats, force: Floats) -> Counts:
    """Without errors: the largest shifts find a weak mode, and the largest shares of chi2 a single module."""
    rough, ranks = solver.rough_variances(), [way**2 * solver.weights(), np.abs(way * force)]
    if rough is not None:
        ranks = [way**2 / rough, *ranks]
    best = np.column_stack([np.argsort(-np.nan_to_num(rank, posinf=0.0), kind="stable") for rank in ranks]).ravel()
    return np.array(list(dict.fromkeys(best[: 12 * SIDES].tolist()))[: (4 if rough is None else 1) * SIDES - 2])


def distance_without_matrix(iteration: Iteration, gradient: Floats) -> Distance:
    """By conjugate gradients, for as many data loops as the fit took. Each gives a product with C as a fall of g."""
    loops, solver, constraints = iteration.loops, iteration.solver, iteration.constraints
    assert isinstance(solver, Approximate)
    linear = Cuts.of(iteration.settings, 1, -1.0)
    here = loops.aside("closing check", linear).gradient

    def times(steps: Floats) -> Floats:
        length = float(np.sqrt(solver.gross @ steps[:, 0] ** 2)) or 1.0
        there = loops.aside("closing check", linear, shift=steps[:, 0] / length).gradient
        return constraints.project_force((here - there)[iteration.variable, None] * length)

    solve = BlockCG(
        times, lambda r: solver.initial_step(r[:, 0])[:, None], constraints.project_force(gradient)[:, None]
    )
    least = 1e-10 * solve.gram[0, 0]
    while solve.steps < max(iteration.state.nloopn, 20) and solve.gram[0, 0] > least and solve.gained[0] < 100 * FAR**2:
        if not solve.step():
            break
    iteration.report.note(
        "The whole matrix does not fit in memory, so the closing check is by data loops. It finds no free directions, "
        "and its distance is that of the worst combination of parameters, as far as it got."
    )
    return Distance(math.sqrt(solve.gained[0]), 0, float(solve.gained[0]))


def judge_distance(iteration: Iteration, distance: Distance, own: Distance) -> None:
    """`own` is the distance from the point that the method was after."""
    settings, state, warn = iteration.settings, iteration.state, iteration.report.warn

    def off(found: Distance) -> str:
        return f"{rough(found.sigmas)} sigma" + (f" at label {found.label}" if found.label else "")

    short = own.sigmas > SHORT and not state.subito
    state.unconverged = iteration.solver.fell_short or (
        short and (settings.true_minimum > 0 or not iteration.solver.is_whole)
    )
    if short and not iteration.solver.is_whole:
        warn(
            f"method {settings.method.name} has not converged: after {counted(iteration.at.iteration, 'iteration')} "
            f"the values are off by {off(own)}, and chi2 can still fall by {rough(own.chi2)}. Allow more iterations "
            "and a lower limit on the `method` line, or use `method auto`."
        )
    elif distance.sigmas > FAR and settings.true_minimum and state.subito:
        warn(f"One step does not reach the true minimum: the values are off by {off(distance)}. Run without `subito`.")
    elif distance.damped and (distance.sigmas > FAR or (short and settings.true_minimum)):
        warn(
            f"The values are not at the true minimum: they are off by {off(distance)}, because presigmas damp the "
            "steps along weak modes. To hold those on purpose, add `regularisation 1`. Else use larger "
            f"presigmas{'' if settings.true_minimum else ', or add `trueminimum`'}."
        )
    elif short and settings.true_minimum:
        warn(
            f"The fit stopped short of the true minimum, by {off(own)}. Lower the limit on the `method` line, or allow "
            "more iterations there. If records flip in and out of the cut, add data or hold the parameter by a "
            "presigma."
        )
    elif distance.sigmas > FAR:
        advice = "Run without `subito`, and add" if settings.isubit else "Add"
        warn(
            f"The values are not at the true minimum: they are off by {off(distance)}. The Fortran's path ends there "
            f"too. {advice} `trueminimum`, or use `method auto`, to reach it."
        )
    elif iteration.stopped_short():
        iteration.report.note(
            f"The steps stopped shrinking at an expected decrease of {rough(iteration.at.decrease)}, above the limit, "
            f"as they do when records flip in and out of the cut. That moves the values by {off(distance)}."
        )


def check_damped_errors(iteration: Iteration, solver: WholeSolver) -> None:
    """`trueminimum` goes on to where the presigmas have no say, but they are in the matrix that gives the errors."""
    parameters = iteration.state.parameters
    shift = iteration.constraints.project(iteration.values() - parameters.start[iteration.variable])
    asked = iteration.settings.true_minimum and parameters.errors is not None
    if asked and damping.is_damped(solver, iteration.loops.priors.damping, shift, SLACK):
        iteration.report.warn(
            "Presigmas make the errors of weak modes too small: they are in the matrix, but do not hold the values. "
            "Add `regularisation 1` to make them priors, or use larger ones."
        )


def check_weak_modes(iteration: Iteration, solver: WholeSolver) -> None:
    """Warn of nearly free ones. Against the gross diagonal, so that what the local fits nearly absorb counts too."""
    # A tight measurement of a sum weakens no other combination of its parameters
    gross = np.maximum(solver.gross - iteration.loops.priors.of_measurements, FREE * solver.gross)
    start = solver.improve(np.sqrt(gross)[:, None] * gaussian((len(gross), SIDES), 1)) + solver.suspects()
    if not start.vectors.any():
        return
    for found in islice(weakest_modes(start, gross, SIDES, solver.improve), 30):
        if not len(found.strengths) or found.strengths[0] > 10 * WEAK:
            break
        if found.complete and found.excess[0] < 0.01 * abs(found.strengths[0]):
            break
    strengths, vectors = found.strengths, found.modes.vectors
    inflations = np.sqrt((gross[:, None] * vectors**2).max(axis=0) / strengths)
    weak = (strengths > 0) & ((strengths < NEARLY_FREE) | ((strengths < WEAK) & (inflations > INFLATED)))
    weak &= iteration.loops.priors.curvatures(vectors) < strengths / 2  # else the user holds it on purpose
    if count := int(weak.sum()):
        labels, first = solver.problem.labels, weak.argmax()
        worst = labels[(gross * vectors[:, first] ** 2).argmax()]
        iteration.report.warn(
            f"The data hardly determine {'at least ' * (count == SIDES)}{counted(count, 'weak mode')}. "
            f"Through the weakest, the error of label {worst} is {rough(inflations[first])} times what its own hits "
            "would give. "
            f"Labels (components): {dominant_labels(labels, vectors[:, first])}. Is a constraint or a fixed parameter "
            "missing? `weakmodes` writes constraints that hold such modes."
        )
