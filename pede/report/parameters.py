"""The sections on the global parameters: corrections with their errors, and weak modes."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..mpdef import Counts
from ..mphistab import histogram
from ..wording import counted
from .charts import Chart, finite, gallery, linear, logarithmic
from .distributions import histogram_chart, label_chart
from .markup import Markup, folded, number, paragraph, table, whole
from .plotfiles import Mode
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
        + " This method gives no errors; `inversion` does, and so do `fullLAPACK` and, in pede, `sparsePARDISO` with "
        "`LAPACKwitherrors`." * (not solution.has_errors)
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


def dominant(mode: Mode, most: int = 4) -> str:
    """The labels with the largest share in a mode."""
    order = np.argsort(-np.abs(mode.components), kind="stable")[:most]
    order = order[np.abs(mode.components[order]) >= 0.1 * np.abs(mode.components).max()]
    return ", ".join(f"{mode.labels[k]} ({number(mode.components[k], '.2f')})" for k in order)


def weak_modes_section(run: Run) -> Iterator[Markup]:
    solution = run.solution
    if run.modes:
        yield paragraph(
            "A weak mode is a deformation that barely changes χ². Its amplitude has the error 1/√λ for the eigenvalue "
            "λ. Look for eigenvalues far below the others of the same unit, and constrain those modes."
        )
        yield gallery(mode_figures(run))
        yield mode_table(run.modes[:10], run.log.significances)
    elif solution is not None:
        yield paragraph(
            "This run has no eigenvectors. To see the deformations that barely change χ², run `method "
            "diagonalization`; for a large detector, with only the large structures free."
        )
    if solution is not None and np.any(solution.correlations >= 0):
        highest = np.argsort(-solution.correlations, kind="stable")[: min(10, np.sum(solution.correlations >= 0))]
        caption = f"The {counted(len(highest), 'parameter')} that the others can best imitate"
        yield parameter_table(caption, solution, highest)


def mode_figures(run: Run) -> Iterator[Markup]:
    if (points := run.plot(3)) is not None:
        numbers, eigenvalues = points[points[:, 1] > 0, :2].T
        chart = Chart("The smallest eigenvalues", linear("mode", numbers, integer=True), logarithmic("λ", eigenvalues))
        yield chart.dots(numbers, eigenvalues).figure()
    for mode in run.modes[:2]:
        yield label_chart(f"Mode {mode.number}, λ = {number(mode.eigenvalue)}", mode.labels, mode.components).figure()


def mode_table(modes: list[Mode], significances: dict[int, float]) -> Markup:
    weights = [mode.components**2 for mode in modes]
    columns = {
        "Mode": [str(mode.number) for mode in modes],
        "Eigenvalue": [number(mode.eigenvalue) for mode in modes],
        "Error": [number(mode.eigenvalue**-0.5 if mode.eigenvalue > 0 else math.nan) for mode in modes],
        "First step in σ": [number(significances.get(mode.number, math.nan), ".1f") for mode in modes],
        "Effective labels": [whole(each.sum() ** 2 / (each @ each)) for each in weights],  # the participation ratio
        "Largest components": [dominant(mode) for mode in modes],
    }
    return table("The weakest modes in millepede.eve", columns, ["Largest components"])
