"""The solver of `method auto`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..mpmod import ERROR_SAMPLES, METHODS, Settings
from ..solvers import solver_class
from .loop2 import MatrixPlan, MatrixPlanner

# Inversion takes about two minutes on two cores at this size, as long as MINRES with estimated errors. The number of
# threads plays no part, so that it cannot change the kind of errors.
MOST_INVERTED = 20_000


def choose_method(planner: MatrixPlanner) -> tuple[Settings, MatrixPlan]:
    """The settings that the solver gets, and the shape of its matrix."""
    settings, report = planner.settings, planner.report
    plan, method = planner.plan("dense"), METHODS["inversion"]
    if np.sum(np.diff(plan.bounds).astype(float) ** 3) > float(MOST_INVERTED) ** 3:
        reason = "there are too many parameters for inversion"
    elif (
        planner.room_beside(plan, solver_class(method)) < 8 * plan.elements() * planner.is_weighted
    ):  # see analysis/weights.py
        reason = "inversion does not fit in memory"
    else:
        report.state.method = method.name
        report.note("method auto takes inversion, which gives exact errors.")
        return replace(settings, method=method), plan
    method = METHODS["sparseMINRES"]
    report.state.method = method.name
    report.note(f"method auto takes sparseMINRES with `estimateerrors`, because {reason}.")
    return replace(settings, method=method, error_samples=settings.error_samples or ERROR_SAMPLES), planner.plan(
        "sparse"
    )
