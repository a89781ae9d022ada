"""The silicon tracker of `pede -t=MODEL`: ten layers of 10 x 5 shifted modules that scatter. Lengths are in cm."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .mpdef import Counts, Floats
from .records import Records

RESOLUTION = 0.002
HALF_WIDTH, COLUMNS, ROWS = 10.0, 10, 5
MODULES = COLUMNS * ROWS

# The 14 planes: layers 1, 4, 7 and 10 have a stereo plane 0.5 behind their first
LAYER = np.array([1, 1, 2, 3, 4, 4, 5, 6, 7, 7, 8, 9, 10, 10])
STEREO = 0.08727 * np.array([0, 1, 0, 0, 0, -1, 0, 0, 0, 1, 0, 0, 0, -1])
S = 10.0 * LAYER + 0.5 * (STEREO != 0)
DIRECTION = np.stack([np.sqrt(1 - STEREO**2), STEREO], axis=-1)  # what a plane measures
LEVER = np.maximum(S[:, None] - S, 0)  # of a kink at plane j on plane k, as [k, j]
XY = np.array([0, 1000])  # added to a module's number, the labels of its x and y shift


@dataclass
class TrackModel:
    """The local side of a record: 14 hits, then the pseudo-measurements of the kinks."""

    derlc: Floats
    local_indices: Counts
    variance: Floats  # that scattering adds to each measurement, in units of theta²


def straight_line(with_variance: bool) -> TrackModel:
    derlc = np.hstack([DIRECTION, S[:, None] * DIRECTION])
    return TrackModel(derlc, np.arange(1, 5), with_variance * (LEVER**2).sum(axis=1))


def break_points() -> TrackModel:
    """A straight line plus two kink angles at each plane but the last."""
    kinks = (LEVER[:, :-1, None] * DIRECTION[:, None, :]).reshape(len(S), -1)
    count = kinks.shape[1]
    derlc = np.block([[straight_line(False).derlc, kinks], [np.zeros((count, 4)), np.eye(count)]])
    return TrackModel(derlc, np.arange(1, count + 5), np.repeat([0.0, 1.0], [len(S), count]))


def broken_line(node_of_plane: Counts) -> TrackModel:
    """Offsets u in x and y at each node; the kink at node n is g u[n-1] - (g + h) u[n] + h u[n+1]."""
    planes = np.bincount(node_of_plane)
    inverse_gaps = 1 / np.diff(np.bincount(node_of_plane, S) / planes)
    g, h = np.repeat(inverse_gaps[:-1], 2), np.repeat(inverse_gaps[1:], 2)
    derlc = np.vstack([np.pad(DIRECTION, ((0, 0), (0, 1))), np.stack([g, -g - h, h], axis=-1)])
    indices = np.vstack([2 * node_of_plane[:, None] + [1, 2, 2], np.arange(len(g))[:, None] + [1, 3, 5]])
    return TrackModel(derlc, indices.astype(int), np.concatenate([np.zeros(len(S)), np.repeat(planes[1:-1], 2)]))


def track_model(name: str) -> TrackModel:
    if name in ("SL0", "SLE"):
        return straight_line(with_variance=name == "SLE")
    return break_points() if name == "BP" else broken_line(np.arange(len(S)) if name == "BRLF" else LAYER - 1)


class Tracker:
    title = "Si tracker"
    groups = ((range(500), "displacement X", 0.0025), (range(500, 700), "displacement Y", 0.025))
    # The usual entries cut would hold rarely hit corner modules at 0, although they are displaced
    options = ("entries 1 1", "printcounts")

    def __init__(self, random: np.random.Generator, model: str) -> None:
        self.random, self.model = random, track_model(model)
        modules = np.arange(MODULES, 11 * MODULES)  # 50 layer + 10 row + column
        references = [MODULES * layer + COLUMNS * np.arange(ROWS) + 4 for layer in (1, 10)]
        self.shifts = random.normal(0, 0.01, (11 * MODULES, 2))
        self.shifts[np.concatenate(references)] = 0
        doubled = modules[modules // MODULES % 3 == 1]
        self.labels = np.concatenate([modules, doubled + XY[1]])
        self.truth = -np.concatenate([self.shifts[modules, 0], self.shifts[doubled, 1]])
        self.constraints = [(column + offset, np.ones(ROWS)) for column in references for offset in XY]

    def simulate(self, tracks: int) -> tuple[Records, int]:
        """Scattered tracks, measured against the line on which they start, and the number of their hits."""
        random = self.random
        theta = 0.014 * np.sqrt(0.02) / 10 ** random.uniform(1, 2, (tracks, 1))
        start, aim = random.uniform(-HALF_WIDTH, HALF_WIDTH, (2, tracks, 1, 2))
        deviation = LEVER @ (theta[..., None] * random.standard_normal((tracks, len(S), 2)))
        position = start + (aim - start) * (S / S[-1])[:, None] + deviation
        cell = ((position + HALF_WIDTH) / (2 * HALF_WIDTH) * [COLUMNS, ROWS]).astype(int)
        hit = ((cell >= 0) & (cell < [COLUMNS, ROWS])).all(axis=-1)
        module = MODULES * LAYER + hit * (cell @ [1, COLUMNS])
        measured = ((deviation - self.shifts[module]) * DIRECTION).sum(axis=-1)
        measured += random.normal(0, RESOLUTION, hit.shape)

        model = self.model
        kinks = (0, len(model.derlc) - len(S))
        variance = np.pad(np.full(len(S), RESOLUTION**2), kinks) + theta**2 * model.variance
        records = Records.from_arrays(
            model.derlc,
            np.pad(DIRECTION, (kinks, (0, 0))),
            np.pad(module[..., None] + XY, ((0, 0), kinks, (0, 0)), constant_values=1),
            np.pad(measured, ((0, 0), kinks)),
            np.sqrt(variance) * np.pad(hit, ((0, 0), kinks), constant_values=True),
            local_indices=np.broadcast_to(model.local_indices, model.derlc.shape),
        )
        return records, int(hit.sum())
