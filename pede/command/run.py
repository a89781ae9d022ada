"""One run of the `pede` command: from the options to `millepede.end`, whatever happens in between."""

from __future__ import annotations

import shlex
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from typing import TYPE_CHECKING, Any

from ..analysis.job import run_job
from ..mpdef import Code, PedeError
from ..mpmod import Settings
from ..output import printout
from ..output.endfile import end_line
from ..output.folder import LOG, Folder
from ..output.journal import Journal
from ..output.results import observation_files, result_files
from ..output.text import defused, encoded, paragraph
from ..resources import blas_threads
from ..steering import read_steering
from .errors import complain, explained
from .options import Options
from .signals import Signals
from .startup import likely_inputs
from .streams import LogFile, ProgressBar, send

if TYPE_CHECKING:
    from .selftest import SelfTest


class Run:
    """`folder` is as `startup.starting` leaves it."""

    def __init__(self, options: Options, arguments: list[str], folder: Folder) -> None:
        self.options, self.arguments, self.folder = options, arguments, folder
        self.log = LogFile(self.folder.path / LOG)
        self.bar = ProgressBar()
        self.journal = Journal(self._print, self.log.write, self.bar.show)
        self.inputs: list[str] = []  # the text files, once the steering has been read

    def execute(self, signals: Signals) -> int:
        """Returns the exit status. A signal that comes once the result is being saved is too late."""
        with closing(self.log):
            try:
                self._begin()
                with signals.heeded(), blas_threads(1):
                    files = self._fit(self.options)
                self._finish(files)
            except (Exception, KeyboardInterrupt) as error:
                return self._abort(explained(error))
        return 0

    def postprocess(self, environment: Mapping[str, str]) -> None:
        """Run the shell command of `postprocessing`. Its failure does not make the result any worse."""
        if command := self.journal.settings.postprocessing:
            import subprocess

            self._print([defused(f" Postprocessing: {command}")])
            try:
                status = subprocess.call(command, shell=True, cwd=self.folder.path, env=environment)
                problem = f"ended with status {status}" if status else ""
            except (OSError, ValueError, KeyboardInterrupt) as error:
                problem = f"was not completed ({error!r})"
            if problem:
                lines = paragraph("WARNING", f"The postprocessing command {problem}.")
                self._print(lines)
                with suppress(OSError), open(self.folder.path / LOG, "ab") as log:
                    log.write(encoded(lines))

    def _print(self, lines: Iterable[str]) -> None:
        self.bar.clear()
        send(sys.stdout, lines)

    def _begin(self) -> None:
        typed = defused(f" Command line: {shlex.join(self.arguments)}")
        lines = [*printout.opening(), *printout.rule("FILETC/X"), typed]
        self._print(lines)
        self.log.open()
        self.log.write(lines)

    def _fit(self, options: Options) -> dict[str, bytes]:
        test = self._prepare_test(options) if "t" in options.letters else None
        self.journal.settings = settings = self._read_steering(options)
        self.folder.retire_results(settings.text_files)  # not sooner: the steering may list an old result
        if settings.mdebug > 0:
            from ..output.listings.mpdebug import debug_lines

            with suppress(PedeError):  # the fit decides what a damaged file means
                self._print([" Debugging requested", *debug_lines(settings)])
        with cluster_client(options.scheduler) as client:
            state = run_job(settings, self.journal, client)
        if test and state.solved:
            state.histograms += test.histograms(state)
        self.journal.concluded()
        if test and state.solved:
            self._print(test.comparison(state))
        return result_files(settings, state)

    def _prepare_test(self, options: Options) -> SelfTest:
        from .selftest import prepare

        test = prepare(options.model, options.tracks, self.folder.path)
        self._print(test.intro)
        return test

    def _read_steering(self, options: Options) -> Settings:
        settings = read_steering(options.steering_file(), options.settings(), options.lines)
        self.inputs = settings.text_files
        if settings.checkpoint is not None:
            settings.checkpoint = self.folder.path / settings.checkpoint
        if settings.equations_file is not None:
            settings.equations_file = self.folder.path / settings.equations_file
        if options.threads:
            settings.mthrd = settings.mthrdr = options.threads
        return settings

    def _finish(self, files: dict[str, bytes]) -> None:
        line, last_lines = end_line(self.journal.state.code), printout.closing()
        self.folder.publish(files)
        self.log.write(["", f" End code{line}", *last_lines])
        self.folder.rewrite_end(encoded([line]))
        self._print(["", f" End code{line}", *last_lines])

    def _abort(self, error: PedeError) -> int:
        """Each step is tried even if the one before it could not write."""
        journal, line = self.journal, end_line(error.code, error.args[2])
        self.folder.withdraw_results()
        with suppress(PedeError):
            self.folder.retire_results(self.inputs or likely_inputs(self.folder, self.options))
        with suppress(PedeError):
            self.folder.rewrite_end(encoded([line]))
        with suppress(PedeError):
            journal.aborted(error)
        with suppress(PedeError):
            journal.both([f" End code{line}"])
        if error.code < Code.OUT_OF_MEMORY:
            with suppress(PedeError):
                self.folder.publish(observation_files(journal.settings, journal.state))
        return complain(error)


@contextmanager
def cluster_client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    import logging

    from ..store.distributed.client import connect

    logging.disable()  # Dask logs to standard error, where some experiments take any byte for a failure
    try:
        with connect(address) as client:
            yield client
    finally:
        logging.disable(logging.NOTSET)
