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
from .screen import Screening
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
    step: Floats  # to the minimum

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


def exact_pulls(
    assumed: Assumptions, solver: WholeSolver, point: Point, chosen: list[Assumption], moves: Floats, rough: Screening
) -> Pulls:
    found = assumed.products(point, np.hstack([moves, rough.step]), chosen)
    # What is left to gain without dropping anything must not count
    length = found.gram[-1, -1] if found.gram[-1, -1] > 0 else np.inf
    along = found.gram[-1, :-1] / length
    gram, scores = (
        found.gram[:-1, :-1] - np.outer(along, found.gram[-1, :-1]),
        found.scores[:-1] - along * found.scores[-1],
    )
    is_held = gram.diagonal() > 10 * solver.space.limit * assumed.loops.weight_range[1] * (assumed.raw @ moves**2)
    is_held &= gram.diagonal() > 1e-9 * found.gram.diagonal()[:-1]

    moments, soft, energies = found.moments[:, :-1], found.soft_energies[:-1], found.gram.diagonal()[:-1]
    slopes = np.where(is_held, (moments[Moment.CURVATURE] + soft) / energies, 1.0)
    # The records show the scatter of s whatever their sigmas and tails: Σ (s − t E)², after the step t.
    # Few records may show too little by chance, so it is at least that of all labels, and of right sigmas.
    step = found.scores[:-1] / energies
    seen = moments[Moment.SCORE_SQUARED] - step * (
        2 * moments[Moment.SCORE_ENERGY] - step * moments[Moment.ENERGY_SQUARED]
    )
    stated = np.maximum(rough.scatter * moments[Moment.WEIGHTED_ENERGY], moments[Moment.WEIGHTED_CURVATURE])
    scatters = np.where(is_held, (np.maximum(seen, stated) + soft) / energies, 1.0)
    return Pulls(
        chosen, moves - rough.step * along, scores * is_held, gram * is_held * is_held[:, None],
        np.where(slopes < LEAST_SLOPE, 1.0, slopes), scatters, rough.step[:, 0] * found.scores[-1] / length,
    )  # fmt: skip
