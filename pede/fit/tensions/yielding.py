"""How the fit yields to forces: V f without the presigmas that only damp, and no more exactly than is needed."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...mpdef import Flags, Floats
from ..distance import LEAST_UNDAMPED
from .assumptions import Assumptions

Enough = Callable[[Floats, Floats, Floats], Flags]  # from the gains fᵀx, the latest part of those, and `watched`ᵀx


def responses(assumed: Assumptions, forces: Floats, enough: Enough, watched: Floats) -> Floats:
    """Conjugate gradients for each column. Those that are done drop out, so that the others fill the products."""
    solver, damping = assumed.solver, assumed.loops.priors.damping
    rest = solver.space.right_side(forces[assumed.variable])
    steps = np.zeros(forces.shape)
    if solver.is_direct and not damping.any():
        steps[assumed.variable] = solver.improve(rest).vectors
        return steps
    active, gains, most = np.arange(rest.shape[1]), [np.zeros(rest.shape[1])], solver.problem.settings.max_steps
    (found, search, image), before = np.zeros((3, *rest.shape)), np.ones(len(active))
    taken, watched = np.zeros(len(active)), watched[assumed.variable]
    while len(active):
        new = solver.improve(rest)
        size = np.einsum("ij,ij->j", rest, new.vectors)
        search, image = new.vectors + size / before * search, new.images + size / before * image
        damped = damping[:, None] * search
        undamped = image - damped
        energy, of_damping = (np.einsum("ij,ij->j", search, each) for each in (undamped, damped))
        # Along a direction that only the damping holds, the force is rounding
        is_held = (energy > LEAST_UNDAMPED * of_damping) & (size > 1e-20 * gains[-1][active])
        lengths = np.where(is_held, size / energy, 0.0)
        found += lengths * search
        rest -= lengths * undamped
        gains.append(gains[-1].copy())
        gains[-1][active] += lengths * size
        # The gains of the latest steps estimate what is left, by M. R. Hestenes and E. Stiefel
        latest = gains[-1] - gains[max(min(len(gains) - 3, 3 * len(gains) // 4), 0)]
        taken[active] = watched @ found
        going, before = is_held & ~enough(gains[-1], latest, taken)[active] & (len(gains) <= most), size
        if not going.all():
            steps[np.ix_(assumed.variable, active[~going])] = solver.space.project(found.compress(~going, axis=1))
            active, before = active[going], size[going]
            found, rest, search, image = (each.compress(going, axis=1) for each in (found, rest, search, image))
        solver.problem.report.progress("solving", len(gains) - 1 if len(active) else most, most)
    return steps
