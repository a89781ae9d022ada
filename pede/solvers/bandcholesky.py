"""The band of C, bordered by the constraints and decomposed as one variable-band matrix.

    [ B  Aᵀ ] [ d ]   [ g ]
    [ A  0  ] [ λ ] = [ 0 ]

A band cut from a definite matrix need not be definite. Its diagonal is raised until it clearly is.
"""

from __future__ import annotations

import numpy as np

from ..algebra.matrix import Matrix, SparseMatrix
from ..algebra.sparserows import Rows
from ..dbandmatrix import vabdec, vabslv
from ..mpdalc import expand, offsets
from ..mpdef import Code, Counts, Floats, PedeError
from .approximate import Approximate
from .modes import report_free_rows
from .preconditioner import unit_constraints
from .protocol import Problem

# Shares of the diagonal to add. The first lets the constraints settle what the band leaves free.
SHIFTS = (1e-7, *(1e-3 * 4.0**k for k in range(12)))


def border_lengths(problem: Problem) -> Counts:
    """Each row of the border runs from the first parameter of its constraint to the diagonal."""
    rows = problem.constraints.rows
    return rows.width - rows.spans()[0] + np.arange(1, len(rows) + 1)


def is_definite(band: Floats, diagonal: Counts, shift: float) -> bool:
    shifted = band.copy()
    shifted[diagonal] += shift
    return bool((vabdec(shifted, diagonal)[diagonal] > 0).all())


class BandCholesky(Approximate):
    own_settings = frozenset({"mbandw"})

    @classmethod
    def extra_bytes(cls, problem: Problem, elements: int) -> int:
        return 17 * int(border_lengths(problem).sum()) + 40 * elements + 160 * len(problem.labels)

    def _factor(self, matrix: Matrix) -> None:
        assert isinstance(matrix, SparseMatrix)
        size, self.scales = matrix.size, self.weights() ** -0.5
        lengths = matrix.diagonal_places() - matrix.row_starts + 1
        band = matrix.data[expand(matrix.row_starts, lengths)] * np.repeat(self.scales, lengths)
        band *= self.scales[expand(np.arange(size) - lengths + 1, lengths)]
        self.ilptr = offsets(np.append(lengths, border_lengths(self.problem)))[1:] - 1
        shift = next((shift for shift in SHIFTS if is_definite(band, self.ilptr[:size], shift)), None)
        if shift is None:
            raise PedeError(Code.FACTORIZATION_FAILED, "The band is far from definite. Use `method sparseMINRES`.")
        bordered = np.zeros(self.ilptr[-1] + 1)
        bordered[: len(band)] = band
        bordered[self.ilptr[:size]] += 2 * shift  # twice, or the smallest eigenvalue might be barely positive
        rows = unit_constraints(self.problem.constraints.rows, self.scales)
        bordered[self.ilptr[size + rows.row_of] - (size + rows.row_of - rows.columns)] = rows.factors
        self.factors = vabdec(bordered, self.ilptr)
        self.touched = (self.diagonal != 0) | (np.bincount(rows.columns, minlength=size) > 0)  # others stay put
        idle = np.flatnonzero(~self.touched)
        self.rank_defect = len(idle)
        report_free_rows(self.problem, Rows(np.arange(len(idle) + 1), idle, np.ones(len(idle)), size))

    def release(self) -> None:
        self.factors = np.zeros(0)

    def approximate_step(self, gradient: Floats) -> Floats:
        right = np.append(gradient * self.scales, np.zeros(len(self.problem.constraints)))
        if not np.isfinite(right).all():
            return right[: len(gradient)]  # the iteration names the labels
        right[: len(gradient)] *= self.touched
        return vabslv(self.factors, self.ilptr, right)[: len(gradient)] * self.scales
