"""What a fit has to say. The log, `warnings`, the JSON, the verdict and the page are views of one list of findings."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass

from .mpdef import Code

NOTE, CHECK, BAD = "note", "check", "bad"
VERDICTS = {NOTE: "good", CHECK: "check", BAD: "bad"}  # in rising order

# Each kind, with its usual severity. Scripts name them, so they stay. docs/verdict.md has their conditions.
KINDS = {
    "no_result": BAD,
    "not_fitted": CHECK,
    "steering": CHECK,
    "unknown_labels": CHECK,
    "damaged_input": BAD,
    "short_file": CHECK,
    "records": CHECK,
    "entries_cut": CHECK,
    "few_entries": BAD,
    "empty_constraints": CHECK,
    "dependent_constraints": BAD,
    "singular": BAD,
    "indefinite": BAD,
    "nearly_free": BAD,
    "unconverged": BAD,
    "off_minimum": CHECK,
    "one_step": CHECK,
    "chi2": CHECK,
    "rejects": CHECK,
    "failed_fits": CHECK,
    "file_quality": CHECK,
    "masked_record": CHECK,
    "tension": CHECK,
    "errors": CHECK,
    "saved_equations": CHECK,
    "unchecked": CHECK,
    "no_matrix": CHECK,
    "environment": CHECK,
    "missing_output": CHECK,
    "other": CHECK,
    "untested": NOTE,
    "remark": NOTE,
}


@dataclass(frozen=True)
class Finding:
    """One thing that a fit has to say. Scripts may rely on all but the wording of `text`."""

    kind: str
    severity: str  # "note", "check" or "bad"
    labels: tuple[int, ...]  # those that it is about, the main one first
    text: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "labels", tuple(map(int, self.labels)))

    @property
    def _is_warning(self) -> bool:
        """A job that asks for no fit, or for no matrix, is not warned that it has none."""
        return self.severity != NOTE and self.kind not in ("not_fitted", "no_matrix")


@dataclass(frozen=True)
class Tension:
    """One assumption of the steering against the rest. `pull`² is the chi2 that dropping it would gain."""

    kind: str  # "constraint", "measurement", "prior", "fixed" or "file"
    index: int | None  # the place of the constraint, measurement or file, from 0
    label: int
    pull: float  # positive if the rest asks for a larger value than the assumed one


def finding(kind: str, text: str, labels: Iterable[int] = (), severity: str = "") -> Finding:
    usual = KINDS[kind]
    return Finding(kind, severity or usual, tuple(labels), text)


UNTESTED = finding(
    "untested", "The assumptions of the steering were not tested against the tracks. Add `tensions` to do that."
)


def rank(found: Finding) -> int:
    """0, 1 and 2 for a note, check and bad."""
    return [*VERDICTS].index(found.severity)


def verdict_of(findings: Iterable[Finding]) -> str:
    return [*VERDICTS.values()][max(map(rank, findings), default=0)]


def unexplained(code: int, findings: Iterable[Finding]) -> list[Finding]:
    """What it takes for the verdict to be "check" at least with end code 1, and "bad" with any other but 0."""
    least = finding("other", f"The end code is {code}.", severity=CHECK if code == Code.BAD_MEASUREMENTS else BAD)
    return [least] if code and all(rank(each) < rank(least) for each in findings) else []


# Versions 1.0 and 1.1 stored plain texts in logs, checkpoints and pickles. These are their words.
EARLIER_WORDS = {
    "nearly_free": "The data hardly determine",
    "singular": "The matrix is singular|A rank defect in",
    "indefinite": "The matrix is not positive definite|The fit stopped because its step",
    "unconverged": r"method \S+ has not converged|The fit stopped short|The fit has not converged",
    "off_minimum": "The values are not at the true minimum|One step does not reach|The objective rose",
    "one_step": r"Chi2/ndf = \S+ and the rejects are those of the start|The rank defect ends the fit",
    "chi2": r"Chi2/ndf =|The data have -?\d+ degrees",
    "rejects": r"Rejected \d",
    "failed_fits": "The local fit failed",
    "entries_cut": "The entries cut of|All derivatives are zero",
    "few_entries": r"Fewer than \d+ accepted",
    "empty_constraints": "No variable parameter in",
    "dependent_constraints": r"Dropped \d+ dependent",
    "unknown_labels": "No record has|There is no label to fix",
    "damaged_input": r"Skipped \d+ damaged|.* before it could be used",
}
EARLIER_NO_MATRIX = "The whole matrix does not fit in memory, so the closing check"  # which was a note


def from_earlier(warnings: Iterable[str], notes: Iterable[str] = (), code: int = 0) -> list[Finding]:
    """The texts of an earlier version as findings. They are at least as severe as its end `code`."""

    def kind_of(text: str) -> str:
        return next((kind for kind, words in EARLIER_WORDS.items() if re.match(words, text)), "other")

    found = [finding("no_matrix" if text.startswith(EARLIER_NO_MATRIX) else "remark", text) for text in notes]
    found += [finding(kind_of(text), text) for text in warnings]
    return found + unexplained(code, found)
