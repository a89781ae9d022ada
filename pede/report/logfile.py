"""Read what `millepede.log` says about a run. It may stop at any line."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from .reading import field, read_lines

PARAGRAPH = re.compile(r"^ (WARNING|NOTE|ERROR): (.*(?:\n {2,}\S.*)*)", re.MULTILINE)
FILE_TABLE = re.compile(r"^(?: Text and data files:| +file +records +weight +name)\n((?: *\S.*\n?)*)", re.MULTILINE)
BINARY = re.compile(r"^ *[\d*]+ +(\w+_binary|\d+ +\S+) +(.*)$", re.MULTILINE)  # the Fortran's row, or ours
STEERING = re.compile(r"^(?: +\d+ \|| Listing of steering file:| Text file:).*", re.MULTILINE)
SIZE = re.compile(r"^ *([A-Z]+) = *(\d{1,18}) = ", re.MULTILINE)
ROW = re.compile(r"^[ \d]{5}\d.{63}[ \d*]{7} F[M ]?S? *$", re.MULTILINE)
ROW_COLUMNS = ((0, 3), (3, 6), (6, 18), (19, 27), (39, 44), (50, 56), (56, 61), (62, 69))
CHI2 = r"Sum\(Ndf\)(?:/<W>)? = *\S+\s+/ \( *(\d+) - *(\d+) *\)\s+(?:/ *\S+\s+)?= *(\S+)"
REJECTS = r"Data rejected in (?:last|previous).*\n" + 4 * r" *(\d+) +\(.*?\)"
SIGNIFICANCE = re.compile(r"Eigenvector +(\d+) .* significance +(\S+)")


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
    significances: dict[int, float]  # by mode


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
    return Log(
        messages=messages,
        binaries=[name.rstrip() for _, name in rows],
        sizes={name: int(value) for name, value in SIZE.findall(text)},
        loops=[Loop(*(field(row[start:end]) for start, end in ROW_COLUMNS)) for row in ROW.findall(text)],
        rejects=[float(count) for count in rejects.groups()] if rejects else [],
        started=words(r"Millepede II-P .* (\w{3} \w{3} +\d+ [\d:]{8} \d{4})"),
        method=words(r"METSOL = *\d+: (.*)"),
        ndf=equations - parameters,
        ratio=field(corrected) if corrected else ratio,
        limit=field(words(r"if expected dF < *(\S+)")),
        error_scales=[field(word) for word in re.findall(r'factor for "\w+" +\w+ +(\S+)', text)],
        matrix_defect=sum(map(field, re.findall(r"rank defect of the symmetric.* is +(\d+)", text))),
        constraint_defect=constraints - rank,
        fortran_elimination=text.startswith(" ($Id") and "handled by elimination" in text,
        significances={int(mode): field(value) for mode, value in SIGNIFICANCE.findall(text)},
    )
