"""Read what `millepede.log` says about a run. It may stop at any line."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ..mpmod import Distance
from .reading import field, read_lines

PARAGRAPH = re.compile(r"^ (WARNING|NOTE|ERROR): (.*(?:\n {2,}\S.*)*)", re.MULTILINE)
FILE_TABLE = re.compile(r"^(?: Text and data files:| +file +records +weight +name)\n((?: *\S.*\n?)*)", re.MULTILINE)
BINARY = re.compile(r"^ *[\d*]+ +(\w+_binary|\d+ +\S+) +(.*)$", re.MULTILINE)  # the Fortran's row, or ours
STEERING = re.compile(r"^(?: +\d+ \|| Listing of steering file:| Text file:| Command line:).*", re.MULTILINE)
SIZE = re.compile(r"^ *([A-Z]+) = *(\d{1,18}) = ", re.MULTILINE)
ROW = re.compile(r"^[ \d*]{5}[\d*].{63}[ \d*]{7} F[M ]?S? *$", re.MULTILINE)
ROW_COLUMNS = ((0, 3), (3, 6), (6, 18), (19, 27), (39, 44), (50, 56), (56, 61), (62, 69))
CHI2 = r"Sum\(Ndf\)(?:/<W>)? = *\S+\s+/ \( *(\d+) - *(\d+) *\)\s+(?:/ *\S+\s+)?= *(\S+)"
REJECTS = r"Data rejected in (?:last|previous).*\n" + 4 * r" *(\d+) +\(.*?\)"
SIGNIFICANCE = re.compile(r"Eigenvector +(\d+) .* significance +(\S+)")
MODE = re.compile(r"^ Mode \d+: strength (\S+), significance (\S+)$", re.MULTILINE)
DISTANCE = re.compile(
    r"^ Distance from the true minimum: (?:at most )?(\S+) sigma(?:, at label (\d+))?; chi2 can still fall by (\S+)",
    re.MULTILINE,
)


class Loop(NamedTuple):
    """A data loop in the iteration table. Blank fields are NaN."""

    iteration: float
    number: float
    chi2: float
    expected: float  # decrease of chi2 by the step that led here
    solver_steps: float
    step: float
    cut: float
    rejects: float


@dataclass(frozen=True)
class Log:
    """Numbers that the log lacks are NaN."""

    messages: dict[str, list[str]]  # by kind: ERROR, WARNING, NOTE
    binaries: list[str]
    sizes: dict[str, int]  # NREC, NVGB, ...
    loops: list[Loop]
    rejects: list[float]  # by cause, in the last loop; empty if there were none
    started: str
    method: str
    ndf: float
    ratio: float  # chi2/ndf, corrected for down-weighting where the log does so
    limit: float  # of the expected decrease, for convergence
    error_scales: list[float]
    matrix_defect: float
    constraint_defect: float
    fortran_elimination: bool  # the Fortran eliminated the constraints
    significances: dict[int, float]  # by eigenvector
    weak_modes: list[tuple[float, float]]  # strength and significance of those that the run wrote
    distance: Distance | None  # None without a closing check: from the Fortran, an older pede or `method none`
    unconverged: bool
    fortran: bool
    # The rest is read from the Fortran's log only; ours has the advice that follows from it
    chi2_cut: bool
    local_iterations: int
    one_step_enforced: bool  # by a rank defect. Whether the steering says `subito`, the log does not tell.

    def message(self, kind: str, pattern: str) -> re.Match[str] | None:
        """The first of this kind that begins with the pattern."""
        return next(filter(None, (re.match(pattern, text) for text in self.messages[kind])), None)

    @property
    def no_step(self) -> bool:
        return self.method == "none"

    @property
    def solver(self) -> str:
        """The method, and what `auto` chose."""
        chosen = self.message("NOTE", r"method auto takes (\w+)")
        return f"auto ({chosen[1]})" if chosen else self.method

    @property
    def error_estimate(self) -> tuple[int, float] | None:
        """The number of samples and the relative accuracy, if the errors are estimates."""
        found = self.message("NOTE", r"The errors are estimates from (\d+) random samples, good to (\S+)%")
        return (int(found[1]), max(field(found[2]), 0.1) / 100) if found else None  # the log rounds to 0.1 %

    @property
    def checked_without_matrix(self) -> bool:
        return bool(self.message("NOTE", "The whole matrix does not fit in memory, so the closing check"))


def read_log(path: Path) -> Log:
    return parse_log("\n".join(read_lines(path)))


def parse_log(text: str) -> Log:
    messages: dict[str, list[str]] = {"ERROR": [], "WARNING": [], "NOTE": []}
    for kind, paragraph in PARAGRAPH.findall(text):
        messages[kind].append(" ".join(paragraph.split()))
    rows = [row for table in FILE_TABLE.findall(text) for row in BINARY.findall(table)]
    rows.sort(key=lambda row: row[0] != "Fortran_binary")  # these are numbered first, wherever they are listed
    for pattern in (PARAGRAPH, FILE_TABLE, STEERING):  # the user's words must not pass for lines of the program
        text = pattern.sub("", text)

    def words(pattern: str) -> str:
        match = re.search(pattern, text)
        return match[1].strip() if match else ""

    def numbers(pattern: str, count: int) -> list[float]:
        match = re.search(pattern, text)
        return [field(word) for word in match.groups()] if match else [math.nan] * count

    equations, parameters, ratio = numbers(CHI2, 3)
    corrected = words(r"correction for down-weighting +(\S+)")
    rank, constraints = numbers(r"matrix of constraints is +(\d+) +for +(\d+)", 2)
    rejects = re.search(REJECTS, text)
    distance = DISTANCE.search(text)
    fortran = text.startswith(" ($Id")
    loops = [Loop(*(field(row[start:end]) for start, end in ROW_COLUMNS)) for row in ROW.findall(text)]
    return Log(
        messages=messages,
        binaries=[name.rstrip() for _, name in rows],
        sizes={name: int(value) for name, value in SIZE.findall(text)},
        # From 1000 on, the number of a loop overflows its column
        loops=[loop._replace(number=k) if math.isnan(loop.number) else loop for k, loop in enumerate(loops, 1)],
        rejects=[float(count) for count in rejects.groups()] if rejects else [],
        started=words(r"Millepede II-P .* (\w{3} \w{3} +\d+ [\d:]{8} \d{4})"),
        method=words(r"METSOL = *\d+: (.*)"),
        ndf=equations - parameters,
        ratio=field(corrected) if corrected else ratio,
        limit=field(words(r"if expected dF < *(\S+)")),
        error_scales=[field(word) for word in re.findall(r'factor for "\w+" +\w+ +(\S+)', text)],
        matrix_defect=sum(map(field, re.findall(r"rank defect of the symmetric.* is +(\d+)", text))),
        constraint_defect=constraints - rank,
        fortran_elimination=fortran and "handled by elimination" in text,
        significances={int(mode): field(value) for mode, value in SIGNIFICANCE.findall(text)},
        weak_modes=[(field(strength), field(significance)) for strength, significance in MODE.findall(text)],
        distance=Distance(field(distance[1]), int(distance[2] or 0), field(distance[3])) if distance else None,
        unconverged=bool(words(r"(?m)^ +(The fit has not converged)$")),
        fortran=fortran,
        chi2_cut="Chi square cut equiv" in text,
        local_iterations=int(words(r"Down-weighting of outliers in +(\d{1,9}) ") or 1),
        one_step_enforced="enforcing SUBITO" in text,
    )
