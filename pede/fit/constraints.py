"""PRPCON: from the constraints of the steering to those that the fit enforces."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from ..algebra.constraints import Constraints
from ..algebra.sparserows import Rows
from ..events import Reporter
from ..findings import CHECK
from ..mpdef import Counts, Floats
from ..mpmod import Parameters, Settings, Status
from ..steering.digits import PERHAPS_ROUNDED, SURELY_ROUNDED, rounding_errors
from ..wording import counted, first_few

HARMLESS_MOVE = 10.0  # σ of a hit; the huge cut begins at about 20


class ConstraintTable:
    """The constraints as the steering gave them, over all parameters."""

    def __init__(self, settings: Settings, parameters: Parameters, report: Reporter) -> None:
        self.settings, self.forms = settings, settings.constraints
        self.parameters = parameters
        self.report = report
        self.rows = Rows.of(self.forms, parameters.labels, parameters.entries)
        self.groups = self.rows.linked_groups()
        self.digits = PERHAPS_ROUNDED if settings.true_minimum else SURELY_ROUNDED  # from which factors are rounded
        self.roundings: dict[int, Rows] = {}
        self.given = np.zeros(0, np.int64)  # the rows from which `accepted` has made its constraints
        self.resolved = np.zeros(len(self.rows), bool)
        parameters.constraint_group = np.zeros(len(parameters.labels), np.int32)
        parameters.constraint_group[self.rows.columns] = self.groups[self.rows.row_of] + 1

    def treat_redundant_groups(self, resolve: bool, weights: Floats) -> None:
        """A group with as many constraints as labels determines them all; if asked, fix them at that solution."""
        parameters = self.parameters
        sizes = np.bincount(self.groups)
        redundant = np.flatnonzero(sizes == np.bincount(parameters.constraint_group, minlength=len(sizes) + 1)[1:])
        if not len(redundant):
            return
        chosen = np.flatnonzero(np.isin(self.groups, redundant))
        places = first_few([self.forms.origins[row] for row in chosen[:6]], len(chosen))
        outcome = "Their parameters are fixed" if resolve else "`resolveredundancycons` would fix their parameters"
        self.report.note(
            f"As many constraints as parameters in {counted(len(redundant), 'constraint group')} ({places}). "
            f"{outcome} at the values that the constraints demand."
        )
        for group in redundant if resolve else ():
            members = np.flatnonzero(self.groups == group)
            columns = self.rows.take(members).used_columns()
            free = columns[parameters.variable[columns]]
            demanded = self._over(members, free, weights[free], self.digits)[0]
            if len(demanded) == len(free):  # else dependent rows leave something to fit
                parameters.values[free] = demanded.feasible(parameters.values[free])
                parameters.status[free] = Status.REDUNDANT
                parameters.constraint_group[columns] *= -1
                self.resolved[members] = True

    def _rounding(self, digits: int) -> Rows:
        if digits not in self.roundings:
            errors = replace(self.forms, factors=rounding_errors(self.forms, digits))
            self.roundings[digits] = Rows.of(errors, self.parameters.labels, self.parameters.entries)
        return self.roundings[digits]

    def _over(self, members: Counts, free: Counts, weights: Floats, digits: int) -> tuple[Constraints, Counts]:
        """What these rows demand of the `free` parameters while the others stay, and which rows are dependent."""
        members = members[np.diff(self.rows.take(members).restricted(free).starts) > 0]
        rows, others = self.rows.take(members), self.parameters.values.copy()
        others[free] = 0.0
        rounding = cache(lambda: self._rounding(digits).take(members).restricted(free))
        constraints = Constraints(
            rows.restricted(free), self.forms.values[members] - rows.times(others), weights, rounding
        )
        return constraints, np.delete(members, constraints.kept)

    def accepted(self, weights: Floats) -> Constraints:
        """The constraints that the fit enforces, under `weights`. Empty and dependent ones are counted and named."""
        state, every, free = self.report.state, np.arange(len(self.rows)), np.flatnonzero(self.parameters.variable)
        constraints, dependent = self._over(every, free, weights, self.digits)
        sizes = np.diff(self.rows.restricted(free).starts)
        self.given, empty = np.flatnonzero(sizes), np.flatnonzero((sizes == 0) & ~self.resolved)
        state.ncgb, state.ncgbe, state.nmiss1 = len(constraints), len(empty), len(dependent)
        if len(empty):
            outcome = "They were left out" if self.settings.iskpec else "Remove them or add `skipemptycons`"
            self.report.warn(
                "empty_constraints",
                f"No variable parameter in {counted(len(empty), 'constraint')}: {self._places(empty)}. "
                f"{outcome}; check the labels, the presigmas and the entries cut.",
            )
        if len(dependent):
            self.report.warn(
                "dependent_constraints",
                f"Dropped {counted(len(dependent), 'dependent constraint')}: {self._places(dependent)}. "
                "Up to the digits of its factors, each is a combination of others, and is met only if its value "
                "agrees with theirs. Remove them.",
            )
        # Without a rounding asked for, no row was near to others
        if self.roundings and len(self._rounding(PERHAPS_ROUNDED).columns) > len(self._rounding(self.digits).columns):
            doubtful = np.setdiff1d(self._over(every, free, weights, PERHAPS_ROUNDED)[1], dependent)
            if len(doubtful):
                self.report.warn(
                    "dependent_constraints",
                    f"Up to the few digits of the factors, {counted(len(doubtful), 'constraint')} may depend on "
                    f"earlier ones: {self._places(doubtful)}. Then the rounding is imposed as a constraint, which can "
                    "move values by tens of sigma. Remove them, write more digits, or add `trueminimum` to drop them.",
                    severity=CHECK,
                )
        return constraints

    def _places(self, rows: Counts) -> str:
        return first_few([self.forms.origins[row] for row in rows[:20]], len(rows), 20)


def onto_constraints(constraints: Constraints, values: Floats, peaks: Floats) -> Floats:
    """The Fortran's Euclidean projection, unless the units make that move hits much further than is needed.

    `peaks` tells by how many σ a unit change of each parameter moves a hit.
    """
    best = constraints.feasible(values)
    if constraints.are_met(values):
        return best
    plain = constraints.feasible(Constraints(constraints.given, constraints.given.times(best)).feasible(values))
    plain_move, best_move = (np.abs(peaks * (moved - values)).max() for moved in (plain, best))
    return plain if plain_move <= max(HARMLESS_MOVE, 3 * best_move) else best
