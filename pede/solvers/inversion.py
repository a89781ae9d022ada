"""`method inversion`: the step and the error of every parameter."""

from __future__ import annotations

from ..algebra.matrix import Matrix
from .dense import DenseSolver


class Inversion(DenseSolver):
    defect_ends_run = True

    def _factor(self, matrix: Matrix) -> None:
        super()._factor(matrix)
        self.defect_ends_run = self.free > 0  # negative pivots are inverted like any other

    def gives_errors(self) -> bool:
        return True
