"""`pede -t`: write the files of a simulated detector, and compare the fit with the truth."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..mille import Mille
from ..mpdef import Code, Counts, Flags, Floats, PedeError
from ..mphistab import Histogram, histogram
from ..mpmod import State
from ..mptest1 import Chamber
from ..mptest2 import Tracker
from ..steering import read_steering
from .options import MODELS

SEED = 2007
BATCH = 1000  # tracks simulated at a time
DATA, STEERING, CONSTRAINTS = "mp2tst.bin", "mp2str.txt", "mp2con.txt"
TEMPLATE = """\
* Steering of the self-test. Edit it and run the test again: it is not overwritten.
fortranfiles
mp2con.txt
mp2tst.bin
Cfiles

* To try a keyword, remove its star.
*hugecut 50.0
*chisqcut 30.0 6.0
*outlierdownweighting 2
*dwfractioncut 0.2
*presigma 0.01
*regularisation 1.0 0.01
*pairentries 10
*printrecord -1 -1
*monitorresiduals
*mrestol 1.0e-8
*matiter 3

* The last method line counts.
method diagonalization 3 0.001
method fullMINRES 3 0.01
method sparseMINRES 3 0.01
method decomposition 3 0.001
method inversion 3 0.001
"""

Detector = Chamber | Tracker


@dataclass
class Pairs:
    """Truth and fit, matched by label. Arrays follow the detector's labels."""

    present: Flags
    variable: Flags
    fitted: Floats
    differences: Floats  # simulated - fitted
    errors: Floats | None


@dataclass
class SelfTest:
    detector: Detector
    intro: list[str]  # lines to print before the fit

    def comparison(self, state: State) -> list[str]:
        """The printed summary and table. Fixed parameters are in the table only."""
        detector, pairs = self.detector, self._pairs(state)
        lines = [f" Misalignment test {detector.title}", "  "]
        for rows, _, _ in self._groups():
            span = f"Parameters {rows[0] + 1:3d} - {rows[-1] + 1:3d}"
            lines += summary(span, pairs.differences[rows[pairs.variable[rows]]])
        if pairs.errors is not None:
            known = pairs.variable & (pairs.errors > 0)
            lines += summary("Parameter pulls, all", pairs.differences[known] / pairs.errors[known])
        if left_out := int((~pairs.variable).sum()):
            lines.append(f"      Left out because they are fixed or were not hit: {left_out}")
        lines += ["  ", "  ", "     I     label   simulated    fitted      diff", "    " + "-" * 44 + " "]
        columns = np.stack([detector.truth + 0.0, pairs.fitted, pairs.differences], axis=-1)
        for row in np.flatnonzero(pairs.present):
            lines.append(f"  {row + 1:4d}{detector.labels[row]:10d}  " + "".join(f"{x:10.5f}" for x in columns[row]))
        return lines

    def histograms(self, state: State) -> list[Histogram]:
        pairs = self._pairs(state)
        return [
            histogram(number, f"True - fitted {name}", pairs.differences[rows[pairs.variable[rows]]], (-limit, limit))
            for number, (rows, name, limit) in enumerate(self._groups(), 9)
        ]

    def _groups(self) -> list[tuple[Counts, str, float]]:
        return [(np.array(rows), name, limit) for rows, name, limit in self.detector.groups]

    def _pairs(self, state: State) -> Pairs:
        parameters, labels = state.parameters, self.detector.labels
        at = np.searchsorted(parameters.labels, labels).clip(max=state.ntgb - 1)
        present, fitted = parameters.labels[at] == labels, parameters.values[at]
        errors = None if parameters.errors is None else parameters.errors[at]
        return Pairs(present, present & parameters.variable[at], fitted, self.detector.truth - fitted, errors)


def summary(name: str, values: Floats) -> list[str]:
    """The rms is about zero."""
    if not len(values):
        return []
    return [f"      {name}: mean ={values.mean():9.6f}   rms ={np.sqrt(np.mean(values**2)):9.6f}"]


def prepare(model: str | None, tracks: int, folder: Path) -> SelfTest:
    """Write the three files of a self-test into `folder`. `model` is one of MODELS, or None for the drift chamber."""
    random = np.random.Generator(np.random.PCG64(SEED))
    detector = Chamber(random) if model is None else Tracker(random, model)
    opening = "mp II..." if model is None else f"MP-II ...{MODELS.index(model):12d}"
    try:
        remarks = write_steering(detector, folder / STEERING) + write_constraints(detector, folder / CONSTRAINTS)
        records, hits = write_records(detector, tracks, folder / DATA)
    except OSError as error:
        message = f"The self-test cannot write its files: {error}. Run it in a writable folder with free space."
        raise PedeError(Code.WRITE_ERROR, message) from None
    counts = [f"{tracks:12d}  tracks generated with {hits:12d}  hits.", f"{records:12d}  records written."]
    return SelfTest(detector, [f" Generating test data for {opening}", *remarks, *counts])


def write_records(detector: Detector, tracks: int, path: Path) -> tuple[int, int]:
    written = hits = 0
    with Mille(path, fortran=True) as out:
        for first in range(0, tracks, BATCH):
            records, count = detector.simulate(min(BATCH, tracks - first))
            out.write(records)
            written, hits = written + len(records), hits + count
    return written, hits


def steering_text(options: tuple[str, ...]) -> bytes:
    return (TEMPLATE + "\n".join([*options, "end", ""])).encode()


def write_steering(detector: Detector, path: Path) -> list[str]:
    """A file that the user has edited is kept."""
    if path.exists() and path.read_bytes() not in map(steering_text, (Chamber.options, Tracker.options)):
        return [f" The existing {path.name} is kept."]
    path.write_bytes(steering_text(detector.options))
    return []


def write_constraints(detector: Detector, path: Path) -> list[str]:
    """An existing file is kept unless it constrains labels that this detector lacks."""
    remarks = []
    if path.exists():
        if set(read_steering(path).constraints.labels.tolist()) <= set(detector.labels.tolist()):
            return []
        path.replace(f"{path}~")
        remarks.append(f" {path.name} was for another detector and is now {path.name}~.")
    lines = []
    for labels, factors in detector.constraints:
        lines += [" Constraint  0.0", *map("{:8d}{:10.5f}".format, labels, factors)]
    path.write_text("\n".join(lines) + "\n")
    return remarks
