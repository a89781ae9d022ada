"""`checkinput`: the listing that takes the place of the result, and the parameter groups for standard output."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, SupportsInt

import numpy as np

from ...algebra.sparserows import Rows
from ...mpdalc import expand
from ...mpdef import Counts
from ...mpmod import Parameters, Settings, State, Status
from .. import columns
from ..fortran import i
from ..text import printable

if TYPE_CHECKING:
    from .appearances import InputStatistics

HEADING = (
    " *** Results of checking input only, no solution performed ***",
    " ! === global parameters ===",
    " ! fixed-1: by pre-sigma, -2: by entries cut, -3: by iterated entries cut",
)
COLUMNS = " !      Label       Value     Pre-sigma{:>16} Cons. group  Status "
PLACES = "  First file and record  Last file and record   #files"
STATUS_WORDS = {Status.VARIABLE: "variable", Status.REDUNDANT: "redundant"}


class Groups:
    """The parameter groups and the constraint groups of a job, all counted from 0."""

    def __init__(self, settings: Settings, parameters: Parameters) -> None:
        self.present = parameters.entries > 0  # a label without entries belongs to no parameter group
        self.opens = parameters.opens_group & self.present
        self.group_of = np.where(self.present, np.cumsum(self.opens) - 1, -1)
        self.firsts, self.sizes = np.flatnonzero(self.opens), np.bincount(self.group_of[self.present])

        rows = Rows.of(settings.constraints, parameters.labels, parameters.entries)
        dropped = np.bincount(rows.row_of, parameters.constraint_group[rows.columns] < 0, len(rows)) > 0  # resolved
        if settings.iskpec:
            dropped |= np.bincount(rows.row_of, parameters.variable[rows.columns], len(rows)) == 0
        kept = np.flatnonzero(~dropped)
        # The groups that keep a constraint close ranks
        _, numbers, self.constraints = np.unique(rows.linked_groups()[kept], return_inverse=True, return_counts=True)
        rows = rows.take(kept)
        self.constraint_of = np.full(len(parameters.labels), -1)
        self.constraint_of[rows.columns] = numbers[rows.row_of]
        # As in the Fortran, the first numbers, negative for resolved groups, show only if no constraint is left
        self.printed_group = self.constraint_of + 1 if len(kept) else parameters.constraint_group

    def statistics(self, settings: Settings, state: State) -> InputStatistics:
        from .appearances import InputStatistics

        return InputStatistics(settings, state, self.group_of, self.constraint_of, len(self.constraints))


def checkinput_listing(settings: Settings, state: State) -> str:
    """The text of `millepede.res` after a check of the input. Reads the input again if the listing needs that."""
    groups = Groups(settings, state.parameters)
    counted = "SkippedEntries" if settings.ipcntr < 0 else "Entries"
    lines = [*HEADING, COLUMNS.format(counted), *parameter_lines(settings, state.parameters, groups)]
    if state.icheck > 1 or len(groups.constraints):
        statistics = groups.statistics(settings, state)
        if state.icheck > 1:
            lines += appearance_lines(state.parameters, groups, statistics)
        if len(groups.constraints):
            lines += constraint_lines(state, groups, statistics)
    return "".join(f"{line}\n" for line in lines)


def fields(width: int, *numbers: SupportsInt) -> str:
    return "".join(i(int(number), width) for number in numbers)


def parameter_lines(settings: Settings, parameters: Parameters, groups: Groups) -> Iterator[str]:
    reals = np.hstack([columns.general(parameters.values), columns.general(parameters.presigmas)])
    table = (
        parameters.labels,
        groups.opens,
        reals.view("S28")[:, 0],
        parameters.zero_entries if settings.ipcntr < 0 else parameters.entries,
        groups.printed_group,
        parameters.status,
    )
    for label, opens, numbers, entries, group, status in zip(*(column.tolist() for column in table), strict=True):
        if label in settings.comments:
            yield f" !!{printable(settings.comments[label]):60.60}"
        word = STATUS_WORDS.get(status, f"fixed{status}")
        yield f" !{'>' if opens else ' '}{label:10}  {numbers.decode()}{fields(12, entries, group)}  {word}"


def appearance_lines(parameters: Parameters, groups: Groups, statistics: InputStatistics) -> Iterator[str]:
    yield from (" !.", " !.Appearance statistics ", f" !.     Label{PLACES}  #paired-par")
    paired = (statistics.pairs @ groups.sizes - 1).tolist()  # every group is paired with itself
    table = (parameters.labels, groups.group_of, statistics.labels.table)
    for label, group, places in zip(*(column.tolist() for column in table), strict=True):
        yield f" !.{label:10}" + (fields(11, *places, paired[group]) if group >= 0 else "")


def constraint_lines(state: State, groups: Groups, statistics: InputStatistics) -> Iterator[str]:
    labels, detailed = state.parameters.labels, state.icheck > 1
    yield " * === constraint groups ==="
    yield " *  Group  #Cons.     Entries First label  Last label" + "   Paired label range" * detailed
    members = np.flatnonzero(state.parameters.variable & (groups.constraint_of >= 0))
    first, last = np.zeros((2, len(groups.constraints)), np.int64)
    np.maximum.at(last, groups.constraint_of[members], labels[members])
    first[:] = last
    np.minimum.at(first, groups.constraint_of[members], labels[members])
    ranks = np.cumsum(groups.present)
    for group, count in enumerate(groups.constraints):
        yield f" * {i(group + 1, 6)}{i(count, 8)}{fields(12, statistics.entries[group], first[group], last[group])}"
        if detailed and first[group] and len(others := paired_parameters(group, groups, statistics)):
            breaks = np.diff(ranks[others]) > 1
            runs = zip(labels[others[np.append(True, breaks)]], labels[others[np.append(breaks, True)]], strict=True)
            yield from (f" *:{low:60} ..{high:12}" for low, high in runs)
    if detailed:
        yield from (" *.", " *.Appearance statistics ", f" *.     Group{PLACES}")
        for group, places in enumerate(statistics.constraints.table.tolist(), 1):
            yield f" *.{group:10}{fields(11, *places)}"


def paired_parameters(group: int, groups: Groups, statistics: InputStatistics) -> Counts:
    """The parameters outside a constraint group, by whole parameter groups, that share a measurement with it."""
    partners = statistics.partners
    beside = partners.indices[partners.indptr[group] : partners.indptr[group + 1]]
    paired = np.unique(groups.group_of[beside[(groups.constraint_of[beside] != group) & groups.present[beside]]])
    members = expand(groups.firsts[paired], groups.sizes[paired])
    return np.asarray(members[groups.constraint_of[members] != group])


def group_lines(settings: Settings, state: State) -> list[str]:
    """Level 3 lists the groups of variable parameters; level 4 also the partners of every parameter group."""
    if state.icheck < 3:
        return []
    groups, labels = Groups(settings, state.parameters), state.parameters.labels
    variable = np.flatnonzero(state.parameters.variable)
    starts = np.flatnonzero(np.diff(groups.group_of[variable], prepend=-1))
    sizes, leaders = np.diff(starts, append=len(variable)), variable[starts]
    rows = zip(groups.group_of[leaders] + 1, starts + 1, sizes, labels[leaders], strict=True)
    lines = ["", f"  Variable parameter groups {len(starts):12}"]
    lines += [*(fields(12, number, *row) for number, row in enumerate(rows, 1)), ""]
    if state.icheck > 3:
        lines += [
            "",
            f"  Total parameter groups pairs{len(groups.firsts):12}",
            *pair_lines(settings, state, groups),
            "",
        ]
    return lines


def pair_lines(settings: Settings, state: State, groups: Groups) -> Iterator[str]:
    """Constraint groups are numbered on after the parameter groups."""
    statistics, count = groups.statistics(settings, state), len(groups.firsts)
    constraints: list[list[int]] = [[] for _ in range(count)]
    for constraint in range(len(groups.constraints)):
        for group in np.unique(groups.group_of[paired_parameters(constraint, groups, statistics)]):
            constraints[group].append(count + constraint + 1)
    pairs = statistics.pairs.tocsr()
    for group, first in enumerate(groups.firsts):
        others = np.sort(pairs.indices[pairs.indptr[group] : pairs.indptr[group + 1]])
        partners = [*(others[others != group] + 1), *constraints[group]]
        lead = fields(12, group + 1, first + 1, state.parameters.labels[first], len(partners))
        yield f"{lead} :{fields(12, *partners)}"
