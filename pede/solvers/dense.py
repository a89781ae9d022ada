"""The dense direct methods.

On the constraints B d = e, the matrix C + BᵀB has the same minimum as C. But it is singular only along free directions,
so Cholesky's method nearly always serves. Otherwise the pivoting elimination of SQMINL gives the inverse, and the rows
that it leaves over are boosted. They are those that the Fortran pins.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..algebra.avprod import Panels
from ..algebra.blas import pieces, product
from ..algebra.border import border_bytes
from ..algebra.cholesky import Cholesky
from ..algebra.matrix import TILE, DenseMatrix, Matrix, Triangle, own_rows
from ..algebra.nullspace import NEGATIVE
from ..algebra.sparserows import Rows
from ..events import Progress, silent
from ..minres import Stop
from ..mpdef import Code, Floats, Indices, PedeError
from ..mpnum import SQMINL_LIMIT, sweep
from ..wording import counted, first_few
from .direct import DirectSolver
from .protocol import Problem, Step


def add_squares(triangle: Triangle, rows: Rows) -> None:
    """K += BᵀB"""
    by_column = rows.transposed()
    for panel in triangle.panels:
        own = own_rows(panel)
        touching = rows.take(by_column.take(np.arange(own.start, own.stop)).used_columns())
        columns = touching.used_columns()
        columns = columns[columns < own.stop]
        dense, inside = touching.restricted(columns).to_dense(np.arange(len(columns))), columns >= own.start
        panel[np.ix_(columns[inside] - own.start, columns)] += product(dense[:, inside].T, dense)


class DenseFactor:
    """In the storage of K."""

    def __init__(self, triangle: Triangle, raw_diagonal: Floats, limit: float, progress: Progress) -> None:
        self.triangle, self.batch, self.elements = triangle, len(triangle.panels[0]), triangle.size**2
        panels, sizes = triangle.panels, np.abs(triangle.diagonal())
        rounding, pivots = limit * np.maximum(raw_diagonal, sizes), np.ones(triangle.size)
        self.cholesky = cholesky = Cholesky(panels)
        # No strength is below limit / Σ (K⁻¹)ᵢᵢ roundingᵢ
        self.is_regular = cholesky.factor(rounding, progress) and bool(
            (len(panels) > 1 and 100 * cholesky.rough_diagonal() @ rounding < 1)
            or cholesky.diagonal(silent) @ rounding < 1
        )
        if not self.is_regular:
            cholesky.restore()
            pivots = sweep(
                panels, SQMINL_LIMIT * sizes, -NEGATIVE * rounding, lambda done: progress(done, triangle.size)
            )
            triangle.add_to_diagonal(raw_diagonal * (pivots == 0))
            sweep(panels, np.where(pivots == 0, 0.0, np.inf), np.zeros(triangle.size))  # which leaves −K⁻¹
            triangle.mirror()
        self.boosted, self.negative = np.flatnonzero(pivots == 0), np.flatnonzero(pivots < 0)
        self.boosts = raw_diagonal[self.boosted]

    def solve(self, columns: Floats) -> Floats:
        if not self.is_regular:
            return -self.triangle.times(columns)
        rows = np.array(columns.T, order="C")
        for part in pieces(len(rows), self.batch):
            self.cholesky.multiply(rows[part])
        return np.ascontiguousarray(rows.T)

    def inverse_diagonal(self, progress: Progress) -> Floats:
        return self.cholesky.diagonal(progress) if self.is_regular else -self.triangle.diagonal()


class DenseSolver(DirectSolver):
    @classmethod
    def extra_bytes(cls, problem: Problem, elements: int) -> int:
        size, count = len(problem.labels), len(problem.constraints)
        block = min(size, int((2 * elements) ** 0.5))  # no block is larger
        inverse_tiles, work = TILE * size, 5 * TILE * block + 14 * len(problem.constraints.rows.columns)
        return 8 * (inverse_tiles + work) + border_bytes(min(count, block), block, block**2) * max(count // block, 1)

    def _factors(self, matrix: Matrix) -> Iterator[tuple[slice, DenseFactor]]:
        assert isinstance(matrix, DenseMatrix)
        raw_diagonal, scales = self.space.raw_diagonal, self.weights() ** -0.5
        matrix.data[matrix.diagonal_places()[self.space.idle]] = raw_diagonal[self.space.idle]
        for triangle in matrix.blocks:
            own = slice(triangle.start, triangle.start + triangle.size)
            rows = self._constraints_on(own)[1]
            add_squares(triangle, rows.scaled(1 / rows.scaled(by_column=scales[own]).lengths()))
            yield own, DenseFactor(triangle, raw_diagonal[own], self.space.limit, self._progress("factorization", own))

    def _indefinite(self, labels: Indices) -> None:
        self.faults.append(
            f"The matrix is not positive definite: {counted(len(labels), 'negative pivot')}, at the labels "
            f"{first_few(labels, shown=20)}. Rounding does this to parameters that the local fits "
            "absorb or that the data hardly determine. Fix them."
        )


class Decomposition(DenseSolver):
    """The step alone, for half the work of inversion."""

    defect_ends_run = True


class Inversion(Decomposition):
    def gives_errors(self) -> bool:
        return True


class Lapack(DenseSolver):
    def gives_errors(self) -> bool:
        return bool(self.problem.settings.ilperr) or super().gives_errors()

    def _indefinite(self, labels: Indices) -> None:
        super()._indefinite(labels)
        raise PedeError(Code.FACTORIZATION_FAILED, self.faults[-1])


class SmallMinres(DenseSolver):
    """With the factor of the whole matrix for a preconditioner, MINRES is done after one step."""

    pins = False

    @classmethod
    def extra_bytes(cls, problem: Problem, elements: int) -> int:
        return 8 * len(problem.labels) ** 2 + super().extra_bytes(problem, len(problem.labels) ** 2)

    def _factors(self, matrix: Matrix) -> Iterator[tuple[slice, DenseFactor]]:
        from ..algebra.embedding import add_matrix

        dense = DenseMatrix(np.array([0, matrix.size]))
        add_matrix(dense, Panels(matrix), np.arange(matrix.size, dtype=np.int32), 1.0)
        dense.mirror()
        return super()._factors(dense)

    def _indefinite(self, labels: Indices) -> None:
        """MINRES takes the matrix as it is."""

    def _step(self, gradient: Floats, values: Floats, cut: float, ungained: float) -> Step:
        step = super()._step(gradient, values, cut, ungained).correction
        return Step(step, 1, Stop.SOLVED.value) if step.any() else Step(step, 0, Stop.ZERO.value)
