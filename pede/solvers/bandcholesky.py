"""`method bandcholesky`: the band of C. That need not be definite, so its diagonal is raised until it clearly is."""

from __future__ import annotations

import numpy as np

from ..algebra.border import Border, border_bytes
from ..algebra.matrix import Matrix, SparseMatrix
from ..dbandmatrix import vabdec, vabslv
from ..events import silent
from ..mpdalc import expand, offsets
from ..mpdef import Code, Floats, PedeError
from .approximate import Approximate
from .protocol import Problem

# Shares of the diagonal to add. The first lets the constraints settle what the band leaves free.
SHIFTS = (1e-7, *(1e-3 * 4.0**k for k in range(12)))


class BandFactor:
    def __init__(self, matrix: SparseMatrix, scales: Floats) -> None:
        self.batch, self.boosted, self.boosts = 64, np.zeros(0, np.int64), np.zeros(0)
        lengths = matrix.diagonal_places() - matrix.row_starts + 1
        band = matrix.data[expand(matrix.row_starts, lengths)] * np.repeat(scales, lengths)
        band *= scales[expand(np.arange(matrix.size) - lengths + 1, lengths)]
        self.scales, self.ilptr, self.elements = scales, offsets(lengths)[1:] - 1, len(band)

        def raised(shift: float) -> Floats:
            return vabdec(band + shift * np.bincount(self.ilptr), self.ilptr)

        shift = next((shift for shift in SHIFTS if (raised(shift)[self.ilptr] > 0).all()), None)
        if shift is None:
            raise PedeError(Code.FACTORIZATION_FAILED, "The band is far from definite. Use `method sparseMINRES`.")
        self.factors = raised(2 * shift)  # twice, or the smallest eigenvalue might be barely positive

    def solve(self, columns: Floats) -> Floats:
        steps = columns * self.scales[:, None]
        for column in steps.T if np.isfinite(steps).all() else ():  # else the iteration names the labels
            column[:] = vabslv(self.factors, self.ilptr, column) * self.scales
        return np.ascontiguousarray(steps)


class BandCholesky(Approximate):
    own_settings = frozenset({"mbandw"})

    @classmethod
    def extra_bytes(cls, problem: Problem, elements: int) -> int:
        size = len(problem.labels)
        return border_bytes(len(problem.constraints), size, elements) + 40 * elements + 1700 * size

    def _factor(self, matrix: Matrix) -> None:
        assert isinstance(matrix, SparseMatrix)
        factor = BandFactor(matrix, self.weights() ** -0.5)
        self.border = Border(factor, self.problem.constraints.rows, self.space.rounding, silent)

    def approximate_step(self, gradient: Floats) -> Floats:
        return self.border.solve(gradient[:, None], 0.0)[:, 0]
