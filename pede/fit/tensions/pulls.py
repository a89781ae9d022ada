"""The exact pulls of a few assumptions, and how they depend on each other.

E is summed from w* itself, and not as the small difference wᵀC w − (C w)ᵀV C w. So an inexact w* can only lower a pull.
C w is taken with the records and weights of the solver's matrix, which on the Fortran's path are those of the first
loop. Then w* is still good where the fit takes up nearly all of w.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...mpdef import Flags, Floats
from ...store.trials import Moment
from .assumptions import Assumption, Assumptions, Point
from .screen import Screening
from .yielding import responses

UNGAINED = 0.02  # of E, in the latest steps of a solve
PRECISION = 0.02  # of a small pull: its change in those steps
CANCELLED = 1e-5  # of wᵀC w. A pull of 5 that is below 0.1 by then has a direction that is nearly free.
FEWEST_RECORDS = 2.5  # of equal weight, that must carry a direction
LEAST_SLOPE = 0.6  # Gaussian residuals give 0.7 or more. Below it, the direction itself has made outliers.


@dataclass
class Pulls:
    """By assumption. One that only holds a free direction has a score and an energy of 0."""

    assumptions: list[Assumption]
    moves: Floats  # the part of w* that moves labels
    scores: Floats
    gram: Floats  # with the energies on its diagonal
    slopes: Floats  # the curvature of chi2 over E: under down-weighting it is less
    heaviness: Floats  # the variance of s over E if the sigmas are right: 1 without file weights
    scatters: Floats  # the same as the records show it. Infinite if it rests on so few that they may be outliers.

    @property
    def energies(self) -> Floats:
        return np.where(self.gram.diagonal() > 0, self.gram.diagonal(), np.inf)


def relaxed(assumed: Assumptions, chosen: list[Assumption], rough: Screening) -> Floats:
    """w* of each. A small pull needs fewer digits, and what only holds a free direction would never be done."""
    moves = assumed.openings(chosen)
    forces, energies = assumed.resistance(moves, chosen)
    scores = np.array([rough.score_of(which) for which in chosen])

    def enough(gained: Floats, latest: Floats, taken: Floats) -> Flags:
        left = energies - gained
        pulls = np.abs(scores - taken) / np.sqrt(left)
        is_exact = latest <= left * np.clip(2 * PRECISION / pulls, UNGAINED, 10 * UNGAINED)
        return np.asarray(is_exact | (left <= 0) | ((left <= CANCELLED * energies) & (pulls < 0.1)))

    return moves - responses(assumed, forces, enough, rough.left_over)


def exact_pulls(assumed: Assumptions, point: Point, chosen: list[Assumption], moves: Floats, rough: Screening) -> Pulls:
    found, limit = assumed.products(point, moves, chosen), assumed.loops.memory.limit
    moments, soft, energies = found.moments, found.soft_energies, found.gram.diagonal()
    is_held = energies > 10 * limit * assumed.loops.weight_range[1] * (assumed.raw @ moves**2)
    slopes = np.where(is_held, (moments[Moment.CURVATURE] + soft) / energies, 1.0)
    # The records show the scatter of s whatever their sigmas and tails: Σ (s − t E)², after the step t.
    # Few records may show too little by chance, so it is at least that of all labels, of the file, and of right sigmas.
    t = found.scores / energies
    seen = moments[Moment.SCORE_SQUARED] - t * (2 * moments[Moment.SCORE_ENERGY] - t * moments[Moment.ENERGY_SQUARED])
    usual = np.array([rough.scatter_for(which) for which in chosen]) * moments[Moment.WEIGHTED_ENERGY]
    variances = np.max([seen, usual, moments[Moment.WEIGHTED_CURVATURE]], axis=0) + soft
    is_borne = is_held & (FEWEST_RECORDS * moments[Moment.ENERGY_SQUARED] < energies**2)
    return Pulls(
        chosen, moves, found.scores * is_held, found.gram * is_held * is_held[:, None],
        np.where(slopes < LEAST_SLOPE, 1.0, slopes),
        np.where(is_held, (moments[Moment.WEIGHTED_ENERGY] + soft) / energies, 1.0),
        np.where(is_borne, variances / energies, np.inf),
    )  # fmt: skip
