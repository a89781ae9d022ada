"""Nonlinear least squares and likelihood fits with bounds and constraints, by I. N. Silin's FUMILI method.

S. N. Dymov, V. S. Kurbatov, I. N. Silin and S. V. Yaschenko, "Constrained minimization in C++ environment",
JINR preprint E10-98-318 (1998).
"""

from .api import least_squares, least_squares_batch

__all__ = ["least_squares", "least_squares_batch"]
