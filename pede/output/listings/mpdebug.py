"""Single records in full: `mpdebug.txt` for `printrecord`, and the first records for `debug`."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ...mpdef import Counts, Floats, Table, single
from ...mpmod import Settings, State, TraceRequest
from ...mpnum import sqminv
from ...readc import Fault
from ...records import Records
from ...records.faults import FAULTS
from ...records.memory import Measurements
from ...records.reader import RecordReader
from ...store.cuts import Cause, Fate, chi2_limit
from ...store.lanes import HUBER_LIMIT
from ...store.loopsums import Cuts
from ...store.reading import ReadOptions
from ...store.standalone import stored
from ..fortran import f, free_double, free_single, g, i
from .rereading import columns_of, fetch

BLANK, REJECTED = "  ", "    ---> rejected!"
RESIDUAL_HEADING = " index corrvalue    residuum          sigma     nresid     cnresid"
MOST_ELEMENTS = 1 << 24  # of the dense X whose rank is shown


def mpdebug_text(settings: Settings, state: State) -> str:
    """The fits that `state.traces` asks for, each under the conditions of its data loop."""
    records = fetch(settings, state, {trace.record for trace in state.traces})
    lines = []
    for trace in state.traces:
        lines += [BLANK, f" {18 * '-'} Loop{trace.loop:12} : Printout for record{trace.record:12}{0:12}", BLANK]
        if trace.record in records:
            file, record = records[trace.record]
            with np.errstate(all="ignore"):
                lines += record_lines(settings, state, trace, record, file)
        else:
            lines.append(" This record is damaged and was skipped, or it is one of saved equations.")
        lines += [BLANK, f" {18 * '-'} End of printout for record{trace.record:12}", BLANK]
    return "".join(f"{line}\n" for line in lines)


def short(*values: float) -> str:
    return "".join(g(value, 12, 4) for value in values)


def wrapped(lead: str, items: list[str], per_line: int) -> list[str]:
    rows = ["".join(items[start : start + per_line]) for start in range(0, len(items), per_line)] or [""]
    return [lead + rows[0], *(" " * len(lead) + row for row in rows[1:])]


def by_measurement(items: list[str], starts: Counts) -> list[list[str]]:
    return [items[start:end] for start, end in pairwise(starts)]


def local_items(record: Measurements) -> list[list[str]]:
    pairs = zip(record.local_indices, record.derlc, strict=True)
    return by_measurement([f"{index:3}{short(value)}" for index, value in pairs], record.local_starts)


def record_lines(settings: Settings, state: State, trace: TraceRequest, whole: Records, file: int) -> Iterator[str]:
    record = whole.measurements()
    columns = columns_of(record.labels, settings, state, file)
    count, sizes = len(record.rmeas), np.diff(record.global_starts)
    sigmas = np.abs(record.sigma) * np.where(sizes, *settings.dscerr)
    yield from ("", "Measured value and local derivatives", "  i measured std_dev  index...derivative ...")
    for m, items in enumerate(local_items(record)):
        yield from wrapped(f"{m + 1:3}{short(record.rmeas[m], sigmas[m])}", items, 3) + [""] * (len(items) == 3)

    yield from ("", "Global derivatives", "  i  label gindex vindex derivative ...")
    parameters = state.parameters
    indices = np.where(parameters.variable, np.cumsum(parameters.variable), parameters.status)
    terms = zip(record.labels, columns, record.dergl, strict=True)
    entries = [f" {label:8}{column + 1:7}{indices[column]:7}{short(value)}" for label, column, value in terms]
    for m, items in enumerate(by_measurement(entries, record.global_starts)):
        yield from wrapped(f"{m + 1:3}", items, 2) if items else ()

    # y = m − G p
    corrected = record.rmeas - np.bincount(
        np.repeat(np.arange(count), sizes), record.dergl * trace.values[columns], count
    )
    yield from (BLANK, " Data corrections using values of global parameters", f" {50 * '='}")
    yield " index measvalue   corrvalue          sigma"
    for m in np.flatnonzero(sizes).tolist():
        yield f"{i(m + 1, 6)}  {short(record.rmeas[m], corrected[m])} +-{short(sigmas[m])}"
    yield from fit_lines(settings, state, trace, whole, corrected)


def fit_lines(settings: Settings, state: State, trace: TraceRequest, record: Records, values: Floats) -> Iterator[str]:
    """The data loop itself fits the record, and stops after each local iteration in turn."""
    with stored(record, state.parameters.labels, trace.values, ReadOptions()) as held:
        numbers = range(1, trace.local_iterations + 1)
        steps = [held.details(Cuts.of(settings, number, trace.chicut), measurements=True) for number in numbers]
    count, nalc, earlier = len(values), held.counts.maxima["locals"], values
    for number, step in enumerate(steps, 1):
        (fit,), rows = step.by_record, step.by_measurement
        if fit["fate"] == Fate.SKIPPED:
            yield " Without local derivatives it is not fitted."
            return
        yield from (BLANK, f" Outlier-suppression iteration{number:12}  of{len(steps):12}", f" {42 * '='}", BLANK)
        if fit["fate"] == Fate.RANK_DEFICIT:
            yield from deficit_lines(record.measurements(), nalc, fit["cause"])
            return
        yield from step_lines(number, nalc, values, earlier, rows)
        ndf, factors = int(fit["ndf"]), float(np.sqrt(rows["next_weight"]).sum())
        limit, earlier = free_single(chi2_limit(ndf)), rows["residual"]
        yield BLANK
        yield f" Chi^2={free_double(fit['chi2'])}  at{ndf:12}  degrees of freedom: 3-sigma limit is{limit}"
        compared = f"{free_double(factors)}  is sum of factors, compared to{count:12}"
        yield f"{compared}  Downweight fraction:{free_single(single(fit['fraction']))}"
        if fit["fate"] == Fate.NO_FREEDOM:
            break
    if fit["fate"] != Fate.ACCEPTED:
        yield REJECTED


def rank_lines(nalc: int, rank: int) -> tuple[str, ...]:
    return BLANK, f" Parameter determination:{nalc:12}  parameters, rank={rank:12}", f" {23 * '-'}"


def deficit_lines(record: Measurements, nalc: int, cause: int) -> Iterator[str]:
    """The data loop stops at the first bad pivot, so the rank is that of X."""
    count, rank = len(record.rmeas), nalc * (cause != Cause.NOT_FINITE)
    if cause >= Cause.TOO_FEW_EQUATIONS:
        rank -= 1
        if nalc * max(count, nalc) <= MOST_ELEMENTS and np.abs(record.derlc).max() < 1e100:
            x, rows = np.zeros((count, nalc)), np.repeat(np.arange(count), np.diff(record.local_starts))
            np.add.at(x, (rows, record.local_indices - 1), record.derlc)
            rank = min(rank, sqminv(x.T @ x)[2])
    yield from rank_lines(nalc, rank)
    yield from [" The condition exceeds maxlocalcond."] * int(cause == Cause.ILL_CONDITIONED)
    yield from (f"  rank deficit/NaN {nalc:12}{rank:12}", REJECTED)


def step_lines(number: int, nalc: int, values: Floats, earlier: Floats, rows: Table) -> Iterator[str]:
    sigmas, residuals = rows["sigma"], rows["residual"]
    if number > 1:
        yield from (
            " Second loop: accumulate",
            *residual_lines(values, earlier, earlier / sigmas, sigmas, rows["weight"]),
        )
    yield from rank_lines(nalc, nalc)
    if number in (2, 3) and (down := int((rows["weight"] < 1).sum())):
        yield f"    {down:12}  data down-weighted"
    yield from (BLANK, " Third loop: single residuals")
    yield from residual_lines(values, residuals, np.abs(residuals / sigmas), sigmas, rows["next_weight"])


def residual_lines(values: Floats, residuals: Floats, z: Floats, sigmas: Floats, weights: Floats) -> Iterator[str]:
    yield RESIDUAL_HEADING
    reduced = z * np.sqrt(weights)
    stars = (np.abs(z)[:, None] > [HUBER_LIMIT, 3, 6]).sum(axis=1).tolist()
    for m in range(len(values)):
        numbers = f"{short(values[m], residuals[m])} +-{short(sigmas[m])}"
        yield f"{i(m + 1, 6)}  {numbers}{f(z[m], 7, 2)} {'*' * stars[m]:3}{f(reduced[m], 8, 2)}"


def debug_lines(settings: Settings) -> list[str]:
    """The first `mdebug` records, with `mdebg2` measurements of each. A read error raises PedeError."""
    lines: list[str] = []
    done, wanted = 0, min(settings.mdebug, settings.mxrec or settings.mdebug)
    for number, file in enumerate(settings.files, 1):
        if file.equations:
            continue
        with RecordReader(file.source, file.name, number, wanted - done) as reader:
            for frame in reader:
                for record, fault in zip(*frame.unpacked(), strict=True):
                    done += 1
                    lines += [
                        BLANK,
                        f" Record number {done:12}  from file {number:12}",
                        f"        weight {free_single(file.weight)}",
                    ]
                    lines += (
                        [f" It {FAULTS[Fault(fault)]}."]
                        if fault
                        else measurement_lines(record.measurements(), settings.mdebg2)
                    )
                    lines.append(BLANK)
    return lines


def measurement_lines(record: Measurements, most: int) -> Iterator[str]:
    for m, items in enumerate(local_items(record)):
        if m >= most:
            yield " ... and more data"
            return
        yield from (
            BLANK,
            f"{m + 1:12}  Measured value ={free_double(record.rmeas[m])}  +- {free_double(record.sigma[m])}",
        )
        yield from (" Local derivatives:", *wrapped("", items, 6))
        if terms := range(*record.global_starts[m : m + 2]):
            yield from (" Global derivatives:", *(f"{record.labels[t]:11}{short(record.dergl[t])}" for t in terms))
