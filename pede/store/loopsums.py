"""What a data loop is asked, and the sums that it returns. Sums add, whoever fitted which records."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..mpdalc import add_fields
from ..mpdef import Counts, Floats, Indices, Table
from ..mpmod import Settings
from .chunksums import best_extremes, total_moments


@dataclass(frozen=True)
class Cuts:
    """How to fit and judge each record; the fields are those of `Settings`."""

    local_iterations: int = 1
    chicut: float = 0.0
    chhuge: float = 50.0
    dwcut: float = 0.0
    dscerr: tuple[float, float] = (1.0, 1.0)
    cndlmx: float = 100.0
    spares_weightless: bool = False  # an infinite sigma makes the Fortran's down-weight fraction NaN, which passes

    @classmethod
    def final(cls, settings: Settings) -> Cuts:
        """Those with which an iteration ends."""
        return cls.of(settings, max(settings.lhuber, 1), 1.0 if settings.chirem else 0.0)

    def opened(self, factor: float) -> Cuts:
        return replace(self, chicut=self.chicut * factor, chhuge=min(self.chhuge * factor, 1e30))

    @classmethod
    def of(cls, settings: Settings, local_iterations: int, chicut: float) -> Cuts:
        dwcut = settings.dwcut if settings.lhuber > 1 else 0.0
        spares = not settings.true_minimum
        return cls(local_iterations, chicut, settings.chhuge, dwcut, settings.dscerr, settings.cndlmx, spares)

    def __post_init__(self) -> None:
        object.__setattr__(self, "dscerr", tuple(self.dscerr))  # a checkpoint gives a list


@dataclass(frozen=True)
class HistogramRequest:
    limits: Floats  # low and high, by Booked
    slice_records: int  # residuals and pulls are binned apart for each run of so many records
    slices: int
    pulls: bool
    fractions: bool
    conditions: bool = False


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
    directions: Floats | None = None  # rows like `values`. Then the loop is whole only in `leveraged` and `masked`.
    heaviest: float = 1.0  # with `directions`: the largest weight in the matrix


@dataclass(frozen=True)
class MaskedRecord:
    """See leverage.pyx."""

    excess: float  # of `whole` over the limit, with the weight of the file
    record: int  # its global number, from 1
    chi2: float
    whole: float  # with what it adds to the chi2 of the others
    step: Floats  # to the minimum without it, as a factor for each direction


@dataclass
class LoopSums:
    gradient: Floats  # g, by total index
    fortran_gradient: Floats  # the same with fresh Huber weights, which differs under down-weighting
    squares: Floats  # the diagonal of GᵀW G, in a matrix loop
    unused_entries: Counts  # by total index: entries in records that were rejected or skipped
    by_file: Table  # FileSums; this and the other structs are in chunksums.pxd
    deficits: Counts  # rank-deficient records, by undetermined local index or, from the end, by Cause
    chi2_spectrum: Counts  # records by chi2/ndf in least squares; see `chi2_quantile`
    extremes: Table  # Best, by Extreme
    bins: Counts  # by Booked, slice and bin; without histograms there are no slices
    moments: Table  # Moments, by Booked
    monitor: Indices
    leveraged: int = 0  # accepted records that hold much of some direction
    masked: MaskedRecord | None = None

    def add(self, other: LoopSums) -> LoopSums:
        for name in (
            "gradient",
            "fortran_gradient",
            "squares",
            "unused_entries",
            "deficits",
            "chi2_spectrum",
            "bins",
            "monitor",
        ):
            np.add(getattr(self, name), getattr(other, name), out=getattr(self, name))
        add_fields(self.by_file, slice(None), other.by_file)
        self.extremes = best_extremes(np.vstack([self.extremes, other.extremes]))
        self.moments = total_moments(np.vstack([self.moments, other.moments]))
        self.leveraged += other.leveraged
        if other.masked and not (self.masked and self.masked.excess >= other.masked.excess):
            self.masked = other.masked
        return self
