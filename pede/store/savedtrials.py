"""The share of saved equations in a trial. They have a matrix in the place of records."""

from __future__ import annotations

import numpy as np

from ..algebra.avprod import Panels
from ..algebra.noise import gaussian
from ..algebra.sizes import SIDES
from ..mpdef import Counts, Floats
from .savedsums import SavedSums
from .trials import Moment, Trial, TrialSums, survey_of_file

ROOT_STEPS = (
    24  # they resolve strengths down to about 1e-3. Weaker directions get too much noise, and so no false pull.
)


def noise_of(matrix: Panels, squares: Floats, seed: int, threads: int) -> Floats:
    """SIDES − 1 samples of √C z, by a Lanczos process for each. It is scaled by the raw diagonal."""
    roots = np.sqrt(squares)[:, None]
    scales = 1 / np.where(roots > 0, roots, np.inf)
    vector, before, vectors = gaussian((len(roots), SIDES - 1), 300 + seed), 0.0, []
    tridiagonal = np.zeros((SIDES - 1, ROOT_STEPS, ROOT_STEPS))
    length = beta = np.linalg.norm(vector, axis=0)
    for step in range(ROOT_STEPS):
        vector = vector / np.where(beta > 1e-7, beta, np.inf)  # a process without a direction left adds nothing
        vectors.append(vector.astype(np.float32))
        image = scales * matrix.times(scales * vector, threads)
        tridiagonal[:, step, step] = alpha = np.einsum("ij,ij->j", vector, image)
        tridiagonal[:, step, :step][:, -1:] = beta[:, None]
        vector, before = image - alpha * vector - beta * before, vector
        beta = np.linalg.norm(vector, axis=0)
    values, columns = np.linalg.eigh(tridiagonal)
    weights = np.einsum("sij,sj->is", columns, columns[:, 0] * np.sqrt(values.clip(0))) * length
    return np.asarray(roots * sum(weight * each for weight, each in zip(weights, vectors, strict=True)))


class SavedFile:
    """One file in a trial, with its splits."""

    def __init__(self, trial: Trial, index: int, sums: SavedSums, matrix: Panels, places: Counts, threads: int) -> None:
        self.trial, self.index, self.matrix, self.places, self.threads = trial, index, matrix, places, threads
        own = np.flatnonzero(trial.splits[:, 0] == index)
        self.rows, self.at = len(trial.values) - len(trial.splits) + own, np.searchsorted(places, trial.splits[own, 1])
        self.weight = trial.weights[index]
        self.heaviness = self.weight * sums.totals["mean_weight"]
        shift = trial.values[places] + self.split(trial.values) - sums.columns["values"]
        self.gradient = self.weight * sums.columns["gradient"] - self.times(shift)

    def split(self, columns: Floats) -> Floats:
        """What the splits add, over the file's labels."""
        added = np.zeros((len(self.places), *columns.shape[1:]))
        added[self.at] = columns[self.rows]
        return added

    def times(self, columns: Floats) -> Floats:
        return np.asarray(self.weight * self.matrix.times(columns, self.threads))

    def survey(self, diagonal: Floats, found: TrialSums) -> None:
        variances = np.outer(self.heaviness * self.weight * diagonal.clip(0), [1.0, 1.0])
        found.variances[self.places] += variances
        scores, counts = self.gradient[:, None], np.zeros(variances.shape, np.int64)
        found.files.append(survey_of_file(self.trial, self.index, self.places, scores, variances, counts))

    def add_splits(self, columns: Floats, images: Floats, gradient: Floats) -> None:
        """What the sum of all files lacks."""
        images[self.places] += self.times(self.split(columns))
        images[self.rows] += self.times(columns[self.places] + self.split(columns))[self.at]
        gradient[self.places] -= self.times(self.split(self.trial.values))
        gradient[self.rows] += self.gradient[self.at]


def add_products(found: TrialSums, directions: Floats, images: Floats, gradient: Floats, heaviest: float) -> None:
    energies = np.einsum("ij,ij->j", directions, images)
    found.images += images
    found.moments[Moment.SCORE] += gradient @ directions
    found.moments[Moment.CURVATURE] += energies
    found.moments[[Moment.WEIGHTED_ENERGY, Moment.WEIGHTED_CURVATURE]] += heaviest * energies
