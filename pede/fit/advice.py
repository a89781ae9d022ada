"""Remedies that follow from the numbers of a fit: for our own warnings, and for the report on a run of the Fortran."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from ..store.cuts import chi2_limit
from ..wording import first_few, rough

LOW_RATIO, HIGH_RATIO = 0.895, 1.105  # the Fortran's range of a good chi2/ndf
CORE_TOLERANCE = 0.15  # outliers that look like good records raise the typical chi2/ndf by up to this
NOISE_RATIO = 2.0  # and up to this if about half of the records have one
LONG_TAIL = 0.03  # share of the records beyond the cut that a mix of long and short ones does not explain
FATAL_TAIL = 0.3  # and that risks an abort
MEASURED = 3.0  # σ from the start values, beyond which a mode must not be held there
TEST_FIRST = "First add `tensions`: a factor on the sigmas would hide a wrong constraint, measurement or fixed value."
MEND_TENSION = "Mend the tension first: it may be the cause, and a factor on the sigmas would only hide it."
ODD_FILE = "First check the sigmas of the file that stands out, or leave it out. What follows holds if they are right."
SAVED_SIGMAS = (
    "The sigmas of saved equations cannot be scaled. Fit their records, and save them again with the factor that is "
    "advised there."
)
FAR_OFF = (
    "If the start values are far off, use `method auto`, which opens the cuts, or `chisqcut 0 30`, which does not "
    "cut in the first loop."
)
NOISY = (
    "If most records have a noise hit, do not cut them: leave out `chisqcut` and `dwfractioncut`, and use "
    "`outlierdownweighting 4` with `hugecut 1e6`."
)
WEAK_MODE = "On the Fortran's path, down-weighting pushes weak modes: add `trueminimum`, under which it does not."
UNHELD = "do not hold it there. Add tracks of another kind, or a `Measurement` from a survey."
REGULARISE = "`regularisation 1` would make every presigma a prior, which pulls to 0 and not to the start value."
DIVERGED = f"Earlier loops passed the same cut, so the fit has diverged. {WEAK_MODE}"
SAVED_REJECTS = "Saved equations keep their rejects, so those must be mended in the job that saves them."
FAILED_LOCAL_FITS = "Local indices must run from 1 without gaps, and the measurements of a record must determine each."
NO_FREEDOM = "A record needs more measurements than local parameters."
FEW_ENTRIES = "Their records were rejected or skipped: check those, or fix these parameters."


def typical_ratio(quantile: Callable[[float], float], share_below: Callable[[float], float], ndf: float) -> float:
    """The chi2/ndf that the median record stands for, among those within three σ of that.

    The two functions, each the inverse of the other, give the distribution of the records' chi2/ndf in least squares.
    """
    share = 1.0
    for _ in range(4):
        ratio = quantile(share / 2) / (1 - 2 / (9 * ndf)) ** 3  # from the median of chi2 to its mean
        share = 1 - tail_share(ratio, share_below, ndf)
    return ratio


def tail_share(typical: float, share_below: Callable[[float], float], ndf: float) -> float:
    """Of the records beyond three σ of the `typical` chi2/ndf."""
    return 1 - share_below(typical * chi2_limit(round(ndf)) / ndf)


def is_off(ratio: float) -> bool:
    return not LOW_RATIO <= ratio < HIGH_RATIO


def blames_outliers(ratio: float, typical: float | None) -> bool:
    """Whether chi2/ndf is high although that of the `typical` record is not."""
    return ratio >= HIGH_RATIO and typical is not None and abs(typical - 1) <= CORE_TOLERANCE and ratio > 1.07 * typical


def scaling(ratio: float, scales: Sequence[float]) -> str:
    """The line that divides each chi2 by `ratio`, given the present `scaleerrors`."""
    factors = dict.fromkeys(f"{math.sqrt(ratio) * scale:.3g}" for scale in scales)
    return f"`scaleerrors {' '.join(factors)}`"


def or_noise(typical: float) -> str:
    """The median cannot tell wrong sigmas from noise hits that half of the records have."""
    pulls = " But if the core of the pulls has a width of 1, the cause is noise hits in most records."
    return pulls if 1 < typical < NOISE_RATIO else ""


def ratio_to_scale(ratio: float, typical: float | None, robust: bool) -> float | None:
    """The square of the factor that the sigmas lack, if they are why chi2/ndf is off.

    The mean is the more precise figure, but outliers raise it, and the cuts and down-weighting of a `robust` fit lower
    it by a share that changes with the factor.
    """
    if not ratio > 0 or blames_outliers(ratio, typical):
        return None
    if not typical or (not robust and 0.9 < typical / ratio < 1.1):
        return ratio
    return None if ratio < 1 and not is_off(typical) and is_off(ratio / typical) else typical


def on_sigmas(typical: float, scales: Sequence[float], tail: float = 0.0, untested: bool = False) -> str:
    """`tail` is the share of the records that would lie beyond the chi2 cut after the scaling."""
    condition = f"{TEST_FIRST} If it finds nothing," if untested and typical > 1 else "If the model is right,"
    text = f"{condition} {scaling(typical, scales)} brings the chi2/ndf of a typical record from {typical:.3g} to 1."
    if tail > LONG_TAIL:
        text += (
            f" About {tail:.0%} of the records will then be outliers, which no factor cures: they keep the mean above "
            "1, and `chisqcut` rejects up to that many."
        )
    return text + or_noise(typical) + f" {NOISY}" * (tail > FATAL_TAIL)


def on_ratio(
    ratio: float, typical: float | None, scales: Sequence[float], robust: bool, tail: float = 0.0,
    untested: bool = False,
) -> str:  # fmt: skip
    """For a chi2/ndf that is off. A `robust` fit has cuts or down-weighting already."""
    if blames_outliers(ratio, typical):
        remedy = "Look for noise hits" if robust else "Use `chisqcut 30 6` and `outlierdownweighting 4` against them"
        text = f"A typical record has {typical:.2f}, so the cause is outliers, not the sigmas. {remedy}."
        return text + " A wrong constraint, measurement or fixed value looks the same: add `tensions`." * untested
    if (square := ratio_to_scale(ratio, typical, robust)) is not None:
        return on_sigmas(square, scales, tail, untested)
    others = "Look for files of a high weight, or `Measurement` blocks, whose sigmas are too large."
    return f"A typical record has {typical:.2f}, so `scaleerrors` would not help. {others}" if ratio > 0 else ""


def on_rejects(typical: float, scales: Sequence[float], tail: float = 0.0, untested: bool = False) -> str:
    """For many records that a chi2 cut rejected."""
    if typical > 1 + CORE_TOLERANCE:
        return on_sigmas(typical, scales, tail, untested)
    return "The chi2/ndf of a typical record is not high, so these are outliers: `scaleerrors` would not help."


def on_holding(significances: Sequence[float], at_minimum: bool) -> str:
    """Which weak modes may be held at the start values."""
    if not at_minimum:
        return "Off the minimum, the significances of the weak modes do not tell which may be held. Reach it first."
    quiet = [str(number) for number, each in enumerate(significances, 1) if each < MEASURED]
    moved = [f"{number} ({rough(each)} sigma)" for number, each in enumerate(significances, 1) if not each < MEASURED]
    parts = []
    if quiet:
        parts.append(
            f"These modes agree with the start values within {MEASURED:g} sigma, and may be held there: "
            f"{first_few(quiet, shown=len(quiet))}. Copy only their blocks from millepede-modes.txt to the steering, "
            "and add `tensions`, which tests them against the tracks of each job."
        )
    if moved:
        parts.append(
            "The tracks have measured a shift along these modes, so to hold them would bias the result by as much: "
            f"{first_few(moved, shown=20)}. Leave them free."
        )
    return " ".join(parts)


def one_step_cause(asked: bool) -> str:
    return "as `subito` asks" if asked else "for its rank defect"


def on_one_step(ratio: float, cause: str) -> str:
    return (
        f"Chi2/ndf = {ratio:.3f} and the rejects are those of the start values, not of the result: the fit "
        f"ended after one step{', ' * bool(cause)}{cause}. Run again from the result to judge it."
    )


def on_rise(lowest: float, last: float, iteration: int) -> str:
    rise = f"The objective rose from {lowest:.6g} to {last:.6g}" + f" by iteration {iteration}" * bool(iteration)
    return f"{rise}. The fit may be diverging. {WEAK_MODE}"


def on_too_many_rejects(
    typical: float, scales: Sequence[float], at_start: bool, may_be_far: bool = True, untested: bool = False
) -> str:
    """Before any step, a large chi2 says more about the alignment than about the sigmas."""
    far_off = FAR_OFF if may_be_far else ""
    if not math.isfinite(typical):
        return far_off
    if typical <= 1 + 2 * CORE_TOLERANCE:
        others = "the others have outliers or cross modules that are far off"
        parts = [f"A typical record has chi2/ndf = {typical:.3g}, so {others}.", far_off]
    else:
        sigmas = f"If the errors are too small, {scaling(typical, scales)} brings it to 1."
        sigmas += " Add `tensions` with it, or it may hide a wrong constraint, measurement or fixed value." * untested
        parts = [f"The typical chi2/ndf is {typical:.3g}.", *([far_off, sigmas] if at_start else [sigmas, far_off])]
    return " ".join(filter(None, [*parts, NOISY]))
