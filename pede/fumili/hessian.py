"""The Hessian of a likelihood, for its last steps and its errors.

FUMILI's Z = Σ ∇fⱼ ∇fⱼᵀ equals it only on average, and only if every fⱼ is −ln of a normalised density. A constraint
term has no slope at its minimum, and the term of an extended fit has no curvature. With constraints, the matrix that
counts is that of the Lagrangian  L = Σ fⱼ + Σ λᵣ cᵣ.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..mpdef import Counts, Flags, Floats
from .differences import Differences
from .model import Model
from .precision import term_sizes

FLAT = 1e-18  # stands for a curvature of zero, which could not carry a slope
RANK_TOLERANCE = 1e-6  # its square lies between FLAT and the least curvature that can be measured
RISE = 1e-4  # of L over a difference step, which is then 0.014 σ long
STEP_TRIALS = 6


@dataclass
class SecondDifferences:
    """The Hessian of Σ factors · model, from its values alone, in m² + m calls once the steps are found."""

    model: Model
    events: Counts
    x: Floats
    values: Floats
    factors: Floats

    def change(self, rows: Counts, offsets: dict[int, Floats]) -> Floats:
        """Term by term, to keep its digits."""
        moved, events = self.x[rows], self.events[rows]
        for i, offset in offsets.items():
            moved[:, i] = np.clip(moved[:, i] + offset, self.model.lower[events, i], self.model.upper[events, i])
        return ((self.model.values(moved, events) - self.values[rows]) * self.factors[rows]).sum(axis=1)

    def along(self, i: int, step: Floats, rise: Floats, noise: Floats) -> tuple[Floats, Floats, Floats]:
        """Two offsets of parameter i over which L bends by about `rise`, the changes of L, and the curvature."""
        x = self.x[:, i]
        below, above = x - self.model.lower[self.events, i], self.model.upper[self.events, i] - x
        longest = np.maximum(below, above) / 2
        offsets, changes = np.zeros((2, 2, len(x)))
        curvature = np.where(longest > 0, np.nan, 0)
        rows = np.flatnonzero(longest > 0)
        for _ in range(STEP_TRIALS):
            if not rows.size:
                break
            h = np.minimum(step, longest)[rows]
            a = np.where(above >= below, 1, -1)[rows] * h
            b = np.where(np.minimum(below, above)[rows] >= h, -a, 2 * a)
            at_a, at_b = self.change(rows, {i: a}), self.change(rows, {i: b})
            found = 2 * (at_a / a - at_b / b) / (a - b)
            bend, good = np.abs(found) * h**2 / 2, np.isfinite(found)
            offsets[:, rows[good]], changes[:, rows[good]] = (a[good], b[good]), (at_a[good], at_b[good])
            curvature[rows[good]] = np.where(bend > noise[rows], found, 0)[good]
            factor = np.where(good, np.clip(np.sqrt(rise[rows] / bend), 1e-3, 30), 0.03)
            step[rows] = h * factor
            rows = rows[(factor < 0.5) | ((factor > 2) & (h < longest[rows]))]
        return offsets, changes, curvature

    def hessian(self, jacobian: Floats, noise: Floats, inside: Flags) -> Floats:
        """`noise` is the rounding error of L. Mixed derivatives are taken for the parameters `inside` their bounds."""
        count, m = self.x.shape
        rise = np.maximum(RISE, np.maximum(np.sqrt(noise), 30 * noise))
        # The steps start from the errors that Z gives, which are infinite where the terms have no slope.
        errors = ((jacobian * self.factors[..., None]) ** 2).sum(axis=1) ** -0.5
        steps = np.sqrt(2 * rise)[:, None] * np.fmin(errors, np.maximum(np.abs(self.x), 1))
        offsets, changes, diagonal = zip(*(self.along(i, steps[:, i], rise, noise) for i in range(m)), strict=True)
        hessian = np.zeros((count, m, m))
        hessian[:, range(m), range(m)] = np.transpose(diagonal)
        for i, j in combinations(range(m), 2):
            rows = np.flatnonzero(inside[:, i] & inside[:, j])
            for side in range(2 if rows.size else 0):  # their errors of first order cancel
                a, b = offsets[i][side, rows], offsets[j][side, rows]
                mixed = self.change(rows, {i: a, j: b}) - changes[i][side, rows] - changes[j][side, rows]
                hessian[rows, i, j] += mixed / (2 * a * b)
            hessian[:, j, i] = hessian[:, i, j]
        return hessian


class Hessians:
    """The Hessian of each event, taken again when it has moved by more than `reach` σ."""

    def __init__(self, model: Model, multipliers: Floats, reach: float) -> None:
        count, m = model.lower.shape
        self.model, self.n, self.reach = model, model.parts[0].size, reach
        self.multipliers = multipliers  # of all events, and kept up to date by the fit
        self.matrices = np.zeros((count, m, m))
        self.taken_at, self.taken_with = np.full((count, m), np.nan), np.zeros_like(multipliers)

    def inside(self, x: Floats, events: Counts) -> Flags:
        return (self.model.lower[events] < x) & (x < self.model.upper[events])

    def outdated(self, x: Floats, events: Counts) -> Flags:
        move, before = x - self.taken_at[events], self.taken_with[events]
        near = (move**2 * np.abs(self.matrices[events].diagonal(axis1=1, axis2=2))).sum(axis=1) <= self.reach**2
        same_bounds = (self.inside(x, events) == self.inside(self.taken_at[events], events)).all(axis=1)
        same_forces = (np.abs(self.multipliers[events] - before) <= self.reach * np.abs(before)).all(axis=1)
        return ~(near & same_bounds & same_forces)

    def take(self, x: Floats, events: Counts, values: Floats, jacobian: Floats) -> None:
        model, inside = self.model, self.inside(x, events)
        self.taken_at[events], self.taken_with[events] = x, self.multipliers[events]

        def factors(events: Counts) -> Floats:
            return np.hstack([np.ones((len(events), self.n)), self.multipliers[events]])

        def gradient(x: Floats, events: Counts) -> Floats:
            return (model.jacobian(x, events) * factors(events)[..., None]).sum(axis=1)

        precision = model.precision(events)
        if all(part.jac for part in model.parts):
            slopes = (jacobian * factors(events)[..., None]).sum(axis=1)
            limits = model.lower[events], model.upper[events]
            hessian = Differences(gradient, events, x, slopes, *limits, np.maximum(*precision)).jacobian()
            coupled = (inside[:, :, None] & inside[:, None]) | np.eye(x.shape[1], dtype=bool)
            self.matrices[events] = np.where(coupled, (hessian + hessian.transpose(0, 2, 1)) / 2, 0)
        else:
            errors = np.abs(factors(events)) * term_sizes(x, values, jacobian)
            noise = precision[0] * errors[:, : self.n].sum(axis=1) + precision[1] * errors[:, self.n :].sum(axis=1)
            differences = SecondDifferences(model, events, x, values, factors(events))
            self.matrices[events] = differences.hessian(jacobian, noise, inside)

    def at(self, x: Floats, events: Counts, values: Floats, jacobian: Floats) -> tuple[Floats, Floats, Floats]:
        """Rows u, curvatures w and slopes g, with  H = Σ w u uᵀ  and  ∇cost = Σ g u.  NaN if H is not finite."""
        rows = np.flatnonzero(self.outdated(x, events))
        if rows.size:
            self.take(x[rows], events[rows], values[rows], jacobian[rows])
        scores, inside = jacobian[:, : self.n], self.inside(x, events)
        # A direction that no term feels keeps a curvature of the order of eps, as long as x is not quite the minimum.
        least = np.where(dependent(scores * inside[:, None]), 1e-3, np.sqrt(self.model.precision(events)[0]))
        return principal_axes(self.matrices[events], scores.sum(axis=1), inside, least)


def dependent(scores: Floats) -> Flags:
    """Whether some parameters act on the terms only together. Too few terms cannot tell."""
    scores = np.where(np.isfinite(scores), scores, 0)
    norms = np.linalg.norm(scores, axis=1)
    acting = (norms > 0).sum(axis=1)
    strengths = np.linalg.svd(scores / np.where(norms > 0, norms, 1)[:, None], compute_uv=False)
    return ((strengths > RANK_TOLERANCE).sum(axis=1) < acting) & (scores.any(axis=2).sum(axis=1) > acting)


def principal_axes(hessian: Floats, gradient: Floats, inside: Flags, least: Floats) -> tuple[Floats, Floats, Floats]:
    """Of the Hessian scaled to a unit diagonal, in which a curvature below `least` is zero."""
    m = gradient.shape[1]
    finite = np.isfinite(hessian.sum(axis=(1, 2)) + gradient.sum(axis=1))
    hessian, gradient = np.where(finite[:, None, None], hessian, 0), np.where(finite[:, None], gradient, 0)
    diagonal = hessian.diagonal(axis1=1, axis2=2)
    # Where L is a straight slope, a trace of curvature sends the parameter on to its bound.
    diagonal = np.where(hessian.any(axis=2), np.where(inside, diagonal, np.abs(diagonal)), 1e-6 * gradient**2)
    hessian[:, range(m), range(m)] = diagonal
    # A parameter without a curvature of its own takes its scale from those that it is coupled to.
    borrowed = (hessian**2 / np.where(diagonal == 0, np.inf, np.abs(diagonal))[:, None]).max(axis=2)
    scale = np.sqrt(np.where(borrowed > 0, borrowed, 1))
    curvatures, vectors = np.linalg.eigh(hessian / scale[:, :, None] / scale[:, None])
    curvatures[np.abs(curvatures) < least[:, None]] = FLAT
    curvatures[~finite] = np.nan
    axes = np.ascontiguousarray(vectors.transpose(0, 2, 1))
    return axes * scale[:, None], curvatures, (axes * (gradient / scale)[:, None]).sum(axis=2)
