"""`method fullLAPACK` and `unpackedLAPACK`: errors on request, and an abort if the matrix is indefinite."""

from __future__ import annotations

from ..mpdef import Code, Floats, PedeError
from .dense import DenseSolver


class Lapack(DenseSolver):
    def indefinite(self, message: str) -> None:
        raise PedeError(Code.FACTORIZATION_FAILED, message)

    def finish(self) -> Floats | None:
        return self.variances() if self.problem.settings.ilperr else None
