"""The solution methods. Each loads on first use, because most need SciPy and small jobs should not."""

from __future__ import annotations

from importlib import import_module

from ..mpmod import Method
from .protocol import Solver

EXACT_SIZE = 2500  # parameters that are cheaper to factorise than to iterate on
SOLVERS = {
    1: "dense.Inversion",
    2: "diagonalization.Diagonalization",
    3: "dense.Decomposition",
    4: "iterative.Minres",
    5: "iterative.MinresQlp",
    7: "dense.Lapack",
    8: "dense.Lapack",
    9: "sparsedirect.SparseDirect",
    10: "bandcholesky.BandCholesky",
    11: "hip.Hip",
    12: "hip.Lbfgs",
}


def solver_class(method: Method, size: int = 2**31, bandwidth: int = 0) -> type[Solver]:
    """For `size` variable parameters."""
    is_small = method.metsol in (4, 5) and size <= EXACT_SIZE and bandwidth >= 0
    module, name = ("dense.SmallMinres" if is_small else SOLVERS[method.metsol]).split(".")
    found: type[Solver] = getattr(import_module(f"{__name__}.{module}"), name)
    return found
