"""The weakest modes of a fit, from whatever solver it had."""

from __future__ import annotations

from itertools import islice

import numpy as np

from ..algebra.sizes import SIDES
from ..algebra.subspace import Estimate
from ..mpmod import Parameters, WeakModes
from ..solvers.covariance import Covariance
from ..solvers.protocol import WholeSolver

SPARE = 3  # modes beyond those wanted, at least: the last converge slowly
TOLERANCE = 1e-6  # of the excess, over the strength. MINRES's preconditioner makes that about 1e-4 in the strength.


def find_modes(solver: WholeSolver, count: int, tolerance: float, most_steps: int) -> tuple[Estimate, bool]:
    """At least `count` modes, if there are so many; and whether those have converged."""
    estimates = solver.weakest(solver.weights(), SIDES * -(-(count + SPARE) // SIDES))
    for step, found in enumerate(islice(estimates, most_steps), 1):
        solver.problem.report.progress("weak modes", step, most_steps)
        if converged := found.complete and bool((found.excess <= tolerance * np.abs(found.strengths))[:count].all()):
            break
    solver.problem.report.progress("weak modes", most_steps, most_steps)
    return found, converged


def weak_modes(covariance: Covariance, parameters: Parameters, count: int) -> WeakModes:
    solver, space, problem, variable = (
        covariance.solver,
        covariance.space,
        covariance.solver.problem,
        parameters.variable,
    )
    with np.errstate(all="ignore"):
        found, converged = find_modes(solver, count, TOLERANCE, problem.settings.max_steps)
    if not converged:
        problem.report.warn(
            "errors", "The weak modes have not converged, so their strengths are too high. Raise `mresmaxsteps`."
        )
    strengths = found.strengths[: max(min(count, space.dimension), 0)]
    modes = space.project(np.ascontiguousarray(found.modes.vectors[:, : len(strengths)] / np.sqrt(np.abs(strengths))))
    # The shift along u is uᵀC d, which under file weights scatters by √(uᵀG u)
    sigmas = np.sqrt(np.einsum("ij,ij->j", modes, covariance.scatter(modes))) if covariance.scatter else 1.0
    vectors, factors = np.zeros((2, len(strengths), len(variable)))
    vectors[:, variable] = (modes * sigmas).T
    factors[:, variable] = space.gauge.project_force(np.abs(strengths) * solver.weights()[:, None] * modes / sigmas).T
    significances = factors @ (parameters.values - parameters.start)
    signs = np.where(significances < 0, -1.0, 1.0)[:, None]
    return WeakModes(strengths, vectors * signs + 0.0, np.abs(significances), factors * signs + 0.0)
