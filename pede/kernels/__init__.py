"""The numerical kernels of the fit on NumPy arrays, under their Fortran names where they have one."""

from ..dbandmatrix import dbcdec, dbciel, dbcslv, vabdec, vabslv
from ..minres import minres
from ..minresqlp import minresqlp
from ..mpnum import sqminl, sqminv
from .bordered import sqmibb
from .recordfits import LocalFits, NormalEquations, local_fits, normal_equations
from .symmetric import SymmetricMatrix, avprod

__all__ = [
    "LocalFits",
    "NormalEquations",
    "SymmetricMatrix",
    "avprod",
    "dbcdec",
    "dbciel",
    "dbcslv",
    "local_fits",
    "minres",
    "minresqlp",
    "normal_equations",
    "sqmibb",
    "sqminl",
    "sqminv",
    "vabdec",
    "vabslv",
]
