"""`method diagonalization`: the eigenvectors of the matrix, which show its weak modes.

A mode u with eigenvalue λ has the error 1/√λ, so a shift x has the significance |uᵀx|√λ along it. The step
comes from the factorisation of the other dense methods, which unlike the eigenvalues does not lose digits
to the units of the parameters. Suppressed modes are then projected out of it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..algebra.matrix import DenseMatrix, Matrix
from ..algebra.nullspace import DETERMINED
from ..algebra.subspace import Span
from ..mpdef import Floats, Indices
from ..mpmod import Modes
from ..mpqldec import Elimination
from ..resources import blas_threads
from ..wording import counted
from .dense import DenseSolver
from .protocol import Problem, Step

SMALL = 1000  # up to this size NumPy is done before SciPy, which needs less memory, has loaded
# dsyevr can fall back to an inverse iteration that takes many times longer on a badly scaled matrix. But dsyevd
# needs two more squares of memory, and miscounts them from 32767 rows on.
LARGE = 20_000


@dataclass
class Spectrum:
    values: Floats  # rising
    vectors: Floats  # one per row

    @classmethod
    def of(cls, matrix: Floats, threads: int) -> Spectrum:
        """May overwrite `matrix`."""
        if len(matrix) <= SMALL:
            values, columns = np.linalg.eigh(matrix)
        else:
            from scipy.linalg import eigh

            driver = "evd" if len(matrix) <= LARGE else "evr"
            with blas_threads(threads):
                values, columns = eigh(matrix.T, overwrite_a=True, check_finite=False, driver=driver)
        return cls(values, columns.T)

    def roots(self) -> Floats:
        return np.sqrt(np.maximum(self.values, 0.0))

    def listing(self, labels: Indices, significances: Floats) -> Modes:
        """Numbered from the largest eigenvalue: the ten weakest positive modes, then the strongest, 16 at most."""
        weakest = int(np.count_nonzero(self.values > 0))
        numbers = [weakest - i if i < 10 else i - 9 for i in range(min(16, weakest))]
        vectors = self.vectors[[-number for number in numbers]]
        for vector in vectors:
            vector *= np.sign(vector[np.abs(vector).argmax()])
        return Modes(self.values[::-1].copy(), significances[::-1].copy(), numbers, labels, vectors)


def lists_multipliers(problem: Problem) -> bool:
    return problem.settings.icelim == 0 and len(problem.constraints) > 0


class Diagonalization(DenseSolver):
    in_blocks = False
    pins = False
    own_settings = frozenset({"min_significance"})
    spectrum: Spectrum  # of ZᵀC Z, with its vectors over the parameters
    bordered: Spectrum | None  # of [[C, Aᵀ], [A, 0]], only to be listed

    @classmethod
    def extra_bytes(cls, problem: Problem, elements: int) -> int:
        size, count = len(problem.labels), len(problem.constraints)
        # A square matrix and its eigenvectors at a time, and the reflections with their work arrays
        each = 3 if size <= LARGE else 2
        squares = each * (size**2 + lists_multipliers(problem) * (size + count) ** 2) + 6 * size * count
        return 8 * squares + super().extra_bytes(problem, elements)

    def release(self) -> None:
        super().release()
        self.spectrum, self.bordered = Spectrum(np.zeros(0), np.zeros((0, 0))), None
        self.modes: Modes | None = None

    def _factor(self, matrix: Matrix) -> None:
        assert isinstance(matrix, DenseMatrix)
        self.modes = None
        (triangle,), threads = matrix.blocks, self.problem.threads
        constraints = self.problem.constraints.given.to_dense(np.arange(matrix.size))
        if lists_multipliers(self.problem):
            corner = np.zeros((len(constraints),) * 2)
            self.bordered = Spectrum.of(
                np.block([[triangle.to_array(), constraints.T], [constraints, corner]]), threads
            )
        if len(constraints):
            allowed = Elimination(self.problem.constraints.rows.to_dense(np.arange(matrix.size)))
            self.spectrum = Spectrum.of(allowed.reduce(triangle.to_array()), threads)
            self.spectrum.vectors = vectors = allowed.expand(self.spectrum.vectors)
            vectors[:, np.einsum("ij,ij->j", vectors, vectors) < DETERMINED**2] = 0.0
        else:
            self.spectrum = Spectrum.of(triangle.to_array(), threads)
        super()._factor(matrix)
        self.suppressed = np.zeros(len(self.spectrum.values), bool)

    def step(self, gradient: Floats, values: Floats, cut: float = 0.0, ungained: float = 0.0) -> Step:
        self.gradient = gradient  # with the forces of the constraints, for the listing
        return super().step(gradient, values, cut, ungained)

    def _step(self, gradient: Floats, values: Floats, cut: float, ungained: float) -> Step:
        step = super()._step(gradient, values, cut, ungained).correction
        spectrum = self.spectrum
        parameters, least = self.problem.report.state.parameters, self.problem.settings.min_significance
        free = np.arange(len(spectrum.values)) < len(self.space)
        # Judge the whole shift from the start values: a mode that has been fitted has no further step
        shifted, along = spectrum.vectors @ (values - parameters.start[parameters.variable]), spectrum.vectors @ step
        significances = np.where(free, 0.0, np.abs(shifted + along) * spectrum.roots())
        taken = 2 * np.abs(shifted) * spectrum.roots() >= least  # by an earlier step; a near miss now does not undo it
        self.suppressed = (significances < least) & ~taken & ~free
        if self.modes is None:
            missing = self.problem.constraints.given.times(self.problem.constraints.feasible(values) - values)
            self.modes = self._listing(significances, np.concatenate([self.gradient, missing]))
        return Step(step - np.where(self.suppressed, along, 0.0) @ spectrum.vectors)

    def _listing(self, significances: Floats, right_side: Floats) -> Modes:
        bordered, labels = self.bordered, self.problem.labels
        if bordered is None:
            return self.spectrum.listing(labels, significances)
        self.bordered = None
        multipliers = -np.arange(1, len(self.problem.constraints) + 1, dtype=np.int32)
        significances = np.abs(bordered.vectors @ right_side) / np.where(bordered.values > 0, bordered.roots(), np.inf)
        return bordered.listing(np.concatenate([labels, multipliers]), significances)

    def gives_errors(self) -> bool:
        return True

    def finish(self) -> None:
        report = self.problem.report
        report.state.modes = self.modes
        if suppressed := np.count_nonzero(self.suppressed):
            report.note(
                f"`suppressmodes` left out {counted(int(suppressed), 'mode')} of {len(self.suppressed)}, with a "
                f"significance below {self.problem.settings.min_significance:g}. The errors do not include them."
            )

    def variances(self) -> Floats:
        """With suppressed modes, each is left to a solve."""
        return np.full(len(self.diagonal), np.nan) if self.suppressed.any() else super().variances()

    def respond(self, forces: Floats, ungained: float = 0.0) -> Floats:
        modes = self.spectrum.vectors[self.suppressed]
        steps = super().respond(forces - modes.T @ (modes @ forces))
        return np.asarray(steps - modes.T @ (modes @ steps))

    def improve(self, forces: Floats) -> Span:
        """Suppressed modes are weak modes all the same."""
        forces = self.space.right_side(forces)
        return Span(self.space.without_free(super().respond(forces)), forces)
