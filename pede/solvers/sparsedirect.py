"""`method sparsePARDISO`: a sparse Cholesky factorisation, bordered by the constraints."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from ..algebra.blas import pieces
from ..algebra.matrix import Matrix, SparseMatrix
from ..algebra.sparserows import Rows
from ..mpdef import Code, Floats, Indices, PedeError
from ..resources import memory_limit
from ..wording import counted
from .modes import DIRECTIONS_SHOWN, report_free_directions
from .protocol import FREE, Problem, Step, WholeSolver
from .supernodal.analysis import Analysis
from .supernodal.border import Border, border_bytes
from .supernodal.cholesky import MOST_SIDES, WEAK_MODE, IndefiniteError, well_conditioned_factor

HELD = 1e100  # the weight of an empty row: its boost alone fixes the parameter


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


class SparseDirect(WholeSolver):
    defect_ends_run = obeys_ilperr = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        rows = problem.constraints.rows
        self.analysis: Analysis | None = None
        self.border: Border | None = None
        self.held = np.zeros(rows.width, bool)  # parameters that are fixed to remove a free direction

    @classmethod
    def extra_bytes(cls, problem: Problem, elements: int) -> int:
        """A lower limit: the fill is known only after the analysis."""
        return 8 * elements + border_bytes(len(problem.constraints))

    def _factor(self, matrix: Matrix) -> None:
        assert isinstance(matrix, SparseMatrix)
        self.release()
        if self.analysis is None or self.analysis.pattern is not matrix.pattern:
            self.analysis = Analysis(matrix.pattern)
            self.problem.report.note(
                f"The sparse factor stores {self.analysis.elements} numbers ({8e-9 * self.analysis.elements:.3f} GB) "
                f"and takes {self.analysis.flops:.2g} floating-point operations."
            )
        try:
            self._decompose(matrix, self.analysis)
        except IndefiniteError as error:
            raise self._indefinite(self.problem.labels[self.analysis.order[error.column]]) from None

    def release(self) -> None:
        self.border = None

    def solve(self, gradient: Floats, discrepancy: Floats, values: Floats) -> Step:
        assert self.border and self.analysis
        step = self.border.solve(gradient[self.analysis.order, None], discrepancy[:, None])
        return Step(np.where(self.held, 0.0, step[self.analysis.position, 0]))

    def responses(self, forces: Floats, slack: float = 0.0) -> Floats:
        assert self.border and self.analysis
        steps = self.border.solve(forces[self.analysis.order], np.zeros((0, 1)))
        return np.where(self.held[:, None], 0.0, steps[self.analysis.position])

    def finish(self) -> Floats | None:
        if not self.gives_errors():
            return None
        assert self.border and self.analysis
        return np.where(self.held, 0.0, self.border.variances(self.problem.report.progress)[self.analysis.position])

    def covariance(self, indices: Indices) -> Floats:
        assert self.border and self.analysis
        columns, covariance = self.analysis.position[indices], np.empty((len(indices), len(indices)))
        for part in pieces(len(indices), MOST_SIDES):
            covariance[:, part] = self.border.covariance_columns(columns[part])[columns]
        covariance[self.held[indices]] = covariance[:, self.held[indices]] = 0
        return (covariance + covariance.T) / 2

    def _decompose(self, matrix: SparseMatrix, analysis: Analysis) -> None:
        rows, order, progress = self.problem.constraints.rows, analysis.order, self.problem.report.progress
        self._require_memory(matrix, analysis, len(rows))
        diagonal = np.abs(self.diagonal)
        self.held = (diagonal == 0) & (np.bincount(rows.columns, minlength=rows.width) == 0)
        weights = np.maximum(diagonal, constraint_stiffness(diagonal, rows))
        # A boost must catch every direction that may be free
        weights = np.maximum(np.where(weights > 0, weights, self.gross), FREE / WEAK_MODE * self.gross * (diagonal > 0))
        weights[self.held] = HELD
        factor = well_conditioned_factor(analysis, matrix, weights[order], progress)
        boosts = np.flatnonzero(factor.boosted & ~self.held[order])
        self._require_memory(matrix, analysis, len(rows) + len(boosts))
        constraints = csr_array((rows.factors, analysis.position[rows.columns], rows.starts), (len(rows), rows.width))
        self.border = Border(factor, constraints, boosts, FREE * self.gross[order] * (diagonal[order] > 0), progress)
        self._report_defects(self.border, analysis)

    def _report_defects(self, border: Border, analysis: Analysis) -> None:
        empty = np.flatnonzero(self.held)
        self.rank_defect = len(empty) + len(border.fixed)
        self.held[analysis.order[border.fixed]] = True
        if self.rank_defect:
            coupled = border.free_directions(DIRECTIONS_SHOWN)[analysis.position]
            alone = np.equal.outer(np.arange(analysis.size), empty[: DIRECTIONS_SHOWN - coupled.shape[1]])
            report_free_directions(self.problem, np.hstack([coupled, alone]).T, self.rank_defect)
        if len(border.unresolved):
            self.rank_defect += len(border.unresolved)
            self.problem.report.warn(
                f"method sparsePARDISO cannot tell {counted(len(border.unresolved), 'constraint')} from combinations "
                "of the others, so the steps and errors are unreliable. Remove nearly dependent constraints, "
                "or use `method inversion`."
            )

    def _require_memory(self, matrix: SparseMatrix, analysis: Analysis, border_rows: int) -> None:
        """The matrix is gone by the time that selected inversion needs its stack."""
        stack = analysis.stack_starts()[1] if self.gives_errors() else 0
        vectors = 3 * MOST_SIDES * analysis.size if border_rows else 0
        numbers = analysis.elements + max(len(matrix.data), stack) + 2 * int(analysis.row_starts[-1]) + vectors
        needed, limit = self.problem.held_bytes + 8 * numbers + border_bytes(border_rows), memory_limit()
        if needed > limit:
            raise PedeError(
                Code.OUT_OF_MEMORY,
                f"method sparsePARDISO needs about {needed / 1e9:.3g} GB for {analysis.size} variable parameters, "
                f"{8e-9 * analysis.elements:.3g} GB of it for the factor, but the job may use {limit / 1e9:.3g} GB. "
                f"Give it more memory, or use `method sparseMINRES`, which needs little more than the "
                f"{matrix.data.nbytes / 1e9:.2f} GB of the matrix.",
            )

    def _indefinite(self, label: int) -> PedeError:
        if self.problem.settings.mreqpe > 1:
            remedy = "`pairentries` has left out blocks that it needs: lower it, or use `method sparseMINRES`."
        else:
            remedy = "Look for a local parameter that can take its place; fix the label or give it a presigma."
        return PedeError(Code.FACTORIZATION_FAILED, f"The matrix is not positive definite at label {label}. {remedy}")
