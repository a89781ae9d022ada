"""Outliers that mask themselves: a record that holds a direction almost alone bends the fit until it passes the cut."""

from __future__ import annotations

from dataclasses import replace
from itertools import islice

import numpy as np

from ..algebra.nullspace import FREE
from ..algebra.sizes import SIDES
from ..algebra.subspace import normalising
from ..mpdef import Floats
from ..resources import blas_threads
from ..solvers.protocol import WholeSolver
from ..store.loopsums import Cuts, MaskedRecord
from .loopn import DataLoops

MOST_FITS = 10**6  # records times directions: about half a second
WIDER = 4 * SIDES  # directions, once some record has shown leverage
MODE_STEPS = 6


def directions_to_test(loops: DataLoops, solver: WholeSolver, count: int) -> Floats:
    """U with UᵀC U = 1: all directions, or in a larger job some of those that the fewest hits hold.

    That number is about uᵀC u / Σ (peakᵢ uᵢ)², with the largest derivative over σ that each parameter has.
    """
    weights = solver.weights()
    with blas_threads(solver.answering_threads()):
        if len(weights) <= 3 * count:  # as many as the search for `count` would handle
            span = solver.improve(np.diag(np.sqrt(weights)))
            return solver.space.project(span.vectors @ normalising(span.vectors.T @ span.images))
        found = next(islice(solver.weakest(loops.peaks**2 + FREE * weights, count), MODE_STEPS, None))
    held = found.strengths > 0
    return solver.space.project(found.modes.vectors.compress(held, axis=1) / np.sqrt(found.strengths[held]))


def masked_record(loops: DataLoops, solver: WholeSolver, cuts: Cuts, wider: bool) -> MaskedRecord | None:
    """The worst one, with the step to the minimum without it; see store/leverage.pyx."""
    size = len(solver.diagonal)
    count = max(MOST_FITS // max(loops.state.nrec, 2 * size) // SIDES * SIDES, WIDER if wider else SIDES)
    if not (directions := directions_to_test(loops, solver, count)).size:
        return None
    # What is left to gain would count as the record's doing
    rest = directions @ (directions.T @ solver.space.right_side(loops.memory.gradient))
    sums = loops.aside("testing the records", cuts, shift=rest, directions=directions)
    if sums.masked:
        return replace(sums.masked, step=rest + directions @ sums.masked.step)
    return masked_record(loops, solver, cuts, True) if sums.leveraged and count < min(WIDER, size / 3) else None


def describe(found: MaskedRecord, loops: DataLoops) -> str:
    file = int(np.searchsorted(loops.first_records, found.record)) - 1
    return (
        f"The fit has bent to {loops.settings.files[file].name} record {found.record - loops.first_records[file]}. Its "
        f"chi2 is {found.chi2:.1f}, but {found.whole:.1f} with what it costs the others, which fails the cut."
    )
