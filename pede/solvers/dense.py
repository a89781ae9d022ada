"""What the dense direct methods share: they solve block by block, and name what is wrong with a matrix."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..algebra.cholesky import Progress
from ..algebra.matrix import TILE, DenseMatrix, Matrix, Triangle
from ..algebra.sparserows import Rows
from ..mpdef import Floats, Indices
from ..wording import counted, first_few
from .denseblock import DenseBlock
from .modes import DIRECTIONS_SHOWN, report_free_directions
from .protocol import FREE, Problem, Step, WholeSolver


@dataclass
class Part:
    """A factorised block, and its place in the problem."""

    parameters: slice
    constraints: slice
    block: DenseBlock


class DenseSolver(WholeSolver):
    directions_wanted = DIRECTIONS_SHOWN  # of the free ones

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.parts: list[Part] = []
        self.free = 0  # directions

    @classmethod
    def extra_bytes(cls, problem: Problem, elements: int) -> int:
        size, constraints = len(problem.labels), problem.constraints
        block = min(size, int((2 * elements) ** 0.5))  # no block is larger
        bundles = np.array([bundle.stop - bundle.start for bundle in constraints.bundles], np.int64)
        largest, in_block = int(bundles.max(initial=0)), min(len(constraints), block)
        inverse_tiles, basis = TILE * (size + len(constraints)), largest * (size + len(constraints))
        response_and_schur = len(constraints) * (block + in_block // 2 + TILE)
        work = max(3 * largest, 4 * TILE) * block + 6 * len(constraints.rows.columns)  # for a QR, or a few panels
        return 8 * (inverse_tiles + basis + response_and_schur + work)

    def _factor(self, matrix: Matrix) -> None:
        assert isinstance(matrix, DenseMatrix)
        self.parts = [self._factorised(triangle) for triangle in matrix.blocks]
        self.free = free = sum(part.block.inverse.defect for part in self.parts)
        negative = np.concatenate([self.problem.labels[p.parameters][p.block.inverse.negative] for p in self.parts])
        self.rank_defect = free + len(negative)
        report_free_directions(self.problem, self._free_directions(), free)
        if len(negative):
            self.indefinite(
                f"The matrix is not positive definite: {counted(len(negative), 'negative pivot')}, at the labels "
                f"{first_few(negative, shown=20)}. Rounding does this to parameters that the local fits "
                "absorb or that the data hardly determine. Fix them, or add a constraint or a presigma."
            )

    def indefinite(self, message: str) -> None:
        self.problem.report.warn(message)

    def release(self) -> None:
        self.parts = []

    def solve(self, gradient: Floats, discrepancy: Floats, values: Floats) -> Step:
        steps = [part.block.solve(gradient[part.parameters], discrepancy[part.constraints]) for part in self.parts]
        return Step(np.concatenate(steps))

    def responses(self, forces: Floats, slack: float = 0.0) -> Floats:
        return np.vstack([part.block.times_v(forces[part.parameters].T).T for part in self.parts])

    def finish(self) -> Floats | None:
        return self.variances() if self.gives_errors() else None

    def variances(self) -> Floats:
        return np.concatenate([p.block.variances(self._progress("errors", p.parameters.start)) for p in self.parts])

    def covariance(self, indices: Indices) -> Floats:
        covariance = np.zeros((len(indices), len(indices)))
        for part in self.parts:
            inside = np.flatnonzero((indices >= part.parameters.start) & (indices < part.parameters.stop))
            if len(inside):
                covariance[np.ix_(inside, inside)] = part.block.covariance(indices[inside] - part.parameters.start)
        return (covariance + covariance.T) / 2

    def _factorised(self, triangle: Triangle) -> Part:
        constraints, start, end = self.problem.constraints, triangle.start, triangle.start + triangle.size
        firsts = constraints.rows.spans()[0]  # groups are sorted, so the rows of a block follow each other
        low, high = int(np.count_nonzero(firsts < start)), int(np.count_nonzero(firsts < end))
        rows = constraints.rows.take(np.arange(low, high))
        shifted = Rows(rows.starts, rows.columns - start, rows.factors, triangle.size)
        runs = [(max(bundle.start, low), min(bundle.stop, high)) for bundle in constraints.bundles]
        bundles = [slice(first - low, stop - low) for first, stop in runs if first < stop]
        weights, rounding = self.weights()[start:end], FREE * self.gross[start:end]
        progress = self._progress("factorization", start)
        block = DenseBlock(triangle, shifted, bundles, weights, rounding, self.directions_wanted, progress)
        return Part(slice(start, end), slice(low, high), block)

    def _free_directions(self) -> Floats:
        found = [(part.parameters, vector) for part in self.parts for vector in part.block.inverse.directions]
        directions = np.zeros((min(len(found), DIRECTIONS_SHOWN), len(self.problem.labels)))
        for direction, (parameters, vector) in zip(directions, found, strict=False):
            direction[parameters] = vector
        return directions

    def _progress(self, stage: str, start: int) -> Progress:
        return lambda done: self.problem.report.progress(stage, start + done, len(self.problem.labels))
