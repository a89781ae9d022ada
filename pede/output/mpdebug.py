"""Single records in full: `mpdebug.txt` for `printrecord`, and the first records for `debug`."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ..fit.loopbf import chi2_limit
from ..mpdef import Counts, Floats, single
from ..mpmod import Settings, State, TraceRequest
from ..readc import Fault
from ..recordfaults import FAULTS
from ..recordfile import RecordReader
from ..records import Measurements
from .fortran import f, free_double, free_single, g, i
from .localtrace import HUBER, Step, chi2_of, trace_fit, weight_factors
from .rereading import columns_of, fetch

BLANK, REJECTED = "  ", "    ---> rejected!"
RESIDUAL_HEADING = " index corrvalue    residuum          sigma     nresid     cnresid"
MOST_ELEMENTS = 1 << 24  # of the dense matrices of a traced fit


def mpdebug_text(settings: Settings, state: State) -> str:
    """The fits that `state.traces` asks for, each under the conditions of its data loop."""
    records = fetch(settings, state, {trace.record for trace in state.traces})
    lines = []
    for trace in state.traces:
        lines += [BLANK, f" {18 * '-'} Loop{trace.loop:12} : Printout for record{trace.record:12}{0:12}", BLANK]
        if trace.record in records:
            file, record = records[trace.record]
            with np.errstate(all="ignore"):
                lines += record_lines(settings, state, trace, record, columns_of(record.labels, settings, state, file))
        else:
            lines.append(" This record is damaged and was skipped.")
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


def record_lines(
    settings: Settings, state: State, trace: TraceRequest, record: Measurements, columns: Counts
) -> Iterator[str]:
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
    yield from fit_lines(settings, trace, record, corrected, sigmas)


def fit_lines(
    settings: Settings, trace: TraceRequest, record: Measurements, values: Floats, sigmas: Floats
) -> Iterator[str]:
    count, nalc = len(values), int(record.local_indices.max(initial=0))
    if not nalc or nalc * max(count, nalc) > MOST_ELEMENTS:
        yield " The local fit is too large to be shown." if nalc else " Without local derivatives it is not fitted."
        return
    derlc = np.zeros((count, nalc))
    np.add.at(
        derlc, (np.repeat(np.arange(count), np.diff(record.local_starts)), record.local_indices - 1), record.derlc
    )
    ndf, earlier = count - nalc, values
    limit = chi2_limit(ndf) if ndf > 0 else 0.0
    for step in trace_fit(derlc, values, sigmas, trace.local_iterations):
        yield from step_lines(step, trace.local_iterations, nalc, values, earlier, sigmas)
        earlier, z = step.residuals, step.residuals / sigmas
        chi2, factors = chi2_of(z, step.number), float(np.sqrt(weight_factors(z, step.number)).sum())
        fraction = single(1 - factors / count)
        yield BLANK
        yield f" Chi^2={free_double(chi2)}  at{ndf:12}  degrees of freedom: 3-sigma limit is{free_single(limit)}"
        compared = f"{free_double(factors)}  is sum of factors, compared to{count:12}"
        yield f"{compared}  Downweight fraction:{free_single(fraction)}"
        if not step.solved:
            yield f"  rank deficit/NaN {nalc:12}{step.rank:12}"
        if not step.solved or ndf <= 0:
            yield REJECTED
            return
    if fails_cuts(settings, trace.chicut, chi2, limit, fraction):
        yield REJECTED
    elif settings.cndlmx < Settings.cndlmx:
        yield " The test of maxlocalcond is not shown here."


def fails_cuts(settings: Settings, chicut: float, chi2: float, limit: float, fraction: float) -> bool:
    huge = chicut >= 0 and chi2 > single(settings.chhuge * limit)
    large = chicut > 0 and chi2 > single(chicut * limit)
    return huge or large or (settings.lhuber > 1 and settings.dwcut != 0 and fraction > settings.dwcut)


def step_lines(
    step: Step, iterations: int, nalc: int, values: Floats, earlier: Floats, sigmas: Floats
) -> Iterator[str]:
    yield from (BLANK, f" Outlier-suppression iteration{step.number:12}  of{iterations:12}", f" {42 * '='}", BLANK)
    if step.number > 1:
        yield from (" Second loop: accumulate", *residual_lines(values, earlier, earlier / sigmas, sigmas, step.number))
    yield from (BLANK, f" Parameter determination:{nalc:12}  parameters, rank={step.rank:12}", f" {23 * '-'}")
    if step.number in (2, 3) and (down := int((np.abs(earlier) > HUBER * sigmas).sum())):
        yield f"    {down:12}  data down-weighted"
    yield from (BLANK, " Third loop: single residuals")
    yield from residual_lines(values, step.residuals, np.abs(step.residuals / sigmas), sigmas, step.number)


def residual_lines(values: Floats, residuals: Floats, z: Floats, sigmas: Floats, iteration: int) -> Iterator[str]:
    yield RESIDUAL_HEADING
    reduced = z * np.sqrt(weight_factors(z, iteration))
    stars = (np.abs(z)[:, None] > [HUBER, 3, 6]).sum(axis=1).tolist()
    for m in range(len(values)):
        numbers = f"{short(values[m], residuals[m])} +-{short(sigmas[m])}"
        yield f"{i(m + 1, 6)}  {numbers}{f(z[m], 7, 2)} {'*' * stars[m]:3}{f(reduced[m], 8, 2)}"


def debug_lines(settings: Settings) -> list[str]:
    """The first `mdebug` records, with `mdebg2` measurements of each. A read error raises PedeError."""
    lines: list[str] = []
    done, wanted = 0, min(settings.mdebug, settings.mxrec or settings.mdebug)
    for number, file in enumerate(settings.files, 1):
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
