"""What the iteration asks of a solution method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from ..algebra.constraints import Constraints
from ..algebra.matrix import Matrix
from ..events import Reporter
from ..mpdef import Floats, Indices
from ..mpmod import Settings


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
    """Finds the step d with A d = e for which C d − g is a combination of the rows of A."""

    rank_defect = 0  # free directions of the last matrix; they make the end code 3
    defect_ends_run = False  # whether such a defect also switches on subito
    exact = True  # false if a step only approximates the solution, so that convergence needs watching

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.chicut = 0.0  # the cut under which the gradient of the next solve was summed

    @classmethod
    @abstractmethod
    def extra_bytes(cls, problem: Problem, elements: int) -> int:
        """Memory needed beside a matrix that stores `elements` numbers."""

    @abstractmethod
    def factor(self, matrix: Matrix) -> None:
        """Take a newly built matrix. The solver owns it from now on and may overwrite it."""

    @abstractmethod
    def release(self) -> None:
        """Let go of the matrix and all that was made from it, to make room for the next."""

    @abstractmethod
    def solve(self, gradient: Floats, discrepancy: Floats, values: Floats) -> Step:
        """The step from `values`, where the right-hand side is `gradient` and the constraints miss by `discrepancy`."""

    def finish(self) -> Floats | None:
        """After the last step: the diagonal of the covariance V, if the method gives errors.

        A method adds its other findings (`modes`, `label_errors`) to the state here.
        """
        return None

    @abstractmethod
    def covariance(self, indices: Indices) -> Floats | None:
        """V for the chosen parameters, or None if the method cannot give it. It works after `finish` too."""
