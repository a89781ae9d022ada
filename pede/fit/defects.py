"""Tell of the directions that neither data nor constraints determine, or hardly."""

from __future__ import annotations

import math
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..algebra.nullspace import FREE, with_own_parameters
from ..algebra.sizes import SIDES
from ..findings import BAD, CHECK
from ..mpdef import Counts, Floats, Indices
from ..mpmod import LinearForms
from ..resources import blas_threads
from ..solvers.protocol import Solver, WholeSolver
from ..store.loopsums import Cuts
from ..wording import counted, first_few, rough
from . import advice
from .diagnoses import is_at_minimum
from .loopn import DataLoops
from .priors import Priors

# A direction is nearly free below the first strength, or below the second if it makes an error INFLATED times that of
# the parameter alone. The weakest modes of the benchmark detectors, which only cosmic tracks hold, are above 1e-6.
NEARLY_FREE, WEAK, INFLATED = 1e-9, 1e-6, 1000.0
LONG_STEP = 100.0  # σ, beside which the rounding of g is nothing
DIRECTIONS_SHOWN = 10
LABELS_SHOWN = 12
LEAST_SHARE = 1e-3  # of the largest component; low, because parameters have different units


def dominant_labels(labels: Indices, vector: Floats) -> str:
    """The largest components, relative to the first."""
    sizes = np.abs(vector) / np.abs(vector).max()
    if np.count_nonzero(sizes) == 1:
        return f"{labels[sizes.argmax()]} alone"
    rounded = sizes.astype(np.float32)  # so that equal components keep the order of their labels
    order = np.argsort(-rounded, kind="stable")[: max(2, np.count_nonzero(sizes >= LEAST_SHARE))]
    return first_few((f"{labels[i]} ({vector[i] / vector[order[0]]:+.2g})" for i in order), len(order), LABELS_SHOWN)


def leading(labels: Indices, shares: Floats) -> Indices:
    """Those with the largest shares."""
    order = np.argsort(-shares.astype(np.float32), kind="stable")[:LABELS_SHOWN]
    return labels[order[shares[order] > LEAST_SHARE * shares.max()]]


def to_fix(solver: Solver, directions: Floats) -> Counts:
    """A parameter for each column, so that no combination of the columns is left. Their largest ones may coincide."""
    return with_own_parameters(directions, solver.space.raw_diagonal, np.arange(len(directions)))[1]


def fix_lines(labels: Indices) -> str:
    return ", ".join(f"`fix {label}`" for label in labels)


def report_defects(solver: Solver, priors: Priors) -> None:
    """Put the free directions and the rank defect into the state, and warn of them."""
    problem, space, directions = solver.problem, solver.space, solver.space.directions()
    report, told, count = problem.report, problem.report.state.free_directions, len(space)
    peaks = np.maximum.reduceat(np.abs(directions.factors), directions.starts[:-1]) if count else np.zeros(0)
    units, labels = directions.scaled(1 / peaks), problem.labels[directions.columns]
    holding = units.scaled(1 / units.scaled(by_column=space.raw_diagonal**0.5).lengths() ** 2, space.raw_diagonal)
    start = report.state.parameters.start[report.state.parameters.variable]
    report.state.free_directions = LinearForms(units.starts, labels, units.factors, np.zeros(count))
    report.state.gauge = LinearForms(units.starts, labels, holding.factors, holding.times(start))
    unheld = count - space.held_by(priors.left_out)
    defect = len(solver.faults) + unheld * (not problem.settings.method.takes_singular)
    report.state.ndefec = max(report.state.ndefec, defect)
    for text in solver.faults:
        report.warn("indefinite", text)
    if not count or (told is not None and len(told) == count):
        return
    shown = units.take(np.arange(min(count, DIRECTIONS_SHOWN))).to_dense(np.arange(units.width))
    parts = [f"Direction {number}: {dominant_labels(problem.labels, row)}." for number, row in enumerate(shown, 1)]
    parts += [f"Not listed: {count - len(shown)} more."] * (count > len(shown))
    listed = f"{counted(count, 'free direction')}, given here as labels (components). {' '.join(parts)}"
    shares = np.bincount(units.columns, units.factors * holding.factors, units.width).astype(float)
    named, severity = leading(problem.labels, shares), CHECK if problem.settings.method.takes_singular else BAD
    remedy = "To hold them, add `weakmodes 1`, and copy the `Free direction` blocks of millepede-modes.txt."
    if count == len(shown):
        lines = fix_lines(problem.labels[to_fix(solver, shown.T)])
        remedy = f"Add {lines}, or a constraint for each direction; `weakmodes` writes such `Free direction` blocks."
    if not unheld:
        report.warn(
            "singular",
            f"Only presigmas that damp hold {listed} The values stay at their start along them, and the errors are "
            f"those under such constraints. {remedy} {advice.REGULARISE}",
            named,
            CHECK,
        )
    elif problem.settings.true_minimum:
        report.warn(
            "singular",
            f"The matrix is singular: data and constraints leave {listed} The fit has not moved along them. {remedy}",
            named,
            severity,
        )
    else:
        shortest = "This is the shortest of all solutions. " * problem.settings.method.takes_singular
        report.warn(
            "singular",
            f"The matrix is singular: data and constraints leave {listed} {shortest}{remedy}",
            named,
            severity,
        )


