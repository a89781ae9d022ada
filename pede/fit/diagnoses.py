"""Explain a fit: its end code, and for each trouble the cause and the remedy."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ..algebra.matrix import Matrix
from ..events import Reporter
from ..findings import NOTE, UNTESTED
from ..mpdef import EPSILON, Code, PedeError, single
from ..mpmod import LoopTotals, Settings, State, Work
from ..store.chunksums import chi2_quantile, spectrum_centres
from ..store.cuts import Cause, Fate
from ..store.loopsums import LoopSums
from ..store.trials import Losses
from ..wording import counted, first_few
from . import advice, rejects

if TYPE_CHECKING:
    from .loopn import LoopMemory

CAUSES = ("with a rank deficit or NaN", "with ndf = 0", "by the huge cut", "by the chi2 or down-weight cut")
HUBER_EXPECTATION = 0.9326  # of chi2/ndf for Gaussian errors


def set_ratio(settings: Settings, state: State, last: LoopTotals) -> None:
    """ratio = F / <W> / (ndfsum − nfgb)"""
    freedom = last.ndfsum - state.nfgb
    state.ratio = last.fvalue * last.ndfsum / last.sumndf / freedom if freedom and last.sumndf else 0.0
    if settings.lhuber and max(state.nloopn, last.local_iterations) > 1:
        state.corrected_ratio = single(single(state.ratio) / single(HUBER_EXPECTATION))


def final_ratio(state: State) -> float:
    return state.ratio if state.corrected_ratio is None else state.corrected_ratio


def ratio_is_off(state: State) -> bool:
    return advice.is_off(final_ratio(state))


def many_rejects(settings: Settings, state: State) -> bool:
    count = int(state.last.nrejec.sum()) if state.last else 0
    return math.floor(10000 * count / max(state.nrec, 1) + 0.5) > round(100 * settings.reject_warning)


def end_code(settings: Settings, state: State) -> Code:
    if state.nrderr:
        return Code.BAD_FILES
    if state.not_downhill or state.ndefec or state.ndefpg or state.nmiss1:
        return Code.BAD_MATRIX
    if state.nalow:
        return Code.FEW_MEASUREMENTS
    if ratio_is_off(state) or many_rejects(settings, state) or state.ncgbe or state.unconverged:
        return Code.BAD_MEASUREMENTS
    return Code.NORMAL


def typical_ratio(sums: LoopSums) -> tuple[float | None, float]:
    """And the share of the records beyond three σ of it."""
    spectrum, by_file = sums.chi2_spectrum, sums.by_file
    if not spectrum.any():
        return None, 0.0
    counted_ndf = by_file["accepted"].sum() + by_file["rejects"][:, Fate.LARGE].sum()
    ndf = max(by_file["ndf"].sum() / counted_ndf, 1) if counted_ndf else 10

    def share_below(ratio: float) -> float:
        return float(spectrum[spectrum_centres() <= ratio].sum() / spectrum.sum())

    typical = advice.typical_ratio(lambda share: chi2_quantile(spectrum, share), share_below, ndf)
    return typical, advice.tail_share(typical, share_below, ndf)


def final_typical(state: State) -> float | None:
    """As the mean does, it allows for the degrees of freedom that the fit has used up."""
    last = state.last
    if last is None or last.typical_ratio is None or last.ndfsum <= state.nfgb:
        return None
    return last.typical_ratio * last.ndfsum / (last.ndfsum - state.nfgb)


def is_robust(settings: Settings) -> bool:
    return bool(settings.chirem or settings.lhuber)


def iteration_ends(state: State) -> dict[int, float]:
    """F at the end of each iteration."""
    ends, iteration = {}, 0
    for row in state.rows:
        iteration = row.iteration if row.iteration is not None and row.work == Work.DATA_LOOP else iteration
        if row.work == Work.DATA_LOOP and row.fvalue is not None:
            ends[iteration] = row.fvalue
    return ends


def has_diverged(settings: Settings, state: State) -> bool:
    """The closing check may miss that: where all hits are down-weighted, the gradient vanishes too."""
    if settings.true_minimum or state.last is None or len(ends := iteration_ends(state)) < 2:
        return False
    # F jumps a little when a record crosses a cut, so only a rise beyond its statistical spread counts
    final = ends[max(ends)]
    return final > min(ends.values()) + max(math.sqrt(2 * state.last.sumndf), 1e-3 * final)


def is_at_minimum(settings: Settings, state: State) -> bool:
    """Only then do the values say what the tracks have measured."""
    is_far = any(each.kind == "off_minimum" for each in state.findings)
    return not (is_far or state.unconverged or has_diverged(settings, state))


def chi2_is_unsettled(settings: Settings, state: State) -> bool:
    """Whether the values are so far from the minimum that it matters for chi2/ndf."""
    left = state.distance.chi2 if state.distance else 0.0
    is_far = bool(state.last and left > (advice.HIGH_RATIO - 1) * state.last.sumndf)
    return is_far or state.unconverged or has_diverged(settings, state)


def first_cause(settings: Settings, state: State) -> str:
    """What must be mended before chi2 says anything about sigmas or outliers, if there is such a thing."""
    warned = [each for each in state.findings if each.severity != NOTE]
    if settings.method.storage == "none":
        return "With `method none` it is that of the start values."
    if state.misread:
        return "Mend the records with a label 0 first."
    if labels := next((each.labels for each in warned if each.kind == "rejects"), ()):
        return f"Mend the rejects of label {labels[0]} first."
    if any(each.kind == "tension" for each in warned) and final_ratio(state) > 1:  # a smaller sigma hides nothing
        return advice.MEND_TENSION
    if chi2_is_unsettled(settings, state):
        return "The values are not at the minimum: mend that first."
    return advice.SAVED_SIGMAS if any(file.equations for file in settings.files) else ""


def advised_factor(settings: Settings, state: State) -> float | None:
    """On the sigmas as they are now, if the warning of chi2 gives one."""
    square = advice.ratio_to_scale(final_ratio(state), final_typical(state), is_robust(settings))
    return None if square is None or first_cause(settings, state) else math.sqrt(square)


def describe_rejects(settings: Settings, state: State, last: LoopTotals) -> str:
    """By cause and by file."""
    causes = ", ".join(f"{count} {cause}" for count, cause in zip(last.nrejec, CAUSES, strict=True) if count)
    text = f"Rejected {last.nrejec.sum()} of {state.nrec} records in data loop {state.nloopn}: {causes}."
    if len(state.files) > 1:
        counts = last.rejects.sum(axis=1)
        fractions = counts / np.maximum([file.records for file in state.files], 1)
        worst = np.argsort(-fractions, kind="stable")[: np.count_nonzero(counts)]
        files = (f"{settings.files[i].name} {counts[i]} ({fractions[i]:.1%})" for i in worst)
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
    rule = f" {advice.FAILED_LOCAL_FITS}"
    return (
        f"The local fit failed for {counted(int(deficits.sum()), 'record')}: {'; '.join(parts)}. The first is record "
        f"{record} of {settings.files[file].name}.{rule * bool(len(indices))} `debug -1` lists them all."
    )


def too_many_rejects(settings: Settings, state: State, memory: LoopMemory) -> PedeError:
    last = state.last
    assert last is not None
    parts = ["Too many rejects (>33.3%).", describe_rejects(settings, state, last)]
    parts += filter(None, [state.zero_labels])
    if state.misread:
        return PedeError(Code.TOO_MANY_REJECTS, " ".join(parts))
    _, without_freedom, huge, large = last.nrejec
    if memory.deficits.any():
        parts.append(describe_deficits(settings, state, memory))
    if without_freedom:
        parts.append(advice.NO_FREEDOM)
    if huge + large and sum(row.cut == 1 for row in state.rows) > 1 and not settings.true_minimum:
        parts.append(advice.DIVERGED)
    elif huge + large and (suspects := rejects.find_cause_of_abort(settings, state, memory)):
        parts.append(rejects.describe(suspects, settings, state))
    elif rejects.has_saved_rejects(settings, state):
        parts.append(f"{advice.SAVED_REJECTS} Fit their records to see how.")
    elif huge + large:
        typical = math.nan if last.typical_ratio is None else last.typical_ratio
        may_be_far = not settings.true_minimum and (settings.chicut > 0 or state.nloopn == 1)
        at_start, untested = state.nloopn == 1, not settings.tensions
        parts.append(advice.on_too_many_rejects(typical, settings.dscerr, at_start, may_be_far, untested))
    if large and settings.dwcut and last.local_iterations > 1 and settings.dwcut < 0.1:
        parts.insert(2, f"`dwfractioncut {settings.dwcut:g}` rejects good records too; 0.1 to 0.3 is usual.")
    return PedeError(Code.TOO_MANY_REJECTS, " ".join(parts))


def one_step_cause(settings: Settings) -> str:
    return advice.one_step_cause(bool(settings.isubit))


def explain_ratio(settings: Settings, report: Reporter) -> None:
    state, last, ratio = report.state, report.state.last, final_ratio(report.state)
    assert last is not None
    if last.ndfsum <= state.nfgb:
        report.warn("chi2", f"The data have {last.ndfsum} degrees of freedom for {state.nfgb} parameters. Add data.")
    elif state.subito:
        report.warn("one_step", advice.on_one_step(ratio, one_step_cause(settings)))
    elif ratio_is_off(state):
        if not (remedy := first_cause(settings, state)):
            remedy = advice.on_ratio(
                ratio, final_typical(state), settings.dscerr, is_robust(settings), last.tail, not settings.tensions
            )
            if ratio > 1 and any(each.kind == "file_quality" and each.severity != NOTE for each in state.findings):
                remedy = f"{advice.ODD_FILE} {remedy}"
        report.warn("chi2", f"Chi2/ndf = {ratio:.3f}, and should be close to 1. {remedy}".strip())


def explain_rejects(settings: Settings, report: Reporter) -> None:
    """Those that share no label."""
    state, last = report.state, report.state.last
    assert last is not None
    text = describe_rejects(settings, state, last)
    if not many_rejects(settings, state):
        report.note(text, "rejects")
        return
    explained = state.subito or state.misread or ratio_is_off(state)  # by another warning
    if explained or not last.nrejec[Fate.HUGE :].any() or settings.method.storage == "none":
        remedy = ""
    elif rejects.has_saved_rejects(settings, state):
        remedy = advice.SAVED_REJECTS
    else:
        typical = final_typical(state) or final_ratio(state)
        remedy = first_cause(settings, state) or advice.on_rejects(
            typical, settings.dscerr, last.tail, not settings.tensions
        )
    report.warn("rejects", f"{text} {remedy}".strip())


def explain(settings: Settings, memory: LoopMemory, by_file: list[Losses], report: Reporter) -> None:
    """The warnings at the end of a fit."""
    state, last = report.state, report.state.last
    assert last is not None
    # A part of the detector that loses what would abort a whole job matters, however few records that makes
    least_share = 0.0 if many_rejects(settings, state) else 1 / rejects.MOST_REJECTS
    suspects = None
    if not (state.subito or state.misread):
        suspects = rejects.find_suspects(settings, state, memory, least_share) or rejects.find_in_files(by_file, state)
    if suspects:
        suspects = rejects.with_files(suspects, by_file, memory)
        text = f"{describe_rejects(settings, state, last)} {rejects.describe(suspects, settings, state)}"
        report.warn("rejects", text, suspects.labels)
    explain_ratio(settings, report)
    if last.nrejec.any() and not suspects:
        explain_rejects(settings, report)
    if memory.deficits.any() and not state.misread:
        report.warn("failed_fits", describe_deficits(settings, state, memory))
    if state.nalow:
        explain_entries(settings, memory, report)
    explain_course(settings, report)
    if state.weak_modes is not None and len(state.weak_modes.significances):
        report.note(advice.on_holding(state.weak_modes.significances.tolist(), is_at_minimum(settings, state)))
    is_tested = settings.tensions and all(each.kind != "no_matrix" for each in state.findings)
    if not is_tested and settings.method.storage != "none":
        report.add(UNTESTED)


def explain_no_fit(settings: Settings, report: Reporter) -> None:
    if report.state.code == Code.EMPTY_CONSTRAINTS:
        report.warn("no_result", "The run stopped at empty constraints, so millepede.res holds a listing of the input.")
    elif settings.icheck > 0:
        text = (
            "The input was checked, but not fitted. Read the listing in millepede.res, then run without `checkinput`."
        )
        report.warn("not_fitted", text)
    else:
        text = "The start values were judged, but not fitted. To fit them, choose another method, such as `auto`."
        report.warn("not_fitted", text)


def explain_entries(settings: Settings, memory: LoopMemory, report: Reporter) -> None:
    parameters, fewest = report.state.parameters, memory.fewest_accepted
    low = np.argsort(fewest, kind="stable")[: np.count_nonzero(fewest < settings.mreqena)]
    if len(low):
        labels = parameters.labels[parameters.variable]
        listed = first_few((f"{labels[i]} ({fewest[i]})" for i in low), len(low), 20)
        report.warn(
            "few_entries",
            f"Fewer than {settings.mreqena} accepted entries for {counted(len(low), 'parameter')}. Labels (entries): "
            f"{listed}. {advice.FEW_ENTRIES}",
            labels[low],
        )


def explain_course(settings: Settings, report: Reporter) -> None:
    state, ends = report.state, iteration_ends(report.state)
    iteration = max(ends, default=0)
    if has_diverged(settings, state):
        report.warn("off_minimum", advice.on_rise(min(ends.values()), ends[iteration], iteration))
    if state.not_downhill:
        report.warn(
            "indefinite",
            "The fit stopped because its step does not lead downhill: the matrix is not positive definite. Look for "
            "free directions with `method diagonalization`, and do not drop elements with `pairentries`.",
        )
    if (settings.nrecpr < 0 or settings.nrecp2 < 0) and iteration < 3:
        report.note("`printrecord` with a negative number prints in iteration 3, and the fit ended before that.")
    if settings.igcorr and state.parameters.errors is None:
        report.warn("steering", f"`globalcorr` has no effect: method {settings.method.name} gives no errors here.")
    elif settings.igcorr and settings.ipcntr:
        report.warn("steering", "millepede.res has no global correlations, because `printcounts` takes their column.")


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
            "singular",
            f"A rank defect in {counted(len(deficient), 'parameter group')}: labels {first_few(deficient)}. "
            "The data do not separate the parameters of such a group. Without presigmas, the fit says which to fix.",
        )
