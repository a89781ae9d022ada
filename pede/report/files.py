"""The section on the input files."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..fit.filequality import Quality, typical
from .charts import Chart, gallery, linear
from .markup import Markup, number, paragraph, percent, table, whole
from .run import Run

LISTED = 15


def file_quality(run: Run) -> Quality | None:
    plots = [{} if (points := run.plot(n)) is None else dict(points[:, :2].tolist()) for n in (6, 7, 8, 9)]
    numbers = sorted(int(number) for number in plots[0] if 1 <= number < 2**31)
    if not numbers:
        return None
    exponents, rejected, chi2, ndf = np.array([[plot.get(number, np.nan) for number in numbers] for plot in plots])
    chi2[ndf == 0] = ndf[ndf == 0] = np.nan
    names = [run.log.binaries[n - 1] if n <= len(run.log.binaries) else f"file {n}" for n in numbers]
    return Quality(np.array(numbers), names, 10 ** exponents.clip(0, 18), rejected, chi2, ndf)


def files_section(run: Run) -> Iterator[Markup]:
    quality = file_quality(run)
    if quality is None:
        return
    suspect, count = quality.suspect, len(quality.numbers)
    if run.log.has_verdict:  # the fit knows the limit on rejects, and which files are saved equations
        suspect &= any(each.kind == "file_quality" for each in run.log.findings)
    yield paragraph(
        f"Of {count:,} files, {whole(suspect.sum()) if suspect.any() else 'none'} "
        f"{'stand' if suspect.sum() > 1 else 'stands'} out. The typical file has "
        f"{percent(typical(quality.rejected))} rejects and a mean χ²/ndf of {number(typical(quality.chi2))}."
    )
    quantities = (
        ("Rejected records", "%", 100 * quality.rejected),
        ("Mean χ²/ndf of accepted records", "", quality.chi2),
        ("Records", "", quality.records),
    )
    x = linear("file number", quality.numbers, integer=True)
    yield gallery(
        Chart(title, x, linear(unit, [0, *values]))
        .dots(quality.numbers[~suspect], values[~suspect])
        .dots(quality.numbers[suspect], values[suspect], "alarm", "stands out")
        .figure()
        for title, unit, values in quantities
    )
    shown = quality.worst_first[:LISTED]
    columns = {
        "No.": [str(quality.numbers[k]) for k in shown],
        "File": [quality.names[k] for k in shown],
        "Records": [whole(quality.records[k]) for k in shown],
        "Rejected": [percent(quality.rejected[k]) for k in shown],
        "⟨χ²/ndf⟩": [number(quality.chi2[k], ".3f") for k in shown],
        "⟨ndf⟩": [number(quality.ndf[k], ".1f") for k in shown],
        "Remark": ["stands out" if suspect[k] else "" for k in shown],
    }
    yield table(
        f"The worst {LISTED} files" if count > LISTED else "All files, worst first", columns, ["File", "Remark"]
    )
