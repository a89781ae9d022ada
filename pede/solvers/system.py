"""The matrix and its preconditioner as operators within the constraints, and away from the free directions."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..algebra.avprod import Panels
from ..algebra.blas import pieces
from ..algebra.blocks import Blocks
from ..algebra.constraints import Constraints
from ..algebra.noise import gaussian
from ..algebra.sizes import SIDES
from ..algebra.sparserows import Rows
from ..mpdef import Floats
from .preconditioner import Scaling, best_preconditioner, team_size
from .protocol import Solver

LIFTED_COLUMNS = 384  # of a block; its share of the vectors then stays in the first-level cache


class System:
    """A free direction v is held by one more constraint, Σ gross·v·d = 0: a step has no part along it, in any units."""

    def __init__(self, solver: Solver, matrix: Panels) -> None:
        self.matrix, self.gross, self.threads = matrix, solver.gross, team_size(solver, matrix)
        self.constraints = solver.problem.constraints
        self.preconditioner = (
            Scaling(solver) if solver.problem.settings.mbandw < 0 else best_preconditioner(solver, matrix)
        )
        self.free, self.lifted = Rows.stacked([], matrix.size), Blocks([], (0, matrix.size), 1)
        self.hold(Rows.stacked(self.preconditioner.free, matrix.size))

    def hold(self, directions: Rows) -> None:
        free = Rows.stacked([self.free, directions], self.free.width)
        self.gauge = Constraints(free.scaled(by_column=self.gross), np.zeros(len(free)), self.gross)
        self.free = free.take(np.sort(self.gauge.kept))

    @property
    def dimension(self) -> int:
        return self.matrix.size - len(self.constraints) - len(self.free)

    def project(self, steps: Floats, in_place: bool = False) -> Floats:
        return self.gauge.project(self.constraints.project(steps, self.threads, in_place), self.threads, in_place)

    def project_force(self, forces: Floats, in_place: bool = False) -> Floats:
        forces = self.gauge.project_force(forces, self.threads, in_place)
        return self.constraints.project_force(forces, self.threads, in_place)

    def right_side(self, forces: Floats) -> Floats:
        """Projected twice, because what the constraints take up may be far larger than the rest."""
        return self.project_force(self.project_force(forces)) if self.dimension > 0 else np.zeros(forces.shape)

    def times(self, steps: Floats) -> Floats:
        return self.project_force(self.matrix.times(steps, self.threads), in_place=True)

    def precondition(self, residuals: Floats) -> Floats:
        steps = self.lifted.transposed_times(self.lifted.times(residuals), self.preconditioner(residuals))
        return self.project(steps, in_place=True)

    def samples(self, seed: int) -> Floats:
        """SIDES random steps whose covariance is the preconditioner."""
        white = gaussian((self.lifted.shape[0], SIDES), 2 * seed + 1)
        return self.project(self.lifted.transposed_times(white, self.preconditioner.samples(SIDES, 2 * seed)), True)

    def lift(self, rows: NDArray[np.float32]) -> None:
        """Add u uᵀ to the preconditioner for each row √gross·u."""
        numbers, indices = np.arange(len(rows)), np.arange(self.matrix.size)
        parts = ((numbers, indices[part], rows[:, part]) for part in pieces(len(indices), LIFTED_COLUMNS))
        self.lifted = Blocks(parts, rows.shape, self.threads, self.gross**-0.5)
