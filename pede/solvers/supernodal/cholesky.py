"""L Lᵀ = K = C + Δ, where the diagonal Δ boosts the pivots at which C is singular or nearly so.

Vectors and indices are in the order of elimination. The kernels work in short batches, and
between two of them Python answers Ctrl-C.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...algebra.matrix import SparseMatrix
from ...events import Progress
from ...mpdef import Counts, Flags, Floats
from .analysis import Analysis
from .elimination import eliminate, substitute
from .panels import FactorPanels
from .selected import invert

BATCH_FLOPS = 4e9
MOVE_FLOPS = 100  # moving a number to or from memory takes as long as so many flops
MOST_SIDES = 128  # right-hand sides solved together
WEAK_MODE = 1e-9  # eigenvalue of the scaled K below which one more pivot is boosted


class IndefiniteError(Exception):
    """The quadratic form is negative along a direction that involves this column."""

    def __init__(self, column: int) -> None:
        super().__init__(column)
        self.column = column


def batches(items: Counts, flops: Floats | Counts) -> list[Counts]:
    before: Floats = np.cumsum(flops, dtype=float) - np.asarray(flops, float)
    return np.split(items, np.flatnonzero(np.diff(before // BATCH_FLOPS)) + 1)


def reported(parts: list[Counts], progress: Progress) -> Iterator[Counts]:
    for done, part in enumerate(parts, 1):
        yield part
        progress(done, len(parts))


class SparseCholesky:
    """Δ is `weights` where `boosted`, and zero elsewhere. The weights are also the scale of the pivots."""

    def __init__(
        self, analysis: Analysis, matrix: SparseMatrix, weights: Floats, boosted: Flags, progress: Progress
    ) -> None:
        """Boosts the flagged pivots and the weak ones."""
        self.analysis = analysis
        self.weights = weights
        self.boosted = boosted.copy()
        self.panels = FactorPanels(analysis)
        sizes = np.diff(matrix.panel_starts)
        for modules in batches(np.arange(len(sizes)), MOVE_FLOPS * sizes):
            self.panels.load(matrix, analysis.position, modules[0], modules[-1] + 1)
        tasks = np.argsort(analysis.segments.target, kind="stable")
        for part in reported(batches(tasks, analysis.segment_flops()[tasks]), progress):
            if (column := eliminate(self.panels, part, weights, self.boosted.view(np.uint8))) >= 0:
                raise IndefiniteError(column)

    def solve(self, sides: Floats) -> Floats:
        """K⁻¹ times the columns of `sides`, of which there are at most a few hundred. It may overwrite them."""
        x, sizes = np.ascontiguousarray(sides), np.diff(self.analysis.value_starts)
        parts = batches(np.arange(len(sizes)), (2 * x.shape[1] + MOVE_FLOPS / 4) * sizes)
        for part in parts:
            substitute(self.panels, part, x, False)
        for part in reversed(parts):
            substitute(self.panels, part[::-1].copy(), x, True)
        return x

    def inverse_diagonal(self, progress: Progress) -> Floats:
        """The diagonal of K⁻¹, at twice the flops of the factorisation."""
        starts, room = self.analysis.stack_starts()
        stack, diagonal = np.empty(room), np.empty(self.analysis.size)
        flops = 2 * self.analysis.segment_flops()[::-1]
        for part in reported(batches(np.arange(len(flops) - 1, -1, -1), flops), progress):
            invert(self.panels, part, stack, starts, diagonal)
        return diagonal

    def weak_columns(self, probes: int) -> Flags:
        """For up to `probes` directions in which K is nearly singular, the column that moves most.

        A pivot misses such a direction if its own column has only a small part in it. The response
        of the scaled K to noise does not: its mean square is Σ 1/λ².
        """
        scales = np.sqrt(self.weights)[:, None]
        response = scales * self.solve(scales * np.random.default_rng(0).standard_normal((len(scales), probes)))
        weak = np.zeros(len(scales), bool)
        for _ in range(probes):
            squares = np.einsum("ij,ij->i", response, response)
            column = int(np.argmax(squares))
            if not np.isfinite(squares[column]):
                raise IndefiniteError(column)
            if squares.sum() < probes / WEAK_MODE**2:
                break
            weak[column] = True
            response -= np.outer(np.einsum("ij,j->i", response, response[column]), response[column] / squares[column])
        return weak


def well_conditioned_factor(
    analysis: Analysis, matrix: SparseMatrix, weights: Floats, progress: Progress
) -> SparseCholesky:
    """A factor whose boosts leave no nearly singular direction. The first attempt seldom fails."""
    boosted, probes = np.zeros(analysis.size, bool), 8
    while True:
        factor = SparseCholesky(analysis, matrix, weights, boosted, progress)
        weak = factor.weak_columns(probes)
        if not (weak & ~factor.boosted).any():
            return factor
        boosted, probes = factor.boosted | weak, min(4 * probes, MOST_SIDES)
        del factor  # two need not fit in memory
