"""How far are the values from the true minimum?

There, the gradient g with one set of weights and under the final cuts vanishes. So it is the step d = H⁻¹g away, where
H is the true curvature. The solver has C = R + P + D instead: the records' part, the priors', and on the Fortran's path
the presigmas that only damp. H differs from that in two ways:

- D adds nothing to g, and so is no part of H.
- Under down-weighting a residual z pulls with z ω(z), whose mean slope is less than the mean ω in R, by a factor s.

    H = s R + P = s C + (1 − s) P − s D

Conjugate gradients with the preconditioner V = C⁻¹ solve that. They need no product with C: each direction is a sum of
responses V r, and C V r = r. Without P and D they end after one step, at d = V g / s.

The distance is the largest |dᵢ| / σᵢ. By Cauchy and Schwarz it is at most √(dᵀC d), which often spares finding the σᵢ.
"""

from __future__ import annotations

import math

import numpy as np

from ..algebra.blockcg import BlockCG
from ..algebra.sizes import SIDES
from ..mpdef import Counts, Floats
from ..mpmod import Distance
from ..solvers.approximate import Approximate
from ..solvers.covariance import Covariance
from ..solvers.protocol import WholeSolver
from ..store.loopsums import Cuts
from .loopn import DataLoops
from .priors import LEAST_RAW, Priors

FAR = 1.0  # σ, from which a fit is warned of
VERY_FAR = 3.0  # σ: more than the statistical error could excuse
SHORT = 0.5  # σ, from which a method has stopped short of its own minimum
ROUGH = 0.05  # share of the squares of distance and errors that a solver which iterates may miss
HUBER_SLOPE, CAUCHY_SLOPE = 0.82, 0.70  # s for Gaussian z
MOST_TURNS = {True: 30, False: 5}  # of the conjugate gradients, by whether the solver is direct
SMALL_GAIN = 0.1  # share of the decrease for which a solver that iterates takes no further turn
LEAST_UNDAMPED = 1e-6  # share of the curvature below which only presigmas hold a direction, and its g is rounding


def slope_of(local_iterations: int) -> float:
    return 1.0 if local_iterations < 2 else HUBER_SLOPE if local_iterations < 4 else CAUCHY_SLOPE


def true_step(covariance: Covariance, priors: Priors, slope: float, gradient: Floats) -> Floats:
    """H⁻¹g"""
    space, is_direct = covariance.space, covariance.solver.is_direct
    rest = space.right_side(gradient, covariance.solver.gauge)
    step, direction, image = np.zeros((3, len(rest)))  # image = C · direction
    size, gained, softest = math.inf, 0.0, 1.0
    for _ in range(MOST_TURNS[is_direct]):
        response = covariance.responses(rest[:, None], ROUGH * softest**2)[:, 0]  # C − D is a small difference
        before, size = size, float(response @ rest)
        direction, image = response + size / before * direction, rest + size / before * image
        beside = (1 - slope) * priors.times(direction) - slope * priors.damping * direction
        force = slope * image + beside  # H · direction
        curvature, stiffness = float(direction @ force), slope * float(direction @ image)
        is_free = curvature < space.rounding @ direction**2 / LEAST_RAW and priors.damping.any()
        if is_free or not (size > 1e-4 * LEAST_UNDAMPED * gained and curvature > LEAST_UNDAMPED * stiffness):
            break
        step, rest = step + size / curvature * direction, rest - size / curvature * force
        gain, softest = size**2 / curvature, min(softest, curvature / stiffness)
        gained += gain
        if not beside.any() or (not is_direct and gain < SMALL_GAIN * gained):
            break
    return np.asarray(step)


def likely_furthest(solver: WholeSolver, step: Floats, force: Floats) -> Counts:
    """Without errors: the largest shifts find a weak mode, and the largest shares of chi2 a single module."""
    guess, ranks = solver.rough_variances(), [step**2 * solver.weights(), np.abs(step * force)]
    if guess is not None:
        ranks = [step**2 / guess, *ranks]
    best = np.column_stack([np.argsort(-np.nan_to_num(rank, posinf=0.0), kind="stable") for rank in ranks]).ravel()
    return np.array(list(dict.fromkeys(best[: 12 * SIDES].tolist()))[: (4 if solver.is_direct else 1) * SIDES])


def furthest(covariance: Covariance, step: Floats, force: Floats, slope: float = 1.0) -> Distance:
    """The parameter that `step` moves by the most σ. `force` is its product with H."""
    problem, chi2 = covariance.solver.problem, abs(float(step @ force))
    parameters = problem.report.state.parameters
    if parameters.errors is not None:
        candidates, variances = np.arange(len(step)), parameters.errors[parameters.variable] ** 2
    elif chi2 / slope <= SHORT**2 and not covariance.scatter:
        return Distance(math.sqrt(chi2 / slope), 0, chi2)
    else:
        candidates = likely_furthest(covariance.solver, step, force)
        variances = covariance.variances(candidates, ROUGH)
    # What the constraints determine has neither an error nor a way to go
    sigmas = np.abs(step[candidates]) / np.sqrt(np.where(variances > 0, variances, np.inf))
    return Distance(float(sigmas.max()), int(problem.labels[candidates[sigmas.argmax()]]), chi2)


def distance_of(covariance: Covariance, loops: DataLoops, gradient: Floats) -> tuple[Distance, Floats]:
    """And the step there."""
    slope = slope_of(loops.settings.lhuber)
    step = true_step(covariance, loops.priors, slope, gradient)
    found = furthest(covariance, step, covariance.space.right_side(gradient), slope)
    found.damped = bool(slope * loops.priors.damping @ step**2 > found.chi2)
    if found.damped:  # then the errors are too small, and the bound is the better figure
        found.sigmas = min(found.sigmas, math.sqrt(found.chi2 / slope))
    return found, step


def distance_without_matrix(loops: DataLoops, solver: Approximate, gradient: Floats) -> Distance:
    """By conjugate gradients, for as many data loops as the fit took. Each gives a product with C as a fall of g."""
    space, linear = solver.space, Cuts.of(loops.settings, 1, -1.0)
    here = loops.aside("closing check", linear).gradient

    def times(steps: Floats) -> Floats:
        length = float(np.sqrt(space.raw_diagonal @ steps[:, 0] ** 2)) or 1.0
        there = loops.aside("closing check", linear, shift=steps[:, 0] / length).gradient
        return space.right_side((here - there)[loops.layout.variable, None] * length)

    solve = BlockCG(times, lambda r: solver.initial_step(r[:, 0])[:, None], space.right_side(gradient)[:, None])
    least, most = 1e-10 * solve.gram[0, 0], max(loops.state.nloopn, 20)
    while solve.steps < most and solve.gram[0, 0] > least and solve.gained[0] < 100 * FAR**2 and solve.step():
        pass
    loops.report.warn(
        "no_matrix",
        "The whole matrix does not fit in memory, so the closing check is by data loops. It finds no free directions, "
        "and its distance is that of the worst combination of parameters, as far as it got. Make sure that constraints "
        "hold the weak modes, or repeat the fit with more memory.",
    )
    return Distance(math.sqrt(solve.gained[0]), 0, float(solve.gained[0]))
