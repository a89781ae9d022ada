"""HIP and lbfgs: each module moves as if all others stood still, but within the constraints."""

from __future__ import annotations

import numpy as np

from ..algebra.avprod import Panels
from ..algebra.matrix import Matrix
from ..mpdef import Floats
from .approximate import Approximate
from .clusters import packed
from .preconditioner import Preconditioner, preconditioner_bytes
from .protocol import Problem

PACK = 48  # parameters whose blocks are factorised in one call


class Hip(Approximate):
    preconditioner: Preconditioner | None

    @classmethod
    def extra_bytes(cls, problem: Problem, elements: int) -> int:
        size = len(problem.labels)
        return 8 * size * (20 + 2 * cls.memory) + preconditioner_bytes(size, len(problem.constraints), PACK, 0)

    def _factor(self, matrix: Matrix) -> None:
        panels = Panels(matrix)
        sizes = np.diff(panels.pattern.modules)
        clusters = packed(sizes, np.zeros(len(sizes), np.int64), PACK)
        self.preconditioner = Preconditioner(self, panels, clusters).finish()

    def release(self) -> None:
        super().release()
        self.preconditioner = None

    def approximate_step(self, gradient: Floats) -> Floats:
        assert self.preconditioner is not None
        return self.preconditioner(gradient)


class Lbfgs(Hip):
    """The step of HIP, corrected by the curvature that the latest steps have shown."""

    memory = 20
