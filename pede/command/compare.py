"""`pede compare`: do two results agree, in units of their errors?"""

from __future__ import annotations

import argparse
import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..mpdef import Code, Counts, Flags, Floats, PedeError
from ..output.text import printable
from ..report.resfile import Listing, Solution, read_result
from ..wording import counted, first_few
from .streams import send
from .toolparser import ToolParser

AGREE, DIFFER, UNDECIDED = 0, 1, 2
NOISE = 1e-12  # of the largest value: what the arithmetic leaves of a parameter that a constraint sets to 0


@dataclass(frozen=True)
class Comparison:
    """The labels that both files have. Sigmas are NaN where there is no usable error."""

    labels: Counts
    first: Floats
    second: Floats
    fitted: Flags
    differences: Floats  # second - first
    rounding: Floats  # how much of a difference the printing can explain
    sigmas: Floats
    by_corrections: bool

    @property
    def excess(self) -> Floats:
        """The part of each difference that is certain; infinite if a value is not a number."""
        excess = np.maximum(np.abs(self.differences) - self.rounding, 0.0)
        return np.where(np.isfinite(self.differences), excess, np.inf)

    @property
    def scaled(self) -> Flags:
        return np.isfinite(self.sigmas) & np.isfinite(self.differences)


def main(arguments: list[str]) -> int:
    options = parser().parse_args(arguments)
    first, second = load(options.first), load(options.second)
    sources = [load(options.errors)] if options.errors else [first, second]
    if options.errors and not sources[0].has_errors:
        raise PedeError(Code.OTHER_ERROR, f"{options.errors} has no errors, so it cannot serve for --errors.")
    with np.errstate(all="ignore"):  # results may hold NaN and Infinity
        comparison = compare(first, second, sources, options.sigma)
        lines = [f"A: {contents(options.first, first)}", f"B: {contents(options.second, second)}"]
        lines += [*summary(comparison, options.tolerance), *error_ratio(first, second)]
        lines += worst_labels(comparison, options.worst, second.comments | first.comments)
        status, text = verdict(comparison, list(mismatches(first, second)), options.tolerance)
    send(sys.stdout, [*lines, "", text])
    return status


def parser() -> ToolParser:
    result = ToolParser(
        prog="pede compare",
        description="Compare two millepede.res files in units of the parameter errors.",
        epilog="Exit status: 0 they agree, 1 they differ, 2 there are no errors to judge by.",
    )
    result.add_argument("first", metavar="A.res", type=Path, help="a result file, or the folder of a run")
    result.add_argument("second", metavar="B.res", type=Path, help="the same for the other run")
    result.add_argument("-t", "--tolerance", type=magnitude, default=0.01, help="in sigma (default: %(default)s)")
    result.add_argument("-n", "--worst", type=int, default=10, metavar="N", help="labels to list (default: 10)")
    scale = result.add_mutually_exclusive_group()
    scale.add_argument("--errors", type=Path, metavar="C.res", help="take the errors from this result")
    scale.add_argument("--sigma", type=positive, help="take this as the error of every fitted parameter")
    return result


def magnitude(text: str) -> float:
    if not 0 <= float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is not a finite number of at least 0")
    return float(text)


def positive(text: str) -> float:
    if not magnitude(text):
        raise argparse.ArgumentTypeError("an error cannot be 0")
    return float(text)


def load(path: Path) -> Solution:
    result = read_result(path / "millepede.res" if path.is_dir() else path)
    if isinstance(result, Listing):
        advice = "Run the fit without `checkinput`; if millepede.end says 5, remove the empty constraints."
        raise PedeError(Code.OTHER_ERROR, f"{path} is a listing of the input check and holds no solution. {advice}")
    return result


def contents(path: Path, solution: Solution) -> str:
    fitted = f"{solution.variable.sum()} fitted" if solution.variable.any() else "values only"
    errors = "with errors" if solution.has_errors else "no errors"
    return printable(f"{path}: {counted(len(solution.labels), 'label')}, {fitted}, {errors}")


def rounding(numbers: Floats, digits: int) -> Floats:
    """Half a unit of the last printed digit, and 2 % for the conversion to single precision before it."""
    return np.asarray(0.51 * 10.0 ** (np.floor(np.log10(np.abs(numbers)) + 1e-12) + 1 - digits))


def compare(a: Solution, b: Solution, sources: list[Solution], sigma: float | None) -> Comparison:
    labels, i, j = np.intersect1d(a.labels, b.labels, assume_unique=True, return_indices=True)
    differences = b.values[j] - a.values[i]
    blur = rounding(a.values[i], a.digits) + rounding(b.values[j], b.digits)
    # A small correction to a large start value shows more digits than their sum. That helps if the starts are equal.
    shifts = b.corrections[j] - a.corrections[i]
    shift_blur = rounding(a.corrections[i], a.digits) + rounding(b.corrections[j], b.digits)
    same_start = not np.any(np.abs(differences - shifts) > blur + shift_blur)
    sharper = same_start & (shift_blur < blur)
    differences, blur = np.where(sharper, shifts, differences), np.where(sharper, shift_blur, blur)
    blur += NOISE * np.abs(a.values[np.isfinite(a.values)]).max(initial=0.0)

    fitted = a.variable[i] | b.variable[j] if a.variable.any() or b.variable.any() else np.ones(len(labels), bool)
    sigmas = np.full(len(labels), sigma or np.nan)
    for source in [] if sigma else sources:
        _, here, there = np.intersect1d(labels, source.labels, assume_unique=True, return_indices=True)
        sigmas[here] = np.fmin(sigmas[here], source.usable_errors[there])
    sigmas[~fitted] = np.nan
    return Comparison(labels, a.values[i], b.values[j], fitted, differences, blur, sigmas, bool(sharper.any()))


