"""`method inversion`: the step and the error of every parameter."""

from __future__ import annotations

from ..mpdef import Floats
from .dense import DenseSolver


class Inversion(DenseSolver):
    defect_ends_run = True

    def finish(self) -> Floats:
        return self.variances()
