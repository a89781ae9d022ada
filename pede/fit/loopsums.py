"""What a data loop is asked, and the sums that it returns. Sums add, whoever fitted which records."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..mpdef import Counts, Floats, Indices

# Columns of LoopSums.by_file. The last four count the rejects: rank deficit/NaN, Ndf=0, huge, large.
FVALUE, NDF, ACCEPTED, ACCEPTED_CHI2, ACCEPTED_NDF, REJECTS = range(6)
# The histograms that a loop can fill
RESIDUALS, LOCAL_RESIDUALS, PULLS, LOCAL_PULLS, CHI2, FRACTION = range(6)
# Rows of LoopSums.extremes
LARGEST_RESIDUAL, LARGEST_CHI2, FIRST_DEFICIT = range(3)
# Causes of a rank deficit other than an undetermined local parameter, from the end of LoopSums.deficits
TOO_FEW_EQUATIONS, NOT_FINITE, ILL_CONDITIONED = -1, -2, -3


@dataclass(frozen=True)
class Cuts:
    """How to fit and judge each record; the fields are those of `Settings`."""

    local_iterations: int = 1
    chicut: float = 0.0
    chhuge: float = 50.0
    dwcut: float = 0.0
    dscerr: tuple[float, float] = (1.0, 1.0)
    cndlmx: float = 100.0


@dataclass(frozen=True)
class HistogramRequest:
    limits: Floats  # (6, 2)
    slice_records: int  # residuals and pulls are binned apart for each run of so many records
    slices: int
    pulls: bool
    fractions: bool


@dataclass(frozen=True)
class MonitorRequest:
    rows: Indices  # by total index: the label's row, if it is the first of some measurement
    scales: Floats | None  # by row, 1/<sigma> for residuals; None for pulls
    shape: tuple[int, int]  # rows, bins


@dataclass(frozen=True)
class LoopRequest:
    values: Floats  # of all parameters
    cuts: Cuts
    weights: Floats  # by file
    first_records: Counts  # by file: the records in the files before it
    histograms: HistogramRequest | None = None
    monitor: MonitorRequest | None = None
    observe_only: bool = False  # stop after the histograms and the monitor
    most_packs: int = 2**31 - 1  # of each chunk; a few make a sample


@dataclass
class LoopSums:
    gradient: Floats  # g, by total index
    unused_entries: Counts  # by total index: derivatives in records that were rejected or skipped
    by_file: Floats  # (files, 9); FVALUE is weighted
    deficits: Counts  # rank-deficient records, by undetermined local index or by cause
    chi2_spectrum: Counts  # records by chi2/ndf, in bins of the leading 12 bits of its float32
    extremes: Floats  # (3, 2): a value and the global number of its record, 0 for none
    bins: Counts  # (6, slices, 123) with histograms, else empty
    moments: Floats  # (6, 4): sum, sum of squares, smallest, largest
    monitor: Indices

    def add(self, other: LoopSums) -> LoopSums:
        for name in ("gradient", "unused_entries", "by_file", "deficits", "chi2_spectrum", "bins", "monitor"):
            np.add(getattr(self, name), getattr(other, name), out=getattr(self, name))
        self.extremes = best_extremes(np.array([self.extremes, other.extremes]))
        self.moments = total_moments(np.array([self.moments, other.moments]))
        return self

    def median_chi2(self) -> float:
        """The median chi2/ndf of the records of full rank, to 3 %."""
        middle = np.searchsorted(np.cumsum(self.chi2_spectrum), self.chi2_spectrum.sum() / 2)
        return float(np.array((middle << 19) + (1 << 18), np.uint32).view(np.float32))


def best_extremes(parts: Floats) -> Floats:
    """For each row, the part with the largest value; the earliest record on ties."""
    rows = parts.transpose(1, 0, 2)
    return np.array([row[np.lexsort((row[:, 1], -row[:, 0]))[0]] for row in rows])


def total_moments(parts: Floats) -> Floats:
    return np.column_stack([parts[:, :, :2].sum(axis=0), parts[:, :, 2].min(axis=0), parts[:, :, 3].max(axis=0)])
