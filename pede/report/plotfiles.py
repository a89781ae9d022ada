"""Read `millepede.his`, `.eve` and `.mon`. A run that was killed leaves the last block unfinished; it is skipped."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..mpdef import Counts, Floats
from ..mphistab import Histogram, Plot
from .reading import field, read_lines

HEADING = r" +(\d+) +version +(\d+) +type +(\d+) *\n(.*)\n"
HISTOGRAM = re.compile(
    rf"Histogram{HEADING} *bins, limits +\d+ +(\S+) +(\S+)\s+out-low inside out-high +(\d+) +\d+ +(\d+)\s+"
    r"(?:bincontent([\s\d]*))?(?:minmax +(\S+) +(\S+)\s+)?(?:meansigma +(\S+) +(\S+)\s+)?end of histogram"
)
PLOT = re.compile(rf"XY-Data{HEADING} *stored +not-stored.*\n *x-y(-dx-dy)? *\n((?: .*\n)*?) *end of xy-data")
EIGENVECTOR = re.compile(r"Eigenvector +(\d+) +with eigenvalue *(\S+) *\n((?: *-?\d.*\n)+)")


@dataclass(frozen=True)
class Mode:
    number: int
    eigenvalue: float
    labels: Counts
    components: Floats


@dataclass(frozen=True)
class Medians:
    """From `millepede.mon`: the median of each label, by data loop."""

    quantity: str
    by_loop: dict[int, Floats]


def numbers(text: str) -> Floats:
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


def read_medians(path: Path) -> Medians:
    lines = read_lines(path)
    rows = [numbers(line) for line in lines if line[:5].strip().isdigit()]
    table = np.array([row for row in rows if len(row) == 6]).reshape(-1, 6)
    loops, _, _, medians, *_ = table[(table[:, 2] > 0) & np.isfinite(table[:, 3])].T
    quantity = "pull" if lines and "Pulls" in lines[0] else "normalised residual"
    return Medians(quantity, {int(loop): medians[loops == loop] for loop in np.unique(loops)})
