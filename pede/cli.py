"""The `pede` command. Nothing here imports NumPy until its threads are set up and signals are caught."""

from __future__ import annotations

import gc
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from .command.signals import Signals

TOOLS = ("dump", "convert", "compare", "report")
# Starting a BLAS thread on every core takes long, and idle ones spin. The fit asks for them when it has work for them.
BLAS_DEFAULTS = {"OPENBLAS_NUM_THREADS": "1", "OPENBLAS_THREAD_TIMEOUT": "18"}
BROKEN_PIPE = 141  # as the shell reports a death by SIGPIPE


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with the arguments `argv`, by default those of the process. Returns the exit status."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    with Signals() as signals, _blas_defaults(), warnings.catch_warnings():
        if not sys.warnoptions:
            warnings.simplefilter("ignore")  # some experiments take any byte on standard error for a failure
        with _without_collection(argv is None):
            from .command.run import Run

        if arguments and arguments[0] in TOOLS:
            return _run_tool(arguments[0], arguments[1:], signals)
        if {"-h", "--help", "--version"} & set(arguments):
            return _describe("--version" in arguments)
        run = Run(arguments)
        status = run.execute(signals)
    if not status:
        run.postprocess()
    return status


@contextmanager
def _blas_defaults() -> Iterator[None]:
    added = {name: value for name, value in BLAS_DEFAULTS.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)


@contextmanager
def _without_collection(own_process: bool) -> Iterator[None]:
    """Modules are never garbage, so spare the collector from searching them, now and at exit."""
    if own_process:
        gc.disable()
    yield
    if own_process:
        gc.freeze()
        gc.enable()


def _run_tool(name: str, arguments: list[str], signals: Signals) -> int:
    from .command.run import complain, explained
    from .command.streams import discard

    try:
        with signals.heeded():
            status = import_module(f".command.{name}", __package__).main(arguments)
            print(end="", flush=True)
        return int(status)
    except BrokenPipeError:
        discard(sys.stdout)
        return BROKEN_PIPE
    except (Exception, KeyboardInterrupt) as error:
        return complain(explained(error))


def _describe(version: bool) -> int:
    from .command.options import USAGE, version_lines
    from .command.streams import send
    from .steering import keyword_help

    send(sys.stdout, version_lines() if version else [USAGE, keyword_help()])
    return 0
