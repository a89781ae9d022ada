"""The verdict on a run, and what to do next.

Our log explains its own warnings and errors. The Fortran's does not, so there the advice comes from the numbers.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..mpdef import Code, Flags
from ..wording import counted, first_few
from .distributions import quantile
from .files import file_quality
from .markup import number, percent
from .parameters import dominant
from .resfile import Listing, Solution
from .run import Run

FREE_MODE = 1e-13  # of the largest eigenvalue: no more than rounding
SEE_OUTPUT = "The standard output of the run names"
REMEDIES = {
    (-1,): "The job is still running, or it was killed. If it is gone, look in the batch system's log for a memory or "
    "time limit.",
    (2,): "Some parameters have too few entries in accepted records. Raise the `entries` cut or fix them; with "
    "`printcounts` they show as negative counts in millepede.res.",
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
    (25, 29, 32): "The global matrix is singular or not positive definite. Add constraints or a `presigma`.",
    (27,): "The constraints depend on each other. Remove the redundant ones.",
    (28,): "No record has a local derivative. Check the calls that write them.",
    (30, 31): "Ask for more memory, or take a sparse method such as `sparseMINRES`.",
    (36,): "Correct the name on the last `method` line.",
}


@dataclass(frozen=True)
class Verdict:
    level: str  # good, warning or bad
    headline: str
    steps: list[str]


def judge(run: Run) -> Verdict:
    logged = run.log.messages["ERROR"] + run.log.messages["WARNING"]
    with_reasons = run.log.messages["ERROR"] if run.unfinished else logged
    steps = [*([] if with_reasons else from_numbers(run)), *logged, *further_checks(run), *run.damage]
    if run.code == Code.RUNNING:
        return Verdict("bad", "The run has not finished", steps)
    if run.unfinished:
        return Verdict("bad", "The run was aborted: there is no result", steps)
    if run.code == Code.EMPTY_CONSTRAINTS:
        return Verdict("bad", "The run stopped at empty constraints: there is no result", steps)
    if isinstance(run.result, Listing):
        steps.append("Read the listing in millepede.res, then run without `checkinput`.")
        return Verdict("warning", "The input was checked, but not fitted", steps)
    if run.solution is None:
        return Verdict("warning", "The result is missing", [*steps, "Find the millepede.res of this run."])
    if run.code is None:
        steps.append("Without millepede.end nothing shows that millepede.res is from a run that succeeded.")
        return Verdict("warning", "It is not known how the run ended", steps)
    if run.code >= Code.FEW_MEASUREMENTS or not np.isfinite(run.solution.values).all():
        return Verdict("bad", "Do not use this result yet", steps)
    if run.code or steps:
        return Verdict("warning", "The fit ended, but check it before use", steps)
    last = "Apply the corrections in millepede.res. A good χ² does not rule out weak modes: validate with other data."
    return Verdict("good", "The fit ended normally", [last])


def from_numbers(run: Run) -> list[str]:
    steps = [remedy for codes, remedy in REMEDIES.items() if run.code in codes]
    if run.code == Code.TOO_MANY_REJECTS:
        steps.append(too_many_rejects(run))
    file = re.search(r"binary file\D*(\d+)$", run.ending)
    if file and 0 < int(file[1]) <= len(run.log.binaries):
        steps.insert(0, f"The run stopped at {run.log.binaries[int(file[1]) - 1]}.")
    if run.code != Code.EMPTY_CONSTRAINTS:
        steps += [*rank_defects(run), *fit_quality(run)]
    if run.solution is not None:
        steps += named(run.solution, run.solution.counts < 0, "too few accepted entries", "Fix them or add data.")
    if run.code == Code.BAD_MEASUREMENTS and not steps:
        return ["Chi2/ndf is off, many records were rejected, or empty constraints were skipped. See the warnings."]
    return steps or (["See the end of the run's standard output for the cause."] if run.code else [])


def scale_advice(run: Run, ratio: float) -> str:
    factors = dict.fromkeys(f"{math.sqrt(ratio) * scale:.3g}" for scale in run.log.error_scales or [1.0])
    return f"`scaleerrors {' '.join(factors)}`"


def too_many_rejects(run: Run) -> str:
    text = "More than a third of the records were rejected."
    histograms = run.histograms(4)
    if not histograms or (median := quantile(histograms[-1], 0.5)) < 1.5:
        return f"{text} Their χ² does not explain it: check that the measurements determine every local parameter."
    return (
        f"{text} The median χ²/ndf was {number(median)} in loop {histograms[-1].version + 1}. If the errors are too "
        f"small, try {scale_advice(run, median)}. If the start values are far off, loosen `chisqcut` and `hugecut`."
    )


def rank_defects(run: Run) -> Iterator[str]:
    log = run.log
    if log.constraint_defect > 0:
        yield f"The constraints have a rank defect of {log.constraint_defect:.0f}. Remove those that others imply."
    elif run.code == Code.BAD_MATRIX and not log.matrix_defect:
        yield "The global matrix is singular or not positive definite. `method diagonalization` shows the free modes."
    if log.matrix_defect > 0:
        yield (
            f"The data leave {counted(int(log.matrix_defect), 'direction')} free, so the values are arbitrary along "
            "them. Add constraints or fix reference parameters; `method diagonalization` shows the directions."
        )
        if run.solution is not None:
            yield from named(run.solution, run.solution.errors == 0, "the error 0", "The solver left them out.")


def fit_quality(run: Run) -> Iterator[str]:
    ratio = run.log.ratio
    if run.single_step:
        yield (
            "The fit ended after one step, so χ² and the rejects are those of the start values. Run again "
            "from the result to judge it."
        )
        return
    if ratio > 0 and not 0.895 <= ratio < 1.105:
        cause = "too small, or there are outliers (`chisqcut`, `outlierdownweighting`)" if ratio > 1 else "too large"
        yield (
            f"χ²/ndf is {number(ratio)} and should be close to 1: the measurement errors are {cause}. If the model is "
            f"right, {scale_advice(run, ratio)} brings it to 1."
        )
    if run.rejected > 0.01 and not run.unfinished:
        failed = sum(run.log.rejects[:2]) > sum(run.log.rejects[2:])
        cause = "their local fit has too few measurements" if failed else "of their χ²: look at the tails of the pulls"
        yield f"{percent(run.rejected)} of the records were rejected, where under 1 % is usual; most because {cause}."
    chi2 = [loop.chi2 for loop in run.loops]
    if chi2 and chi2[-1] > 1.05 * min(chi2):
        yield (
            f"χ² rose from {number(min(chi2), '.5g')} to {number(chi2[-1], '.5g')}. The fit may be diverging along a "
            "weak mode: constrain it, or add `presigma`."
        )


def named(solution: Solution, chosen: Flags, fault: str, remedy: str) -> Iterator[str]:
    labels = solution.labels[chosen]
    if len(labels):
        yield f"{counted(len(labels), 'label')} with {fault}: {first_few(labels)}. {remedy}"


def further_checks(run: Run) -> Iterator[str]:
    """What no end code covers."""
    solution, quality = run.solution, file_quality(run)
    if solution is None:
        return
    yield from named(solution, ~np.isfinite(solution.values), "a value that is not finite", "Check the input for them.")
    # A parameter that a constraint pins has a variance of 0, with rounding of either sign
    negative = solution.errors < -1e-4 * (np.nanmedian(solution.usable_errors) if solution.has_errors else 0.0)
    yield from named(solution, negative, "a negative variance", "The matrix is singular: add constraints.")
    if quality is not None and (count := int(quality.suspect.sum())):
        names = first_few((quality.names[k] for k in quality.worst_first[:count]), count, 3)
        yield f"Check {counted(count, 'file')} with more rejects or a higher χ² than the others: {names}."
    if run.modes and run.modes[0].eigenvalue < FREE_MODE * run.modes[-1].eigenvalue:
        mode = run.modes[0]
        yield f"The data do not determine mode {mode.number}, led by labels {dominant(mode)}. Constrain it."
    # A decrease D moves the n parameters by √(D/n) of their errors on average; below 0.1 that does not matter
    steps = run.decreases
    if len(steps) > 1 and steps[-1] > max(1.0, 0.01 * solution.variable.sum(), run.log.limit):
        yield (
            f"The fit had not settled: its last step was still expected to gain {number(steps[-1])} in χ². Allow more "
            "iterations on the `method` line, or run again from the result."
        )
