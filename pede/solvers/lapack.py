"""`method fullLAPACK` and `unpackedLAPACK`: errors on request, and an abort if the matrix is indefinite."""

from __future__ import annotations

from ..mpdef import Code, PedeError
from .dense import DenseSolver


class Lapack(DenseSolver):
    def indefinite(self, message: str) -> None:
        raise PedeError(Code.FACTORIZATION_FAILED, message)

    obeys_ilperr = True
