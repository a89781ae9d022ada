"""The quality of each input file, and which files stand out."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..mpdef import Counts, Flags, Floats
from .charts import Chart, gallery, linear
from .markup import Markup, number, paragraph, percent, table, whole
from .run import Run

LISTED = 15
SIGNIFICANT = 5  # standard deviations; among 3000 sound files none should pass it


@dataclass(frozen=True)
class Quality:
    """By file. A file without accepted records has NaN for chi2 and ndf."""

    numbers: Counts
    names: list[str]
    records: Floats
    rejected: Floats
    chi2: Floats
    ndf: Floats

    @property
    def suspect(self) -> Flags:
        """Worse than the typical file, by more than chance and by enough to matter."""
        rejected, chi2 = typical(self.rejected), typical(self.chi2)
        with np.errstate(all="ignore"):
            # The square root of a count has the standard deviation 1/2, also where counts are small
            effective = self.records * (1 - self.records / np.nansum(self.records))  # the others scatter too
            surplus = 2 * np.sqrt(effective) * (np.sqrt(self.rejected) - np.sqrt(rejected))
            scatter = np.sqrt(2 / (self.ndf * effective * (1 - self.rejected)))
        many_rejects = (surplus > SIGNIFICANT) & (self.rejected > max(2 * rejected, 0.01))
        return np.asarray(many_rejects | (self.chi2 > chi2 * (1 + np.maximum(SIGNIFICANT * scatter, 0.25))))

    @property
    def worst_first(self) -> Counts:
        return np.lexsort([-np.nan_to_num(self.chi2), -np.nan_to_num(self.rejected), ~self.suspect])


def typical(values: Floats) -> float:
    """The lower median, so that of two files the better one is the standard."""
    known = np.sort(values[np.isfinite(values)])
    return float(known[(len(known) - 1) // 2]) if len(known) else np.nan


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
