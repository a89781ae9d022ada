"""The verdict on a run, and what to do next: its findings, in the order in which to attend to them."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

from ..findings import BAD, NOTE, Finding, finding, rank, verdict_of
from ..fit.distance import FAR
from ..mpdef import Code
from .course import sigmas_off
from .evidence import findings_of
from .resfile import Listing
from .run import Run

CAUSES = ("nearly_free", "unconverged", "off_minimum", "tension")  # of the symptoms, often
SYMPTOMS = ("chi2", "rejects", "file_quality")
OUR_KEYWORDS = re.compile(r"`(?:trueminimum|method auto|weakmodes|tensions)`")


@dataclass(frozen=True)
class Verdict:
    level: str  # good, check or bad
    headline: str
    steps: list[Finding]  # those that count, then remarks
    allowed: list[Finding]  # those that would count but for `--allow`
    notes: list[Finding]

    @property
    def deciding(self) -> list[str]:
        """The kinds that count, the worst first."""
        return list(dict.fromkeys(each.kind for each in self.steps if each.severity != NOTE))


def judge(run: Run, allow: Collection[str] = ()) -> Verdict:
    found = findings_of(run)
    faults = sorted((each for each in found if each.severity != NOTE), key=urgency)
    allowed, counting = ([each for each in faults if (each.kind in allow) == side] for side in (True, False))
    notes = [each for each in found if each.severity == NOTE]
    steps = with_lead(counting)
    if not faults:
        steps.append(finding("remark", on_good_fit(run)))
    elif not counting:
        steps.append(finding("remark", "Nothing counts against this run but the findings that were allowed."))
    if not counting:
        steps += [each for each in notes if each.kind == "untested"]
    if run.log.fortran and (ours := dict.fromkeys(OUR_KEYWORDS.findall(" ".join(each.text for each in steps)))):
        steps.append(finding("remark", f"The Fortran lacks {' and '.join(ours)}. pede runs the same steering file."))
    headline = without_result(run) or (on_fault(run, counting[0]) if counting else "")
    headline = headline or ("The fit passes, with findings that were allowed" if allowed else "The fit ended normally")
    return Verdict(verdict_of(counting), headline, steps, allowed, [each for each in notes if each not in steps])


def urgency(found: Finding) -> tuple[bool, int, int]:
    return found.kind != "no_result", -rank(found), CAUSES.index(found.kind) if found.kind in CAUSES else len(CAUSES)


def with_lead(steps: list[Finding]) -> list[Finding]:
    """Points out the first cause, if it has symptoms."""
    first = next((each for each in steps if each.kind in CAUSES), None)
    symptoms = " and ".join(dict.fromkeys(f"`{each.kind}`" for each in steps if each.kind in SYMPTOMS))
    lead = f" Attend to this before {symptoms}, which may follow from it." * bool(symptoms)
    return [replace(each, text=each.text + lead) if each is first else each for each in steps]


def without_result(run: Run) -> str:
    """The headline, if there are no fitted values."""
    if run.code == Code.RUNNING:
        return "The run has not finished"
    if run.unfinished:
        return "The run was aborted: there is no result"
    if run.code == Code.EMPTY_CONSTRAINTS:
        return "The run stopped at empty constraints: there is no result"
    if isinstance(run.result, Listing):
        return "The input was checked, but not fitted"
    if run.result is None:
        return "The result is missing"
    return "The start values were judged, but not fitted" if run.log.no_step else ""


def on_fault(run: Run, worst: Finding) -> str:
    """The headline."""
    if worst.kind == "off_minimum" and run.log.distance and not run.log.distance.sigmas <= FAR:
        return f"The fit ended {sigmas_off(run)} from the true minimum"
    if worst.severity == BAD:
        cause = {"nearly_free": "A direction is nearly free", "unconverged": "The fit has not converged"}
        return (
            f"{cause[worst.kind]}: do not use this result yet" if worst.kind in cause else "Do not use this result yet"
        )
    if worst.kind == "tension":
        return "The tracks contradict an assumption: check it before use"
    return "It is not known how the run ended" if run.code is None else "The fit ended, but check it before use"


def on_good_fit(run: Run) -> str:
    if run.log.distance:
        checked = f"The values are {sigmas_off(run)} from the true minimum, and no direction is nearly free."
    else:
        checked = "This run had no closing check, which in pede finds nearly free directions and a missed minimum."
    last = "A good χ² does not rule out weak modes: validate with other data."
    return f"Apply the corrections in millepede.res. {checked} {last}"
