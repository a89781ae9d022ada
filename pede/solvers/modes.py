"""Name the parameters of the directions that neither data nor constraints determine."""

from __future__ import annotations

import numpy as np

from ..algebra.sparserows import Rows
from ..mpdef import Floats, Indices
from ..wording import counted, first_few
from .protocol import Problem

DIRECTIONS_SHOWN = 10
LABELS_SHOWN = 12
LEAST_SHARE = 1e-3  # of the largest component; low, because parameters have different units


def dominant_labels(labels: Indices, vector: Floats) -> str:
    """The largest components, relative to the first."""
    sizes = np.abs(vector) / np.abs(vector).max()
    if np.count_nonzero(sizes) == 1:
        return f"{labels[sizes.argmax()]} alone"
    rounded = sizes.astype(np.float32)  # so that equal components keep the order of their labels
    order = np.argsort(-rounded, kind="stable")[: max(2, np.count_nonzero(sizes >= LEAST_SHARE))]
    return first_few((f"{labels[i]} ({vector[i] / vector[order[0]]:+.2g})" for i in order), len(order), LABELS_SHOWN)


def report_free_rows(problem: Problem, free: Rows, outcome: str = "") -> None:
    shown = free.take(np.arange(min(len(free), DIRECTIONS_SHOWN)))
    report_free_directions(problem, shown.to_dense(np.arange(free.width)), len(free), outcome)


def report_free_directions(problem: Problem, vectors: Floats, count: int | None = None, outcome: str = "") -> None:
    """Warn of the rows of `vectors`, which cover the variable parameters. `count` includes those not given."""
    shown = vectors[:DIRECTIONS_SHOWN]
    count = len(vectors) if count is None else count
    told, problem.free_directions = problem.free_directions, shown
    if not count or (len(told) == len(shown) and np.array_equal(told != 0, shown != 0)):
        return
    parts = [f"Direction {i}: {dominant_labels(problem.labels, vector)}." for i, vector in enumerate(shown, 1)]
    if count > len(shown):
        parts.append(f"Not listed: {count - len(shown)} more.")
    problem.report.warn(
        f"The matrix is singular: data and constraints leave {counted(count, 'free direction')}, given here as labels "
        f"(components). {' '.join(parts)} {outcome}For each direction fix one of its parameters, or add a constraint "
        "or a presigma."
    )
