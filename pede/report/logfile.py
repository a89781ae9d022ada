"""Read what `millepede.log` says about a run. It may stop at any line."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ..findings import Finding, finding, from_earlier
from ..mpmod import Distance
from .reading import field, read_lines

PARAGRAPH = re.compile(r"^ (WARNING|NOTE|ERROR): (.*(?:\n {2,}\S.*)*)", re.MULTILINE)
TAG = re.compile(r"(.*?) ?\[(note|check|bad):(\w+)\]")
VERDICT = re.compile(r"^ Verdict: (?:good|check|bad)\b", re.MULTILINE)
TENSION_TABLE = re.compile(r"^ The largest tensions\n.*\n((?: +\S.*\n?)*)", re.MULTILINE)
TENSION = re.compile(r"^ +([a-z]+) +(?:-|\d+) +(\d{1,10}) +(\S+) *(.*)$", re.MULTILINE)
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


class TensionRow(NamedTuple):
    kind: str
    label: int
    pull: float
    place: str  # in the steering, or the name of the file


@dataclass(frozen=True)
class Log:
    """Numbers that the log lacks are NaN."""

    findings: list[Finding]  # without their labels
    has_verdict: bool  # then `findings` are all that the fit had
    complete: bool  # it has the closing lines of a run that was not aborted
    tensions: list[TensionRow]  # worst first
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

    def remark(self, pattern: str) -> re.Match[str] | None:
        """The first that begins with the pattern."""
        remarks = (each.text for each in self.findings if each.kind == "remark")
        return next(filter(None, (re.match(pattern, text) for text in remarks)), None)

    @property
    def no_step(self) -> bool:
        return self.method == "none"

    @property
    def solver(self) -> str:
        """The method, and what `auto` chose."""
        chosen = self.remark(r"method auto takes (\w+)")
        return f"auto ({chosen[1]})" if chosen else self.method

    @property
    def error_estimate(self) -> tuple[int, float] | None:
        """The number of samples and the relative accuracy, if the errors are estimates."""
        found = self.remark(r"The errors are estimates from (\d+) random samples, good to (\S+)%")
        return (int(found[1]), max(field(found[2]), 0.1) / 100) if found else None  # the log rounds to 0.1 %

    @property
    def checked_without_matrix(self) -> bool:
        return any(each.kind == "no_matrix" for each in self.findings)


def read_log(path: Path) -> Log:
    return parse_log("\n".join(read_lines(path)))


def read_findings(text: str) -> Iterator[Finding]:
    for lead, paragraph in PARAGRAPH.findall(text):
        words = " ".join(paragraph.split())
        tag = TAG.fullmatch(words)
        tagged = Finding(tag[3], tag[2], (), tag[1]) if tag else None
        if lead == "ERROR":
            yield finding("no_result", words)
        elif tagged and tagged._is_warning == (lead == "WARNING"):
            yield tagged
        else:
            yield from from_earlier([words]) if lead == "WARNING" else from_earlier([], [words])


def parse_log(text: str) -> Log:
    fortran = text.startswith(" ($Id")
    verdict = None if fortran else VERDICT.search(text)
    end = verdict.start() if verdict else len(text)
    # A `postprocessing` command that fails after the verdict makes the result no worse
    later = [each if each.kind == "no_result" else finding("remark", each.text) for each in read_findings(text[end:])]
    findings = [*read_findings(text[:end]), *later]
    text = PARAGRAPH.sub("", text)  # the user's words must not pass for lines of the program
    rows = [row for table in FILE_TABLE.findall(text) for row in BINARY.findall(table)]
    rows.sort(key=lambda row: row[0] != "Fortran_binary")  # these are numbered first, wherever they are listed
    tensions = [row for table in TENSION_TABLE.findall(text) for row in TENSION.findall(table)]
    for pattern in (FILE_TABLE, TENSION_TABLE, STEERING):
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
    loops = [Loop(*(field(row[start:end]) for start, end in ROW_COLUMNS)) for row in ROW.findall(text)]
    return Log(
        findings=findings,
        has_verdict=verdict is not None,
        complete=bool(re.search(r"(?m)^ +Peak dynamic memory allocation", text)),
        tensions=[TensionRow(kind, int(label), field(pull), place) for kind, label, pull, place in tensions],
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
