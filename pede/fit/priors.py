"""What the steering adds to the sums of the records: measurements, presigmas and regularisation."""

from __future__ import annotations

import numpy as np

from ..algebra.matrix import Matrix
from ..algebra.nullspace import FREE
from ..algebra.sparserows import Rows
from ..mpdef import Floats, single
from ..mpmod import LoopTotals, Parameters, Settings

LEAST_RAW = 0.05  # see `raw_diagonal`


class Priors:
    def __init__(self, settings: Settings, parameters: Parameters) -> None:
        forms = settings.measurements
        self.variable = parameters.variable
        self.all_rows = Rows.of(forms, parameters.labels)
        self.rows = self.all_rows.restricted(np.flatnonzero(self.variable))
        self.measured = forms.values
        self.weights = np.where(forms.sigmas > 0, forms.sigmas, np.inf) ** -2.0
        self.regularised = bool(settings.nregul)
        # W = regula / s², with the parameter's own presigma or else the default one
        presigmas = parameters.presigmas[self.variable]
        default = single(settings.regpre**2) if settings.regpre > 0 else np.inf
        with np.errstate(divide="ignore", over="ignore"):
            weights = settings.regula / np.where(presigmas > 0, presigmas**2, default)
        # Without `regularisation` they only damp: they add to C, but nothing to chi2 or g. The best estimate has none.
        self.left_out = weights * (not self.regularised and bool(settings.true_minimum))
        self.damping = weights * (not self.regularised and not settings.true_minimum)
        self.presigma_weights = weights if self.regularised else self.damping
        squares = self.weights[self.rows.row_of] * self.rows.factors**2
        self.of_measurements = np.bincount(self.rows.columns, squares, self.rows.width)
        self.diagonal = self.presigma_weights + self.of_measurements

    def curvatures(self, directions: Floats) -> Floats:
        """Their share of uᵀC u, for each column u."""
        return np.asarray(self.presigma_weights @ directions**2 + self.weights @ self.rows.times(directions) ** 2)

    def times(self, step: Floats) -> Floats:
        """P d, where P is their share of C without the damping."""
        return self.presigma_weights * self.regularised * step + self.rows.transposed_times(
            self.weights * self.rows.times(step)
        )

    def raw_diagonal(self, of_records: Floats) -> Floats:
        """What a faint prior holds is not free, unless it drowns in the true rounding, which is below FREE's margin."""
        lowered = np.clip(0.1 * self.diagonal / FREE, LEAST_RAW * of_records, of_records)
        return np.asarray(np.where(self.diagonal > 0, lowered, of_records) + self.diagonal)

    def add_to_sums(self, values: Floats, totals: LoopTotals) -> Floats:
        """F += w r² for each measurement and W p² under regularisation. Returns their share of g: w r a − W p."""
        residuals = self.measured - self.all_rows.times(values)
        gradient = self.rows.transposed_times(self.weights * residuals)
        totals.fvalue += float(self.weights @ residuals**2)
        totals.ndfsum += len(residuals)
        totals.sumndf += len(residuals)
        if self.regularised:
            free = values[self.variable]
            gradient -= self.presigma_weights * free
            totals.fvalue += float((self.presigma_weights * free**2).sum())
        return gradient

    def add_to_matrix(self, matrix: Matrix) -> None:
        """C += w a aᵀ for each measurement, and W on the diagonal."""
        rows = self.rows
        for a, b in rows.pairs():
            places = matrix.places(rows.columns[a], rows.columns[b])
            products = self.weights[rows.row_of[a]] * rows.factors[a] * rows.factors[b]
            np.add.at(matrix.data, places[places >= 0], products[places >= 0])
        matrix.data[matrix.diagonal_places()] += self.presigma_weights
