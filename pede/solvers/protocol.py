"""What the iteration, and the questions to a finished fit, ask of a solution method: to factorise and to solve."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..algebra.constraints import Constraints
from ..algebra.matrix import Matrix
from ..algebra.noise import gaussian
from ..algebra.nullspace import FREE, Gauge, NullSpace, no_movement
from ..algebra.sizes import SIDES
from ..algebra.subspace import Estimate, Span, weakest_modes
from ..events import Reporter
from ..mpdef import Floats, Indices
from ..mpmod import Settings

SOLVER_SETTINGS = frozenset({"mbandw", "mrestl", "mrtcnd", "mrmode", "max_steps", "min_significance"})


@dataclass
class Problem:
    """What stays the same during a fit. Vectors and indices cover the variable parameters only."""

    settings: Settings
    labels: Indices
    constraints: Constraints
    threads: int
    report: Reporter
    held_bytes: int = 0  # memory that the job uses beside matrix and solver


@dataclass
class Step:
    correction: Floats
    steps: int | None = None  # of an iterative solver
    stop: int | None = None  # its stop code


class Solver(ABC):
    """Finds a step d with B d = e for which C d − g is a combination of the rows of B, in any gauge."""

    is_whole = False  # whether it has all of C, so that a step is exact
    is_direct = False  # whether it has a factor of that
    defect_ends_run = False  # whether a free direction switches on subito
    fell_short = False  # whether the latest solve ran out of steps
    in_blocks = True  # whether it takes disjoint blocks of a dense matrix apart
    repeats_solves = True  # after a checkpoint, because it may learn from them; not if they are dear
    own_settings: frozenset[str] = frozenset()  # those of SOLVER_SETTINGS that change its steps
    diagonal: Floats  # of C
    space: NullSpace
    gauge: Gauge  # for steps and errors
    faults: list[str]  # of the matrix, beside its free directions; each counts as a rank defect

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.release()

    @classmethod
    @abstractmethod
    def extra_bytes(cls, problem: Problem, elements: int) -> int:
        """Memory needed beside a matrix that stores `elements` numbers."""

    def factor(self, matrix: Matrix, raw_diagonal: Floats | None = None, limit: float = FREE) -> None:
        """Take a newly built matrix. The solver owns it from now on and may overwrite it."""
        self.diagonal, self.faults = matrix.diagonal(), []
        raw_diagonal = self.diagonal if raw_diagonal is None else raw_diagonal
        self.space = NullSpace(self.problem.constraints, self.diagonal, raw_diagonal, limit)
        self._factor(matrix)
        self.gauge = self.space.gauge if self.problem.settings.true_minimum else self._fortran_gauge()

    def _fortran_gauge(self) -> Gauge:
        """MINRES-QLP gives the shortest solution in the units of the parameters."""
        shortest = self.problem.settings.method.takes_singular
        return no_movement(self.space.free, np.ones(len(self.diagonal))) if shortest else self.space.gauge

    def weights(self) -> Floats:
        """Cᵢᵢ, or for a parameter without data what its derivatives suggest."""
        return np.where(self.diagonal > 0, self.diagonal, self.space.raw_diagonal)

    @abstractmethod
    def _factor(self, matrix: Matrix) -> None: ...

    @abstractmethod
    def release(self) -> None:
        """Let go of the matrix and all that was made from it, to make room for the next."""

    def step(self, gradient: Floats, values: Floats, cut: float = 0.0, ungained: float = 0.0) -> Step:
        """From `values`, where g is `gradient` under this `cut`. It may leave the share `ungained` of its decrease."""
        step = self._step(self.space.right_side(gradient, self.gauge), values, cut, ungained)
        step.correction = self.gauge.project(step.correction)
        return step

    @abstractmethod
    def _step(self, gradient: Floats, values: Floats, cut: float, ungained: float) -> Step: ...

    def finish(self) -> None:  # noqa: B027
        """After the last step, a method adds what else it has found to the state."""


class WholeSolver(Solver):
    """A method that has the whole matrix, and so can answer questions; see covariance.py."""

    is_whole = True
    batch = SIDES  # right-hand sides to take together
    steps_taken = 1  # by the latest `respond`

    def gives_errors(self) -> bool:
        return bool(self.problem.settings.error_samples)

    def answering_threads(self) -> int:
        """Those for BLAS while it answers a question. Beside products of our own, they would only spin."""
        return self.problem.threads if self.is_direct else 1

    @abstractmethod
    def respond(self, forces: Floats, ungained: float = 0.0) -> Floats:
        """V′f for each column f. An iterative method may miss the share `ungained` of fᵀV′f."""

    def improve(self, forces: Floats) -> Span:
        """Something like V f in our gauge, as cheaply as possible, and its product with C."""
        forces = self.space.right_side(forces)
        return Span(self.space.without_free(self.respond(forces)), forces)

    def product(self, steps: Floats) -> Floats | None:
        """C times each column, with the forces on the constraints; None if the solver has not kept C."""
        return None

    def known_weak(self) -> Span:
        """Directions that have shown themselves weak, and that `improve` would not bring out."""
        return Span.empty(len(self.diagonal))

    def weakest(self, weights: Floats, count: int) -> Iterator[Estimate]:
        """Ever better solutions of C u = strength · weights u."""
        start = self.improve(np.sqrt(weights)[:, None] * gaussian((len(weights), count), 1)) + self.known_weak()
        return weakest_modes(start, weights, count, self.improve)

    def rough_variances(self) -> Floats | None:
        """A guess at the diagonal of V, if one is cheap."""
        return None
