"""Test a large matrix by solving for known random answers.

A solve never sees a direction in which its right-hand side is weak, and so cannot tell from its own course how far off
it is. But a random answer has a part of about 1 along every direction. Once the answers have been found to within less
than that, no direction has been missed, and the smallest eigenvalue seen is the smallest there is. What stays missing
although its chi2 has vanished is a free direction.

The directions that the test found hardest are added to the preconditioner, which halves the steps of later solves.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..algebra.blas import in_threads, pieces
from ..algebra.blockcg import BlockCG
from ..algebra.blocks import combined, overlaps
from ..algebra.noise import gaussian
from ..algebra.nullspace import NEGATIVE, is_free, with_own_parameters
from ..algebra.sizes import SIDES
from ..algebra.subspace import Span
from .system import System

FOUND = 0.6  # the parts of 8 random answers along a given direction have a shorter length once in 30,000 times
WEAK_KEPT = 2 * SIDES  # directions
PLAIN_TO_FIND = 1e-3  # a strength above which nobody needs help in finding a mode
LIFTED = 40  # Ritz vectors; on the tracker benchmark 32 save half the steps, and 96 hardly more
KEPT_STEPS, KEPT_BYTES = 120, 200 << 20  # from which they are made


@dataclass
class Probed:
    weak: Span  # the weakest directions that were met
    lowest: float | None  # the smallest eigenvalue of the preconditioned matrix; None if the test did not end
    steps: int
    lifted: float = 0.0  # the smallest Ritz value that is left after lifting: a guess, not a bound


def probe(system: System, most_steps: int, progress: Callable[[int], None]) -> Probed:
    """Free directions are added to the null space."""
    space, raw_diagonal, steps = system.space, system.space.raw_diagonal, 0
    threads, weights = system.threads, np.repeat(raw_diagonal[:, None], SIDES, axis=1)
    roots = np.sqrt(weights)
    while True:
        answers = space.project(gaussian(roots.shape, len(space)) / roots, threads)
        weak = Span.empty(len(roots))
        solve = BlockCG(system.times, system.precondition, system.times(answers), threads)
        directions: list[NDArray[np.float32]] = []
        while True:
            missing = Span(combined(solve.solutions, -np.eye(SIDES), threads, answers), solve.residuals)
            squares, mixing = np.linalg.eigh(overlaps(missing.vectors, weights * missing.vectors, threads))
            if not squares[-1] > FOUND**2:
                lowest = solve.lowest() if solve.steps else 1.0
                return Probed(weak, lowest, steps, lift_hardest(system, solve, directions))
            mixing = mixing[:, squares > FOUND**2 / 4] / np.sqrt(squares[squares > FOUND**2 / 4])
            energies = mixing.T @ overlaps(missing.vectors, missing.images, threads) @ mixing
            strengths, turn = np.linalg.eigh((energies + energies.T) / 2)
            if is_free(strengths / space.limit).all():
                break
            if steps % 4 == 0 and strengths[0] < PLAIN_TO_FIND:
                weak = (weak + missing @ mixing).weakest(raw_diagonal, WEAK_KEPT)
            if steps >= most_steps or strengths[0] < NEGATIVE * space.limit or not solve.step():
                break
            if len(directions) < min(KEPT_STEPS, KEPT_BYTES // (4 * SIDES * len(raw_diagonal))):
                new = solve.directions.vectors
                directions.append(np.multiply(new, roots[:, : new.shape[1]], out=np.empty(new.shape, np.float32)))
            progress(steps := steps + 1)
        free = missing.vectors @ (mixing @ turn[:, is_free(strengths / space.limit)])
        if not free.shape[1]:
            return Probed(weak, None, steps)
        space.add([with_own_parameters(free, raw_diagonal, np.arange(len(raw_diagonal)))[0]])


def lift_hardest(system: System, solve: BlockCG, directions: list[NDArray[np.float32]]) -> float:
    """For a Ritz vector u with uᵀC u = 1 and the value θ, adding (1 − θ) u uᵀ raises that value to 1.

    Returns the next value, if the vectors are from all steps.
    """
    if not directions:
        return 0.0
    values, combinations = solve.ritz_pairs(len(directions))
    low = np.flatnonzero(values < 0.5)[:LIFTED]
    mixing = (combinations[:, low] * np.sqrt(1 - values[low])).astype(np.float32)

    def rows_in(part: slice) -> NDArray[np.float32]:
        return np.asarray(mixing.T @ np.hstack([each[part] for each in directions]).T)

    system.lift(np.hstack(in_threads(rows_in, list(pieces(system.matrix.size, 1024)), system.threads)))
    return min(float(values[min(len(low), len(values) - 1)]), 0.5) if len(directions) == solve.steps else 0.0
