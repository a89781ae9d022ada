"""The median residual of each label, and the labels with the worst."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..mpdef import Floats
from ..mphistab import histogram
from ..wording import counted
from .charts import finite, gallery
from .distributions import histogram_chart, label_chart, statistics
from .markup import Markup, number, paragraph, table, whole
from .plotfiles import LabelMedians, Medians
from .run import Run

LISTED = 10
FEW = 30  # labels, which make no histogram


def label_medians(run: Run) -> Iterator[Markup]:
    if not run.medians or not run.medians.by_loop:
        yield paragraph("To see which labels have the worst median residuals, add `monitorresiduals` to the steering.")
        return
    by_loop, quantity = run.medians.by_loop, "median pull" if run.medians.pulls else "median residual / σ"
    figures, last = [], max(by_loop)
    # Apart, since their widths can differ a hundredfold
    for loop in sorted({min(by_loop), last}) if len(by_loop[last].labels) > FEW else ():
        spread = histogram(0, "", by_loop[loop].medians)
        chart = histogram_chart(f"Spread of the medians, loop {loop}", quantity, {"": spread})
        figures.append(chart.figure(f"Over the labels: {statistics(spread)}."))
    chart = label_chart(f"Medians by label, loop {last}", by_loop[last].labels, by_loop[last].medians, unit=quantity)
    yield gallery([*figures, chart.figure()])
    yield worst_table(run, run.medians)
    yield paragraph(
        "A measurement counts for its first global label. The worst medians are furthest from 0 for their number of "
        f"entries; by chance the largest of {len(by_loop[last].labels):,} is up to about "
        f"{number(np.sqrt(2 * np.log(2 * len(by_loop[last].labels))) + 0.5, '.1f')} σ."
        + " Only the start values were monitored; `monitorresiduals 3` adds the last loop."
        * (last == 1 and len(run.loops) > 1)
    )


def significances(found: LabelMedians) -> Floats:
    """The median of n Gaussian values has the error √(π/2n) times their spread."""
    spreads = finite(found.spreads)
    usual = float(np.median(spreads)) if len(spreads) else 1.0  # a few entries can be close together by chance
    return np.asarray(found.medians / (np.fmax(found.spreads, usual or 1.0) * np.sqrt(np.pi / 2 / found.entries)))


def worst_table(run: Run, medians: Medians) -> Markup:
    first, last = min(medians.by_loop), max(medians.by_loop)
    sigmas = significances(medians.by_loop[last])
    rows = np.argsort(-np.abs(sigmas), kind="stable")[:LISTED]
    worst, start = LabelMedians._make(column[rows] for column in medians.by_loop[last]), medians.by_loop[first]
    labels, solution = worst.labels.tolist(), run.solution
    earlier = dict(zip(start.labels.tolist(), start.medians.tolist(), strict=True)) if first < last else {}
    fixed = np.isin(labels, solution.labels[~solution.variable] if solution else [])
    columns = {
        "Label": [str(label) + " (fixed)" * bool(held) for label, held in zip(labels, fixed, strict=True)],
        "Entries": [whole(count) for count in worst.entries],
        "Median pull" if medians.pulls else "Median residual / σ": [number(each, ".3f") for each in worst.medians],
        "Significance": [f"{number(each, '.1f')} σ" for each in sigmas[rows]],
        "Median residual": ["" if medians.pulls else number(each, ".2g") for each in worst.medians * worst.sigmas],
        "Robust width": [number(each, ".2f") for each in worst.spreads],
        f"Median in loop {first}": [number(earlier.get(label, np.nan), ".3f") for label in labels],
        "Comment": [solution.comments.get(label, "") if solution else "" for label in labels],
    }
    return table(f"The {counted(len(labels), 'label')} with the worst medians in loop {last}", columns, ["Comment"])
