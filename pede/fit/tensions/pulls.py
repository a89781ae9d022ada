"""The exact pulls of a few assumptions, and how they depend on each other.

E is summed from w* itself, and not as the small difference wᵀC w − (C w)ᵀV C w. So an inexact w* can only lower a pull.
C w is taken with the records and weights of the solver's matrix, which on the Fortran's path are those of the first
loop. Then w* is still good where the fit takes up nearly all of w.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...mpdef import Flags, Floats
from ...solvers.protocol import WholeSolver
from ...store.trials import Moment
from ..defects import NEARLY_FREE
from .assumptions import Assumption, Assumptions, Point
from .yielding import responses

UNGAINED = 2e-3  # of E, in the latest steps of a solve
LEAST_SLOPE = 0.6  # Gaussian residuals give 0.7 or more. Below it, the direction itself has made outliers.


@dataclass
class Pulls:
    """By assumption. One that only holds a free direction has a score and an energy of 0."""

    assumptions: list[Assumption]
    moves: Floats  # the part of w* that moves labels
    scores: Floats
    gram: Floats  # with the energies on its diagonal
    slopes: Floats  # the curvature of chi2 over E: under down-weighting it is less
    scatters: Floats  # the variance of s over E

    @property
    def energies(self) -> Floats:
        return np.where(self.gram.diagonal() > 0, self.gram.diagonal(), np.inf)


def relaxed(assumed: Assumptions, solver: WholeSolver, of_matrix: Point, chosen: list[Assumption]) -> Floats:
    """w* of each."""
    moves, variable = assumed.openings(chosen), assumed.variable
    opened = assumed.products(of_matrix, moves, chosen)

    def enough(steps: Floats, gained: Floats, latest: Floats) -> Flags:
        left, raw = opened.gram.diagonal() - gained, assumed.raw[variable] @ (moves[variable] - steps) ** 2
        return np.asarray((latest <= UNGAINED * left) | (left <= 1e-3 * NEARLY_FREE * raw))

    moves[variable] -= responses(solver, assumed.loops.priors.damping, opened.forces[variable], enough)
    return moves


def exact_pulls(assumed: Assumptions, point: Point, chosen: list[Assumption], moves: Floats, scatter: float) -> Pulls:
    """`scatter` is that of all labels."""
    found, limit = assumed.products(point, moves, chosen), assumed.loops.memory.limit
    moments, soft, energies = found.moments, found.soft_energies, found.gram.diagonal()
    is_held = energies > 10 * limit * assumed.loops.weight_range[1] * (assumed.raw @ moves**2)
    slopes = np.where(is_held, (moments[Moment.CURVATURE] + soft) / energies, 1.0)
    # The records show the scatter of s whatever their sigmas and tails: Σ (s − t E)², after the step t.
    # Few records may show too little by chance, so it is at least that of all labels, and of right sigmas.
    t = found.scores / energies
    seen = moments[Moment.SCORE_SQUARED] - t * (2 * moments[Moment.SCORE_ENERGY] - t * moments[Moment.ENERGY_SQUARED])
    stated = np.maximum(scatter * moments[Moment.WEIGHTED_ENERGY], moments[Moment.WEIGHTED_CURVATURE])
    scatters = np.where(is_held, (np.maximum(seen, stated) + soft) / energies, 1.0)
    gram = found.gram * is_held * is_held[:, None]
    return Pulls(chosen, moves, found.scores * is_held, gram, np.where(slopes < LEAST_SLOPE, 1.0, slopes), scatters)
