"""Findings from the numbers of a run whose log gives none, such as the Fortran's.

What our own fit would say of the same numbers is worded in fit/advice.py.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..findings import Finding, finding
from ..fit import advice
from ..fit.soundness import named
from ..mpdef import Code
from ..wording import counted
from .distributions import edges, quantile, share_below
from .markup import number, percent
from .run import Run

COARSE = 0.6  # of the median: with wider bins, interpolation misplaces it by more than advice.CORE_TOLERANCE allows
MANY_REJECTS = 0.01  # of the records, from which the Fortran ends with code 1
SEE_OUTPUT = "The standard output of the run names"
KIND_OF_CODE = {2: "few_entries", 4: "damaged_input", 5: "empty_constraints"}  # the others of REMEDIES leave no result
REMEDIES = {
    (-1,): "The job is still running, or it was killed. If it is gone, look in the batch system's log for a memory or "
    "time limit.",
    (2,): "Some parameters have too few entries in accepted records; with `printcounts` they show as negative counts "
    f"in millepede.res. {advice.FEW_ENTRIES}",
    (4,): f"A binary file could not be read to its end, so data are missing. {SEE_OUTPUT} the file.",
    (5,): "A constraint has no variable parameter. Remove it, free one of its labels, or add `skipemptycons`.",
    (10, 11, 12): "Give one readable steering file on the command line.",
    (13,): f"{SEE_OUTPUT} the steering line that was not understood. A misspelt file name has the same effect.",
    (14, 15, 16, 17): "Check that the steering file names binary files, and that every file that it names can be read "
    "from the folder in which pede runs.",
    (18, 20): f"A binary file is truncated or has a bad record, such as a NaN. {SEE_OUTPUT} it: write it again or "
    "leave it out.",
    (19,): "A binary file changed during the fit. Wait until the jobs that write it have ended.",
    (21,): "The records hold no global labels. Check the calls that write them.",
    (22,): "Every parameter is fixed, by a negative pre-sigma or by the `entries` cut. `checkinput` tells which.",
    (25, 29, 32): "The global matrix is singular or not positive definite. Fix or constrain its free directions.",
    (27,): "The constraints depend on each other. Remove the redundant ones.",
    (28,): "No record has a local derivative. Check the calls that write them.",
    (30, 31): "Ask for more memory, or take a sparse method such as `sparseMINRES`.",
    (36,): "Correct the name on the last `method` line.",
}


def from_numbers(run: Run) -> Iterator[Finding]:
    if text := on_end_code(run):
        yield finding(KIND_OF_CODE.get(run.code or 0, "no_result"), text)
    if run.code != Code.EMPTY_CONSTRAINTS:
        yield from rank_defects(run)
        yield from fit_quality(run)
    if (solution := run.solution) is not None:
        yield from named("few_entries", solution.labels, solution.counts < 0, "too few accepted entries", "")
    ratio = run.log.ratio
    if run.code == Code.BAD_MEASUREMENTS and not (advice.is_off(ratio) or run.rejected > MANY_REJECTS):
        text = "Chi2/ndf and the rejects do not explain end code 1, so empty constraints were skipped."
        yield finding("empty_constraints", f"{text} {SEE_OUTPUT} their number.")
    elif run.code == Code.BAD_MEASUREMENTS and math.isnan(ratio):
        yield finding("other", "Chi2/ndf is off, many records were rejected, or empty constraints were skipped.")


def on_end_code(run: Run) -> str:
    parts = [remedy for codes, remedy in REMEDIES.items() if run.code in codes]
    if run.code == Code.TOO_MANY_REJECTS:
        parts.append(too_many_rejects(run))
    file = re.search(r"binary file\D*(\d+)$", run.ending)
    if file and 0 < int(file[1]) <= len(run.log.binaries):
        parts.insert(0, f"The run stopped at {run.log.binaries[int(file[1]) - 1]}.")
    return " ".join(parts) or "See the end of the run's standard output for the cause." * run.unfinished


def typical_ratio(run: Run) -> float | None:
    """The chi2/ndf of a typical record in the last loop."""
    if not (histograms := run.histograms(4)):
        return None
    chi2 = histograms[-1]
    median = quantile(chi2, 0.5)
    if edges(chi2)[1] - chi2.low > COARSE * median:
        # The Fortran keeps the bins of the first loop, however far off that was. Its widths of the pulls need none.
        pulls = run.plot(5)
        width = float(np.median(pulls[:, -1])) if pulls is not None else math.nan
        return width * width if 0 < width < math.inf else None
    ndf = next((each.mean for each in run.histograms(5)), math.nan)
    if not (1 <= ndf < 1e6 and math.isfinite(median)):
        return median
    return advice.typical_ratio(partial(quantile, chi2), partial(share_below, chi2), ndf)


def too_many_rejects(run: Run) -> str:
    parts, typical = ["More than a third of the records were rejected."], typical_ratio(run)
    if sum(loop.cut == 1 for loop in run.log.loops) > 1:
        return f"{parts[0]} {advice.DIVERGED}"
    scales, at_start = run.log.error_scales or [1.0], not run.log.loops
    if typical is None or typical <= 1 + 2 * advice.CORE_TOLERANCE:  # the log does not give the causes
        parts += ["Their local fits may have failed.", advice.FAILED_LOCAL_FITS, advice.NO_FREEDOM, "Else χ² cut them."]
    return " ".join([*parts, advice.on_too_many_rejects(math.nan if typical is None else typical, scales, at_start)])


def rank_defects(run: Run) -> Iterator[Finding]:
    log, solution = run.log, run.solution
    if log.constraint_defect > 0:
        text = f"The constraints have a rank defect of {log.constraint_defect:.0f}. Remove those that others imply."
        yield finding("dependent_constraints", text)
    elif run.code == Code.BAD_MATRIX and not log.matrix_defect:
        text = "The global matrix is singular or not positive definite. `method diagonalization` shows the free modes."
        yield finding("singular", text)
    if log.matrix_defect > 0:
        yield finding(
            "singular",
            f"The data leave {counted(int(log.matrix_defect), 'direction')} free, so the values are arbitrary along "
            "them. Add constraints or fix reference parameters; `method diagonalization` shows the directions.",
        )
        if solution is not None:
            left_out = solution.errors == 0
            yield from named("singular", solution.labels, left_out, "the error 0", "The solver left them out.")


def fit_quality(run: Run) -> Iterator[Finding]:
    log, typical = run.log, typical_ratio(run)
    ratio, scales = log.ratio, log.error_scales or [1.0]
    if run.single_step:
        cause = advice.one_step_cause(asked=False) if log.one_step_enforced else ""
        yield finding("one_step", advice.on_one_step(ratio, cause))
        if run.rejected > MANY_REJECTS:
            yield finding("rejects", f"{percent(run.rejected)} of the records were rejected at the start values.")
        return
    loops = run.loops
    if loops and loops[-1].chi2 > 1.05 * (lowest := min(loop.chi2 for loop in loops)):
        iteration = max((int(loop.iteration) for loop in loops if math.isfinite(loop.iteration)), default=0)
        yield finding("off_minimum", advice.on_rise(lowest, loops[-1].chi2, iteration))
    if not math.isnan(ratio) and advice.is_off(ratio):
        remedy = advice.on_ratio(ratio, typical, scales, log.chi2_cut or log.local_iterations > 1, untested=True)
        yield finding("chi2", f"χ²/ndf is {number(ratio)} and should be close to 1. {remedy}")
    if run.rejected > MANY_REJECTS and not run.unfinished:
        failed, without_freedom, *cut = log.rejects or [0, 0, 1]
        if failed + without_freedom > sum(cut):
            remedy = advice.FAILED_LOCAL_FITS if failed > without_freedom else advice.NO_FREEDOM
            remedy = f"For most, the local fit failed. {remedy}"
        else:
            remedy = advice.on_rejects(ratio if typical is None else typical, scales, untested=True)
        text = f"{percent(run.rejected)} of the records were rejected, where under 1 % is usual. {remedy}"
        yield finding("rejects", text)
