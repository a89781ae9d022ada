"""PRPCON: from the constraints of the steering to those that the fit enforces."""

from __future__ import annotations

import numpy as np

from ..algebra.constraints import Constraints
from ..algebra.sparserows import Rows
from ..events import Reporter
from ..mpdef import Counts, Floats
from ..mpmod import Parameters, Settings, Status
from ..wording import counted, first_few

HARMLESS_MOVE = 10.0  # σ of a hit; the huge cut begins at about 20


class ConstraintTable:
    """The constraints as the steering gave them, over all parameters."""

    def __init__(self, settings: Settings, parameters: Parameters, report: Reporter) -> None:
        self.forms = settings.constraints
        self.parameters = parameters
        self.report = report
        self.rows = Rows.of(self.forms, parameters.labels, parameters.entries)
        self.groups = self.rows.linked_groups()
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
            rows = self.rows.take(members)
            columns = rows.used_columns()
            free = parameters.variable[columns]
            missing = self.forms.values[members] - rows.times(parameters.values)
            own = Rows.from_dense(rows.to_dense(columns)[:, free])
            filled = np.flatnonzero(np.diff(own.starts))
            demanded = Constraints(own.take(filled), missing[filled], weights[columns[free]])
            if len(demanded) == free.sum():  # else dependent rows leave something to fit
                parameters.values[columns[free]] += demanded.feasible(np.zeros(free.sum()))
                parameters.status[columns[free]] = Status.REDUNDANT
                parameters.constraint_group[columns] *= -1
                self.resolved[members] = True

    def accepted(self, skip_empty: bool, weights: Floats) -> Constraints:
        """The constraints that the fit enforces, under `weights`. Empty and dependent ones are counted and named."""
        state, variable = self.report.state, self.parameters.variable
        rows = self.rows.restricted(variable)
        filled = np.flatnonzero(np.diff(rows.starts))
        empty = np.flatnonzero((np.diff(rows.starts) == 0) & ~self.resolved)
        values = self.forms.values - self.rows.times(np.where(variable, 0.0, self.parameters.values))
        constraints = Constraints(rows.take(filled), values[filled], weights)
        dependent = np.delete(filled, constraints.kept)
        state.ncgb, state.ncgbe, state.nmiss1 = len(constraints), len(empty), len(dependent)
        if len(empty):
            outcome = "They were left out" if skip_empty else "Remove them or add `skipemptycons`"
            self.report.warn(
                f"No variable parameter in {counted(len(empty), 'constraint')}: {self._places(empty)}. "
                f"{outcome}; check the labels, the presigmas and the entries cut."
            )
        if len(dependent):
            self.report.warn(
                f"Dropped {counted(len(dependent), 'dependent constraint')}: {self._places(dependent)}. "
                "Each is a combination of earlier ones, and is met only if its value agrees with theirs. Remove them."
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
