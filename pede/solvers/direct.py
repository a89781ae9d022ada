"""What the direct methods share: each disjoint block of the matrix gets a regular factor, and a border."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..algebra.border import Border, Factor
from ..algebra.matrix import Matrix
from ..algebra.nullspace import Gauge, Pinned
from ..algebra.sparserows import Rows
from ..events import Progress
from ..mpdef import Counts, Floats, Indices
from ..wording import counted
from .protocol import Step, WholeSolver

BATCH_ELEMENTS = 1 << 23  # of the right-hand sides that are solved together


class WholeFactor(Factor, Protocol):
    negative: Counts  # pivots

    def inverse_diagonal(self, progress: Progress) -> Floats: ...


@dataclass
class Factored:
    parameters: slice
    constraints: Counts
    factor: WholeFactor
    border: Border


class DirectSolver(WholeSolver):
    is_direct = True
    pins = True  # on the Fortran's path, one parameter of each free direction
    parts: list[Factored]

    @abstractmethod
    def _factors(self, matrix: Matrix) -> Iterator[tuple[slice, WholeFactor]]:
        """Of each block. An idle parameter is regular there, and does not count as boosted."""

    @abstractmethod
    def _indefinite(self, labels: Indices) -> None: ...

    def _factor(self, matrix: Matrix) -> None:
        self.parts, self.batch = [], int(np.clip(BATCH_ELEMENTS // matrix.size, 8, 512))
        for parameters, factor in self._factors(matrix):
            numbers, rows = self._constraints_on(parameters)
            border = Border(factor, rows, self.space.rounding[parameters], self._progress("constraints", parameters))
            self.parts.append(Factored(parameters, numbers, factor, border))
        self.space.add([part.border.free.shifted(part.parameters.start, matrix.size) for part in self.parts])
        negative = [p.parameters.start + np.append(p.factor.negative, p.border.negative) for p in self.parts]
        if len(labels := self.problem.labels[np.concatenate(negative)]):
            self._indefinite(labels)
        if indistinct := sum(part.border.indistinct for part in self.parts):
            self.faults.append(
                f"The solver cannot tell {counted(indistinct, 'constraint')} from combinations of the others, so the "
                "steps and errors are unreliable. Remove nearly dependent constraints."
            )

    def _constraints_on(self, parameters: slice) -> tuple[Counts, Rows]:
        rows = self.problem.constraints.rows
        firsts = rows.spans()[0]
        numbers = np.flatnonzero((firsts >= parameters.start) & (firsts < parameters.stop))
        return numbers, rows.take(numbers).shifted(-parameters.start, parameters.stop - parameters.start)

    def _progress(self, stage: str, parameters: slice) -> Progress:
        start, size, report = parameters.start, parameters.stop - parameters.start, self.problem.report
        return lambda done, total: report.progress(stage, start + size * done // total, len(self.diagonal))

    def _fortran_gauge(self) -> Gauge:
        own = np.concatenate([part.parameters.start + part.border.own for part in self.parts])
        return Pinned(self.space.free, own) if self.pins else super()._fortran_gauge()

    def release(self) -> None:
        self.parts = []

    def _step(self, gradient: Floats, values: Floats, cut: float, ungained: float) -> Step:
        missing = self.problem.constraints.discrepancy(values)[:, None]
        steps = [p.border.solve(gradient[p.parameters, None], missing[p.constraints]) for p in self.parts]
        return Step(np.vstack(steps)[:, 0])

    def respond(self, forces: Floats, ungained: float = 0.0) -> Floats:
        steps = np.zeros(forces.shape)
        for part in self.parts:
            if forces[part.parameters].any():
                steps[part.parameters] = part.border.solve(forces[part.parameters], 0.0)
        return steps

    def variances(self) -> Floats:
        """The diagonal of V′, with NaN where it has too few digits."""
        return np.concatenate(
            [p.border.variances(p.factor.inverse_diagonal(self._progress("errors", p.parameters))) for p in self.parts]
        )
