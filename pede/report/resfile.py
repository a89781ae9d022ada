"""Read `millepede.res` in each of its layouts.

label value pre-sigma                                  [count]    fixed
label value pre-sigma correction [error [correlation]] [count]    variable

The number of columns does not tell an error from a count, but only a count is written without a decimal point.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..mpdef import MAX_LABEL, Code, Counts, Flags, Floats, PedeError
from .reading import read_lines

PRINTED_DIGITS = 5
LISTING_TITLE = "Results of checking input only"
LISTED_PARAMETER = re.compile(r" ![> ] *\d+ .* (variable|fixed-\d|redundant) *$")


@dataclass(frozen=True)
class Solution:
    """One entry for each label, in rising order. A column that a line lacks is NaN."""

    labels: Counts
    variable: Flags
    values: Floats
    corrections: Floats  # final minus start value
    errors: Floats
    correlations: Floats
    counts: Floats
    comments: dict[int, str]
    digits: int  # significant ones, of the values

    @property
    def usable_errors(self) -> Floats:
        """NaN in place of the zero and negative errors that a singular matrix leaves."""
        return np.where((self.errors > 0) & np.isfinite(self.errors), self.errors, np.nan)

    @property
    def has_errors(self) -> bool:
        return bool(np.isfinite(self.usable_errors).any())


@dataclass(frozen=True)
class Listing:
    """What `checkinput` writes instead of a solution: the number of labels with each status."""

    statuses: Counter[str]


def read_result(path: Path) -> Solution | Listing:
    lines = read_lines(path)
    if lines and LISTING_TITLE in lines[0]:
        return Listing(Counter(match[1] for line in lines if (match := LISTED_PARAMETER.match(line))))
    rows: dict[int, list[float]] = {}
    comments: dict[int, str] = {}
    comment, digits = "", PRINTED_DIGITS
    for number, line in enumerate(lines, 1):
        text, _, remark = line.partition("!")
        words = text.split()
        if not words or words[0].startswith("*") or words[0].lower().startswith("parameter"):
            comment = "" if words else remark.strip()
            continue
        try:
            label, row = parameter_line(words)
        except ValueError:
            message = f"expected a label, a value, a pre-sigma and up to three more numbers, not {line.strip()[:60]!r}"
            raise PedeError(Code.OTHER_ERROR, f"{path}, line {number}: {message}. Is it a millepede.res?") from None
        if label in rows:
            raise PedeError(Code.OTHER_ERROR, f"{path}, line {number}: label {label} appears for the second time.")
        rows[label] = row
        digits = max(digits, len(words[1].upper().partition("E")[0].replace(".", "").lstrip("+-0")))
        if comment:
            comments[label], comment = comment, ""
    if not rows:
        raise PedeError(Code.OTHER_ERROR, f"{path} holds no parameters. See millepede.end for how its run ended.")
    labels = sorted(rows)
    variable, values, corrections, errors, correlations, counts = np.array([rows[label] for label in labels]).T
    return Solution(np.array(labels), variable > 0, values, corrections, errors, correlations, counts, comments, digits)


def parameter_line(words: list[str]) -> tuple[int, list[float]]:
    """The label, and: whether it is variable, value, correction, error, correlation, count."""
    label, rest = int(words[0]), words[3:]
    value, _ = map(float, words[1:3])
    count = float(rest.pop()) if rest and rest[-1].lstrip("-").isdigit() else math.nan
    if not 0 < label <= MAX_LABEL or len(rest) > 3:
        raise ValueError
    fitted = [math.nan if word.startswith("*") else float(word) for word in rest]
    return label, [bool(rest), value, *fitted, *[math.nan] * (3 - len(rest)), count]
