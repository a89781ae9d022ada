"""A fit, with the answers that its keywords ask for."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from ..events import Listener
from ..fit.job import run_fit
from ..fit.loopn import DataLoops
from ..mpmod import Settings, State
from ..records.equationfile import cannot_write
from ..solvers.protocol import WholeSolver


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


def answer(loops: DataLoops, solver: WholeSolver | None) -> None:
    settings, state = solver.problem.settings if solver else loops.settings, loops.state
    for keyword, asked in (("estimateerrors", settings.error_samples), ("weakmodes", settings.weak_modes)):
        if asked and solver is None:
            loops.report.warn(
                f"`{keyword}` has no effect: with method {settings.method.name} there is no whole matrix."
            )
    if solver and settings.error_samples and state.parameters.errors is None:
        from .errors import estimate_errors

        estimate_errors(solver, settings.error_samples)
    if solver and settings.weak_modes:
        from .modes import weak_modes

        state.weak_modes = weak_modes(solver, state.parameters, settings.weak_modes)
    if settings.equations_file is not None:
        from .saving import save_equations

        save_equations(loops, settings.equations_file)
