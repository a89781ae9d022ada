"""The solution methods. Each loads on first use, because most need SciPy and small jobs should not."""

from __future__ import annotations

from importlib import import_module

from ..mpmod import Method
from .protocol import Solver

SOLVERS = {
    1: "inversion.Inversion",
    2: "diagonalization.Diagonalization",
    3: "decomposition.Decomposition",
    4: "iterative.Minres",
    5: "iterative.MinresQlp",
    7: "lapack.Lapack",
    8: "lapack.Lapack",
    9: "sparsedirect.SparseDirect",
    10: "bandcholesky.BandCholesky",
    11: "hip.Hip",
    12: "lbfgs.Lbfgs",
}


def solver_class(method: Method) -> type[Solver]:
    module, name = SOLVERS[method.metsol].split(".")
    found: type[Solver] = getattr(import_module(f"{__name__}.{module}"), name)
    return found
