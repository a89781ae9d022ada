"""The drift chamber of `pede -t`: 100 planes, each with a shift and a wrong drift velocity. Lengths are in cm."""

from __future__ import annotations

import numpy as np

from .records import Records

PLANES = np.arange(1, 101)
X = 10.0 * PLANES
CELLS, CELL_WIDTH = 25, 4.0
EFFICIENCY = np.where(PLANES == 7, 0.1, 0.9)
RESOLUTION = np.where(PLANES == 7, 0.04, 0.015)
LABELS = np.stack([10 + 2 * PLANES, 500 + PLANES])  # shifts, drift velocities


class Chamber:
    title = "wire chamber"
    groups = ((range(100), "displacement", 0.0015), (range(100, 200), "Vdrift", 0.0015))  # with histogram limits
    options = ()

    def __init__(self, random: np.random.Generator) -> None:
        self.random = random
        shifts = random.normal(0, 0.1, len(X)) * ((PLANES != 10) & (PLANES != 90))
        shear = (X - 505) / 495
        self.shifts = shifts - shifts.mean() - shear * (shear @ shifts) / (shear @ shear)  # so both constraints hold
        self.velocities = random.normal(0, 0.02, len(X))
        self.labels = LABELS.ravel()
        self.truth = -np.concatenate([self.shifts, self.velocities])
        self.constraints = [(LABELS[0], np.ones(len(X))), (LABELS[0], shear)]

    def simulate(self, tracks: int) -> tuple[Records, int]:
        """Straight tracks y = a + b x, and the number of their hits."""
        random, shape = self.random, (tracks, len(X))
        a, b = random.uniform(45, 55, (tracks, 1)), random.uniform(-50 / 990, 50 / 990, (tracks, 1))
        apparent = a + b * X - self.shifts
        cell = np.trunc(1 + apparent / CELL_WIDTH)
        fired = random.random(shape) < EFFICIENCY
        hit = fired & ~np.logical_or.accumulate(fired & ((cell < 1) | (cell > CELLS)), axis=1)
        drift = apparent - (cell - 0.5) * CELL_WIDTH
        measured = apparent - drift * self.velocities + RESOLUTION * random.standard_normal(shape)
        derlc = np.stack([np.ones(len(X)), X], axis=-1)
        dergl = np.stack([np.ones(shape), drift], axis=-1)
        return Records.from_arrays(derlc, dergl, LABELS.T, measured, RESOLUTION * hit), int(hit.sum())
