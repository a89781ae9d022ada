"""Read `millepede.his`, `.eve`, `.mon` and `-modes.txt`.

A run that was killed leaves the last block unfinished; it is skipped.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import groupby, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..mpdef import Counts, Floats
from ..mphistab import Histogram, Plot
from .reading import field, opened, read_lines

HEADING = r" +(\d+) +version +(\d+) +type +(\d+) *\n(.*)\n"
HISTOGRAM = re.compile(
    rf"Histogram{HEADING} *bins, limits +\d+ +(\S+) +(\S+)\s+out-low inside out-high +(\d+) +\d+ +(\d+)\s+"
    r"(?:bincontent([\s\d]*))?(?:minmax +(\S+) +(\S+)\s+)?(?:meansigma +(\S+) +(\S+)\s+)?end of histogram"
)
PLOT = re.compile(rf"XY-Data{HEADING} *stored +not-stored.*\n *x-y(-dx-dy)? *\n((?: .*\n)*?) *end of xy-data")
EIGENVECTOR = re.compile(r"Eigenvector +(\d+) +with eigenvalue *(\S+) *\n((?: *-?\d.*\n)+)")
WEAK_MODE = re.compile(rb"! Mode (\d+): strength (\S+), significance (\S+)\. ")
MODES_SHOWN = 6  # no more are read from millepede-modes.txt, where each may have 100,000 lines


@dataclass(frozen=True)
class Mode:
    """An eigenvector."""

    number: int
    eigenvalue: float
    labels: Counts
    components: Floats


@dataclass(frozen=True)
class WeakMode:
    """From `millepede-modes.txt`."""

    number: int
    strength: float
    significance: float
    labels: Counts
    shifts: Floats  # of the parameters, for one σ of the mode
    shares: Floats  # of the labels in the mode; they add up to 1, and do not depend on units


class LabelMedians(NamedTuple):
    """The columns of `millepede.mon` for one data loop."""

    labels: Counts
    entries: Floats
    medians: Floats
    spreads: Floats
    sigmas: Floats


@dataclass(frozen=True)
class Medians:
    pulls: bool  # else residuals over the label's mean sigma
    by_loop: dict[int, LabelMedians]


def numbers(text: str) -> Floats:
    try:
        return np.array(text.split(), float)
    except ValueError:
        return np.array([field(word) for word in text.split()])


def read_histograms(path: Path) -> list[Histogram | Plot]:
    text = "\n".join(read_lines(path))
    found: list[Histogram | Plot] = []
    for number, version, kind, title, low, high, below, above, bins, *moments in HISTOGRAM.findall(text):
        counts = np.array([below, *bins.split(), above], dtype=np.int64)
        smallest, largest, mean, sigma = map(field, moments)
        if len(counts) > 2 and counts.any() and -np.inf < field(low) < field(high) < np.inf:
            shape = (field(low), field(high), counts, smallest, largest, mean, sigma)
            found.append(Histogram(int(number), title.strip(), *shape, int(version), int(kind)))
    for number, version, kind, title, with_widths, rows in PLOT.findall(text):
        points = numbers(rows).reshape(-1, 4 if with_widths else 2)
        if len(points):
            found.append(Plot(int(number), title.strip(), int(kind), points, int(version)))
    return found


def read_modes(path: Path) -> list[Mode]:
    """The weakest first, without the components of Lagrange multipliers."""
    modes = {}
    for number, eigenvalue, rows in EIGENVECTOR.findall("\n".join([*read_lines(path), ""])):
        pairs = numbers(rows).reshape(-1, 2)
        labels, components = pairs[(pairs[:, 0] > 0) & np.isfinite(pairs).all(axis=1)].T
        if components.any():
            modes[int(number)] = Mode(int(number), field(eigenvalue), labels.astype(np.int64), components)
    return [modes[number] for number in sorted(modes, reverse=True)]


def read_weak_modes(path: Path) -> list[WeakMode]:
    """The weakest few."""
    modes = []
    with opened(path) as file:
        # Comments and `Constraint` lines alternate with the rows of a mode
        blocks = (list(lines) for _, lines in groupby(file, key=lambda line: line[0] in b"!C"))
        weak = (pair for pair in zip(blocks, blocks, strict=False) if b"! Free direction" not in b"".join(pair[0]))
        for head, rows in islice(weak, MODES_SHOWN):
            heading = WEAK_MODE.search(b"".join(head))
            if not heading or not rows[0].strip():
                raise ValueError
            labels, factors, shifts = np.loadtxt(rows, usecols=(0, 1, 3), comments=None, ndmin=2).T
            if not np.isfinite([labels, factors, shifts]).all():
                raise ValueError
            figures = (int(heading[1]), float(heading[2]), float(heading[3]))
            with np.errstate(all="ignore"):
                modes.append(WeakMode(*figures, labels.astype(np.int64), shifts, np.abs(factors * shifts)))
    return modes


def read_medians(path: Path) -> Medians:
    lines = read_lines(path)
    # A label of ten digits touches the number of the loop
    rows = (f"{line[:5]} {line[5:]}" for line in lines if line[:5].strip().isdigit())
    table = numbers(" ".join(row for row in rows if len(row.split()) == 6)).reshape(-1, 6)
    table = table[(table[:, 2] > 0) & np.isfinite(table[:, :4]).all(axis=1)]
    by_loop = {int(loop): table[table[:, 0] == loop].T for loop in np.unique(table[:, 0])}
    return Medians(
        bool(lines) and "Pulls" in lines[0],
        {loop: LabelMedians(columns[1].astype(np.int64), *columns[2:]) for loop, columns in by_loop.items()},
    )
