"""Explain a fit: its end code, and for each trouble the cause and the remedy."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ..algebra.matrix import Matrix
from ..events import Reporter
from ..mpdef import EPSILON, Code, PedeError, single
from ..mpmod import LoopTotals, Settings, State
from ..store.cuts import Cause
from ..wording import counted, first_few

if TYPE_CHECKING:
    from .loopn import LoopMemory

HUBER_EXPECTATION = 0.9326  # of chi2/ndf for Gaussian errors
CAUSES = ("with a rank deficit or NaN", "with ndf = 0", "by the huge cut", "by the chi2 or down-weight cut")
WEAK_MODE = (
    "That happens along a weak mode, above all under Cauchy weights: find it with `method diagonalization` and "
    "constrain it, or keep `outlierdownweighting` at 3 or less."
)


def set_ratio(settings: Settings, state: State, last: LoopTotals) -> None:
    """ratio = F / <W> / (ndfsum − nfgb)"""
    freedom = last.ndfsum - state.nfgb
    state.ratio = last.fvalue * last.ndfsum / last.sumndf / freedom if freedom and last.sumndf else 0.0
    if settings.lhuber and state.nloopn > 1:
        state.corrected_ratio = single(single(state.ratio) / single(HUBER_EXPECTATION))


def final_ratio(state: State) -> float:
    return state.ratio if state.corrected_ratio is None else state.corrected_ratio


def ratio_is_off(state: State) -> bool:
    return not 0.895 <= final_ratio(state) < 1.105


def many_rejects(settings: Settings, state: State) -> bool:
    rejects = int(state.last.nrejec.sum()) if state.last else 0
    return math.floor(10000 * rejects / max(state.nrec, 1) + 0.5) > round(100 * settings.reject_warning)


def end_code(settings: Settings, state: State) -> Code:
    if state.nrderr:
        return Code.BAD_FILES
    if state.not_downhill or state.ndefec or state.ndefpg or state.nmiss1:
        return Code.BAD_MATRIX
    if state.nalow:
        return Code.FEW_MEASUREMENTS
    if ratio_is_off(state) or many_rejects(settings, state) or state.ncgbe:
        return Code.BAD_MEASUREMENTS
    return Code.NORMAL


def scale_advice(settings: Settings, ratio: float) -> str:
    factors = dict.fromkeys(f"{math.sqrt(ratio) * factor:.3g}" for factor in settings.dscerr)
    return f"`scaleerrors {' '.join(factors)}`"


def describe_rejects(settings: Settings, state: State, last: LoopTotals) -> str:
    """By cause and by file."""
    causes = ", ".join(f"{count} {cause}" for count, cause in zip(last.nrejec, CAUSES, strict=True) if count)
    text = f"Rejected {last.nrejec.sum()} of {state.nrec} records in data loop {state.nloopn}: {causes}."
    if len(state.files) > 1:
        rejects = last.rejects.sum(axis=1)
        fractions = rejects / np.maximum([file.records for file in state.files], 1)
        worst = np.argsort(-fractions, kind="stable")[: np.count_nonzero(rejects)]
        files = (f"{settings.files[i].name} {rejects[i]} ({fractions[i]:.1%})" for i in worst)
        text += f" By file, worst first: {first_few(files, len(worst), 5)}."
    return text


def describe_deficits(settings: Settings, state: State, memory: LoopMemory) -> str:
    deficits = memory.deficits
    indices = np.flatnonzero(deficits[: Cause.ILL_CONDITIONED])
    indices = indices[np.argsort(-deficits[indices], kind="stable")]
    parts = [f"local parameter {index} is undetermined in {deficits[index]}" for index in indices[:5]]
    others = {
        Cause.TOO_FEW_EQUATIONS: "have fewer measurements than local parameters",
        Cause.NOT_FINITE: "have a sigma of 0 or an infinite number",
        Cause.ILL_CONDITIONED: "exceed `maxlocalcond`",
    }
    parts += [f"{deficits[cause]} {text}" for cause, text in others.items() if deficits[cause]]
    ends = np.cumsum([file.records for file in state.files])
    file = int(np.searchsorted(ends, memory.first_deficit))
    record = memory.first_deficit - ends[file] + state.files[file].records
    return (
        f"The local fit failed for {counted(int(deficits.sum()), 'record')}: {'; '.join(parts)}. The first is record "
        f"{record} of {settings.files[file].name}. Local indices must run from 1 without gaps, and the "
        "measurements of a record must determine each."
    )


def too_many_rejects(settings: Settings, state: State, memory: LoopMemory, median: float) -> PedeError:
    last = state.last
    assert last is not None
    parts = ["Too many rejects (>33.3%).", describe_rejects(settings, state, last)]
    deficient, without_freedom, huge, large = last.nrejec
    if deficient:
        parts.append(describe_deficits(settings, state, memory))
    if without_freedom:
        parts.append("A record needs more measurements than local parameters.")
    if huge + large and sum(row.cut == 1 for row in state.rows) > 1:
        parts.append(f"Earlier loops passed the same cut, so the fit has diverged. {WEAK_MODE}")
    elif huge + large:
        ndf = max(last.ndfsum / max(int(last.accepted.sum() + large), 1), 1) if last.ndfsum else 10
        ratio = median / (1 - 2 / (9 * ndf)) ** 3  # from the median of a chi2 distribution to its mean
        if math.isfinite(ratio):
            advice = scale_advice(settings, ratio)
            parts.append(f"The typical chi2/ndf is {ratio:.3g}. If the errors are too small, {advice} brings it to 1.")
        parts.append(
            "If the start values are far off, loosen `chisqcut` and `hugecut`; `chisqcut 0 30` does not cut "
            "in the first loop."
        )
    return PedeError(Code.TOO_MANY_REJECTS, " ".join(parts))


def explain(settings: Settings, memory: LoopMemory, report: Reporter) -> None:
    """The warnings at the end of a fit."""
    state, last, ratio = report.state, report.state.last, final_ratio(report.state)
    assert last is not None
    if last.ndfsum <= state.nfgb:
        report.warn(f"The data have {last.ndfsum} degrees of freedom for {state.nfgb} parameters. Add data.")
    elif state.subito:
        report.warn(
            f"Chi2/ndf = {ratio:.3f} and the rejects are those of the start values, not of the result: the fit "
            "ended after one step (subito). Run again from the result to judge it."
        )
    elif ratio_is_off(state):
        advice = f" If the model is right, {scale_advice(settings, ratio)} brings it to 1." if ratio > 0 else ""
        report.warn(f"Chi2/ndf = {ratio:.3f}, and should be close to 1.{advice}")
    if many_rejects(settings, state):
        if not last.nrejec[2:].any() or state.subito:
            advice = ""
        elif ratio >= 1.105:
            advice = f" If the errors are too small, {scale_advice(settings, ratio)} would cure it."
        else:
            advice = " Chi2/ndf is not high, so these are outliers: `scaleerrors` would not help."
        report.warn(describe_rejects(settings, state, last) + advice)
    elif last.nrejec.any():
        report.note(describe_rejects(settings, state, last))
    if memory.deficits.any():
        report.warn(describe_deficits(settings, state, memory))
    explain_entries(settings, memory, report)
    explain_course(settings, report)


def explain_entries(settings: Settings, memory: LoopMemory, report: Reporter) -> None:
    parameters, fewest = report.state.parameters, memory.fewest_accepted
    low = np.argsort(fewest, kind="stable")[: np.count_nonzero(fewest < settings.mreqena)]
    if len(low):
        labels = parameters.labels[parameters.variable]
        listed = first_few((f"{labels[i]} ({fewest[i]})" for i in low), len(low), 20)
        report.warn(
            f"Fewer than {settings.mreqena} accepted entries for {counted(len(low), 'parameter')}. Labels (entries): "
            f"{listed}. Their records were rejected or skipped: check those, or fix these parameters."
        )


def explain_course(settings: Settings, report: Reporter) -> None:
    state = report.state
    ends: dict[int, float] = {}  # F at the end of each iteration
    iteration = 0
    for row in state.rows:
        iteration = row.iteration if row.iteration is not None and row.work == "F  " else iteration
        if row.work == "F  " and row.fvalue is not None:
            ends[iteration] = row.fvalue
    # F jumps a little when a record crosses a cut, so only a rise beyond its statistical spread counts
    spread = math.sqrt(2 * state.last.sumndf) if state.last else 0.0
    if len(ends) > 1 and ends[iteration] > min(ends.values()) + max(spread, 1e-3 * ends[iteration]):
        report.warn(
            f"The objective rose from {min(ends.values()):.6g} to {ends[iteration]:.6g} by iteration {iteration}. The "
            f"fit may be diverging. {WEAK_MODE}"
        )
    if state.not_downhill:
        report.warn(
            "The fit stopped because its step does not lead downhill: the matrix is not positive definite. Look for "
            "free directions with `method diagonalization`, and do not drop elements with `pairentries`."
        )
    if (state.not_downhill or state.ndefec) and settings.lhuber and sum(row.work == "FMS" for row in state.rows) > 1:
        report.warn(
            "A matrix that is rebuilt under down-weighting mixes the weights of two local iterations, and need not "
            "be positive definite in weak directions. Try `matiter 1`."
        )
    if (settings.nrecpr < 0 or settings.nrecp2 < 0) and iteration < 3:
        report.note("`printrecord` with a negative number prints in iteration 3, and the fit ended before that.")
    if settings.igcorr and state.parameters.errors is None:
        report.warn(f"`globalcorr` has no effect: method {settings.method.name} gives no errors here.")
    elif settings.igcorr and settings.ipcntr:
        report.warn("millepede.res has no global correlations, because `printcounts` takes their column.")


def check_parameter_groups(matrix: Matrix, report: Reporter) -> None:
    """Test the rank of the diagonal block of each group of at most 1000 parameters."""
    parameters = report.state.parameters
    labels, group_of = parameters.labels[parameters.variable], np.cumsum(parameters.opens_group)[parameters.variable]
    starts = np.flatnonzero(np.diff(group_of, prepend=0))
    sizes = np.diff(starts, append=len(labels))
    deficient: list[str] = []
    for size in np.flatnonzero(np.bincount(sizes)[:1001]).tolist():
        firsts = starts[sizes == size]
        rows, columns = (firsts[:, None] + index for index in np.tril_indices(size))
        places = matrix.places(rows.ravel(), columns.ravel()).reshape(rows.shape)
        blocks = np.zeros((len(firsts), size, size))
        blocks[:, *np.tril_indices(size)] = np.where(places >= 0, matrix.data[places], 0.0)
        scales = np.maximum(blocks.diagonal(axis1=1, axis2=2), 1e-300) ** -0.5
        smallest = np.linalg.eigvalsh(np.nan_to_num(blocks * scales[:, :, None] * scales[:, None, :]))[:, 0]
        deficient += [f"{labels[i]} to {labels[i + size - 1]}" for i in firsts[smallest <= 16 * EPSILON * size]]
    report.state.ndefpg = max(report.state.ndefpg, len(deficient))
    if deficient:
        report.warn(
            f"A rank defect in {counted(len(deficient), 'parameter group')}: labels {first_few(deficient)}. "
            "The data do not separate the parameters of such a group; fix one of them."
        )
