"""How the fit yields to forces: V f without the presigmas that only damp, and no more exactly than is needed."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...mpdef import Flags, Floats
from ...solvers.protocol import WholeSolver
from ..distance import LEAST_UNDAMPED

Enough = Callable[[Floats, Floats, Floats], Flags]  # from the steps, their gains fᵀx, and the latest part of those


def responses(solver: WholeSolver, damping: Floats, forces: Floats, enough: Enough) -> Floats:
    """Conjugate gradients for each column. Those that are done drop out, so that the others fill the products."""
    rest = solver.space.right_side(forces)
    if solver.is_direct and not damping.any():
        return solver.improve(rest).vectors
    steps, active, gains = np.zeros(rest.shape), np.arange(rest.shape[1]), [np.zeros(rest.shape[1])]
    search, image, before = np.zeros(rest.shape), np.zeros(rest.shape), np.ones(len(active))
    most = solver.problem.settings.max_steps
    while len(active) and len(gains) <= most:
        new = solver.improve(rest)
        size = np.einsum("ij,ij->j", rest, new.vectors)
        search, image = new.vectors + size / before * search, new.images + size / before * image
        undamped = image - damping[:, None] * search
        energy = np.einsum("ij,ij->j", search, undamped)
        # Along a direction that only the damping holds, the force is rounding
        is_held = (energy > LEAST_UNDAMPED * (damping @ search**2)) & (size > 1e-20 * gains[-1][active])
        lengths = np.where(is_held, size / energy, 0.0)
        steps[:, active] += lengths * search
        rest -= lengths * undamped
        gains.append(gains[-1].copy())
        gains[-1][active] += lengths * size
        # The gains of the latest steps estimate what is left, by M. R. Hestenes and E. Stiefel
        latest = gains[-1] - gains[max(min(len(gains) - 3, 3 * len(gains) // 4), 0)]
        going = is_held & ~enough(steps, gains[-1], latest)[active]
        active, before = active[going], size[going]
        rest, search, image = (each.compress(going, axis=1) for each in (rest, search, image))
        solver.problem.report.progress("solving", len(gains) - 1, most)
    solver.problem.report.progress("solving", most, most)
    return solver.space.project(steps)
