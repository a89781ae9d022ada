"""The cuts of the best estimate: a ladder from open ones down to the final ones, and when it must begin higher."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..algebra.nullspace import NEGATIVE
from ..mpdef import Counts, Floats
from ..mpmod import Settings
from ..resources import blas_threads
from ..solvers.protocol import WholeSolver
from ..store.cuts import Fate, chi2_limit
from ..store.loopsums import Cuts
from .loopn import DataLoops

CUT_STEP = 30.0  # factor on the cuts: 5.5 in the residuals
WIDEST = CUT_STEP**9  # residuals of 1e8 σ
MOST_CUT = 0.2  # of all records, on the first rung: well below the third that ends a fit
FAR_BETTER = 10.0  # in information. With less, the accepted records cannot be so wrong that good ones fail the cut.
LEAST_PULL = 9.0  # chi2 by which a record must be off to be cut


def ladder(settings: Settings, factor: float) -> list[Cuts]:
    """From `factor` times the final cuts. Down-weighting would take what is far off for outliers, so it begins late."""
    final, second = Cuts.final(settings), max(settings.chirem, 1.0)
    rungs = [replace(final.opened(factor), local_iterations=1)]
    while factor > 1:
        factor = max(factor / CUT_STEP, second if factor > second else 1.0)
        rungs.append(replace(final.opened(factor), local_iterations=1) if factor > second else final.opened(factor))
    return rungs if rungs[-1] == final else [*rungs, final]


def cut_share(loops: DataLoops, rejects: Counts) -> float:
    """Of the records that can still change their fate, unlike those in saved equations."""
    own = np.array([not file.equations for file in loops.settings.files])
    return float(rejects[own, Fate.HUGE :].sum() / max(np.diff(loops.first_records, append=loops.state.nrec) @ own, 1))


def least_factor(loops: DataLoops, factor: float, share: float) -> float:
    """The first rung from `factor` upwards that cuts no more than this share of the records, at the present values."""
    while factor < WIDEST:
        sums = loops.aside("opening the cuts", ladder(loops.settings, factor)[0])
        if cut_share(loops, sums.by_file["rejects"]) <= share:
            break
        factor *= CUT_STEP
    return factor


def first_ladder(loops: DataLoops) -> list[Cuts]:
    asked = max(loops.settings.chicut, loops.settings.chirem, 1.0)
    factor = least_factor(loops, asked, MOST_CUT if loops.settings.chicut >= 0 else 0.0)
    if factor > asked and loops.settings.chicut >= 0:
        loops.report.note(f"Many records fail the cuts at the start values, so these open by {factor / asked:.3g}.")
    return ladder(loops.settings, factor)


def whole_ladder(loops: DataLoops) -> list[Cuts]:
    return ladder(loops.settings, least_factor(loops, max(loops.settings.chicut, CUT_STEP), 0.0))


def cost(loops: DataLoops) -> float:
    """By which two sets of values compare: chi2, in which a record beyond the huge cut counts as one at the limit."""
    last = loops.last
    if loops.has_too_many_rejects():
        return math.inf
    limit = chi2_limit(round(last.ndfsum / max(last.accepted.sum() + last.rejects[:, Fate.LARGE].sum(), 1)))
    limit *= 1.0 if loops.settings.chirem else max(last.typical_ratio or 1.0, 1.0)
    return last.fvalue + limit * float(loops.weights @ last.rejects[:, Fate.HUGE])


def starves(loops: DataLoops, solver: WholeSolver) -> bool:
    """Whether all records, with the matrix A, would hold some direction FAR_BETTER than the accepted ones do with C.

    The fall of the uncut g along a step d is A d. So the power method on V (A − C) takes a solve and a data loop for
    each turn. It starts from the uncut g, to which the records that hold such a direction add at least the chi2
    dᵀC d = FAR_BETTER · LEAST_PULL. Each turn multiplies that by FAR_BETTER², and what outliers add by far less.
    """
    space, uncut = solver.space, Cuts.of(loops.settings, 1, -1.0)
    if not cut_share(loops, loops.last.rejects) and not loops.settings.lhuber:
        return False
    here = loops.aside("testing the cuts", uncut).gradient[loops.layout.variable]

    def fall(step: Floats) -> Floats:
        there = loops.aside("testing the cuts", uncut, shift=step).gradient[loops.layout.variable]
        return space.constraints.project_force(here - there)

    pull = space.constraints.project_force(here) / space.raw_diagonal
    if (free := pull - space.without_free(pull)).any():  # V has no such part, so it is tried by itself
        free *= max(1.0, float(space.raw_diagonal @ free**2) ** -0.5)
        if free @ fall(free) > -NEGATIVE * (space.rounding @ free**2):
            return True
    force, least = space.right_side(here), FAR_BETTER * LEAST_PULL
    while True:
        with blas_threads(solver.answering_threads()):
            step = space.without_free(solver.respond(force[:, None], 0.1)[:, 0])
        if not (held := step @ force) > least:
            return False
        force, least = space.right_side(fall(step) - force), least * FAR_BETTER**2
        if step @ force > FAR_BETTER / 2 * held:
            return True