def named(labels: Counts, what: str) -> Iterator[str]:
    if len(labels):
        yield f"{counted(len(labels), 'label')} {what}: {first_few(labels)}"


def mismatches(a: Solution, b: Solution) -> Iterator[str]:
    for name, one, other in (("A", a, b), ("B", b, a)):
        yield from named(np.setdiff1d(one.labels, other.labels), f"only in {name}")
        if one.variable.any():  # a plain list of values does not say what was fixed
            fixed = np.intersect1d(one.labels[~one.variable], other.labels[other.variable])
            yield from named(fixed, f"fixed only in {name}")


def summary(comparison: Comparison, tolerance: float) -> Iterator[str]:
    scaled = comparison.scaled
    if not scaled.any():
        yield "There are no errors for the common labels, so no difference can be given in sigma."
        return
    pulls = comparison.differences[scaled] / comparison.sigmas[scaled]
    yield (
        f"(B - A) / sigma over {counted(len(pulls), 'label')}: largest {np.abs(pulls).max():.3g}, "
        f"rms {np.sqrt(np.mean(pulls**2)):.3g}, mean {pulls.mean():.3g}"
    )
    if comparison.by_corrections:
        yield "The start values look equal, so the corrections are compared where they show more digits."
    resolution = comparison.rounding[scaled] / comparison.sigmas[scaled]
    if coarse := int(np.sum(resolution > tolerance)):
        yield (
            f"For {counted(coarse, 'label')} the printed digits are coarser than the tolerance (up to "
            f"{resolution.max():.2g} sigma). Only what exceeds the rounding counts."
        )


def error_ratio(a: Solution, b: Solution) -> Iterator[str]:
    labels, i, j = np.intersect1d(a.labels, b.labels, assume_unique=True, return_indices=True)
    changes = b.usable_errors[j] / a.usable_errors[i] - 1
    if np.isfinite(changes).any():
        worst = np.nanargmax(np.abs(changes))
        where = f"by up to {changes[worst]:+.3%}, at label {labels[worst]} (not judged)"
        yield f"The errors differ {where}." if changes[worst] else "The errors are equal."


def worst_labels(comparison: Comparison, count: int, comments: dict[int, str]) -> Iterator[str]:
    """Certain differences without an error come first, then the rest by size in sigma."""
    excess, pulls = comparison.excess, comparison.differences / comparison.sigmas
    unscaled = np.where(comparison.scaled, 0.0, excess)
    order = np.lexsort([-np.nan_to_num(key) for key in (np.abs(pulls), excess / comparison.sigmas, unscaled)])
    shown = order[comparison.differences[order] != 0][: max(count, 0)]
    if len(shown):
        yield f"\n{'label':>10} {'A':>13} {'B':>13} {'B - A':>11} {'sigma':>11} {'in sigma':>10}"
    for k in shown:
        label = int(comparison.labels[k])
        scale = f"{comparison.sigmas[k]:11.3g} {pulls[k]:10.3g}" if comparison.scaled[k] else f"{'-':>11} {'-':>10}"
        remarks = ["(rounding)"] * int(excess[k] == 0) + [printable(comments.get(label, ""))]
        values = f"{comparison.first[k]:13.6g} {comparison.second[k]:13.6g} {comparison.differences[k]:11.3g}"
        yield f"{label:10} {values} {scale}  {' '.join(remarks)}".rstrip()


def verdict(comparison: Comparison, faults: list[str], tolerance: float) -> tuple[int, str]:
    labels, excess, scaled = comparison.labels, comparison.excess, comparison.scaled
    unscaled = ~scaled & (excess > 0) & np.isfinite(excess)
    faults = [
        *faults,
        *named(labels[np.isinf(excess)], "with a value that is not a finite number"),
        *named(labels[scaled & (excess > tolerance * comparison.sigmas)], f"beyond {tolerance:g} sigma"),
        *named(labels[unscaled & ~comparison.fitted], "fixed at different values"),
    ]
    open_ = list(named(labels[unscaled & comparison.fitted], "with different values and no usable error"))
    if faults:
        return DIFFER, "\n  ".join(["The results DIFFER:", *faults, *open_])
    if open_:
        return UNDECIDED, (
            f"UNDECIDED: {open_[0]}.\nName a result of the same problem that has errors with --errors C.res (from "
            "`method inversion`, or `sparsePARDISO` with `LAPACKwitherrors`), or give a typical error with --sigma."
        )
    if not scaled.any():
        return AGREE, "The results AGREE to the printed digits."
    return AGREE, f"The results AGREE within {tolerance:g} sigma."
