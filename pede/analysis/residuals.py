"""The residuals of any records, at the values and under the cuts of a result."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..mpdef import Counts, Flags, Floats, Indices
from ..mpmod import InputFile, Settings, State
from ..store.cuts import Fate
from ..store.loopsums import Cuts
from ..store.reading import ReadOptions
from ..store.standalone import stored


@dataclass(frozen=True)
class Residuals:
    """Where the local fit of a record failed, its numbers are NaN."""

    # By measurement
    record: Counts  # from 0
    label: Indices  # its first global one, or 0
    residual: Floats
    sigma: Floats
    weight: Floats  # from down-weighting
    unbiased: Floats  # from the fit of the record's other measurements
    unbiased_sigma: Floats
    # By record
    chi2: Floats
    ndf: Counts
    rejected: Flags


def residuals(files: list[InputFile], settings: Settings, state: State) -> Residuals:
    last, parameters = state.last, state.parameters
    cuts = (
        Cuts.of(settings, last.local_iterations, last.chicut)
        if last and last.local_iterations
        else Cuts.final(settings)
    )
    options = ReadOptions(state.threads, state.threads, skip_damaged=bool(settings.skip_damaged))
    with stored(files, parameters.labels, parameters.values, options) as held, np.errstate(all="ignore"):
        found = held.details(cuts, measurements=True)
    rows, fits = found.by_measurement, found.by_record
    return Residuals(
        np.repeat(np.arange(len(fits)), np.diff(found.starts)), rows["label"], rows["residual"], rows["sigma"],
        rows["weight"], rows["unbiased"], rows["unbiased_sigma"], fits["chi2"].copy(),
        fits["ndf"].astype(np.int64) * ~np.isnan(fits["chi2"]), fits["fate"] >= Fate.RANK_DEFICIT,
    )  # fmt: skip
