"""The section on the global parameters: corrections with their errors."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..mpdef import Counts
from ..mphistab import histogram
from .charts import finite, gallery
from .distributions import histogram_chart, label_chart
from .markup import Markup, folded, number, paragraph, percent, table, whole
from .resfile import Listing, Solution
from .run import Run

LISTED = 15
WHOLE_TABLE = 500  # the most labels that the page lists in full
STATUSES = {
    "fixed-1": "fixed by a negative pre-sigma",
    "fixed-2": "fixed by the entries cut",
    "fixed-3": "fixed by the iterated entries cut",
}


def corrections_section(run: Run) -> Iterator[Markup]:
    if isinstance(run.result, Listing):
        statuses = dict(sorted(run.result.statuses.items()))
        names = [STATUSES.get(status, status) for status in statuses]
        yield table("Labels in the input", {"Status": names, "Labels": [*map(whole, statuses.values())]}, ["Status"])
    solution = run.solution
    if solution is None or not solution.variable.any():
        return
    fitted = np.flatnonzero(solution.variable)
    yield paragraph(
        f"{len(fitted):,} parameters were fitted and {len(solution.labels) - len(fitted):,} fixed. A correction is the "
        "final minus the start value, in the unit of its parameter."
        + " This method gives no errors; `inversion` does, and in pede so do `method auto` and, with MINRES, "
        "`estimateerrors`." * (not solution.has_errors)
    )
    if estimate := run.log.error_estimate:
        yield paragraph(
            f"The errors are estimates from {estimate[0]:,} random samples, good to {percent(estimate[1])} rms. More "
            "samples on the `estimateerrors` line make them better."
        )
    if solution.has_errors and run.log.fortran_elimination and run.log.sizes.get("NCGB", 0) > 1:
        yield paragraph(
            "This run of the Fortran program eliminated several constraints, where version V04-16-01 can give wrong "
            "errors. That does not affect the values, and `withmultipliers` gives the right errors."
        )
    yield gallery(correction_figures(run, solution, fitted))
    if len(solution.labels) > 2 * LISTED:
        yield from by_last_digit(solution, fitted)
        sizes = np.abs(solution.corrections / (solution.usable_errors if solution.has_errors else 1))
        largest = fitted[np.argsort(-sizes[fitted], kind="stable")[:LISTED]]
        kind = "most significant" if solution.has_errors else "largest"
        yield parameter_table(f"The {len(largest)} {kind} corrections", solution, largest)
    everything = np.arange(len(solution.labels))
    if len(everything) <= 2 * LISTED:
        yield parameter_table("All parameters", solution, everything)
    elif len(everything) <= WHOLE_TABLE:
        yield folded(f"All {len(everything)} parameters", parameter_table("", solution, everything))


def correction_figures(run: Run, solution: Solution, fitted: Counts) -> Iterator[Markup]:
    labels, corrections, errors = solution.labels[fitted], solution.corrections[fitted], solution.usable_errors[fitted]
    yield label_chart("Corrections", labels, corrections, errors if solution.has_errors else None).figure(wide=True)
    if solution.has_errors:
        chart = label_chart("Corrections in units of their errors", labels, corrections / errors)
        yield chart.figure("These scatter by 1 around 0 if the start values were right already.")
        yield label_chart("Errors", labels, errors, positive=True).figure()
    elif len(values := finite(corrections)) > 2 * LISTED:
        central = np.quantile(values, [0.005, 0.995])
        limits = (central[0], central[1]) if central[1] > central[0] else None
        spread = histogram(0, "", values, limits)
        yield histogram_chart("Distribution of the corrections", "correction", {"": spread}).figure("The central 99 %.")
    for entries in run.histograms(2)[-1:]:
        if entries.largest > 2 * entries.smallest:
            chart = histogram_chart("Entries per label", "log₁₀ entries", {"": entries})
            yield chart.figure(f"From {whole(entries.smallest)} to {whole(entries.largest)}.")


def by_last_digit(solution: Solution, fitted: Counts) -> Iterator[Markup]:
    """Labels often end in the kind of parameter. That shows as last digits that never occur."""
    digits = solution.labels[fitted] % 10
    groups = {str(digit): fitted[digits == digit] for digit in range(10) if np.any(digits == digit)}
    if not 1 < len(groups) < 10:
        return
    corrections = [solution.corrections[group] for group in groups.values()]
    errors = [finite(solution.usable_errors[group]) for group in groups.values()]
    columns = {
        "Last digit": list(groups),
        "Labels": [whole(len(each)) for each in corrections],
        "Mean correction": [number(each.mean()) for each in corrections],
        "Rms": [number(each.std()) for each in corrections],
        "Largest": [number(each[np.abs(each).argmax()]) for each in corrections],
        "Median error": [number(float(np.median(each)) if len(each) else math.nan) for each in errors],
    }
    yield table("By the last digit of the label, which often is the kind of parameter", columns)


def parameter_table(caption: str, solution: Solution, rows: Counts) -> Markup:
    labels, corrections = solution.labels[rows].tolist(), solution.corrections[rows]
    fitted = zip(corrections, solution.variable[rows], strict=True)
    counts = solution.counts[rows]
    columns = {
        "Label": [str(label) for label in labels],
        "Value": [number(value, ".5g") for value in solution.values[rows]],
        "Correction": [number(value, ".5g") if variable else "fixed" for value, variable in fitted],
        "Error": [number(error) for error in solution.errors[rows]],
        "In σ": [number(ratio, ".1f") for ratio in corrections / solution.usable_errors[rows]],
        "Global corr.": [number(value, ".3f") for value in solution.correlations[rows]],
        "Entries": [f"only {whole(-count - 1)}" if count < 0 else whole(count) for count in counts],
        "Comment": [solution.comments.get(label, "") for label in labels],
    }
    return table(caption, columns, ["Comment"])
