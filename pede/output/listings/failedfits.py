"""`debug -1`: a line for each record whose local fit fails."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...mpdef import Counts, Table
from ...mpmod import Settings, State
from ...records import Records
from ...store.cuts import Cause, Fate
from ...store.loopsums import Cuts
from ...store.reading import ReadOptions
from ...store.standalone import stored
from .rereading import frames_again, sound_part

HEADING = f"{'':16}{'file':>7}{'record':>12}{'of all':>12}{'meas.':>8}{'locals':>8}  cause"


def failed_fit_lines(settings: Settings, state: State) -> Iterator[list[str]]:
    """A frame at a time. The fits are those of the first data loop: least squares, at the start values."""
    yield ["", " Local fits that fail", HEADING]
    parameters, cuts = state.parameters, Cuts.of(settings, 1, -1.0)
    before = total = 0
    for file, summary in enumerate(state.files):
        for frame in frames_again(settings, state, file):
            numbers, records = sound_part(frame)
            with stored(records, parameters.labels, parameters.values, ReadOptions()) as held:
                fits = held.details(cuts).by_record
            failed = np.flatnonzero((fits["fate"] == Fate.RANK_DEFICIT) | (fits["fate"] == Fate.NO_FREEDOM))
            if len(failed):
                total += len(failed)
                yield list(rows(file + 1, numbers[failed], before, records[failed], fits[failed]))
        before += summary.records
    yield [f" {total} in all", ""]


def rows(file: int, numbers: Counts, before: int, records: Records, fits: Table) -> Iterator[str]:
    found, locals_ = records.measurements(), np.zeros(len(records), np.int32)
    np.maximum.at(locals_, np.repeat(found.record, np.diff(found.local_starts)), found.local_indices)
    table = (numbers, np.bincount(found.record), locals_, fits["cause"], fits["condition"])
    for number, count, nalc, cause, condition in zip(*(column.tolist() for column in table), strict=True):
        kind, words = described(cause, condition)
        yield f" bad local fit-{kind}{file:7}{number:12}{before + number:12}{count:8}{nalc:8}  {words}"


def described(cause: int, condition: float) -> tuple[int, str]:
    """The number is the Fortran's."""
    if cause == Cause.NOT_FINITE:
        return 1, "a sigma of 0 or an infinite number"
    if cause == Cause.TOO_FEW_EQUATIONS:
        return 2, "fewer measurements than local parameters"
    if cause == Cause.ILL_CONDITIONED:
        return 3, f"log10(condition) = {condition:.2f}"
    return (2, f"local parameter {cause} is undetermined") if cause else (4, "ndf = 0")
