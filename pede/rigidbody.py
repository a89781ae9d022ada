"""Rigid-body alignment: derivatives of planar sensors, and the constraints of a hierarchy.

A body has the local frame q = (u, v, w) = R (r − r0); a sensor measures in its plane w = 0. Its six parameters are
(Δu, Δv, Δw, α, β, γ): a shift along its own axes, and small right-handed turns about them. A point in space then has
the aligned coordinates ΔR q − Δq ≈ q − Δq − (α, β, γ) × q.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .mpdef import MAX_LABEL, Floats

__all__ = ["constraints", "derivatives", "jacobians"]

ROUNDING = 1e-12  # relative size of a factor that stands for 0, such as cos(π/2)
ORTHONORMAL = 1e-4  # lets rotation matrices through that were printed with five digits


def derivatives(positions: ArrayLike, slopes: ArrayLike) -> Floats:
    """Derivatives of the predicted hit (u, v) by the six parameters of its sensor, shape (..., 2, 6).

    `positions` (..., 2) are where the tracks cross the sensor and `slopes` (..., 2) their du/dw and dv/dw; the two
    broadcast. The result is `dergl` for the residual `measured − predicted`.

    >>> derivatives([2.0, 3.0], [0.1, 0.2]).round(3).tolist()
    [[-1.0, 0.0, 0.1, 0.3, -0.2, 3.0], [0.0, -1.0, 0.2, 0.6, -0.4, -2.0]]
    """
    positions, slopes = _array("positions", positions, 2), _array("slopes", slopes, 2)
    result = np.zeros((*_broadcast(positions=positions.shape[:-1], slopes=slopes.shape[:-1]), 2, 6))
    u, v = positions[..., :1], positions[..., 1:]
    result[..., 0, 0] = result[..., 1, 1] = -1.0
    # At the hit the plane rises by Δw + α v − β u, and the track follows it with its slopes
    result[..., 2], result[..., 3], result[..., 4] = slopes, slopes * v, -slopes * u
    result[..., 0, 5], result[..., 1, 5] = v[..., 0], -u[..., 0]
    return result


def jacobians(
    origins: ArrayLike,
    rotations: ArrayLike | None = None,
    parent_origin: ArrayLike = (0.0, 0.0, 0.0),
    parent_rotation: ArrayLike | None = None,
) -> Floats:
    """How bodies move with the structure that carries them: ∂(their parameters)/∂(its parameters), shape (..., 6, 6).

    Origins (..., 3) are global positions r0. Rotations (..., 3, 3) have the local axes as rows, and default to the
    global axes. `derivatives(...) @ jacobians(...)` are the derivatives of a hit by the parameters of the structure.

    >>> turn = [0, 0, 0, 0, 0.001, 0]  # of a telescope, about its v axis
    >>> (jacobians([0, 0, 500]) @ turn).tolist()
    [0.5, 0.0, 0.0, 0.0, 0.001, 0.0]
    """
    origins, parent_origin = _array("origins", origins, 3), _array("parent_origin", parent_origin, 3)
    rotations, parent_rotation = _rotation("rotations", rotations), _rotation("parent_rotation", parent_rotation)
    shape = _broadcast(
        origins=origins.shape[:-1],
        rotations=rotations.shape[:-2],
        parent_origin=parent_origin.shape[:-1],
        parent_rotation=parent_rotation.shape[:-2],
    )
    turn = rotations @ parent_rotation.swapaxes(-1, -2)  # M = R Rpᵀ
    lever = (parent_rotation @ (origins - parent_origin)[..., None]).swapaxes(-1, -2)  # d = Rp (r0 − rp)
    result = np.zeros((*shape, 6, 6))
    result[..., :3, :3] = result[..., 3:, 3:] = turn
    result[..., :3, 3:] = np.cross(lever, turn)  # row m of M gives m · (ω × d) = (d × m) · ω
    return result


def constraints(
    labels: ArrayLike, jacobians: ArrayLike, parent_parameters: Sequence[int] = range(6)
) -> list[tuple[float, dict[int, float]]]:
    """Constraints for `pede.solve` that leave the common motion of n bodies to their parent: Σ J⁻¹ p = 0.

    `labels` (n, 6) name the parameters of the bodies, with 0 for one that is not aligned. There is a constraint for
    each of `parent_parameters` (0 to 5 for Δu to γ), unless none of the labels enters it.

    >>> planes = jacobians([[0, 0, 0], [0, 0, 100]])
    >>> constraints([[11, 12, 0, 0, 0, 16], [21, 22, 0, 0, 0, 26]], planes)
    [(0.0, {11: 1.0, 21: 1.0}), (0.0, {12: 1.0, 22: 1.0}), (0.0, {16: 1.0, 26: 1.0})]
    """
    labels, jacobians = np.asarray(labels), _array("jacobians", jacobians, 6, 6)
    if jacobians.ndim != 3 or labels.shape != (len(jacobians), 6):
        raise ValueError(
            f"labels and jacobians need shapes (n, 6) and (n, 6, 6), not {labels.shape}, {jacobians.shape}"
        )
    if labels.dtype.kind not in "iu" or np.any((labels < 0) | (labels > MAX_LABEL)):
        raise ValueError(f"labels must be integers from 1 to {MAX_LABEL}, or 0 for a parameter that is not aligned")
    chosen = list(parent_parameters)
    if len(set(chosen)) < len(chosen) or not set(chosen) <= set(range(6)):
        raise ValueError(f"parent_parameters must be distinct numbers from 0 to 5, not {chosen}")
    inverses = np.linalg.inv(jacobians)
    distinct, place = np.unique(labels.ravel(), return_inverse=True)
    result = []
    for row in chosen:
        terms = inverses[:, row].ravel()
        factors = np.bincount(place, terms)  # bodies may share a label
        kept = (distinct > 0) & (np.abs(factors) > ROUNDING * np.abs(terms).max(initial=0.0))
        if kept.any():
            result.append((0.0, dict(zip(distinct[kept].tolist(), factors[kept].tolist(), strict=True))))
    return result


def _array(name: str, values: ArrayLike, *tail: int) -> Floats:
    array = np.asarray(values, dtype=float)
    if array.shape[-len(tail) :] != tail:
        raise ValueError(f"{name} must have shape (..., {', '.join(map(str, tail))}), not {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite")
    return array


def _rotation(name: str, values: ArrayLike | None) -> Floats:
    if values is None:
        return np.eye(3)
    matrices = _array(name, values, 3, 3)
    skewed = np.abs(matrices @ matrices.swapaxes(-1, -2) - np.eye(3)) > ORTHONORMAL
    if skewed.any() or np.any(np.linalg.det(matrices) < 0):
        raise ValueError(f"{name} must have orthonormal, right-handed rows u, v, w")
    return matrices


def _broadcast(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"the leading dimensions do not broadcast: {listed}") from None
