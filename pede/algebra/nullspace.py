"""What the data leave open: the one owner of the constraints and the free directions of a matrix C.

The *raw diagonal* S is Σ w g², the diagonal of C before the local parameters were eliminated. The *strength* of a
direction u is uᵀC u / uᵀS u, which has no unit. A direction is *free* if it keeps the constraints and its strength is
below the *limit*: FREE, unless the rounding of C has proved larger. With these as the rows of U, a step d fits as well
as any d + Uᵀa. A *gauge* picks the one with D d = 0:

    Π = 1 − Uᵀ (D Uᵀ)⁻¹ D

Any solution V′ of the singular equations then gives the step Π V′Πᵀg and the covariance Π V′Πᵀ, those of the problem
with the further constraints D. Our gauge is D = U S: no movement along U, whatever the units.
"""

from __future__ import annotations

import numpy as np

from ..mpdef import Counts, Flags, Floats
from .constraints import Constraints
from .sparserows import Rows

FREE = 1e-12  # derivatives in float32 leave a free direction about 1e-14, and the rounding of C up to 1e-13
ABSORBED = 10 * FREE  # the same for a parameter alone, where the rounding of stiff broken lines does not average out
NEGATIVE = -1e3  # times the limit: a strength that no rounding explains
DETERMINED = 1e-12  # a sum of parameters that is so near to one of the constraints is one of them


def is_free(over_limit: Floats) -> Flags:
    return np.asarray((over_limit < 1) & (over_limit > NEGATIVE))


def with_own_parameters(free: Floats, raw_diagonal: Floats, candidates: Counts) -> tuple[Rows, Counts]:
    """The span of the columns `free`, as rows that each move one of the `candidates` by 1, and no other row does."""
    roots = np.sqrt(raw_diagonal)
    work, own = free.T[:, candidates] * roots[candidates], np.zeros(free.shape[1], np.int64)
    for number, row in enumerate(work):
        own[number] = largest = np.abs(row).argmax()
        work[number + 1 :] -= np.outer(work[number + 1 :, largest], row / row[largest])
    own = np.sort(candidates[own])
    rows = np.asarray(np.linalg.solve(free[own].T * roots[own], free.T * roots), float)
    rows[np.abs(rows) < 1e-9 * np.abs(rows).max(axis=1, keepdims=True)] = 0.0  # noise, which would make them dense
    rows *= roots[own, None] / roots
    rows[:, own] = np.eye(len(own))
    return Rows.from_dense(rows), own


class Pinned:
    """The Fortran's gauge, with the methods of `Constraints`: the `own` parameter of each direction stays."""

    def __init__(self, free: Rows, own: Counts) -> None:
        self.rows, self.shortest_step = Rows.units(own, free.width), free.transposed_times
        self._free = free

    def project(self, steps: Floats) -> Floats:
        return steps - self.shortest_step(self.rows.times(steps))

    def project_force(self, forces: Floats) -> Floats:
        return forces - self.rows.transposed_times(self._free.times(forces))


Gauge = Constraints | Pinned  # its `rows` are D, and its `shortest_step` multiplies by Uᵀ (D Uᵀ)⁻¹


def no_movement(free: Rows, weights: Floats) -> Constraints:
    return Constraints(free.scaled(by_column=weights), np.zeros(len(free)), weights)


class NullSpace:
    """A solver adds the free directions that it meets. Vectors may be columns."""

    def __init__(self, constraints: Constraints, diagonal: Floats, raw_diagonal: Floats, limit: float) -> None:
        self.constraints, self.limit, size = constraints, limit, len(diagonal)
        self.raw_diagonal = np.where(raw_diagonal > 0, raw_diagonal, constraints.weights)
        self.rounding = limit * self.raw_diagonal  # so a direction is free if uᵀC u < Σ rounding u²
        # Parameters without data or constraints. Each is a free direction too, and there may be thousands.
        self.idle = np.flatnonzero((diagonal == 0) & (np.bincount(constraints.rows.columns, minlength=size) == 0))
        self.free = Rows.stacked([], size)  # U
        self.gauge = self._no_gauge = no_movement(self.free, self.raw_diagonal)

    def add(self, directions: list[Rows]) -> None:
        free = Rows.stacked([self.free, *directions], self.free.width)
        self.gauge = no_movement(free, self.raw_diagonal)
        self.free = free.take(np.sort(self.gauge.kept))

    def __len__(self) -> int:
        return len(self.free) + len(self.idle)

    @property
    def dimension(self) -> int:
        """Of what is left to fit."""
        return self.free.width - len(self.constraints) - len(self)

    def directions(self) -> Rows:
        return Rows.stacked([self.free, Rows.units(self.idle, self.free.width)], self.free.width)

    def without_free(self, shifts: Floats) -> Floats:
        shifts = np.array(self.gauge.project(shifts))
        shifts[self.idle] = 0.0
        return shifts

    def project(self, steps: Floats, threads: int = 1) -> Floats:
        """In place, onto the steps that keep constraints and gauge."""
        steps[self.idle] = 0.0
        return self.gauge.project(self.constraints.project(steps, threads, True), threads, True)

    def project_force(self, forces: Floats, threads: int = 1) -> Floats:
        """The transpose of `project`."""
        forces[self.idle] = 0.0
        return self.constraints.project_force(self.gauge.project_force(forces, threads, True), threads, True)

    def right_side(self, forces: Floats, gauge: Gauge | None = None) -> Floats:
        """What constraints and gauge do not take up. That may be far smaller than the rest, or just its rounding."""
        rest = np.array(forces, float, order="C")
        for _ in range(2):  # the second removes the rounding of the first
            rest = self.constraints.project_force((self.gauge if gauge is None else gauge).project_force(rest))
        rest[self.idle] = 0.0
        inverse = 1 / self.raw_diagonal
        return np.asarray(rest * ~(inverse @ rest**2 <= DETERMINED**2 * (inverse @ forces**2)))

    def changes(self, factors: Floats, variance: float) -> bool:
        """Whether a sum with this `variance` depends on the gauge.

        A direction is known only up to a part δ with δᵀC δ < limit · uᵀS u, which changes the sum by less than
        √(limit · uᵀS u · variance). A larger change is real.
        """
        rest = self.right_side(factors, self._no_gauge)
        along = rest - self.gauge.project_force(rest)
        return bool(factors[self.idle].any() or along**2 @ (1 / self.raw_diagonal) > self.limit * variance)

    def held_by(self, weights: Floats) -> int:
        """How many directions would not be free with `weights` added to the diagonal."""
        held = int(np.count_nonzero(weights[self.idle]))
        if not len(self.free) or not weights.any():
            return held
        from scipy.linalg import eigvalsh

        rows = self.free.to_sparse()
        added, raw = ((rows.multiply(each) @ rows.T).toarray() for each in (weights, self.raw_diagonal + weights))
        return held + int(np.count_nonzero(eigvalsh(added, raw) > 1e-2 * self.limit))
