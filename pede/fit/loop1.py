"""LOOP1: read the records, list the parameters and decide which are variable."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..events import Reporter
from ..mpdef import Code, Counts, PedeError
from ..mpmod import Parameters, Settings, Status
from ..readc import Fault
from ..records.faults import FAULTS
from ..store.counts import RecordCounts, sorted_union
from ..store.layout import Layout
from ..store.passes import Reading, Store
from ..wording import counted, first_few
from .constraints import ConstraintTable


def read_records(settings: Settings, store: Store, report: Reporter) -> RecordCounts:
    """Read all files. The counts comes back with a row for every label, those of the steering too."""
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

    named = [settings.parameters.labels, settings.constraints.labels, settings.measurements.labels]
    labels = sorted_union([counts.labels, *named, np.array(list(settings.comments), np.int32)])
    if not len(labels):
        message = f"There is no global label in the {counted(state.nrec, 'record')} or in the steering."
        raise PedeError(Code.NO_LABELS, message + " Check that the binary files hold global derivatives.")
    return counts.over(labels)


def describe_reading(settings: Settings, reading: Reading, report: Reporter) -> None:
    state, totals = report.state, reading.counts.totals
    files = [(file.name, reading.files[index]) for index, file in enumerate(settings.files)]
    state.nrderr = sum(bool(summary.read_error or summary.damaged) for summary in state.files)
    for note in reading.notes:
        report.note(note)
    for summary in state.files:
        if summary.read_error:
            cause = summary.read_error.rpartition(". ")[0] if summary.records else summary.read_error.rstrip(".")
            report.warn(f"{cause}. Only the {counted(summary.records, 'record')} before it could be used.")
    if damaged := sum(summary.damaged for summary in state.files):
        faults = (f"{name} record {n} {FAULTS[Fault(fault)]}" for name, found in files for n, fault in found.faults)
        report.warn(f"Skipped {counted(damaged, 'damaged record')}: {first_few(faults, damaged, 5)}.")
    if spare := [name for name, found in files if found.spare_bytes]:
        report.warn(f"One to three spare bytes follow the last record of {first_few(spare)}. Was it cut short?")
    empty = [name for name, found in files if found.stamp and not (found.summary.records or found.summary.read_error)]
    if empty:
        report.warn(f"No records in {first_few(empty)}.")
    if skipped := int(totals["without_locals"]):
        report.warn(
            f"Skipped {counted(skipped, 'record')} without local derivatives; they count as entries but are not "
            "fitted. Give direct measurements of global parameters as Measurement blocks."
        )
    if negative := int(totals["negative_sigmas"]):
        report.warn(f"A negative sigma in {counted(negative, 'measurement')} was taken by its absolute value.")


def list_parameters(settings: Settings, counts: RecordCounts, store: Store, report: Reporter) -> ConstraintTable:
    """Fill in `state.parameters`."""
    labels, given = counts.labels, settings.parameters
    by_label = counts.by_label
    entries = by_label["records" if settings.mcount else "entries"].copy()
    signature = by_label["record_signature" if settings.mcount else "equation_signature"]
    start, presigmas = np.zeros((2, len(labels)))
    start[np.searchsorted(labels, given.labels)] = given.values
    presigmas[np.searchsorted(labels, given.labels)] = given.presigmas
    status = np.select([presigmas < 0, entries < settings.mreqenf], [Status.PRESIGMA, Status.ENTRIES], Status.VARIABLE)
    report.state.parameters = parameters = Parameters(
        labels, start, start.copy(), presigmas, status.astype(np.int32), entries,
        zero_entries=by_label["zeros"].copy(),
        accepted=np.zeros(len(labels), np.int64),
        measured=np.zeros(len(labels), np.int64),
        opens_group=np.append(True, signature[1:] != signature[:-1]) | (entries == 0),
    )  # fmt: skip
    table = ConstraintTable(settings, parameters, report)
    table.treat_redundant_groups(bool(settings.irslvrc))
    if settings.iteren > settings.mreqenf and not settings.mcount:
        recounted = store.recount(Layout(labels, parameters.variable), parameters.status == Status.ENTRIES)
        failed = parameters.variable & (recounted < settings.mreqenf) & (entries < settings.iteren)
        parameters.status[failed] = Status.ITERATED_ENTRIES
    terms = np.bincount(np.searchsorted(labels, settings.measurements.labels), minlength=len(labels))
    parameters.measured = terms * parameters.variable
    report.state.nvgb = int(parameters.variable.sum())
    describe_entries(settings, parameters, by_label["entries"], report)
    return table


def describe_entries(settings: Settings, parameters: Parameters, derivatives: Counts, report: Reporter) -> None:
    cut = (parameters.status == Status.ENTRIES) | (parameters.status == Status.ITERATED_ENTRIES)
    if len(few := np.flatnonzero(cut & (parameters.entries > 0))):
        listed = first_few((f"{parameters.labels[i]} ({parameters.entries[i]})" for i in few), len(few), 10)
        report.warn(
            f"The entries cut of {settings.mreqenf} holds {counted(len(few), 'parameter')} at the start value. "
            f"Labels (entries): {listed}. To fit them, add data or lower `entries`."
        )
    if len(blind := parameters.labels[parameters.variable & (parameters.zero_entries == derivatives)]):
        report.warn(f"All derivatives are zero for the labels {first_few(blind, shown=10)}. Fix these parameters.")


def require_something_to_fit(settings: Settings, report: Reporter) -> None:
    state = report.state
    if not state.nvgb:
        parameters = state.parameters
        by_presigma = int((parameters.status == Status.PRESIGMA).sum())
        raise PedeError(
            Code.NO_VARIABLE_PARAMETERS,
            f"None of the {state.ntgb} global parameters is variable: {by_presigma} are fixed by a negative presigma, "
            f"and the entries cut is {settings.mreqenf} while the most entries of any label are "
            f"{parameters.entries.max()}. Lower `entries`, free some parameters or add data.",
        )
    if not state.nalcn:
        message = f"None of the {state.nrec} records has a local derivative. Each record must describe a local fit."
        raise PedeError(Code.NO_LOCAL_PARAMETERS, message)
