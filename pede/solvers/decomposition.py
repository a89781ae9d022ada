"""`method decomposition`: the step alone, for half the work of inversion."""

from __future__ import annotations

from .dense import DenseSolver


class Decomposition(DenseSolver):
    defect_ends_run = True
