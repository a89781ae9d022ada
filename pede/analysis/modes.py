"""The weakest modes of a fit, from whatever solver it had."""

from __future__ import annotations

from itertools import islice

import numpy as np

from ..algebra.noise import gaussian
from ..algebra.sizes import SIDES
from ..algebra.subspace import Estimate, weakest_modes
from ..mpmod import Parameters, WeakModes
from ..resources import blas_threads
from ..solvers.protocol import WholeSolver

SPARE = 3  # modes beyond those wanted, at least: the last converge slowly
TOLERANCE = 1e-6  # of the excess, over the strength. MINRES's preconditioner makes that about 1e-4 in the strength.


def find_modes(solver: WholeSolver, count: int, tolerance: float, most_steps: int) -> tuple[Estimate, bool]:
    """At least `count` modes, if there are so many; and whether those have converged."""
    weights, block = solver.weights(), SIDES * -(-(count + SPARE) // SIDES)
    start = solver.improve(np.sqrt(weights)[:, None] * gaussian((len(weights), block), 2)) + solver.suspects()
    for step, found in enumerate(islice(weakest_modes(start, weights, block, solver.improve), most_steps), 1):
        solver.problem.report.progress("weak modes", step, most_steps)
        if converged := found.complete and bool((found.excess <= tolerance * np.abs(found.strengths))[:count].all()):
            break
    solver.problem.report.progress("weak modes", most_steps, most_steps)
    return found, converged


def weak_modes(solver: WholeSolver, parameters: Parameters, count: int) -> WeakModes:
    problem, variable = solver.problem, parameters.variable
    with blas_threads(solver.answering_threads()), np.errstate(all="ignore"):
        found, converged = find_modes(solver, count, TOLERANCE, problem.settings.max_steps)
    if not converged:
        problem.report.warn("The weak modes have not converged, so their strengths are too high. Raise `mresmaxsteps`.")
    count = max(min(count, len(problem.labels) - len(problem.constraints) - solver.rank_defect), 0)
    strengths = found.strengths[:count]
    vectors, factors = np.zeros((2, len(strengths), len(variable)))
    vectors[:, variable] = problem.constraints.project(found.modes.vectors[:, :count] / np.sqrt(np.abs(strengths))).T
    factors[:, variable] = np.abs(strengths)[:, None] * solver.weights() * vectors[:, variable]
    significances = factors @ (parameters.values - parameters.start)
    signs = np.where(significances < 0, -1.0, 1.0)[:, None]
    return WeakModes(strengths, vectors * signs + 0.0, np.abs(significances), factors * signs + 0.0)
