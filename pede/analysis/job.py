"""A fit, with the answers that its keywords ask for."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..algebra.matrix import Matrix
from ..events import Listener
from ..fit.job import run_fit
from ..fit.loopn import DataLoops
from ..mpdalc import is_among
from ..mpmod import LabelError, Settings, State
from ..records.equationfile import cannot_write
from ..solvers.covariance import Covariance
from ..solvers.direct import DirectSolver
from . import weights


def run_job(settings: Settings, listener: Listener | None = None, client: Any = None) -> State:
    """As `run_fit`."""
    path = settings.equations_file
    if path is not None and (path.is_dir() or not os.access(path.parent, os.W_OK)):  # better now than after the fit
        raise cannot_write(path, "it is a folder" if path.is_dir() else "its folder is missing or read-only")
    if path is not None and path.exists():
        inputs = [file.source for file in settings.files if isinstance(file.source, Path) and not file.equations]
        if any(each.exists() and each.samefile(path) for each in [*inputs, *map(Path, settings.text_files)]):
            raise cannot_write(path, "it is a Mille or steering file of this job")
    return run_fit(settings, listener, client, answer)


def answer(loops: DataLoops, covariance: Covariance | None, second_matrix: Callable[[], Matrix | None]) -> None:
    settings, state = loops.settings, loops.state
    wishes = {"estimateerrors": settings.error_samples, "weakmodes": settings.weak_modes, "tensions": settings.tensions}
    for keyword, asked in wishes.items():
        if asked and covariance is None:
            loops.report.warn(
                "steering", f"`{keyword}` has no effect: with method {settings.method.name} there is no whole matrix."
            )
    if covariance is not None:
        if settings.true_minimum:
            weights.take_scatter(loops, covariance, second_matrix)
        if covariance.solver.gives_errors():
            give_errors(covariance)
        give_label_errors(covariance)
        if not settings.true_minimum:
            weights.check_errors(loops, covariance, second_matrix)
        if state.parameters.errors is not None or state.label_errors:
            covariance.warn_of_doubts()
        if settings.weak_modes:
            from .modes import weak_modes

            state.weak_modes = weak_modes(covariance, state.parameters, settings.weak_modes)
    if settings.equations_file is not None or any(file.equations for file in settings.files):
        from .saving import check_saved, save_equations

        if covariance is not None and any(file.equations for file in settings.files):
            check_saved(loops, covariance)
        if settings.equations_file is not None:
            save_equations(loops, settings.equations_file)


def give_errors(covariance: Covariance) -> None:
    solver = covariance.solver
    if isinstance(solver, DirectSolver):
        scatter = covariance.variances(np.arange(covariance.size)) if covariance.scatter else None
        variances = Covariance(solver).diagonal(solver.variances())
        solver.problem.report.state.parameters.set_errors(variances, solver.diagonal, scatter)
    else:
        from .errors import estimate_errors

        estimate_errors(covariance)


def give_label_errors(covariance: Covariance) -> None:
    """`errlabels`, which only the MINRES methods know."""
    solver, problem = covariance.solver, covariance.solver.problem
    wanted = np.array(problem.settings.lbmnrs if problem.settings.method.metsol in (4, 5) else [], np.int32)
    indices = np.searchsorted(problem.labels, wanted[is_among(wanted, problem.labels)])
    for index, variance in zip(indices.tolist(), covariance.variances(indices).tolist(), strict=True):
        error, product = math.copysign(math.sqrt(abs(variance)), variance), variance * float(solver.diagonal[index])
        found = LabelError(int(problem.labels[index]), error, 1 - 1 / product if product else 0.0, solver.steps_taken)
        problem.report.state.label_errors.append(found)
