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
MODE_STEPS = 6


def directions_to_test(loops: DataLoops, solver: WholeSolver) -> Floats:
    """U with UᵀC U = 1: all directions, or in a larger job some of those that the fewest hits hold.

    That number is about uᵀC u / Σ (peakᵢ uᵢ)², with the largest derivative over σ that each parameter has.
    """
    weights = solver.weights()
    count = max(MOST_FITS // max(loops.state.nrec, 2 * len(weights)) // SIDES, 1) * SIDES
    with blas_threads(solver.answering_threads()):
        if len(weights) <= 3 * count:  # as many as the search for `count` would handle
            span = solver.improve(np.diag(np.sqrt(weights)))
            return solver.space.project(span.vectors @ normalising(span.vectors.T @ span.images))
        found = next(islice(solver.weakest(loops.peaks**2 + FREE * weights, count), MODE_STEPS, None))
    held = found.strengths > 0
    return solver.space.project(found.modes.vectors[:, held] / np.sqrt(found.strengths[held]))


def masked_record(loops: DataLoops, solver: WholeSolver, cuts: Cuts) -> MaskedRecord | None:
    """The worst one, with the step to the minimum without it; see store/leverage.pyx."""
    directions = directions_to_test(loops, solver)
    if not directions.size:
        return None
    # What is left to gain would count as the record's doing
    rest = directions @ (directions.T @ solver.space.right_side(loops.memory.gradient))
    found = loops.aside("testing the records", cuts, shift=rest, directions=directions).masked
    return found and replace(found, step=rest + directions @ found.step)


def describe(found: MaskedRecord, loops: DataLoops) -> str:
    file = int(np.searchsorted(loops.first_records, found.record)) - 1
    return (
        f"The fit has bent to {loops.settings.files[file].name} record {found.record - loops.first_records[file]}. Its "
        f"chi2 is {found.chi2:.1f}, but {found.whole:.1f} with what it costs the others, so the fit goes on without it."
    )
