"""How the numerics report without printing: they call a listener."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from .mpmod import IterationRow, State

Progress = Callable[[int, int], None]  # is told how many of how many units are done


def silent(done: int, total: int) -> None:
    """Report no progress."""


class Listener:
    """Hears what a fit does, always on the thread that started it. This base class ignores everything."""

    def started(self, state: State) -> None:
        """The fit fills in `state` from now on; it stays readable after an abort."""

    def records_read(self) -> None:
        """LOOP1 has ended: files, labels and entries are known."""

    def problem_sized(self) -> None:
        """LOOP2 has ended: constraints and all sizes are known."""

    def iteration_row(self, row: IterationRow) -> None:
        """A line of the iteration table is complete."""

    def progress(self, stage: str, done: int, total: int) -> None:
        """`done` of `total` units of `stage` are finished: files when reading, else records or solver steps."""

    def message(self, text: str, warning: bool) -> None:
        """A note or warning was added to the state."""


@dataclass
class Reporter:
    """Keeps notes and warnings in the state, once each, and passes them on."""

    state: State
    listener: Listener

    def note(self, text: str) -> None:
        if text not in self.state.notes:
            self.state.notes.append(text)
            self.listener.message(text, warning=False)

    def warn(self, text: str) -> None:
        if text not in self.state.warnings:
            self.state.warnings.append(text)
            self.listener.message(text, warning=True)

    def progress(self, stage: str, done: int, total: int) -> None:
        self.listener.progress(stage, done, total)
