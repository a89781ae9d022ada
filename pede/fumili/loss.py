"""SciPy's robust losses. The cost ½ Σ C² ρ(f²/C²) is ½ Σ r² with  r = ±C √ρ,  and the step works on r."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..mpdef import EPSILON, Floats
from .model import real_array

SERIES_LIMIT = 1e-6  # below this z, ρ(z) − ρ(0) may have lost more digits than its series to z² does


def huber(z: Floats) -> Any:
    root = np.sqrt(np.maximum(z, 1))
    return np.where(z <= 1, z, 2 * root - 1), 1 / root, np.where(z <= 1, 0, -0.5 / root**3)


# Each returns ρ(z) and its first two derivatives.
LOSSES: dict[str, Callable[[Floats], Any]] = {
    "huber": huber,
    "soft_l1": lambda z: (2 * z / (np.sqrt(1 + z) + 1), (1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5),
    "cauchy": lambda z: (np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2),
    "arctan": lambda z: (np.arctan(z), 1 / (1 + z**2), -2 * z / (1 + z**2) ** 2),
}


@dataclass(frozen=True)
class Loss:
    """All methods take the residuals f, shape (events, n)."""

    function: Callable[[Floats], Any]
    scale: float  # C

    def rho(self, z: Floats) -> Floats:
        result = real_array(self.function(z.flatten()), "the result of loss")
        if result.shape != (3, z.size):
            raise ValueError(f"loss must return ρ and its two derivatives, shape (3, {z.size}), not {result.shape}")
        return result.reshape(3, *z.shape)

    def cost(self, f: Floats) -> Floats:
        return 0.5 * self.scale**2 * self.rho((f / self.scale) ** 2)[0].sum(axis=1)

    def residuals(self, f: Floats) -> tuple[Floats, Floats]:
        """r and ∂r/∂f."""
        z = (f / self.scale) ** 2
        rho, slope, bend = self.rho(z)
        shrinkage = np.sqrt(np.where(z < SERIES_LIMIT, slope - 0.5 * z * bend, (rho - self.rho(0 * z)[0]) / z))
        return f * shrinkage, slope / shrinkage

    def jacobian_factors(self, f: Floats) -> Floats:
        """√(ρ′ + 2zρ″), with which JᵀJ is the Hessian of the cost but for the curvature of f."""
        z = (f / self.scale) ** 2
        _, slope, bend = self.rho(z)
        return np.sqrt(np.maximum(slope + 2 * z * bend, EPSILON))
