"""LOOP1: read the records, list the parameters and decide which are variable."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..events import Reporter
from ..findings import BAD
from ..mpdalc import is_among, values_at
from ..mpdef import Code, Flags, Floats, Indices, PedeError
from ..mpmod import ParameterLines, Parameters, Settings, Status
from ..readc import Fault
from ..records.faults import FAULTS, FROM_ONE, misread_record
from ..records.misread import counts_from_zero
from ..store.counts import RecordCounts, sorted_union
from ..store.layout import Layout
from ..store.passes import Reading, Store
from ..wording import counted, first_few
from .constraints import ConstraintTable


def read_records(settings: Settings, store: Store, report: Reporter) -> RecordCounts:
    """Read all files. The counts come back with a row for every label, those of the steering too."""
    reading = store.read(partial(report.progress, "reading"))
    state, counts = report.state, reading.counts
    totals, maxima = counts.totals, counts.maxima
    state.files = [reading.files[index].summary for index in range(len(settings.files))]
    state.nrec, state.nrecd = totals["sound"], totals["doubles"]
    state.nalcn, state.naeqn = maxima["locals"], maxima["equations"]
    if settings.lfitbb > 0:
        state.nbndr = (totals["upper_left"], totals["lower_right"])
        state.nbdrx, state.nbndx = maxima["border"], maxima["band"]
    describe_reading(settings, reading, report)
    describe_zero_labels(settings, counts, report)
    describe_records(totals, report)

    named = [settings.parameters.labels, settings.constraints.labels, settings.measurements.labels]
    labels = sorted_union([counts.labels, *named, np.array(list(settings.comments), np.int32)])
    if not len(labels):
        message = f"There is no global label in the {counted(state.nrec, 'record')} or in the steering."
        remedy = state.zero_labels or "Check that the binary files hold global derivatives."
        raise PedeError(Code.NO_LABELS, f"{message} {remedy}")
    return counts.over(labels)


def describe_reading(settings: Settings, reading: Reading, report: Reporter) -> None:
    state = report.state
    files = [(file.name, reading.files[index]) for index, file in enumerate(settings.files)]
    state.nrderr = sum(bool(summary.read_error or summary.damaged) for summary in state.files)
    for note in reading.notes:
        report.note(note)
    for summary in state.files:
        if summary.read_error:
            cause = summary.read_error.rpartition(". ")[0] if summary.records else summary.read_error.rstrip(".")
            report.warn(
                "damaged_input", f"{cause}. Only the {counted(summary.records, 'record')} before it could be used."
            )
    if damaged := sum(summary.damaged for summary in state.files):
        faults = (f"{name} record {n} {FAULTS[Fault(fault)]}" for name, found in files for n, fault in found.faults)
        if any(fault == Fault.ZERO_LABEL for _, found in files for _, fault in found.faults):
            state.zero_labels = f"{FROM_ONE}; to skip the records with a label 0 loses all tracks that have it."
        text = f"Skipped {counted(damaged, 'damaged record')}: {first_few(faults, damaged, 5)}."
        report.warn("damaged_input", f"{text} {state.zero_labels}".strip())
    if spare := [name for name, found in files if found.spare_bytes]:
        report.warn(
            "short_file", f"One to three spare bytes follow the last record of {first_few(spare)}. Was it cut short?"
        )
    empty = [name for name, found in files if found.stamp and not (found.summary.records or found.summary.read_error)]
    if empty:
        report.warn("short_file", f"No records in {first_few(empty)}.")


def describe_zero_labels(settings: Settings, counts: RecordCounts, report: Reporter) -> None:
    """An even number of them leaves a record that looks sound."""
    state, totals = report.state, counts.totals
    state.misread = counts_from_zero(totals["misread"], totals["irregular"])
    if state.misread:
        file, record = counts.first("misread")
        state.zero_labels = misread_record(settings.files[file].name, record)
        report.warn("records", state.zero_labels, severity=BAD)
    elif totals["partly_local"]:
        file, record = counts.first("partly_local")
        state.zero_labels = (
            f"A measurement has no local derivative in {counted(totals['partly_local'], 'record')}, first in record "
            f"{record} of {settings.files[file].name}. If that is not meant, look for a label 0. {FROM_ONE}."
        )
        report.warn("records", state.zero_labels)


def describe_records(totals: dict[str, int], report: Reporter) -> None:
    if report.state.misread:
        return
    if skipped := int(totals["without_locals"]):
        report.warn(
            "records",
            f"Skipped {counted(skipped, 'record')} without local derivatives; they count as entries but are not "
            "fitted. Give direct measurements of global parameters as Measurement blocks.",
        )
    if negative := int(totals["negative_sigmas"]):
        report.warn(
            "records", f"A negative sigma in {counted(negative, 'measurement')} was taken by its absolute value."
        )
    if infinite := int(totals["infinite_sigmas"]):
        report.warn(
            "records",
            f"An infinite sigma in {counted(infinite, 'measurement')}: each has no weight, but counts in ndf and as an "
            f"entry, as in the Fortran. So ndf is up to {infinite} too high, chi2/ndf too low, and the cuts are "
            "too loose. Leave missing hits out of the records, as `pede.Mille` does.",
        )


def start_values(settings: Settings, labels: Indices) -> tuple[Floats, Floats]:
    """And the presigmas, with -1 for all that the steering fixes."""
    given, earlier = settings.parameters, settings.earlier
    start, presigmas = (values_at(labels, given.labels, column) for column in (given.values, given.presigmas))
    listed, fixed = is_among(labels, given.listed), np.zeros(len(labels), bool)
    if earlier is not None:
        known = is_among(labels, earlier.labels)
        start[known], presigmas[known] = (
            values_at(labels[known], earlier.labels, earlier.values),
            presigmas[known].clip(0),
        )
        listed, fixed = listed | known, values_at(labels, earlier.labels, earlier.presigmas) < 0
    if settings.fixed_labels is not None:
        fixed |= is_among(labels, np.sort(settings.fixed_labels))
    for each in settings.fixed_ranges:
        fixed |= in_range(labels, *each)
    fixed |= ~listed & bool(settings.fix_unlisted)
    return start, np.where(fixed & (presigmas >= 0), -1.0, presigmas)


def in_range(labels: Indices, first: int, last: int, step: int) -> Flags:
    chosen, inside = np.zeros(len(labels), bool), slice(*np.searchsorted(labels, [first, last + 1]))
    chosen[inside] = (labels[inside] - first) % step == 0
    return chosen


def folded_labels(settings: Settings) -> ParameterLines:
    """Those that the steering names and fixes, unless an output or a test needs their derivatives."""
    if settings.imonit or settings.tensions or settings.equations_file is not None:
        return ParameterLines()
    named = [settings.parameters.labels, settings.fixed_labels, getattr(settings.earlier, "labels", None)]
    labels = sorted_union([each for each in named if each is not None])
    start, presigmas = start_values(settings, labels)
    return ParameterLines(labels[presigmas < 0], start[presigmas < 0])


def name_unknown_labels(settings: Settings, known: Indices, report: Reporter) -> None:
    """Such a label stays at its start value, so a typo would change a constraint in silence."""
    named = {
        "Constraint blocks": settings.constraints.labels,
        "Measurement blocks": settings.measurements.labels,
        "Parameter lines": settings.parameters.labels,
        "`fixed`": known[:0] if settings.fixed_labels is None else settings.fixed_labels,
    }
    parts, seen = [], known
    for place, labels in named.items():
        if len(unknown := sorted_union([labels[~is_among(labels, seen)]])):
            parts.append(f"{len(unknown)} in {place} ({first_few(unknown, shown=10)})")
            seen = sorted_union([seen, unknown])
    if parts:
        report.warn(
            "unknown_labels",
            f"No record has {counted(len(seen) - len(known), 'label')} of the steering: {'; '.join(parts)}. Such "
            "parameters stay at their start values. Check for typos, or for missing data.",
            seen[~is_among(seen, known)],
        )


def list_parameters(settings: Settings, counts: RecordCounts, store: Store, report: Reporter) -> ConstraintTable:
    """Fill in `state.parameters`."""
    labels, by_label = counts.labels, counts.by_label
    entries = by_label["records" if settings.mcount else "entries"].copy()
    signature = by_label["counted_signature" if settings.mcount else "equation_signature"]
    start, presigmas = start_values(settings, labels)
    if idle := [each for each in settings.fixed_ranges if not in_range(labels, *each).any()]:
        lines = [f"`fix {first} {last} {step}`" for first, last, step in idle]
        report.warn("unknown_labels", f"There is no label to fix for {first_few(lines)}. Check the numbers.")
    status = np.select([presigmas < 0, entries < settings.mreqenf], [Status.PRESIGMA, Status.ENTRIES], Status.VARIABLE)
    report.state.parameters = parameters = Parameters(
        labels, start, start.copy(), presigmas, status.astype(np.int32), entries,
        zero_entries=by_label["zeros"].copy(),
        accepted=np.zeros(len(labels), np.int64),
        measured=np.zeros(len(labels), np.int64),
        opens_group=np.append(True, signature[1:] != signature[:-1]) | (entries == 0),
    )  # fmt: skip
    table = ConstraintTable(settings, parameters, report)
    table.treat_redundant_groups(bool(settings.irslvrc), counts.weights())
    if settings.iteren > settings.mreqenf and not settings.mcount:
        recounted = store.recount(Layout(labels, parameters.variable), parameters.status == Status.ENTRIES)
        failed = parameters.variable & (recounted < settings.mreqenf) & (entries < settings.iteren)
        parameters.status[failed] = Status.ITERATED_ENTRIES
    terms = np.bincount(np.searchsorted(labels, settings.measurements.labels), minlength=len(labels))
    parameters.measured = terms * parameters.variable
    report.state.nvgb = int(parameters.variable.sum())
    name_unknown_labels(settings, labels[by_label["records"] + by_label["zeros"] > 0], report)
    describe_entries(settings, parameters, report)
    return table


def describe_entries(settings: Settings, parameters: Parameters, report: Reporter) -> None:
    cut = (parameters.status == Status.ENTRIES) | (parameters.status == Status.ITERATED_ENTRIES)
    if len(few := np.flatnonzero(cut & (parameters.entries > 0))):
        listed = first_few((f"{parameters.labels[i]} ({parameters.entries[i]})" for i in few), len(few), 10)
        report.warn(
            "entries_cut",
            f"The entries cut of {settings.mreqenf} holds {counted(len(few), 'parameter')} at the start value. "
            f"Labels (entries): {listed}. To fit them, add data or lower `entries`.",
            parameters.labels[few],
        )
    if len(blind := parameters.labels[cut & (parameters.entries == 0) & (parameters.zero_entries > 0)]):
        report.warn(
            "entries_cut",
            f"All derivatives are zero for the labels {first_few(blind, shown=10)}. Zeros are no entries, so these "
            "parameters stay at their start values.",
            blind,
        )


def require_something_to_fit(settings: Settings, report: Reporter) -> None:
    state = report.state
    doubt = f" {state.zero_labels}".rstrip()
    if not state.nvgb:
        parameters = state.parameters
        by_presigma = int((parameters.status == Status.PRESIGMA).sum())
        cause = "`fixunlisted` or the steering" if settings.fix_unlisted else "a negative presigma or `fix`"
        raise PedeError(
            Code.NO_VARIABLE_PARAMETERS,
            f"None of the {state.ntgb} global parameters is variable: {by_presigma} are fixed by {cause}, "
            f"and the entries cut is {settings.mreqenf} while the most entries of any label are "
            f"{parameters.entries.max()}. Lower `entries`, free some parameters or add data.{doubt}",
        )
    if not state.nalcn:
        message = f"None of the {state.nrec} records has a local derivative. Each record must describe a local fit."
        raise PedeError(Code.NO_LOCAL_PARAMETERS, message + doubt)
