"""Which histograms and plots a fit books, and how the sums of a loop become them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..mpdef import Counts, Floats
from ..mphistab import BINS, Histogram, Plot, histogram, round_up
from ..mpmod import Settings, State
from ..store.counts import RecordCounts
from ..store.layout import Layout
from ..store.loopsums import HistogramRequest, LoopRequest, LoopSums
from ..store.observer import Booked
from ..store.passes import Store

SLICES = 128
SLICE_VALUES = 1000  # at least so many residuals make a point of a plot against record number
SAMPLE_PACKS = 24
TITLES = {
    Booked.RESIDUALS: (3, "Normalized residuals of single (global) measurement"),
    Booked.LOCAL_RESIDUALS: (12, "Normalized residuals of single (local) measurement"),
    Booked.CHI2: (4, "Chi^2/Ndf after local fit"),
    Booked.PULLS: (13, "Pulls of single (global) measurement"),
    Booked.LOCAL_PULLS: (14, "Pulls of single (local) measurement"),
    Booked.FRACTION: (6, "Down-weight fraction"),
    Booked.CONDITION: (16, "LOG10(cond(band part decomp.)) local fit"),
}


def histogram_request(
    settings: Settings, state: State, store: Store, layout: Layout, loop: LoopRequest, number: int
) -> HistogramRequest:
    """What data loop `number` is to fill. The limits are round numbers that a sample of the records suggests."""
    pulls = number <= settings.lfitnp
    wide = HistogramRequest(np.array([[-1e30, 1e30]] * len(Booked)), 1, 1, pulls, False)
    sample = store.sample(layout, replace(loop, histograms=wide, observe_only=True, most_packs=SAMPLE_PACKS))
    entries = np.maximum(sample.bins[:, 0, 1 : BINS + 1].sum(axis=1), 1)
    largest = np.abs([sample.moments["smallest"], sample.moments["largest"]]).max(axis=0)
    peaks = np.minimum(largest, 5 * np.sqrt(sample.moments["squares"] / entries))
    limits = np.array([[-0.5, 0.5]]) * [[2 * settings.prange or round_up(2.2 * peak)] for peak in peaks]
    limits[Booked.CHI2], limits[Booked.FRACTION] = (0.0, round_up(1.5 * peaks[Booked.CHI2])), (0.0, 0.6)
    limits[Booked.CONDITION] = (0.0, 24.0)
    records = sum(file.records for file in state.files)
    slice_records = max(-(-records // SLICES), int(SLICE_VALUES * entries[Booked.CHI2] / entries[Booked.RESIDUALS]), 1)
    conditions = number == 1 and settings.lfitbb > 0
    return HistogramRequest(limits, slice_records, -(-records // slice_records), pulls, number == 2, conditions)


def filled(kind: Booked, request: HistogramRequest, sums: LoopSums, version: int) -> Histogram:
    bins = sums.bins[kind].sum(axis=0)[: BINS + 2]
    low, high = request.limits[kind].tolist()
    result = Histogram(*TITLES[kind], low, high, bins, version=version)
    total, squares, smallest, largest = (
        float(sums.moments[kind][name]) for name in ("sum", "squares", "smallest", "largest")
    )
    if bins.any():
        result.smallest, result.largest = smallest, largest
    if (inside := int(bins[1:-1].sum())) > 1:
        result.mean = total / inside
        result.sigma = math.sqrt(max(squares - total * result.mean, 0.0) / (inside - 1))
    return result


def location_and_dispersion(bins: Counts, low: float, high: float) -> tuple[float, float]:
    """The median, and 1.4826 times the median distance from it, of binned values."""
    edges = np.linspace(low, high, BINS + 1)
    below = np.cumsum(bins[: BINS + 1])
    half = bins[: BINS + 2].sum() / 2
    median = float(np.interp(half, below, edges))
    distances = np.linspace(0, high - low, 4 * BINS + 1)
    within = np.interp(median + distances, edges, below) - np.interp(median - distances, edges, below)
    return median, 1.4826 * float(np.interp(half, within, distances))


def against_record(kind: Booked, request: HistogramRequest, sums: LoopSums, version: int) -> Plot:
    number, name = (4, "res.") if kind == Booked.RESIDUALS else (5, "pull")
    half = request.slice_records / 2
    points = []
    for index in np.flatnonzero(sums.bins[kind, :, : BINS + 2].any(axis=1)):
        median, dispersion = location_and_dispersion(sums.bins[kind, index], *request.limits[kind])
        points.append(((2 * index + 1) * half, median, half, dispersion))
    return Plot(number, f"location, dispersion ({name}) vs record nr", 5, np.array(points).reshape(-1, 4), version)


def of_loop(request: HistogramRequest, sums: LoopSums, number: int, counts: RecordCounts) -> list[Histogram | Plot]:
    version = number - 1
    made: list[Histogram | Plot] = [
        filled(kind, request, sums, version) for kind in (Booked.RESIDUALS, Booked.LOCAL_RESIDUALS, Booked.CHI2)
    ]
    made.append(against_record(Booked.RESIDUALS, request, sums, version))
    if request.pulls:
        made += [filled(kind, request, sums, version) for kind in (Booked.PULLS, Booked.LOCAL_PULLS)]
        made.append(against_record(Booked.PULLS, request, sums, version))
    if number == 1:
        numbers = np.arange(counts.spectra.size)
        made.append(histogram(5, "Number of degrees of freedom", numbers, weights=counts.spectra["ndf"]))
        made.append(histogram(11, "Number of local parameters", numbers, weights=counts.spectra["locals"]))
        made.append(filled(Booked.CONDITION, request, sums, 0))
    if request.fractions:
        made.append(filled(Booked.FRACTION, request, sums, 0))
    return made


def of_reading(state: State, counts: RecordCounts) -> list[Histogram | Plot]:
    numbers, parameters = np.arange(counts.spectra.size), state.parameters
    title = "Number of words/record in binary file"
    made: list[Histogram | Plot] = [histogram(1, title, 2 * numbers, None, counts.spectra["length"], True)]
    made.append(histogram(8, "not_stored data per record", numbers[1:], (0, 60), counts.spectra["dropped"][1:]))
    made.append(histogram(2, "Number of entries per label", parameters.entries, logarithmic=True))
    firsts = np.flatnonzero(parameters.opens_group)
    sizes = np.diff(firsts, append=state.ntgb)[parameters.entries[firsts] > 0]
    made.append(histogram(15, "Number of parameters per group", sizes, (0, 120)))
    return made


def of_eigenvalues(eigenvalues: Floats) -> list[Histogram | Plot]:
    positive = eigenvalues[eigenvalues > 0]
    lowest = np.column_stack([np.arange(1, len(eigenvalues) + 1), eigenvalues])[max(len(positive) - 61, 0) :]
    return [
        histogram(7, "log10 of positive eigenvalues", np.log10(positive)),
        Plot(3, "low-value end of eigenvalues", 2, lowest),
    ]


def of_iteration(state: State) -> list[Histogram | Plot]:
    values = [(row.loop, row.fvalue, 0.5, row.expected or 0.0) for row in state.rows if row.loop]
    steps = [(row.iteration, row.solver_steps) for row in state.rows if row.solver_steps]
    made: list[Histogram | Plot] = [
        Plot(1, "Function value in iterations", 4, np.array(values, float).reshape(-1, 4)),
        Plot(2, "Number of MINRES steps vs iteration nr", 3, np.array(steps, float).reshape(-1, 2)),
    ]
    last = state.last
    if last is None or len(state.files) < 2:
        return made
    # A file without accepted records gets zeros, because clients need one point for each file
    records = np.maximum([file.records - file.damaged for file in state.files], 1)
    by_file = {
        "log10(#records)": np.log10(records),
        "final rejection fraction": last.rejects.sum(axis=1) / records,
        "final <Chi^2/Ndf> from accepted local fits": last.accepted_chi2 / np.maximum(last.accepted, 1),
        "<Ndf> from accepted local fits": last.accepted_ndf / np.maximum(last.accepted, 1),
    }
    numbers = np.arange(1, len(records) + 1)
    return made + [
        Plot(number, f"{title} vs file number", 1, np.column_stack([numbers, y]))
        for number, (title, y) in enumerate(by_file.items(), 6)
    ]
