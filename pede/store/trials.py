"""What the test of the assumptions asks of the records, and the sums that it gets. They add, like a data loop's.

A *split* is a further parameter that adds to one label in one file. Vectors have a row for each label, and then one
for each split.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..algebra.sizes import SIDES
from ..mpdef import Counts, Flags, Floats
from .loopsums import Cuts


@dataclass(frozen=True)
class Trial:
    """With `directions` it asks for their products with C. Without, it is a *survey*: g, and samples of its noise."""

    values: Floats
    cuts: Cuts
    weights: Floats  # by file
    first_records: Counts
    splits: Counts  # a row for each: the file, and the place of the label
    directions: Floats | None = None  # columns; a multiple of SIDES
    seed: int = 0  # of a survey's noise
    kept: int = 0  # of the worst labels of each file, in a survey
    least_scatter: float = 1.0  # see `scatter_of`
    wanted: Flags | None = None  # the rows in which the products must be right, if not all


class Moment(IntEnum):
    """Sums over the records for each direction, which changes a record's residuals z by Y.

    With the weight u of its file, a record has the score s = u Σ ω z Y and the energy E = u Σ ω Y².
    """

    SCORE = 0
    CURVATURE = 1  # E with the slope of z ω(z) in the place of ω
    WEIGHTED_ENERGY = 2  # u E
    WEIGHTED_CURVATURE = 3
    SCORE_SQUARED = 4
    SCORE_ENERGY = 5
    ENERGY_SQUARED = 6


class Together(NamedTuple):
    """The sum of many squared pulls, over what chance gives. It scatters like chi2/ndf with this `freedom`."""

    ratio: float
    freedom: float
    samples: int


class Losses(NamedTuple):
    """The labels of which one file loses most to the cuts."""

    file: int
    places: Counts
    records: Counts
    lost: Counts


class FileSurvey(NamedTuple):
    file: int
    labels: int  # that it has
    places: Counts  # of the worst
    ranks: Floats  # about their squared pulls, if all parameters were known
    variances: Floats  # of its share of g there, if the sigmas are right
    scatter: float  # see `scatter_of`
    together: Together | None
    losses: Losses


@dataclass
class TrialSums:
    images: Floats  # C times the directions. In a survey g, and then SIDES − 1 samples with the covariance Σ u² C.
    moments: Floats  # by Moment and direction
    variances: Floats  # in a survey, of each element of g: as the records scatter, and if the sigmas are right
    files: list[FileSurvey] = field(default_factory=list)

    @classmethod
    def zeros(cls, trial: Trial) -> TrialSums:
        rows, is_survey = len(trial.values), trial.directions is None
        width = SIDES if trial.directions is None else trial.directions.shape[1]
        return cls(np.zeros((rows, width)), np.zeros((len(Moment), width)), np.zeros((rows * is_survey, 2)))

    def add(self, other: TrialSums) -> TrialSums:
        self.images += other.images
        self.moments += other.moments
        self.variances += other.variances
        self.files += other.files
        return self


def scatter_of(variances: Floats, least: float) -> float:
    """The factor by which g scatters more than the sigmas say. What a fit has absorbed is unseen, so it has a floor."""
    seen, stated = variances[variances[:, 1] > 0].T
    return max(float(np.mean(seen / stated)), least) if len(seen) else least


def for_ranking(variances: Floats, scatter: float) -> Floats:
    """By the samples. With a few records they may be far too low, and one outlier would rank among the worst."""
    return np.asarray(np.maximum(scatter * variances[:, 1], variances[:, 0] / 4))


def together(scores: Floats) -> Together | None:
    """Each row has a score, and then samples of it. Their overlaps show how many of the rows are independent."""
    sizes = np.einsum("ij,ij->i", scores, scores)
    if not len(units := scores[sizes > 0] / np.sqrt(sizes[sizes > 0, None])):
        return None
    overlaps = units.T @ units
    real, chance = overlaps[0, 0], overlaps.diagonal()[1:]
    cosines2 = (overlaps[1:, 1:] ** 2 / chance / chance[:, None])[np.triu_indices(len(chance), 1)]
    return Together(float(real / chance.mean()), float(min(1 / cosines2.mean(), len(units))), len(chance))


def survey_of_file(
    trial: Trial, file: int, places: Counts, scores: Floats, variances: Floats, counts: Counts
) -> FileSurvey:
    """Only the worst labels are kept, so that memory does not grow with files times labels.

    `counts` has the accepted and the lost records of each.
    """
    records, lost = counts.sum(axis=1), counts[:, 1]
    losing = np.flatnonzero(lost)
    losing = losing[np.argsort(-(lost[losing] ** 2) / records[losing], kind="stable")[: trial.kept]]
    losses = Losses(file, places[losing], records[losing], lost[losing])
    scatter = scatter_of(variances, trial.least_scatter)
    ranks = np.nan_to_num(scores[:, 0] ** 2 / for_ranking(variances, scatter), posinf=0.0)
    worst = np.sort(np.argpartition(-ranks, min(trial.kept, len(ranks) - 1))[: trial.kept])
    joint = together(scores * np.append(1.0, [scatter**0.5] * (SIDES - 1))) if scores.shape[1] > 1 else None
    return FileSurvey(file, len(places), places[worst], ranks[worst], variances[worst, 1], scatter, joint, losses)
