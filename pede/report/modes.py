"""The section on weak modes, and whether one is nearly free."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ..fit.advice import MEASURED, UNHELD, on_holding
from ..fit.defects import INFLATED, NEARLY_FREE
from ..fit.distance import FAR
from ..mpdef import Counts, Floats
from ..output.folder import MODES
from ..wording import counted
from .charts import Chart, gallery, linear, logarithmic
from .distributions import MOST_DOTS, label_chart
from .markup import Markup, number, paragraph, percent, table, whole
from .parameters import parameter_table
from .plotfiles import MODES_SHOWN, Mode, WeakMode
from .run import NOT_THIS_RUN, Run

ROUNDING = 1e-13  # of the largest eigenvalue
WEAKEST = 10  # eigenvectors of the low end in millepede.eve
NEARLY_ALL = 0.999  # of a variance; the five digits of an error resolve no more
NAMED = 4  # labels of a mode


def leading(sizes: Floats) -> Counts:
    order = np.argsort(-sizes, kind="stable")[:NAMED]
    return np.asarray(order[sizes[order] >= 0.01 * sizes.max()])


def dominant(mode: Mode) -> str:
    return ", ".join(f"{mode.labels[k]} ({number(mode.components[k], '.2f')})" for k in leading(mode.components**2))


def largest_shares(mode: WeakMode) -> str:
    return ", ".join(f"{mode.labels[k]} ({percent(mode.shares[k])})" for k in leading(mode.shares))


def is_at_minimum(run: Run) -> bool:
    is_far = any(each.kind == "off_minimum" for each in run.log.findings)
    return not (is_far or run.log.unconverged) and not (run.log.distance and run.log.distance.sigmas > FAR)


def nearly_free(run: Run) -> Iterator[str]:
    """What the files of modes show. Eigenvalues depend on units, so they count only without a closing check."""
    if run.weak_modes and (weakest := run.weak_modes[0]).strength < NEARLY_FREE:
        if not is_at_minimum(run):
            remedy = f"If the start values are known to be right along it, its block in {MODES} holds it there."
        elif weakest.significance < MEASURED:
            remedy = f"Constrain it; its block in {MODES} does."
        else:
            remedy = f"The tracks put it {number(weakest.significance, '.1f')} σ from the start values: {UNHELD}"
        yield (
            f"Weak mode 1 has a strength of only {number(weakest.strength, '.2g')}, and is led by labels "
            f"{largest_shares(weakest)}. {remedy}"
        )
    elif run.modes and not run.log.distance:
        mode = run.modes[0]
        if mode.eigenvalue < ROUNDING * run.modes[-1].eigenvalue:
            yield f"The data do not determine mode {mode.number}, led by labels {dominant(mode)}. Constrain it."
        elif count := isolated_modes(run):
            yield (
                f"The data hardly determine {counted(count, 'weak mode')}. The weakest is mode {mode.number}, led by "
                f"labels {dominant(mode)}. Is a constraint or a fixed parameter missing?"
            )


def isolated_modes(run: Run) -> int:
    """How many eigenvalues lie far below all others, unless units explain that.

    k parameters in small units have k such modes to themselves. Nearly free ones make up the errors of more than k.
    """
    modes, solution = run.modes[:WEAKEST], run.solution
    if solution is None:
        return 0
    variances = np.zeros(len(solution.labels))  # Σ u²/λ
    for count, (mode, following) in enumerate(pairwise(modes), 1):
        _, places, own = np.intersect1d(solution.labels, mode.labels, return_indices=True)
        variances[places] += mode.components[own] ** 2 / mode.eigenvalue
        gap = following.eigenvalue > INFLATED**2 * mode.eigenvalue
        if gap and np.sum(variances > NEARLY_ALL * solution.usable_errors**2) > count:
            return count
    return 0


def weak_modes_section(run: Run) -> Iterator[Markup]:
    solution, meaning = run.solution, "A weak mode is a deformation that barely changes χ²."
    if run.weak_modes:
        yield paragraph(
            f"{meaning} Its strength compares that change with what its parameters would cost one at a time: about 1 "
            f"is firm, and below {number(NEARLY_FREE)} is nearly free. Each plot shows how far one σ of the mode moves "
            "each parameter, in the parameter's unit."
        )
        yield paragraph(on_holding([significance for _, significance in run.log.weak_modes], is_at_minimum(run)))
        yield gallery(
            shape(
                f"Mode {mode.number}, strength {number(mode.strength, '.2g')}",
                "shift for 1 σ",
                mode.labels,
                mode.shifts,
            )
            for mode in run.weak_modes
        )
        yield weak_mode_table(run.weak_modes, len(run.log.weak_modes))
    elif run.modes:
        yield paragraph(
            f"{meaning} Its amplitude has the error 1/√λ for the eigenvalue λ. Look for eigenvalues far below the "
            f"others of the same unit. Constrain such a mode only if its first step is below {MEASURED:g} σ: else the "
            "tracks have measured it."
        )
        yield gallery(eigenvector_figures(run))
        yield eigenvector_table(run.modes[:WEAKEST], run.log.significances)
    elif solution is not None:
        yield paragraph(
            f"{meaning} To see the weakest, add `weakmodes {MODES_SHOWN}` to the steering"
            + " and run pede, or use `method diagonalization`" * run.log.fortran
            + "."
            + f" The {MODES} in this folder is from another run." * (run.sources.get(MODES) == NOT_THIS_RUN)
        )
    if solution is not None and np.any(solution.correlations >= 0):
        highest = np.argsort(-solution.correlations, kind="stable")[: min(10, np.sum(solution.correlations >= 0))]
        caption = f"The {counted(len(highest), 'parameter')} that the others can best imitate"
        yield parameter_table(caption, solution, highest)


def shape(title: str, unit: str, labels: Counts, values: Floats) -> Markup:
    chart = label_chart(title, labels, values, unit=unit, by_kind=True)
    if len(labels) > MOST_DOTS:  # a mode of a few labels would be a hair in the bands
        largest = leading(values**2)
        chart.dots(largest, values[largest], "alarm", "largest")
    return chart.figure()


def weak_mode_table(modes: list[WeakMode], written: int) -> Markup:
    columns = {
        "Mode": [str(mode.number) for mode in modes],
        "Strength": [number(mode.strength) for mode in modes],
        "Fitted shift": [f"{number(mode.significance, '.1f')} σ" for mode in modes],
        "Effective labels": [effective_labels(mode.shares) for mode in modes],
        "Largest shares": [largest_shares(mode) for mode in modes],
    }
    which = f"{len(modes)} weakest of the {written}" if written > len(modes) else "weakest"
    return table(f"The {which} modes in {MODES}", columns, ["Largest shares"])


def effective_labels(weights: Floats) -> str:
    """The participation ratio."""
    return whole(weights.sum() ** 2 / (weights @ weights))


def eigenvector_figures(run: Run) -> Iterator[Markup]:
    if (points := run.plot(3)) is not None:
        numbers, eigenvalues = points[points[:, 1] > 0, :2].T
        chart = Chart("The smallest eigenvalues", linear("mode", numbers, integer=True), logarithmic("λ", eigenvalues))
        yield chart.dots(numbers, eigenvalues).figure()
    for mode in run.modes[: MODES_SHOWN - 1]:
        yield shape(f"Mode {mode.number}, λ = {number(mode.eigenvalue)}", "component", mode.labels, mode.components)


def eigenvector_table(modes: list[Mode], significances: dict[int, float]) -> Markup:
    columns = {
        "Mode": [str(mode.number) for mode in modes],
        "Eigenvalue": [number(mode.eigenvalue) for mode in modes],
        "Error": [number(mode.eigenvalue**-0.5 if mode.eigenvalue > 0 else math.nan) for mode in modes],
        "First step in σ": [number(significances.get(mode.number, math.nan), ".1f") for mode in modes],
        "Effective labels": [effective_labels(mode.components**2) for mode in modes],
        "Largest components": [dominant(mode) for mode in modes],
    }
    return table("The weakest modes in millepede.eve", columns, ["Largest components"])
