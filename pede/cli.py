"""The `pede` command. Nothing here imports NumPy until its threads are set up, signals are caught and old results are
out of the way."""

from __future__ import annotations

import gc
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, chdir, contextmanager, suppress
from importlib import import_module
from pathlib import Path

from .command.errors import complain, explained
from .command.options import TOOLS, USAGE, Options, parse_options, version_lines
from .command.signals import Signals
from .command.startup import abort_start, starting
from .command.streams import discard, send
from .mpdef import PedeError
from .output.folder import Folder

# Starting a BLAS thread on every core takes long, and idle ones spin. The fit asks for them when it has work for them.
BLAS_DEFAULTS = {"OPENBLAS_NUM_THREADS": "1", "OPENBLAS_THREAD_TIMEOUT": "18"}
BROKEN_PIPE = 141  # as the shell reports a death by SIGPIPE


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with the arguments `argv`, by default those of the process. Returns the exit status."""
    arguments, own_process = list(sys.argv[1:] if argv is None else argv), argv is None
    if (arguments and arguments[0] in TOOLS) or {"-h", "--help", "--keywords", "--version"} & set(arguments):
        return _run_tool(arguments, own_process)
    try:
        options = parse_options(arguments)
    except PedeError as error:  # no run has begun, so no file is touched
        return complain(error)
    return _run_job(options, arguments, own_process)


def _run_job(options: Options, arguments: list[str], own_process: bool) -> int:
    environment, folder = dict(os.environ), Folder(options.output)
    with ExitStack() as place:
        with _own_settings() as signals:
            try:
                folder.create()
                if "t" in options.letters:  # its steering names the files that it writes, so it runs among them
                    if options.steering and options.output != Path():
                        options.steering = os.path.abspath(options.steering)
                    place.enter_context(chdir(folder.path))
                    folder = Folder(Path())
                with starting(folder, options), _without_collection(own_process):
                    from .command.run import Run
            except Exception as error:
                return abort_start(folder, options, explained(error))
            run = Run(options, arguments, folder)
            status = run.execute(signals)
        if not status:
            run.postprocess(environment)
    return status


def _run_tool(arguments: list[str], own_process: bool) -> int:
    """A subcommand, or a question about the program."""
    with _own_settings() as signals:
        try:
            with _without_collection(own_process):
                tool = import_module(f".command.{arguments[0]}", __package__) if arguments[0] in TOOLS else None
            with signals.heeded():
                status = tool.main(arguments[1:]) if tool else _describe(arguments)
                print(end="", flush=True)
            return int(status)
        except BrokenPipeError:
            discard(sys.stdout)
            return BROKEN_PIPE
        except (Exception, KeyboardInterrupt) as error:
            return complain(explained(error))


def _describe(arguments: list[str]) -> int:
    if "--version" in arguments:
        send(sys.stdout, version_lines())
    elif "--keywords" in arguments:
        from .steering import keyword_help

        send(sys.stdout, [keyword_help()])
    else:
        send(sys.stdout, [USAGE])
    return 0


@contextmanager
def _own_settings() -> Iterator[Signals]:
    """What the command changes in its process, and puts back before `postprocessing` or its caller goes on."""
    added = {name: value for name, value in BLAS_DEFAULTS.items() if name not in os.environ}
    cpus = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None  # loading OpenMP may narrow them
    with Signals() as signals, warnings.catch_warnings():
        if not sys.warnoptions:
            warnings.simplefilter("ignore")  # some experiments take any byte on standard error for a failure
        os.environ.update(added)
        try:
            yield signals
        finally:
            for name in added:
                os.environ.pop(name, None)
            if cpus and cpus != os.sched_getaffinity(0):
                with suppress(OSError):
                    os.sched_setaffinity(0, cpus)


@contextmanager
def _without_collection(own_process: bool) -> Iterator[None]:
    """Modules are never garbage, so spare the collector from searching them, now and at exit."""
    if own_process:
        gc.disable()
    yield
    if own_process:
        gc.freeze()
        gc.enable()
