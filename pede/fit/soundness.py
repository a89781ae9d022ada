"""What a finished fit shows beyond its end code. The report applies the same rules to the files of the Fortran."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..findings import BAD, Finding, finding
from ..mpdef import Counts, Flags, Floats, Indices
from ..mpmod import LoopTotals, Settings, State
from ..wording import counted, first_few, rough
from .defects import NEARLY_FREE, dominant_labels, leading
from .filequality import Quality, typical
from .loopn import DataLoops


def of_fit(loops: DataLoops) -> Iterator[Finding]:
    state, parameters = loops.state, loops.state.parameters
    yield from unusable(parameters.labels, parameters.values, parameters.errors)
    if not state.subito:  # whose figures are those of the start values
        yield from file_quality(loops.settings, state, loops.last).findings()
    if state.distance and math.isnan(state.distance.sigmas):
        text = "The closing check gave no number, so the values may be anywhere. Look for huge derivatives."
        yield finding("off_minimum", text, severity=BAD)
    if not any(each.kind in ("nearly_free", "indefinite") for each in state.findings):
        yield from nearly_free_mode(loops)


def named(kind: str, labels: Indices | Counts, chosen: Flags, fault: str, remedy: str) -> Iterator[Finding]:
    if len(found := labels[chosen]):
        text = f"{counted(len(found), 'label')} with {fault}: {first_few(found)}. {remedy}"
        yield finding(kind, text.strip(), found)


def unusable(labels: Indices | Counts, values: Floats, errors: Floats | None) -> Iterator[Finding]:
    """The sign of an error is that of the variance."""
    yield from named("no_result", labels, ~np.isfinite(values), "a value that is not finite", "Check their input.")
    if errors is not None:
        usable = errors[(errors > 0) & np.isfinite(errors)]
        # A parameter that a constraint pins has a variance of 0, with rounding of either sign
        negative = errors < -1e-4 * (typical(usable) if len(usable) else 0.0)
        yield from named("errors", labels, negative, "a negative variance", "The matrix is singular: add constraints.")


def file_quality(settings: Settings, state: State, last: LoopTotals) -> Quality:
    """Without saved equations, whose figures are those of other values."""
    used = np.flatnonzero([not file.equations for file in settings.files])
    records = np.array([max(state.files[k].records - state.files[k].damaged, 1) for k in used], float)
    accepted = np.where(last.accepted[used] > 0, last.accepted[used], np.nan)
    chi2 = last.accepted_chi2[used] / accepted
    variance = last.accepted_squares[used] / accepted - chi2**2 if len(last.accepted_squares) else 0.0
    return Quality(
        used + 1, [settings.files[k].name for k in used], records, last.rejects[used].sum(axis=1) / records,
        chi2, last.accepted_ndf[used] / accepted, settings.reject_warning / 100, variance,
    )  # fmt: skip


def nearly_free_mode(loops: DataLoops) -> Iterator[Finding]:
    """One that `weakmodes` has found and the shorter search of the closing check has not."""
    modes, parameters, priors = loops.state.weak_modes, loops.state.parameters, loops.priors
    if modes is None or loops.memory.raw_diagonal is None:
        return
    labels = parameters.labels[parameters.variable]
    for k in np.flatnonzero(modes.strengths < NEARLY_FREE):
        vector = modes.vectors[k, parameters.variable]
        # As there, a tight measurement of a sum weakens nothing, and priors hold a mode on purpose
        shares = (loops.memory.raw_diagonal - priors.of_measurements) * vector**2
        if shares.sum() * NEARLY_FREE > 1 and priors.curvatures(vector[:, None])[0] < 0.5:
            text = (
                f"Weak mode {k + 1} has a strength of only {rough(modes.strengths[k])}. Labels (components): "
                f"{dominant_labels(labels, vector)}. Is a constraint or a fixed parameter missing?"
            )
            yield finding("nearly_free", text, leading(labels, shares))
            return
