"""The matrix and its preconditioner as operators within the constraints, and away from the free directions."""

from __future__ import annotations

import numpy as np

from ..algebra.avprod import Panels
from ..algebra.constraints import Constraints
from ..algebra.sparserows import Rows
from ..mpdef import Floats
from .preconditioner import Scaling, best_preconditioner
from .protocol import Solver


class System:
    """A free direction v is held by one more constraint, Σ gross·v·d = 0: a step has no part along it, in any units."""

    def __init__(self, solver: Solver, matrix: Panels) -> None:
        self.matrix, self.gross, self.threads = matrix, solver.gross, solver.problem.threads
        self.constraints = solver.problem.constraints
        self.preconditioner = (
            Scaling(solver) if solver.problem.settings.mbandw < 0 else best_preconditioner(solver, matrix)
        )
        self.free = Rows.stacked([], matrix.size)
        self.hold(Rows.stacked(self.preconditioner.free, matrix.size))

    def hold(self, directions: Rows) -> None:
        free = Rows.stacked([self.free, directions], self.free.width)
        self.gauge = Constraints(free.scaled(by_column=self.gross), np.zeros(len(free)), self.gross)
        self.free = free.take(np.sort(self.gauge.kept))

    @property
    def dimension(self) -> int:
        return self.matrix.size - len(self.constraints) - len(self.free)

    def project(self, steps: Floats) -> Floats:
        return self.gauge.project(self.constraints.project(steps))

    def project_force(self, forces: Floats) -> Floats:
        return self.constraints.project_force(self.gauge.project_force(forces))

    def right_side(self, forces: Floats) -> Floats:
        """Projected twice, because what the constraints take up may be far larger than the rest."""
        return self.project_force(self.project_force(forces)) if self.dimension > 0 else np.zeros(forces.shape)

    def times(self, steps: Floats) -> Floats:
        return self.project_force(self.matrix.times(steps, self.threads))

    def precondition(self, residuals: Floats) -> Floats:
        return self.project(self.preconditioner(residuals))
