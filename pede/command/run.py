"""One run of the `pede` command: from the options to `millepede.end`, whatever happens in between."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..analysis.job import run_job
from ..mpdef import Code, PedeError
from ..mpmod import Settings
from ..output import printout
from ..output.endfile import end_line
from ..output.folder import END, LOG, PRECISE, Folder
from ..output.journal import Journal
from ..output.results import observation_files, result_files
from ..output.text import defused, encoded, paragraph, printable
from ..steering import read_steering
from .options import Options, parse_options
from .signals import Signals
from .streams import LogFile, ProgressBar, send

if TYPE_CHECKING:
    from .selftest import SelfTest


def explained(error: BaseException) -> PedeError:
    """Any exception as an end code and a message."""
    if os.environ.get("PEDE_DEBUG", "0") not in ("", "0"):
        import traceback

        send(sys.stderr, "".join(traceback.format_exception(error)).splitlines())
    if isinstance(error, PedeError):
        return error
    if isinstance(error, KeyboardInterrupt):
        return PedeError(Code.INTERRUPTED, f"Interrupted by {str(error) or 'SIGINT'} before there was a result.")
    if isinstance(error, MemoryError):
        return PedeError(Code.OUT_OF_MEMORY, "Out of memory. Give the job more, or raise `ulimit -v`.")
    message = f"Unexpected {type(error).__name__}: {error}. Run again with PEDE_DEBUG=1 to see where it arose."
    return PedeError(Code.OTHER_ERROR, message)


def complain(error: PedeError) -> int:
    """The one message on standard error. Returns the exit status."""
    send(sys.stderr, [f"pede: error {error.code}: {printable(str(error))}"])
    return error.code


class Run:
    def __init__(self, arguments: list[str]) -> None:
        self.arguments = arguments
        self.folder = Folder(Path())
        self.log = LogFile(self.folder.path / LOG)
        self.bar = ProgressBar()
        self.journal = Journal(self._print, self.log.write, self.bar.show)
        self.inputs: list[str] = []

    def execute(self, signals: Signals) -> int:
        """Returns the exit status. A signal that comes once the result is being saved is too late."""
        with closing(self.log):
            try:
                self._begin()
                with signals.heeded():
                    files = self._fit(parse_options(self.arguments))
                self._finish(files)
            except (Exception, KeyboardInterrupt) as error:
                return self._abort(explained(error))
        return 0

    def postprocess(self) -> None:
        """Run the shell command of `postprocessing`. Its failure does not make the result any worse."""
        if command := self.journal.settings.postprocessing:
            import subprocess

            self._print([defused(f" Postprocessing: {command}")])
            try:
                status = subprocess.call(command, shell=True)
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
        lines = [*printout.opening(), *printout.rule("FILETC/X"), defused(f" Command line: {' '.join(self.arguments)}")]
        self._print(lines)
        self.folder.back_up([LOG])
        self.log.open()
        self.folder.publish({END: encoded([end_line(Code.RUNNING)])})
        self.log.write(lines)

    def _fit(self, options: Options) -> dict[str, bytes]:
        test = self._prepare_test(options) if "t" in options.letters else None
        self.journal.settings = settings = self._read_steering(options)
        self.folder.retire_results(self.inputs)  # not sooner: the steering may read an old result through a link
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
        path = options.steering_file()
        try:
            settings = read_steering(path, options.settings())
        except BaseException:
            # Once its mistake is mended, this steering will need the parameter file that it lists
            with suppress(OSError, MemoryError), open(path if path.is_file() else os.devnull, "rb") as file:
                self.inputs = [PRECISE] * (PRECISE.encode() in file.read(1 << 24).replace(b"\0", b""))
            raise
        self.inputs = settings.text_files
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
            self.folder.retire_results(self.inputs)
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
