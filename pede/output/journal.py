"""The listener that turns the events of a fit into the standard output and the log."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable

from ..events import Listener
from ..findings import Finding, finding
from ..mpdef import Code, PedeError
from ..mpmod import IterationRow, Settings, State
from ..resources import peak_memory
from . import printout
from .banner import banner
from .hisfile import pictures
from .text import paragraph

Sink = Callable[[Iterable[str]], None]
WITHOUT_MEASUREMENTS = (
    "Saved equations have no single records or measurements. The listing gives their labels the record number 0, and "
    "leaves them out of the entries of constraint groups and of what is paired."
)


class Journal(Listener):
    """`out` and `log` take lines; `bar` hears of progress. Set `settings` before the fit starts."""

    def __init__(self, out: Sink, log: Sink, bar: Callable[[str, int, int], None] | None = None) -> None:
        self.out, self.log, self.bar = out, log, bar
        self.settings, self.state = Settings(), State()
        self._shown: set[str] = set()
        self._rows = 0
        self._start = self._section_start = time.perf_counter()
        self._stage, self._done, self._next_progress, self._interval = "", 0, 0, 0

    def both(self, lines: Iterable[str]) -> None:
        self._tell(lines, 0)

    def started(self, state: State) -> None:
        self.state, of_steering = state, {*self.settings.notes, *self.settings.warnings}
        self._tell(printout.steering_listing(self.settings), 1)
        self._tell(printout.method_lines(self.settings, state), 1)
        self._messages([each for each in state.findings if each.text in of_steering])
        self._end_section("FILETC/X")
        self.both(printout.rule("LOOP1"))

    def records_read(self) -> None:
        self._tell(printout.file_table(self.settings, self.state), 2)
        self._tell([printout.record_count(self.state)], 1)
        self.both(printout.parameter_counts(self.settings, self.state))
        if self.settings.mdebug < 0:
            self._list_failed_fits()
        self._end_section("LOOP1")
        self.both(printout.rule("LOOP2"))

    def problem_sized(self) -> None:
        self.both(printout.problem_sizes(self.settings, self.state))
        self._tell(printout.cut_table(), 2)
        self._end_section("LOOP2")
        if self.state.icheck <= 0:
            self.both(printout.rule("Iteration"))

    def iteration_row(self, row: IterationRow) -> None:
        self._catch_up_table()

    def message(self, found: Finding) -> None:
        if found.text not in self._shown:
            self._shown.add(found.text)
            self._tell(printout.finding_lines(found), 0 if found._is_warning else 1)

    def progress(self, stage: str, done: int, total: int) -> None:
        if self.bar:
            self.bar(stage, done, total)
        first, largest = self.settings.monpg1, self.settings.monpg2
        if stage != self._stage or done < self._done:
            self._next_progress = self._interval = first
        self._stage, self._done = stage, done
        if first and (done >= self._next_progress or done == total):
            self.log([f" Progress of {stage}: {done} of {total} at {time.asctime()}"])
            self._next_progress, self._interval = done + self._interval, min(2 * self._interval, max(first, largest))

    def concluded(self) -> None:
        """The fit has returned its state."""
        settings, state = self.settings, self.state
        self._catch_up_table()
        self._messages(state.findings)
        if state.last is None:
            if any(file.equations for file in settings.files):
                self.message(finding("remark", WITHOUT_MEASUREMENTS))
            self.both([*banner(settings, state), "", " Input checked, no solution: millepede.res holds the listing."])
            if state.icheck > 2:
                from .listings.checkinput import group_lines

                self.out(group_lines(settings, state))
        else:
            self.out(printout.rejects("last loop:   ", state.last))
            self.log(printout.rejects("last iteration:   ", state.last))
            self.both([*printout.chi_square(settings, state, state.last), *banner(settings, state)])
            self.both(printout.label_errors(state))
            self._end_section("Iteration")
            self.out(printout.result_table(settings, state))
            self.both(printout.mode_table(state.modes) if state.modes else ())
            self.both(printout.weak_mode_table(state.weak_modes) if state.weak_modes else ())
            self._tell(printout.tension_table(settings, state), 1)
            self._tell(printout.LEGEND, 2)
        self.both(printout.verdict_lines(state))
        if settings.nhistp:
            self.out(pictures(state.histograms))

    def aborted(self, error: PedeError) -> None:
        lines = ["", *paragraph("ERROR", str(error))]
        if error.code == Code.TOO_MANY_REJECTS:
            rejects = [*printout.rejects("previous loop:   ", self.state.last), " Too many rejects (>33.3%) - stop"]
            self.out(rejects)
            lines = rejects + lines
        self.log(lines)

    def _tell(self, lines: Iterable[str], level: int) -> None:
        """To the log, and to the standard output from `print level` on."""
        lines = list(lines)
        if max(self.settings.mprint, 0) >= level:
            self.out(lines)
        self.log(lines)

    def _list_failed_fits(self) -> None:
        from .listings.failedfits import failed_fit_lines

        for lines in failed_fit_lines(self.settings, self.state):
            self.out(lines)

    def _messages(self, findings: list[Finding]) -> None:
        for found in sorted(findings, key=lambda each: each._is_warning):
            self.message(found)

    def _catch_up_table(self) -> None:
        """All rows not yet shown, so also those that came from a checkpoint."""
        rows = self.state.rows[self._rows :]
        if rows and not self._rows:
            self.both([*printout.rejects("initial loop:", self.state.first), *printout.TABLE_HEADING])
        self.both(map(printout.table_row, rows))
        self._rows += len(rows)

    def _end_section(self, name: str) -> None:
        now = time.perf_counter()
        self.both(printout.rule(f"{name}-end"))
        self._times(printout.times(now - self._start, now - self._section_start), name)
        self._section_start = now

    def _times(self, line: str, section: str) -> None:
        memory = [f" Memory: at most {peak_memory() / 1e9:.3f} GB up to the end of {section}"]
        self.both([line, *memory * bool(self.settings.memdbg)])


class Retrospect(Journal):
    """Tells of a fit that has already ended, so the clock has nothing to say."""

    def _times(self, line: str, section: str) -> None:
        pass

    def _list_failed_fits(self) -> None:
        """The list is for the standard output alone."""


def log_lines(settings: Settings, state: State) -> list[str]:
    """The log of a finished fit."""
    lines = printout.opening()
    journal = Retrospect(lambda _: None, lines.extend)
    journal.settings = settings
    journal.both(printout.rule("FILETC/X"))
    journal.started(state)
    journal.records_read()
    journal.problem_sized()
    journal.concluded()
    return lines + printout.closing()
