"""Gather the files of one run, and leave out those that an earlier run left in the folder."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from ..mpdef import Code, Floats, PedeError
from ..mphistab import Histogram, Plot
from ..output.folder import END, EVE, HIS, LOG, MODES, MON, RES
from .logfile import Log, Loop, parse_log, read_log
from .plotfiles import Medians, Mode, WeakMode, read_histograms, read_medians, read_modes, read_weak_modes
from .reading import read_lines
from .resfile import Listing, Solution, read_result

NOT_THIS_RUN = "left out: it holds nothing from this run"
CLOCK_SLACK = 600  # seconds between the last data loop and the end of a run
Content = TypeVar("Content")


@dataclass
class Run:
    folder: Path
    code: int | None = None
    ending: str = ""
    log: Log = field(default_factory=lambda: parse_log(""))
    result: Solution | Listing | None = None
    booked: list[Histogram | Plot] = field(default_factory=list)
    modes: list[Mode] = field(default_factory=list)
    weak_modes: list[WeakMode] = field(default_factory=list)
    medians: Medians | None = None
    sources: dict[str, str] = field(default_factory=dict)  # file name: what became of it
    damage: list[str] = field(default_factory=list)  # why files could not be read

    @property
    def unfinished(self) -> bool:
        return self.code is not None and not Code.NORMAL <= self.code < Code.NO_STEERING_FILE

    @property
    def solution(self) -> Solution | None:
        """`method none` has none: its millepede.res repeats the start values."""
        return self.result if isinstance(self.result, Solution) and not self.log.no_step else None

    @property
    def loops(self) -> list[Loop]:
        points = self.plot(1)
        if self.log.loops or points is None:
            return self.log.loops
        return [Loop(math.nan, row[0], row[1], row[-1] or math.nan, *[math.nan] * 4) for row in points.tolist()]

    @property
    def decreases(self) -> list[float]:
        """Of chi2, as expected from each step."""
        return [loop.expected for loop in self.loops if not math.isnan(loop.expected)]

    @property
    def rejected(self) -> float:
        """The fraction of the records in the last loop. The table lacks the loop that caused an abort."""
        in_table = self.loops[-1].rejects if self.loops and not self.unfinished else math.nan
        return (sum(self.log.rejects) if self.log.rejects else in_table) / (self.log.sizes.get("NREC") or math.nan)

    @property
    def single_step(self) -> bool:
        """Under `subito`, or with a rank defect, no data loop follows the step."""
        return len(self.loops) == 1 and self.solution is not None

    def histograms(self, number: int) -> list[Histogram]:
        """Every version, the earliest first."""
        return [item for item in self.booked if isinstance(item, Histogram) and item.number == number]

    def plot(self, number: int) -> Floats | None:
        """The points of the latest version."""
        found = [item.points for item in self.booked if isinstance(item, Plot) and item.number == number]
        return found[-1] if found else None


def read_end(path: Path) -> tuple[int, str]:
    match = re.match(r"\s*(-?\d{1,4})\s+(.*)", "\n".join(read_lines(path)))
    if not match:
        raise ValueError
    return int(match[1]), " ".join(match[2].split())


def read_run(folder: Path) -> Run:
    if not any((folder / name).is_file() for name in (END, LOG, RES, HIS, EVE, MON)):
        fault = "holds no millepede.end, .log, .res or .his" if folder.is_dir() else "is not a folder"
        raise PedeError(Code.TEXT_OPEN_ERROR, f"{folder.absolute()} {fault}. Name the folder in which pede ran.")
    run = Run(folder)
    run.code, run.ending = take(run, END, read_end) or (None, "")
    run.log = take(run, LOG, read_log) or run.log
    saw_data = not run.unfinished or "NREC" in run.log.sizes
    run.result = take(run, RES, read_result, belongs=not run.unfinished)
    run.booked = take(run, HIS, read_histograms, belongs=saw_data) or []
    diagonalized = not run.log.method or "diagonal" in run.log.method.lower()
    solved = not run.unfinished and not isinstance(run.result, Listing)
    run.modes = take(run, EVE, read_modes, belongs=solved and diagonalized) or []
    run.medians = take(run, MON, read_medians, belongs=saw_data and not left_over(folder, MON))
    # A steering may list the modes of an earlier run, so only those count that the log tells of
    modes = take(run, MODES, read_weak_modes, belongs=solved and bool(run.log.weak_modes)) or []
    if [(mode.strength, mode.significance) for mode in modes] == run.log.weak_modes[: len(modes)]:
        run.weak_modes = modes
    else:
        run.sources[MODES] = NOT_THIS_RUN
    return run


def take(run: Run, name: str, reader: Callable[[Path], Content], belongs: bool = True) -> Content | None:
    path = run.folder / name
    if not path.is_file():
        run.sources[path.name] = "absent"
        return None
    if not belongs:
        run.sources[path.name] = NOT_THIS_RUN
        return None
    try:
        content = reader(path)
    except (PedeError, ValueError, OverflowError) as error:
        run.sources[path.name] = "left out: unreadable"
        run.damage.append(str(error) if isinstance(error, PedeError) else f"{path.name} is damaged and was left out.")
        return None
    run.sources[path.name] = "read"
    return content


def left_over(folder: Path, name: str) -> bool:
    """Whether a file is much older than the end code. The Fortran does not clear away the files of earlier runs."""
    try:
        written, ended = ((folder / each).stat().st_mtime for each in (name, END))
    except OSError:
        return False
    return written < ended - CLOCK_SLACK
