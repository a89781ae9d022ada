"""The quality of each input file, and which files stand out: for a fit, and for the report on a run of the Fortran."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..findings import CHECK, NOTE, Finding, finding
from ..mpdef import Counts, Flags, Floats
from ..wording import counted, first_few

SIGNIFICANT = 5  # standard deviations; among 3000 sound files none should pass it
MANY_FILES = 5  # which show their own spread
SAME_KIND = 0.05  # the relative difference in mean ndf up to which two files have one kind of track
EXCUSED_REJECTS, EXCUSED_CHI2 = 0.1, 2.0  # the share, and the factor, that another kind of track can explain


@dataclass(frozen=True)
class Quality:
    """By file. A file without accepted records has NaN for chi2 and ndf."""

    numbers: Counts
    names: Sequence[str]
    records: Floats
    rejected: Floats
    chi2: Floats
    ndf: Floats
    usual_rejects: float = 0.01  # a share that is no fault in any file
    variance: float | Floats = 0.0  # of chi2/ndf among the accepted records, where it is known

    @property
    def suspect(self) -> Flags:
        return self._worse_than(typical(self.rejected), typical(self.chi2))

    @property
    def worst_first(self) -> Counts:
        return np.lexsort([-np.nan_to_num(self.chi2), -np.nan_to_num(self.rejected), ~self.suspect])

    def findings(self) -> Iterator[Finding]:
        """Kinds of track differ in noise hits, so a file that is only somewhat worse than other kinds gets a note."""
        order = self.worst_first[: self.suspect.sum()]
        of_its_kind = np.full((2, len(self.ndf)), np.nan)
        for k in order:
            alike = np.abs(self.ndf / self.ndf[k] - 1) < SAME_KIND
            of_its_kind[:, k] = typical(self.rejected[alike]), typical(self.chi2[alike])
        gross = self.rejected > max(EXCUSED_REJECTS, 2 * typical(self.rejected))
        gross |= self.chi2 > EXCUSED_CHI2 * typical(self.chi2)
        faulty = (gross | self._worse_than(*of_its_kind))[order]
        texts = {
            CHECK: "Check {} with more rejects or a higher chi2 than the others: {}. Leave out or correct a bad file.",
            NOTE: "Another kind of track may explain the rejects or the chi2 of {}: {}.",
        }
        for severity, chosen in ((CHECK, order[faulty]), (NOTE, order[~faulty])):
            if len(chosen):
                files = first_few(map(self._described, chosen), len(chosen), 3)
                usual = f" The typical file has {figures(typical(self.rejected), typical(self.chi2))}."
                text = texts[severity].format(counted(len(chosen), "file"), files)
                yield finding("file_quality", text + usual, severity=severity)

    def _worse_than(self, rejected: float | Floats, chi2: float | Floats) -> Flags:
        """By more than chance, and by enough to matter."""
        with np.errstate(all="ignore"):
            # The square root of a count has the standard deviation 1/2, also where counts are small
            effective = self.records * (1 - self.records / np.nansum(self.records))  # the others scatter too
            surplus = 2 * np.sqrt(effective) * (np.sqrt(self.rejected) - np.sqrt(rejected))
            accepted = effective * (1 - self.rejected)
            scatter = np.sqrt(2 / (self.ndf * accepted))
            if len(self.chi2) >= MANY_FILES:  # outliers widen that, and the median deviation shows by how much
                width = typical(np.abs(self.chi2 / typical(self.chi2) - 1) / scatter) / 0.674
                scatter *= max(1.0, width**2)  # squared, since they make a long tail too
            # The few outliers that raise a file's mean by chance raise its own variance with it
            scatter = np.fmax(scatter, np.sqrt(self.variance / accepted) / chi2)
        many_rejects = (surplus > SIGNIFICANT) & (self.rejected > np.maximum(2 * rejected, self.usual_rejects))
        return np.asarray(many_rejects | (self.chi2 > chi2 * (1 + np.maximum(SIGNIFICANT * scatter, 0.25))))

    def _described(self, k: int) -> str:
        return f"{self.names[k]} ({figures(self.rejected[k], self.chi2[k])})"


def figures(rejected: float, chi2: float) -> str:
    return f"{rejected:.1%} rejects" + f", chi2/ndf {chi2:.2f}" * bool(np.isfinite(chi2))


def typical(values: Floats) -> float:
    """The lower median, so that of two files the better one is the standard."""
    known = np.sort(values[np.isfinite(values)])
    return float(known[(len(known) - 1) // 2]) if len(known) else np.nan
