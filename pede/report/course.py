"""The sections on the course of the fit: convergence, the local fits, residuals and pulls."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..mphistab import Histogram
from .charts import Chart, gallery, linear, logarithmic
from .distributions import histogram_chart, statistics
from .logfile import Loop
from .markup import Markup, folded, number, paragraph, percent, table, whole
from .medians import label_medians
from .run import Run

CAUSES = {
    "rank deficit or NaN": "the measurements do not determine every local parameter",
    "ndf = 0": "no more measurements than local parameters",
    "huge χ²": "beyond hugecut",
    "large χ²": "beyond chisqcut or dwfractioncut",
}
RESIDUALS = {
    3: ("Residuals", "residual / σ", False),
    13: ("Pulls", "pull", True),
    12: ("Residuals without global derivatives", "residual / σ", False),
    14: ("Pulls without global derivatives", "pull", True),
}


def convergence_section(run: Run) -> Iterator[Markup]:
    loops = run.loops
    if not loops:
        return
    first, last = (number(loop.chi2, ".5g") for loop in (loops[0], loops[-1]))
    if len(loops) == 1:
        why = "`method none` makes one data loop and no step" if run.log.no_step else "One data loop is on record"
        yield paragraph(f"{why}. It found χ² = {first} at the start values.")
        yield from distance_paragraph(run)
        return
    text = f"In {len(loops)} data loops χ² went from {first} to {last}."
    if len(run.decreases) > 1:
        decrease, limit = abs(run.decreases[-1]), run.log.limit
        text += f" The last step was expected to gain {number(decrease)}" + f" (limit: {number(limit)})" * (limit > 0)
        if not run.log.distance and (free := run.log.sizes.get("NVGB")):
            text += f", which is about {number(np.sqrt(decrease / free), '.1g')} σ for each parameter"
        text += "."
    yield paragraph(text)
    yield from distance_paragraph(run)
    yield gallery(convergence_figures(loops, run.log.limit))
    forms = {
        "Iteration": ".0f", "Data loop": ".0f", "χ²": ".5g", "Expected decrease": ".2g", "Solver steps": ",.0f",
        "Step length": ".3f", "Cut factor": ".1f", "Rejects": ",.0f",
    }  # fmt: skip
    columns = {name: [number(loop[k], form) for loop in loops] for k, (name, form) in enumerate(forms.items())}
    if not any(loop.solver_steps > 0 for loop in loops):
        del columns["Solver steps"]
    yield folded("Iteration table", table("", columns))


def sigmas_off(run: Run) -> str:
    """The distance from the true minimum. Without a label it is a limit: from below, if the check had no matrix."""
    distance = run.log.distance
    assert distance is not None
    if run.log.checked_without_matrix:
        return f"about {number(distance.sigmas, '.2g')} σ"
    if distance.sigmas < 0.01:
        return "less than 0.01 σ"
    return "at most " * (not distance.label) + f"{number(distance.sigmas, '.2g' if distance.sigmas < 10 else ',.0f')} σ"


def distance_paragraph(run: Run) -> Iterator[Markup]:
    if distance := run.log.distance:
        where = f", furthest at label {distance.label}" * (distance.label > 0 and not distance.sigmas < 0.01)
        yield paragraph(
            f"The closing check finds the values {sigmas_off(run)} from the true minimum{where}. χ² can still fall by "
            f"{number(distance.chi2, '.2g')}."
        )
    elif run.solution:
        yield paragraph("The log has no closing check, so the distance from the true minimum is not known.")


def convergence_figures(loops: list[Loop], limit: float) -> Iterator[Markup]:
    _, numbers, chi2, expected, steps, _, _, rejects = np.array(loops).T
    x = linear("data loop", numbers, integer=True)
    yield Chart("Total χ²", x, logarithmic("", chi2)).line(numbers, chi2).dots(numbers, chi2).figure()
    if np.any(expected > 0):
        chart = Chart("Expected decrease of χ²", x, logarithmic("", [*expected, limit or np.nan]))
        chart.level(limit or np.nan, "convergence limit").line(numbers, expected).dots(numbers, expected)
        yield chart.figure("A step with a decrease of D moves no parameter by more than √D times its error.")
    for title, counts in (("Rejected records", rejects), ("Steps of the iterative solver", steps)):
        if np.any(counts > 0):
            chart = Chart(title, x, linear("", [0, *counts], integer=True))
            yield chart.line(numbers, counts).dots(numbers, counts).figure()


def ends(by_loop: dict[int, Histogram]) -> dict[str, Histogram]:
    return {f"loop {loop}": by_loop[loop] for loop in sorted({min(by_loop), max(by_loop)})}


def first_and_last(title: str, quantity: str, by_loop: dict[int, Histogram], gaussian: bool = False) -> Markup:
    named = ends(by_loop)
    caption = "\n".join(f"{name.capitalize()}: {statistics(each)}." for name, each in named.items())
    return histogram_chart(title, quantity, named, gaussian).figure(caption)


def versions(run: Run, number: int) -> dict[int, Histogram]:
    return {each.version + 1: each for each in run.histograms(number)}


def local_fits_section(run: Run) -> Iterator[Markup]:
    figures = []
    if chi2 := versions(run, 4):
        later = "; the last loop should be near 1" * (len(chi2) > 1)
        yield paragraph(f"Each record is one local fit. Loop 1 uses the start values{later}.")
        figures.append(first_and_last("χ²/ndf of the records, before cuts", "χ²/ndf", chi2))
    for booked, title, quantity in ((5, "Degrees of freedom", "ndf"), (6, "Down-weight fraction", "fraction")):
        for each in run.histograms(booked)[-1:]:
            if each.largest > each.smallest:
                figures.append(histogram_chart(title, quantity, {"": each}).figure(f"Per record: {statistics(each)}."))
    if figures:
        yield gallery(figures)
    if any(run.log.rejects):
        records = run.log.sizes.get("NREC") or np.nan
        columns = {
            "Cause": list(CAUSES),
            "Records": [whole(count) for count in run.log.rejects],
            "Share of all": [percent(count / records) for count in run.log.rejects],
            "Meaning": list(CAUSES.values()),
        }
        yield table("Rejected in the last loop", columns, ["Cause", "Meaning"])


def residuals_section(run: Run) -> Iterator[Markup]:
    figures = [
        first_and_last(title, quantity, by_loop, gaussian)
        for booked, (title, quantity, gaussian) in RESIDUALS.items()
        if (by_loop := versions(run, booked))
    ]
    if pulls := versions(run, 13):
        chart = histogram_chart("Tails of the pulls", "pull", ends(pulls), gaussian=True, tails=True)
        figures.insert(2, chart.figure("Entries above the Gaussian are outliers, or have errors that are too small."))
    figures += stability(run)
    if figures:
        yield paragraph(
            "Pulls should follow the unit Gaussian. Residuals are narrower, since the local fit takes up a part of "
            "them. Measurements without global derivatives are usually scattering angles."
        )
        yield gallery(figures)
    if figures or run.medians:
        yield from label_medians(run)


def stability(run: Run) -> Iterator[Markup]:
    name, points = ("Pulls", run.plot(5)) if run.plot(5) is not None else ("Residuals", run.plot(4))
    if points is not None and points.shape[1] == 4 and len(points) > 1:
        records, median, _, width = points.T
        low, high = median - width, median + width
        chart = Chart(f"{name} along the data", linear("record number", records, margin=0), linear("", [low, high]))
        chart.area(records, low, high, name="± robust width").level(0).line(records, median, name="median")
        yield chart.figure("A step or a drift means that the detector or the sample changed.")