class WeakDirection(NamedTuple):
    strength: float
    vector: Floats  # with uᵀS u = 1
    shares: Floats  # of each parameter in that


def weak_directions(solver: Solver, priors: Priors) -> list[WeakDirection]:
    """The weakest first. Against the raw diagonal, so that what the local fits nearly absorb counts too."""
    if not isinstance(solver, WholeSolver) or solver.space.dimension <= 0:
        return []
    # A tight measurement of a sum weakens no other combination of its parameters
    scale = np.maximum(solver.space.raw_diagonal - priors.of_measurements, solver.space.rounding)
    with blas_threads(solver.answering_threads()):
        for found in islice(solver.weakest(scale, SIDES), 30):
            if not len(found.strengths) or found.strengths[0] > 10 * WEAK:
                break
            if found.complete and found.excess[0] < 0.01 * abs(found.strengths[0]):
                break
    strengths, vectors = found.strengths, found.modes.vectors
    shares = scale[:, None] * vectors**2
    weak = (strengths < NEARLY_FREE) | ((strengths < WEAK) & (shares.max(axis=0) > INFLATED**2 * strengths))
    weak &= (strengths < 0) | (priors.curvatures(vectors) < strengths / 2)  # else the user holds it on purpose
    return [WeakDirection(strengths[k], vectors[:, k], shares[:, k]) for k in np.flatnonzero(weak)]


def proven_rounding(loops: DataLoops, weak: list[WeakDirection]) -> float:
    """The largest strength among those that the records do not bear out, or 0.

    Stiff broken lines leave rounding of either sign in C. But chi2 is summed from residuals, where it enters squared.
    So the rise of chi2 over a long step shows the true strength.
    """
    if not (weak := [each for each in weak if each.strength > -WEAK]):
        return 0.0
    uncut, rounding = Cuts.of(loops.settings, 1, -1.0), 0.0
    here = loops.aside("testing weak modes", uncut)
    for signed, vector, _ in weak:
        strength = abs(signed)
        step = LONG_STEP * vector / math.sqrt(strength)
        there = loops.aside("testing weak modes", uncut, shift=step)
        rise = there.by_file["fvalue"].sum() - here.by_file["fvalue"].sum()
        if abs(rise + 2 * here.gradient[loops.layout.variable] @ step) < max(0.5, FREE / strength) * LONG_STEP**2:
            rounding = max(rounding, strength)
    return rounding


def on_fixing(solver: Solver, weak: list[WeakDirection]) -> str:
    """However weak, a mode may have been measured. Then the start values are no place to hold it."""
    state = solver.problem.report.state
    steps = np.column_stack([each.vector / math.sqrt(each.strength) for each in weak])  # of one σ
    chosen = to_fix(solver, steps)
    lines = fix_lines(solver.problem.labels[chosen])
    if not is_at_minimum(solver.problem.settings, state):
        return f"If you know the start values to be right there, add {lines}."
    shift = (state.parameters.values - state.parameters.start)[state.parameters.variable][chosen]
    sigmas = np.abs(np.linalg.solve(steps[chosen], shift)).max()
    if sigmas < advice.MEASURED:
        return f"The tracks agree with the start values there, so you may add {lines}."
    return f"But the fit has moved {rough(sigmas)} sigma from the start values along such a mode: {advice.UNHELD}"


def report_nearly_free(solver: Solver, weak: list[WeakDirection]) -> None:
    problem = solver.problem
    if weak and weak[0].strength < 0 and not solver.faults:
        problem.report.state.ndefec += problem.settings.true_minimum  # MINRES takes it as it is on the Fortran's path
        problem.report.warn(
            "indefinite",
            "The matrix is not positive definite, so values and errors are unreliable along the labels (components) "
            f"{dominant_labels(problem.labels, weak[0].vector)}. `pairentries` does this, or rounding where the local "
            "fits absorb a direction. Leave that out, or fix one of these parameters.",
            leading(problem.labels, weak[0].shares),
        )
    if weak := [each for each in weak if each.strength > 0]:
        strength, vector, shares = weak[0]
        problem.report.warn(
            "nearly_free",
            f"The data hardly determine {'at least ' * (len(weak) == SIDES)}{counted(len(weak), 'weak mode')}. Through "
            f"the weakest, the error of label {problem.labels[shares.argmax()]} is "
            f"{rough(math.sqrt(shares.max() / strength))} times what its own hits would give. Labels (components): "
            f"{dominant_labels(problem.labels, vector)}. Is a constraint or a fixed parameter missing? "
            f"{on_fixing(solver, weak)}",
            leading(problem.labels, shares),
        )
