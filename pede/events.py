"""How the numerics report without printing: they call a listener."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from .findings import NOTE, Finding, finding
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

    def message(self, found: Finding) -> None:
        """A finding was added to the state."""


@dataclass
class Reporter:
    """Keeps the findings in the state, once each, and passes them on."""

    state: State
    listener: Listener

    def add(self, found: Finding) -> None:
        if all(found.text != each.text for each in self.state.findings):
            self.state.findings.append(found)
            self.listener.message(found)

    def note(self, text: str, kind: str = "remark") -> None:
        self.add(finding(kind, text, severity=NOTE))

    def warn(self, kind: str, text: str, labels: Iterable[int] = (), severity: str = "") -> None:
        self.add(finding(kind, text, labels, severity))

    def progress(self, stage: str, done: int, total: int) -> None:
        self.listener.progress(stage, done, total)
