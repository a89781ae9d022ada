"""The matrix and its preconditioner as operators within the constraints, and away from the free directions."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..algebra.avprod import Panels
from ..algebra.blas import pieces
from ..algebra.blocks import Blocks
from ..algebra.noise import gaussian
from ..algebra.sizes import SIDES
from ..mpdef import Floats
from .preconditioner import Scaling, team_size, two_levels
from .protocol import Solver

LIFTED_COLUMNS = 384  # of a block; its share of the vectors then stays in the first-level cache


class System:
    def __init__(self, solver: Solver, matrix: Panels) -> None:
        self.matrix, self.space, self.threads = matrix, solver.space, team_size(solver, matrix)
        self.preconditioner = Scaling(solver) if solver.problem.settings.mbandw < 0 else two_levels(solver, matrix)
        self.lifted = Blocks([], (0, matrix.size), 1)

    def times(self, steps: Floats) -> Floats:
        return self.space.project_force(self.matrix.times(steps, self.threads), self.threads)

    def precondition(self, residuals: Floats) -> Floats:
        steps = self.lifted.transposed_times(self.lifted.times(residuals), self.preconditioner(residuals))
        return self.space.project(steps, self.threads)

    def samples(self, seed: int) -> Floats:
        """SIDES random steps whose covariance is the preconditioner."""
        white = gaussian((self.lifted.shape[0], SIDES), 2 * seed + 1)
        return self.space.project(self.lifted.transposed_times(white, self.preconditioner.samples(SIDES, 2 * seed)))

    def lift(self, rows: NDArray[np.float32]) -> None:
        """Add u uᵀ to the preconditioner for each row √S u, with the raw diagonal S."""
        numbers, indices = np.arange(len(rows)), np.arange(self.matrix.size)
        parts = ((numbers, indices[part], rows[:, part]) for part in pieces(len(indices), LIFTED_COLUMNS))
        self.lifted = Blocks(parts, rows.shape, self.threads, self.space.raw_diagonal**-0.5)
