"""What the steering assumes, and the direction that opens if one assumption is dropped.

- A constraint: the shortest step that changes its sum by 1, and keeps the others.
- A measurement or prior: its value changes by 1.
- A fixed label: it changes by 1, with the shortest step that keeps the constraints.
- A file's label: it changes by 1 in that file alone, by a split (store/trials.py).
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...algebra.blas import pieces
from ...algebra.sizes import SIDES
from ...algebra.sparserows import Rows
from ...mpdef import Counts, Flags, Floats
from ...solvers.protocol import WholeSolver
from ...store.loopsums import Cuts
from ...store.trialloop import WIDEST
from ...store.trials import Moment, Trial, TrialSums
from ..constraints import ConstraintTable
from ..distance import slope_of
from ..loopn import DataLoops

KINDS = ("constraint", "measurement", "prior", "fixed", "file")  # of two with the same pull, the earlier is blamed
SOFT = ("measurement", "prior")


class Assumption(NamedTuple):
    kind: str
    row: int  # among the given constraints or the soft rows; the file; or the place of a fixed label
    place: int  # of its main label


@dataclass
class Point:
    """Values of all labels, at which some assumptions have given way by these amounts."""

    values: Floats
    cuts: Cuts
    dropped: dict[Assumption, float] = field(default_factory=dict)


class Products(NamedTuple):
    """Of directions, with all that the records and the soft rows add."""

    forces: Floats  # C w, over the labels
    gram: Floats  # wᵀC w for each pair
    scores: Floats
    moments: Floats  # of the records alone
    soft_energies: Floats


class Assumptions:
    def __init__(self, loops: DataLoops, table: ConstraintTable, solver: WholeSolver) -> None:
        self.loops, self.solver, self.variable = loops, solver, loops.layout.variable
        self.constraints = solver.problem.constraints
        priors, size, self.raw = loops.priors, len(self.variable), loops.counts.weights()
        self.numbers, self.hard = table.given, table.rows.take(table.given)
        self.measurements = np.flatnonzero((priors.weights > 0) & (np.diff(priors.all_rows.starts) > 0))
        held = np.flatnonzero(priors.presigma_weights * priors.regularised)
        # Measurements and priors alike are soft rows: Σ factor · p = target, with a weight
        self.soft = Rows.stacked(
            [priors.all_rows.take(self.measurements), Rows.units(np.flatnonzero(self.variable)[held], size)], size
        )
        self.weights = np.append(priors.weights[self.measurements], priors.presigma_weights[held])
        self.targets = np.append(priors.measured[self.measurements], np.zeros(len(held)))
        self.rows = {
            "constraint": np.sort(self.constraints.kept),
            "measurement": np.arange(len(self.measurements)),
            "prior": len(self.measurements) + np.arange(len(held)),
            "fixed": np.flatnonzero(~self.variable & (loops.entries > 0)),
        }

    @cached_property
    def scales(self) -> dict[str, Floats]:
        """By kind and row: the violation that is as if each label had moved its hits by one σ. For files, by label."""
        by_label = np.sqrt(np.maximum(self.loops.entries, 1) / self.raw)
        hard, soft = (rows.scaled(by_column=by_label).lengths() for rows in (self.hard, self.soft))
        soft = np.hypot(soft, self.weights**-0.5)
        return dict(zip(KINDS, (hard, soft, soft, by_label, by_label), strict=True))

    def at_row(self, kind: str, row: int) -> Assumption:
        """Its main label is the variable one that gives way most easily."""
        if kind == "fixed":
            return Assumption(kind, row, row)
        terms = (self.soft if kind in SOFT else self.hard).take(np.array([row]))
        ease = np.abs(terms.factors) / np.sqrt(self.raw[terms.columns])
        return Assumption(kind, row, int(terms.columns[np.lexsort((-ease, ~self.variable[terms.columns]))[0]]))

    def index_of(self, which: Assumption) -> int | None:
        """Its place in the steering, among its kind."""
        if which.kind in ("constraint", "measurement"):
            return int((self.numbers if which.kind == "constraint" else self.measurements)[which.row])
        return which.row if which.kind == "file" else None

    def residuals(self, point: Point) -> Floats:
        """Of the soft rows."""
        residuals = self.targets - self.soft.times(point.values)
        for which, amount in point.dropped.items():
            if which.kind in SOFT:
                residuals[which.row] += amount
        return residuals

    def scores(self, forces: Floats, residuals: Floats) -> dict[str, Floats]:
        """wᵀg by kind and row, for columns of the whole g and of the soft residuals. Files are not among them."""
        tugs = self.weights[:, None] * residuals
        multipliers = np.zeros((len(self.hard), forces.shape[1]))
        if len(self.hard):
            multipliers = self.constraints.multipliers(forces[self.variable])
        found = {"constraint": multipliers, "fixed": forces - self.hard.transposed_times(multipliers)}
        return {kind: found.get(kind, -tugs)[rows] for kind, rows in self.rows.items()}

    def openings(self, chosen: list[Assumption]) -> Floats:
        """The part of each w that moves labels, as columns."""
        moves, changes = np.zeros((len(self.variable), len(chosen))), np.zeros((len(self.hard), len(chosen)))
        for column, (kind, row, _) in enumerate(chosen):
            if kind in ("constraint", "fixed"):
                (moves if kind == "fixed" else changes)[row, column] = 1.0
        if len(self.hard):
            moves[self.variable] = self.constraints.loosening(changes - self.hard.times(moves))
        return moves

    def survey(self, point: Point, seed: int, kept: int) -> TrialSums:
        least = slope_of(point.cuts.local_iterations)
        return self._try(point, list(point.dropped), seed=seed, kept=kept, least_scatter=least)

    def resistance(self, moves: Floats, chosen: list[Assumption]) -> tuple[Floats, Floats]:
        """C w and wᵀC w, with the records and weights of the solver's matrix.

        A solver that has kept its matrix spares the records, unless fixed labels or files take part.
        """
        forces, energies, variable = np.zeros(moves.shape), np.zeros(moves.shape[1]), self.variable
        is_plain = [which.kind == "constraint" for which in chosen] or [not len(self.rows["fixed"])] * len(energies)
        plain, others = np.flatnonzero(is_plain), np.flatnonzero(np.logical_not(is_plain))
        if (images := self.solver.product(steps := moves[np.ix_(variable, plain)])) is None:
            others = np.arange(len(energies))
        else:
            images -= self.loops.priors.damping[:, None] * steps
            forces[np.ix_(variable, plain)], energies[plain] = images, np.einsum("ij,ij->j", steps, images)
        memory = self.loops.memory
        values = memory.values if memory.matrix_values is None else memory.matrix_values
        point = Point(values, memory.matrix_cuts or Cuts.final(self.loops.settings))
        found = self.products(point, moves.take(others, axis=1), [chosen[k] for k in others] if chosen else [])
        forces[:, others], energies[others] = found.forces, found.gram.diagonal()
        return forces, energies

    def products(self, point: Point, moves: Floats, chosen: list[Assumption]) -> Products:
        """Each column of `moves` has one of the `chosen`, if any are. They include what `point` has dropped.

        With them, the forces on fixed labels that do not move are left out.
        """
        splits = [column for column, which in enumerate(chosen) if which.kind == "file"]
        directions = np.vstack([moves, np.eye(moves.shape[1])[splits]])
        images, moments = np.zeros(directions.shape), np.zeros((len(Moment), moves.shape[1]))
        moving = np.flatnonzero(directions.any(axis=0))
        wanted = directions.any(axis=1) | np.pad(self.variable, (0, len(splits))) if chosen else None
        for part in pieces(len(moving), WIDEST):
            columns = moving[part]
            padded = np.pad(directions.take(columns, axis=1), [(0, 0), (0, -len(columns) % SIDES)])
            found = self._try(point, chosen, directions=padded, wanted=wanted)
            images[:, columns], moments[:, columns] = found.images[:, : len(columns)], found.moments[:, : len(columns)]
        changes = self.soft.times(moves)
        for column, which in enumerate(chosen):
            if which.kind in SOFT:
                changes[which.row, column] -= 1.0
        tugs = self.weights[:, None] * changes
        gram = directions.T @ images + changes.T @ tugs
        return Products(
            images[: len(moves)] + self.soft.transposed_times(tugs), (gram + gram.T) / 2,
            moments[Moment.SCORE] + self.residuals(point) @ tugs, moments, np.einsum("ij,ij->j", changes, tugs),
        )  # fmt: skip

    def _try(
        self, point: Point, chosen: list[Assumption], directions: Floats | None = None, seed: int = 0, kept: int = 0,
        least_scatter: float = 1.0, wanted: Flags | None = None,
    ) -> TrialSums:  # fmt: skip
        loops, split = self.loops, [which for which in chosen if which.kind == "file"]
        splits: Counts = np.array([which[1:] for which in split], np.int64).reshape(-1, 2)
        values = np.append(point.values, [point.dropped.get(which, 0.0) for which in split])
        trial = Trial(
            values, point.cuts, loops.weights, loops.first_records, splits, directions, seed, kept, least_scatter,
            wanted,
        )  # fmt: skip
        return loops.store.trial(loops.layout, trial, partial(loops.report.progress, "tensions"))
