"""`method inversion`: the step and the error of every parameter."""

from __future__ import annotations

from ..algebra.matrix import Matrix
from ..mpdef import Floats
from .dense import DenseSolver


class Inversion(DenseSolver):
    def factor(self, matrix: Matrix) -> None:
        super().factor(matrix)
        self.defect_ends_run = self.free > 0  # negative pivots are inverted like any other

    def finish(self) -> Floats:
        return self.variances()
