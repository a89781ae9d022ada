"""Repeat the local fit of one record step by step, for `mpdebug.txt`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..mpdef import EPSILON, Floats

HUBER, CAUCHY = 1.345, 2.3849


@dataclass
class Step:
    """One local iteration."""

    number: int  # from 1
    rank: int
    residuals: Floats
    solved: bool  # full rank and no NaN


def weight_factors(z: Floats, iteration: int) -> Floats:
    """ω(z), with z = residual/σ: least squares in iteration 1, Huber in 2 and 3, Cauchy from 4 on."""
    if iteration > 3:
        return 1 / (1 + (z / CAUCHY) ** 2)
    return HUBER / np.maximum(np.abs(z), HUBER) if iteration > 1 else np.ones(len(z))


def chi2_of(z: Floats, iteration: int) -> float:
    """Σ ρ(z), for the same three functions."""
    if iteration > 3:
        return float(CAUCHY**2 * np.log1p((z / CAUCHY) ** 2).sum())
    core = np.minimum(np.abs(z), HUBER if iteration > 1 else np.inf)
    return float((core * (2 * np.abs(z) - core)).sum())


def least_squares(derlc: Floats, values: Floats, weights: Floats) -> tuple[Floats, int]:
    """q = Γ⁺ XᵀW y with Γ = XᵀWX, and the rank of Γ when scaled to a unit diagonal."""
    gamma = derlc.T @ (weights[:, None] * derlc)
    if not np.isfinite(gamma).all():
        return np.full(len(gamma), np.nan), 0
    scales = np.where(gamma.diagonal() > 0, gamma.diagonal(), np.inf) ** -0.5
    eigenvalues, vectors = np.linalg.eigh(scales[:, None] * gamma * scales)
    kept = eigenvalues > 16 * EPSILON
    basis = scales[:, None] * vectors[:, kept]
    return basis @ ((weights * values) @ derlc @ basis / eigenvalues[kept]), int(kept.sum())


def trace_fit(derlc: Floats, values: Floats, sigmas: Floats, iterations: int) -> Iterator[Step]:
    """Each iteration takes its weights from the residuals of the one before."""
    residuals = values
    for number in range(1, iterations + 1):
        solution, rank = least_squares(derlc, values, weight_factors(residuals / sigmas, number) / sigmas**2)
        residuals = values - derlc @ solution
        yield Step(number, rank, residuals, rank == len(solution) and not np.isnan(solution).any())
