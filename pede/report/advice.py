"""The verdict on a run, and what to do next.

Our log explains its own warnings and errors. The Fortran's does not, so there the advice is from remedies.py.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..fit.distance import FAR
from ..mpdef import Code
from ..mpmod import METHODS
from ..wording import counted, first_few
from .course import sigmas_off
from .files import file_quality
from .markup import number
from .modes import nearly_free
from .remedies import from_numbers, named
from .resfile import Listing
from .run import Run

VERY_FAR = 3.0  # σ from the true minimum: more than the statistical error could excuse
# How the warnings of fit/defects.py and fit/closing.py begin
NEARLY_FREE = "The data hardly determine"
OFF_THE_MINIMUM = r"method \S+ has not converged|The fit stopped short|The values are not at the true minimum"
OUR_KEYWORDS = re.compile(r"`(?:trueminimum|method auto|weakmodes)`")


@dataclass(frozen=True)
class Verdict:
    level: str  # good, warning or bad
    headline: str
    steps: list[str]


def judge(run: Run) -> Verdict:
    logged = run.log.messages["ERROR"] + run.log.messages["WARNING"]
    with_reasons = run.log.messages["ERROR"] if run.unfinished else logged
    explained = with_reasons or (run.code == Code.NORMAL and (run.log.distance or run.log.no_step))
    free = [text for text in logged if text.startswith(NEARLY_FREE)] or [*nearly_free(run)]
    causes = [*free, *(text for text in logged if re.match(OFF_THE_MINIMUM, text))]  # of other warnings, often
    others = [text for text in logged if text not in causes]
    if causes and others:
        causes[-1] += " Start with this: the points below may follow from it."
    steps = [*causes, *([] if explained else from_numbers(run)), *others, *further_checks(run), *run.damage]
    if run.log.fortran and (ours := dict.fromkeys(OUR_KEYWORDS.findall(" ".join(steps)))):
        steps.append(f"The Fortran lacks {' and '.join(ours)}. pede runs the same steering file.")
    if run.code == Code.RUNNING:
        return Verdict("bad", "The run has not finished", steps)
    if run.unfinished:
        return Verdict("bad", "The run was aborted: there is no result", steps)
    if run.code == Code.EMPTY_CONSTRAINTS:
        return Verdict("bad", "The run stopped at empty constraints: there is no result", steps)
    if isinstance(run.result, Listing):
        steps.append("Read the listing in millepede.res, then run without `checkinput`.")
        return Verdict("warning", "The input was checked, but not fitted", steps)
    if run.log.no_step:
        steps.append("millepede.res repeats the start values. To fit them, choose another method, such as `auto`.")
        return Verdict("warning", "The start values were judged, but not fitted", steps)
    if run.solution is None:
        return Verdict("warning", "The result is missing", [*steps, "Find the millepede.res of this run."])
    if run.code is None:
        steps.append("Without millepede.end nothing shows that millepede.res is from a run that succeeded.")
        return Verdict("warning", "It is not known how the run ended", steps)
    if run.code >= Code.FEW_MEASUREMENTS or not np.isfinite(run.solution.values).all():
        return Verdict("bad", "Do not use this result yet", steps)
    return judge_fit(run, steps, bool(free))


def judge_fit(run: Run, steps: list[str], free: bool) -> Verdict:
    """For a result that its end code does not rule out."""
    distance = run.log.distance
    if free:
        return Verdict("bad", "A direction is nearly free: do not use this result yet", steps)
    if run.log.unconverged:
        return Verdict("bad", "The fit has not converged: do not use this result yet", steps)
    if distance and not distance.sigmas <= FAR:
        level = "warning" if distance.sigmas <= VERY_FAR else "bad"
        return Verdict(level, f"The fit ended {sigmas_off(run)} from the true minimum", steps)
    if run.code or steps:
        return Verdict("warning", "The fit ended, but check it before use", steps)
    if distance:
        checked = f"The values are {sigmas_off(run)} from the true minimum, and no direction is nearly free."
    else:
        checked = "This run had no closing check, which in pede finds nearly free directions and a missed minimum."
    last = "A good χ² does not rule out weak modes: validate with other data."
    return Verdict("good", "The fit ended normally", [f"Apply the corrections in millepede.res. {checked} {last}"])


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
    if run.log.checked_without_matrix:
        yield (
            "The whole matrix did not fit in memory, so the closing check could not look for nearly free directions. "
            "Make sure that constraints hold them, or repeat the fit with more memory."
        )
    if not run.log.distance:  # which would be the better judge
        yield from unsettled(run, int(solution.variable.sum()))


def unsettled(run: Run, parameters: int) -> Iterator[str]:
    # A decrease D moves the n parameters by √(D/n) of their errors on average; below 0.1 that does not matter
    steps = run.decreases
    if len(steps) > 1 and steps[-1] > max(1.0, 0.01 * parameters, run.log.limit):
        yield (
            f"The fit had not settled: its last step was still expected to gain {number(steps[-1])} in χ². Allow more "
            "iterations on the `method` line, or run again from the result."
        )
    elif any(each.name == run.log.method and each.storage in ("band", "blocks") for each in METHODS.values()):
        yield (
            f"Method {run.log.method} can stop many σ short of the minimum, and this run had no closing check. Repeat "
            "it with this version of pede, which has one."
        )
