"""Save each finished iteration, so that an evicted job can go on where it stopped.

The folder holds `state.npz` and the matrix that it names. A new matrix is complete on disk before
the state refers to it, and each file appears by a rename, so any moment is safe for a kill.
"""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import IO, Any
from zipfile import BadZipFile

import numpy as np
from zlib_ng import zlib_ng

from ..algebra.matrix import Matrix
from ..events import Reporter
from ..findings import Finding
from ..mpdef import Code, PedeError
from ..mphistab import Histogram, Plot
from ..mpmod import METHODS, FileSummary, IterationRow, LoopTotals, Monitor, Parameters, Settings, State, TraceRequest
from ..solvers import solver_class
from ..solvers.protocol import SOLVER_SETTINGS
from ..steering.keywords import keyword_of
from ..store.loopsums import Cuts
from ..wording import first_few
from . import migrations
from .archive import read_archive, write_archive
from .bestestimate import Course
from .loopn import LoopMemory
from .stepper import NoCheckpoint, Stepper
from .xloopn import Position

FORMAT_VERSION = 4
STORED = (
    State, Parameters, FileSummary, IterationRow, LoopTotals, Monitor, TraceRequest, Histogram, Plot, Position,
    Course, Cuts, LoopMemory, Finding,
)  # fmt: skip
# These change nothing that a checkpoint holds, so a rerun may differ in them.
FREE_SETTINGS = {
    "files", "text_files", "comments", "echo", "notes", "warnings", "mthrd", "mthrdr", "record_memory", "checkpoint",
    "mprint", "mdebug", "mdebg2", "igcorr", "ipcntr", "nhistp", "monpg1", "monpg2", "matmon", "memdbg",
    "reject_warning", "write_json", "write_precise", "postprocessing", "weak_modes", "equations_file", "lbmnrs",
    "ilperr", "error_samples", "fixed_ranges", "fix_unlisted", "lprecm", "msngpe", "mhispe", "icelim", "iscerr",
    "iwcons", "lfitbb", "tensions",
}  # fmt: skip
SETTING = "the setting "


def digest(*arrays: Any) -> str:
    return hashlib.sha256(b"|".join(np.ascontiguousarray(array).tobytes() for array in arrays)).hexdigest()


def identity(settings: Settings, state: State) -> dict[str, Any]:
    """What must be equal in a rerun, by the name under which a difference is reported."""
    lines, constraints, measured = settings.parameters, settings.constraints, settings.measurements
    found: dict[str, Any] = {
        "the method": settings.method.name,
        "the Parameter lines": digest(lines.labels, lines.values, lines.presigmas),
        "the constraints": digest(
            constraints.starts, constraints.labels, constraints.factors, constraints.values, constraints.weighted
        ),
        "the measurements": digest(
            measured.starts, measured.labels, measured.factors, measured.values, measured.sigmas
        ),
        "the list of labels": digest(state.parameters.labels),
        "the number of binary files": len(settings.files),
    }
    for number, (file, summary) in enumerate(zip(settings.files, state.files, strict=True), 1):
        found[f"binary file {number}"] = (summary.records, summary.checksum, file.weight)
    if settings.fixed_ranges or settings.fix_unlisted or settings.fixed_labels is not None or settings.earlier:
        found["the start values or the fixed parameters"] = digest(state.parameters.start, state.parameters.status)
    defaults = Settings()
    for field in fields(Settings):
        value = getattr(settings, field.name)
        plain = field.name not in FREE_SETTINGS and isinstance(value, int | float | tuple | list)
        if plain and value != getattr(defaults, field.name):  # so that a setting added later changes nothing
            found[f"{SETTING}{field.name}"] = value
    return dict(json.loads(json.dumps(found)))


def settings_without_effect(settings: Settings) -> set[str]:
    """Those that this job's other settings make idle."""
    solver = solver_class(METHODS["sparseMINRES"] if settings.method.storage == "auto" else settings.method)
    return {
        *(SOLVER_SETTINGS - solver.own_settings),
        *(("iforce",) if settings.true_minimum or not solver.defect_ends_run else ()),
        *(() if settings.method.storage in ("sparse", "auto") else ("mreqpe",)),
        *(() if settings.lhuber else ("dwcut",)),
        *(() if len(settings.constraints) else ("iskpec", "irslvrc", "nofeas")),
    }


def as_typed(name: str) -> str:
    """A setting by the keyword that sets it."""
    return f"`{keyword_of(name.removeprefix(SETTING))}`" if name.startswith(SETTING) else name


def checksum(matrix: Matrix) -> int:
    value = 0
    for start in range(0, len(matrix.data), 1 << 24):
        value = zlib_ng.crc32(matrix.data[start : start + (1 << 24)].data, value)
    return value


