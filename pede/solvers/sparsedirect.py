"""`method sparsePARDISO`: a sparse Cholesky factorisation, bordered by the constraints."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..algebra.blas import pieces
from ..algebra.border import border_bytes
from ..algebra.matrix import Matrix, SparseMatrix
from ..algebra.sparserows import Rows
from ..events import Progress
from ..mpdef import Code, Counts, Floats, Indices, PedeError
from ..resources import memory_limit
from .direct import DirectSolver
from .protocol import Problem
from .supernodal.analysis import Analysis
from .supernodal.cholesky import MOST_SIDES, WEAK_MODE, IndefiniteError, SparseCholesky, well_conditioned_factor


def constraint_stiffness(diagonal: Floats, rows: Rows) -> Floats:
    """What chi2 pays, at most and per constraint, for moving a parameter when the others in it must make up for that.

    That is aⱼ² / Σᵢ aᵢ²/Cᵢᵢ over the others. It gives a scale to parameters that the records hardly touch.
    """
    stiffness = np.zeros(len(diagonal))
    if not len(rows):
        return stiffness
    firsts, squares, own = rows.starts[:-1], rows.factors**2, diagonal[rows.columns]
    terms = squares / np.where(own > 0, own, np.inf)
    largest = np.lexsort((-terms, rows.row_of))[firsts]
    others = np.add.reduceat(terms, firsts)[rows.row_of]
    terms[largest] = 0
    others[largest] = np.add.reduceat(terms, firsts)
    np.maximum.at(stiffness, rows.columns, squares / np.where(others > 0, others, np.inf))
    return stiffness


class SparseFactor:
    """Takes and gives vectors in the order of the parameters."""

    batch = MOST_SIDES

    def __init__(self, cholesky: SparseCholesky, idle: Counts) -> None:
        self.cholesky, self.analysis, self.elements = cholesky, cholesky.analysis, cholesky.analysis.elements
        boosted = cholesky.boosted[self.analysis.position]
        boosted[idle] = False
        self.boosted, self.negative = np.flatnonzero(boosted), idle[:0]
        self.boosts = cholesky.weights[self.analysis.position[self.boosted]]

    def solve(self, columns: Floats) -> Floats:
        steps, order = np.empty(columns.shape), self.analysis.order
        for part in pieces(columns.shape[1], MOST_SIDES):
            steps[order, part] = self.cholesky.solve(columns[order, part])
        return steps

    def inverse_diagonal(self, progress: Progress) -> Floats:
        return self.cholesky.inverse_diagonal(progress)[self.analysis.position]


class SparseDirect(DirectSolver):
    defect_ends_run = True
    analysis: Analysis | None = None

    @classmethod
    def extra_bytes(cls, problem: Problem, elements: int) -> int:
        """A lower limit: the fill is known only after the analysis."""
        return 8 * elements + border_bytes(len(problem.constraints), len(problem.labels), elements)

    def gives_errors(self) -> bool:
        return bool(self.problem.settings.ilperr) or super().gives_errors()

    def _factors(self, matrix: Matrix) -> Iterator[tuple[slice, SparseFactor]]:
        assert isinstance(matrix, SparseMatrix)
        if self.analysis is None or self.analysis.pattern is not matrix.pattern:
            self.analysis = Analysis(matrix.pattern)
            self.problem.report.note(
                f"The sparse factor stores {self.analysis.elements} numbers ({8e-9 * self.analysis.elements:.3f} GB) "
                f"and takes {self.analysis.flops:.2g} floating-point operations."
            )
        rows, analysis, raw_diagonal = self.problem.constraints.rows, self.analysis, self.space.raw_diagonal
        self._require_memory(matrix, analysis, len(rows))
        diagonal, every = np.abs(self.diagonal), slice(0, matrix.size)
        weights = np.maximum(diagonal, constraint_stiffness(diagonal, rows))
        # A boost must catch every direction that may be free
        weights = np.maximum(
            np.where(weights > 0, weights, raw_diagonal), self.space.rounding / WEAK_MODE * (diagonal > 0)
        )
        try:
            progress = self._progress("factorization", every)
            cholesky = well_conditioned_factor(analysis, matrix, weights[analysis.order], progress)
        except IndefiniteError as error:
            self._indefinite(self.problem.labels[analysis.order[[error.column]]])
        factor = SparseFactor(cholesky, self.space.idle)
        self._require_memory(matrix, analysis, len(rows) + len(factor.boosted))
        yield every, factor

    def _require_memory(self, matrix: SparseMatrix, analysis: Analysis, border_rows: int) -> None:
        """The matrix is gone by the time that selected inversion needs its stack."""
        stack = analysis.stack_starts()[1] if self.gives_errors() else 0
        vectors = 3 * MOST_SIDES * analysis.size if border_rows else 0
        numbers = analysis.elements + max(len(matrix.data), stack) + 2 * int(analysis.row_starts[-1]) + vectors
        needed, limit = (
            self.problem.held_bytes + 8 * numbers + border_bytes(border_rows, analysis.size, analysis.elements),
            memory_limit(),
        )
        if needed > limit:
            raise PedeError(
                Code.OUT_OF_MEMORY,
                f"method sparsePARDISO needs about {needed / 1e9:.3g} GB for {analysis.size} variable parameters, "
                f"{8e-9 * analysis.elements:.3g} GB of it for the factor, but the job may use {limit / 1e9:.3g} GB. "
                f"Give it more memory, or use `method sparseMINRES`, which needs little more than the "
                f"{matrix.data.nbytes / 1e9:.2f} GB of the matrix.",
            )

    def _indefinite(self, labels: Indices) -> None:
        if self.problem.settings.mreqpe > 1:
            remedy = "`pairentries` has left out blocks that it needs: lower it, or use `method sparseMINRES`."
        else:
            remedy = "Look for a local parameter that can take its place, and fix the label."
        raise PedeError(
            Code.FACTORIZATION_FAILED, f"The matrix is not positive definite at label {labels[0]}. {remedy}"
        )
