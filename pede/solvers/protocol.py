"""What the iteration, and the questions to a finished fit, ask of a solution method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from ..algebra.constraints import Constraints
from ..algebra.matrix import Matrix
from ..algebra.subspace import Span
from ..events import Reporter
from ..mpdef import Floats, Indices
from ..mpmod import Settings

# A direction u is free if uᵀC u < FREE Σ gross u². Derivatives in float32 leave a free one about 1e-14, and the
# rounding of C up to 1e-13.
FREE = 1e-12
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
    free_directions: Floats = field(
        default_factory=lambda: np.zeros((0, 0))
    )  # as rows; the first ten of the last matrix


@dataclass
class Step:
    correction: Floats
    steps: int | None = None  # of an iterative solver
    stop: int | None = None  # its stop code


class Solver(ABC):
    """Finds the step d with B d = e for which C d − g is a combination of the rows of B. V is the covariance."""

    is_whole = False  # whether it has all of C, so that a step is exact
    rank_defect = 0  # free directions of the last matrix; they make the end code 3
    defect_ends_run = False  # whether such a defect also switches on subito
    fell_short = False  # whether the latest solve ran out of steps
    in_blocks = True  # whether it takes disjoint blocks of a dense matrix apart
    repeats_solves = True  # after a checkpoint, because it may learn from them; not if they are dear
    own_settings: frozenset[str] = frozenset()  # those of SOLVER_SETTINGS that change its steps
    diagonal: Floats  # of C
    gross: Floats  # that diagonal before the local parameters were eliminated; positive

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.chicut = 0.0  # the cut under which the gradient of the next solve was summed
        self.slack = 0.0  # the share of its decrease that the next solve may leave to later ones

    @classmethod
    @abstractmethod
    def extra_bytes(cls, problem: Problem, elements: int) -> int:
        """Memory needed beside a matrix that stores `elements` numbers."""

    def factor(self, matrix: Matrix, gross: Floats | None = None) -> None:
        """Take a newly built matrix. The solver owns it from now on and may overwrite it."""
        self.diagonal = matrix.diagonal()
        gross = self.diagonal if gross is None else gross
        self.gross = np.where(gross > 0, gross, self.problem.constraints.weights)
        self._factor(matrix)

    def weights(self) -> Floats:
        """Cᵢᵢ, or for a parameter without data what its derivatives suggest."""
        return np.where(self.diagonal > 0, self.diagonal, self.gross)

    @abstractmethod
    def _factor(self, matrix: Matrix) -> None: ...

    @abstractmethod
    def release(self) -> None:
        """Let go of the matrix and all that was made from it, to make room for the next."""

    @abstractmethod
    def solve(self, gradient: Floats, discrepancy: Floats, values: Floats) -> Step:
        """The step from `values`, where the right-hand side is `gradient` and the constraints miss by `discrepancy`."""

    def gives_errors(self) -> bool:
        """Whether errors will be taken from its last matrix."""
        return False

    def finish(self) -> Floats | None:
        """After the last step: the diagonal of V, if the method gives errors.

        A method adds its other findings (`modes`, `label_errors`) to the state here.
        """
        return None


class WholeSolver(Solver):
    """A method that has the whole matrix, and so can answer questions. They work after `finish` too."""

    is_whole = True
    uses_blas = True  # for its answers; otherwise idle BLAS threads would only spin beside ours
    obeys_ilperr = False  # whether `LAPACKwitherrors` asks it for errors, as `estimateerrors` does

    def gives_errors(self) -> bool:
        settings = self.problem.settings
        return bool(settings.error_samples or (self.obeys_ilperr and settings.ilperr))

    def answering_threads(self) -> int:
        """Those that BLAS may use while it answers a question."""
        return self.problem.threads if self.uses_blas else 1

    @abstractmethod
    def responses(self, forces: Floats, slack: float = 0.0) -> Floats:
        """V times each column f of `forces`. An iterative method may miss the share `slack` of fᵀV f."""

    @abstractmethod
    def covariance(self, indices: Indices) -> Floats:
        """V for the chosen parameters."""

    def improve(self, forces: Floats) -> Span:
        """Something like the responses, as cheaply as possible, with their products with C."""
        forces = self.problem.constraints.project_force(forces)
        return Span(self.responses(forces), forces)

    def suspects(self) -> Span:
        """Directions that have shown themselves weak, and that `improve` would not bring out."""
        return Span.empty(len(self.diagonal))

    def rough_variances(self) -> Floats | None:
        """A guess at the diagonal of V, if one is cheap."""
        return None