class Checkpoint(NoCheckpoint):
    def __init__(self, folder: Path, settings: Settings, report: Reporter) -> None:
        self.folder = folder
        self.report = report
        self.identity = identity(settings, report.state)
        self.without_effect = settings_without_effect(settings)
        self.matrix: tuple[str, int] | None = None  # file name and checksum of the latest matrix, if it is on disk

    def keep_matrix(self, matrix: Matrix) -> None:
        name = f"matrix-{self.report.state.nloopn}.f64"
        self.matrix = (name, checksum(matrix)) if self._write(name, lambda file: file.write(matrix.data.data)) else None

    def keep_iteration(self, stepper: Stepper, position: Any) -> None:
        if self.matrix is None:
            return
        content = {
            "version": FORMAT_VERSION,
            "identity": self.identity,
            "matrix": self.matrix,
            "state": replace(stepper.state, modes=None, free_directions=None, gauge=None),
            "position": position,
            "memory": stepper.loops.memory,
            "solves": stepper.solves,
        }
        if self._write("state.npz", lambda file: write_archive(file, content)):
            for old in self.folder.glob("matrix-*.f64"):
                if old.name != self.matrix[0]:
                    with suppress(OSError):
                        old.unlink()

    def resume(self, stepper: Stepper) -> Any:
        if not (self.folder / "state.npz").exists():
            return None
        try:
            content = read_archive(self.folder / "state.npz", STORED, self._migrated)
            self._check(content)
            saved, state, version = content["state"], self.report.state, content["version"]
            if version < 3 and (reason := migrations.other_problem(stepper.settings, saved, state)):
                self.report.note(
                    f"The checkpoint in {self.folder} is from an earlier pede, {reason}, so the fit starts afresh."
                )
                return None
            matrix = content["position"] and self._read_matrix(stepper, *content["matrix"])
        except (OSError, ValueError, KeyError, TypeError, EOFError, BadZipFile) as error:
            raise self._refusal(f"it is damaged ({error})") from None
        recounted = version == 1 and migrations.take_counts(saved, state)
        self._restore(saved)
        stepper.loops.memory = content["memory"]
        if recounted:
            stepper.loops.recount(content["position"].chicut)
        if matrix:
            stepper.factor(matrix, content["solves"])
        return content["position"]

    def _migrated(self, content: dict[str, Any]) -> dict[str, Any]:
        if content["version"] not in range(1, FORMAT_VERSION + 1):
            raise self._refusal(
                f"it has format version {content['version']}, and this pede reads up to {FORMAT_VERSION}"
            )
        content = migrations.to_version_3(content) if content["version"] < 3 else content
        return migrations.to_version_4(content) if content["version"] < 4 else content

    def _check(self, content: dict[str, Any]) -> None:
        stored, unused = content["identity"], {f"{SETTING}{name}" for name in FREE_SETTINGS | self.without_effect}
        if max(each.get(f"{SETTING}matrit", 0) for each in (stored, self.identity)) <= 1:  # the first always has one
            unused.add(f"{SETTING}matrit")
        names = [name for name in {**self.identity, **stored} if name not in unused]
        if changed := [as_typed(name) for name in names if stored.get(name) != self.identity.get(name)]:
            raise self._refusal(
                f"it belongs to another job, which differs in {first_few(list(dict.fromkeys(changed)))}"
            )

    def _read_matrix(self, stepper: Stepper, name: str, expected: int) -> Matrix:
        matrix = stepper.plan.allocate()
        with (self.folder / Path(name).name).open("rb") as file:
            size = file.readinto(matrix.data.data)
        if size != matrix.data.nbytes or checksum(matrix) != expected:
            raise ValueError(f"{name} is not the matrix that was saved")
        self.matrix = (name, expected)
        return matrix

    def _restore(self, saved: State) -> None:
        state = self.report.state
        for field in fields(State):
            if field.name not in ("findings", "files", "threads", "nbndr", "zero_labels", "misread"):
                setattr(state, field.name, getattr(saved, field.name))
        for found in saved.findings:
            if found._is_warning:
                self.report.add(found)
        self.report.note(f"Resuming from the checkpoint in {self.folder}, after data loop {state.nloopn}.")
        for row in state.rows:
            self.report.listener.iteration_row(row)

    def _refusal(self, reason: str) -> PedeError:
        message = f"The checkpoint in {self.folder} is refused: {reason}. Remove that folder to start afresh."
        return PedeError(Code.CHECKPOINT_REFUSED, message)

    def _write(self, name: str, write: Callable[[IO[bytes]], object]) -> bool:
        """A checkpoint that cannot be written is no reason to lose the fit."""
        partial = self.folder / "partial.tmp"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self.folder / name)
        except OSError as error:
            self.report.warn(
                "environment", f"The checkpoint in {self.folder} cannot be written: {error.strerror}. The fit goes on."
            )
            return False
        finally:
            with suppress(OSError):
                partial.unlink()
        return True
