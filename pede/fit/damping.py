"""Without `regularisation` a presigma only damps: it adds D to the diagonal of C, but nothing to chi2 or g.

The minimum is then at (C − D)⁻¹g, which along a weak mode can be many steps V g away.
"""

from __future__ import annotations

import numpy as np

from ..mpdef import Floats
from ..solvers.protocol import FREE, WholeSolver

STRONG = 0.5  # share of D in the curvature from which a step goes less than half the way
HELD = 1e-6  # with a smaller share of the data, the presigmas hold a free direction; its g is rounding
DIRECT_STEPS, ITERATIVE_STEPS = 30, 5
SLACK, ENOUGH = (
    0.03,
    0.1,
)  # shares of the decrease that a solve may miss, and that a last step gains, if solves are dear


def damped_share(step: Floats, pull: Floats, response: Floats) -> float:
    """The share of D in the curvature of the softest parts of a step d, from the `pull` D d and its response V D d."""
    return float(pull @ response / (pull @ step)) if pull @ step > 0 else 0.0


def is_damped(solver: WholeSolver, damping: Floats, step: Floats, slack: float) -> bool:
    if not (pull := damping * step).any():
        return False
    response = solver.responses(pull[:, None], slack)[:, 0]
    is_free = response @ pull - damping @ response**2 <= rounding(solver, response)
    return damped_share(step, pull, response) > STRONG and not is_free


def rounding(solver: WholeSolver, direction: Floats) -> float:
    """Of the curvature. Under presigmas `gross` may be a twentieth of the records' own."""
    return 20 * FREE * float(solver.gross @ direction**2)


def undamped_step(solver: WholeSolver, damping: Floats, gradient: Floats) -> Floats:
    """Conjugate gradients on C − D with the preconditioner V. Since C V r = r, they need no product with C."""
    rest = solver.problem.constraints.project_force(gradient)
    step, direction, image = np.zeros((3, len(rest)))
    size, gained, softest = np.inf, 0.0, 1.0
    for _ in range(DIRECT_STEPS if solver.uses_blas else ITERATIVE_STEPS):
        response = solver.responses(rest[:, None], SLACK * softest**2)[:, 0]  # C − D is a small difference
        before, size = size, float(response @ rest)
        direction, image = response + size / before * direction, rest + size / before * image
        force = image - damping * direction
        curvature = float(direction @ force)
        least = max(HELD * float(direction @ image), rounding(solver, direction))
        if not (size > 1e-4 * HELD * gained and curvature > least):
            break
        step, rest = step + size / curvature * direction, rest - size / curvature * force
        gained, softest = gained + size**2 / curvature, min(softest, curvature / float(direction @ image))
        if not solver.uses_blas and size**2 / curvature < ENOUGH * gained:
            break
    return np.asarray(step)
