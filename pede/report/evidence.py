"""The findings on a run: those of its log, and what its files show besides.

A log with a verdict has all that the fit found. For any other, the rules of the fit are applied to the files.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from ..findings import BAD, CHECK, UNTESTED, Finding, finding, unexplained
from ..fit.distance import FAR, VERY_FAR
from ..fit.soundness import unusable
from ..mpdef import Code
from ..mpmod import METHODS
from ..output.folder import LOG
from .course import sigmas_off
from .files import file_quality
from .markup import number
from .modes import nearly_free
from .remedies import from_numbers
from .resfile import Listing
from .run import Run


def findings_of(run: Run) -> list[Finding]:
    found = list(run.log.findings)
    told = {each.kind for each in found}
    if "no_result" not in told if run.unfinished else not explains_itself(run):
        found += from_numbers(run)
    if not run.log.has_verdict:
        found = with_further_checks(run, found)
    told = {each.kind for each in found}
    found += [each for each in without_fit(run) if each.kind not in told]
    found += missing_output(run)
    return found + unexplained(run.code or 0, found)


def explains_itself(run: Run) -> bool:
    """Whether the log gives the reasons for the end code. The Fortran's does not."""
    log = run.log
    if log.has_verdict or any(each._is_warning for each in log.findings):
        return True
    return run.code == Code.NORMAL and bool(log.distance or log.no_step)


def without_fit(run: Run) -> Iterator[Finding]:
    if run.unfinished:
        return
    if run.code == Code.EMPTY_CONSTRAINTS:
        yield finding("no_result", "The run stopped at empty constraints, so millepede.res holds a listing.")
    elif isinstance(run.result, Listing):
        yield finding("not_fitted", "Read the listing in millepede.res, then run without `checkinput`.")
    elif run.result is None:
        yield finding("no_result", "Find the millepede.res of this run.")
    elif run.log.no_step:
        text = "millepede.res repeats the start values. To fit them, choose another method, such as `auto`."
        yield finding("not_fitted", text)


def missing_output(run: Run) -> Iterator[Finding]:
    texts = list(run.damage)
    if run.code is None:
        texts.append("Without millepede.end nothing shows that millepede.res is from a run that succeeded.")
    if not (run.log.complete or run.unfinished):
        fault = "cut short" if run.sources[LOG] == "read" else "missing"
        texts.append(f"{LOG} is {fault}, so the fit may have found more than this page shows. Find the whole log.")
    return (finding("missing_output", text) for text in texts)


def with_further_checks(run: Run, found: list[Finding]) -> list[Finding]:
    """Where the log has a warning of the same kind already, that stays, with the higher severity of the two."""
    logged = {each.kind for each in found if each._is_warning}
    closing = list(closing_checks(run))
    bad = {each.kind for each in closing if each.severity == BAD}
    found = [replace(each, severity=BAD) if each.kind in bad else each for each in found]
    found += [each for each in closing if each.kind not in logged]
    if (solution := run.solution) is not None:
        found += unusable(solution.labels, solution.values, solution.errors)
        if (quality := file_quality(run)) and not run.single_step:
            # No run of an earlier pede gets a better verdict than its own report gave it
            found += [each if run.log.fortran else replace(each, severity=CHECK) for each in quality.findings()]
        found += unsettled(run, int(solution.variable.sum())) if not run.log.distance else ()
        found += [UNTESTED] * all(each.kind != "untested" for each in found)
    return found


def closing_checks(run: Run) -> Iterator[Finding]:
    distance = run.log.distance
    yield from (finding("nearly_free", text) for text in nearly_free(run))
    if run.log.unconverged:
        yield finding("unconverged", "The fit has not converged. Allow more iterations, or use `method auto`.")
    elif distance and not distance.sigmas <= FAR:
        text = f"The values are {sigmas_off(run)} from the true minimum. Add `trueminimum` to reach it."
        severity = CHECK if distance.sigmas <= VERY_FAR else BAD
        yield finding("off_minimum", text, [distance.label] * bool(distance.label), severity)


def unsettled(run: Run, parameters: int) -> Iterator[Finding]:
    """In place of a closing check."""
    # A decrease D moves the n parameters by √(D/n) of their errors on average; below 0.1 that does not matter
    steps = run.decreases
    if len(steps) > 1 and steps[-1] > max(1.0, 0.01 * parameters, run.log.limit):
        yield finding(
            "off_minimum",
            f"The fit had not settled: its last step was still expected to gain {number(steps[-1])} in χ². Allow more "
            "iterations on the `method` line, or run again from the result.",
        )
    elif any(each.name == run.log.method and each.storage in ("band", "blocks") for each in METHODS.values()):
        yield finding(
            "unchecked",
            f"Method {run.log.method} can stop many σ short of the minimum, and this run had no closing check. Repeat "
            "it with this version of pede, which has one.",
        )
