"""The command line."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import NoReturn

from ..mpdef import VERSION, Code, PedeError
from ..mpmod import Settings
from ..steering import is_text_name
from ..store.lanes import features

DEFAULT_STEERING = ("steerfile", "steer.txt")
EXTRAS = {"plot": "matplotlib", "root": "uproot", "cluster": "distributed"}
USAGE = """\
usage: pede [options] [steering file]
       pede dump|convert|compare|report ...     (each has its own --help)

Fits alignment parameters by the Millepede II method, and writes millepede.res, .log, .end and .his into the
working directory. The steering file defaults to steerfile, else steer.txt.

options (letters can be bundled, as in -sf):
  -t[=MODEL]           self-test on simulated data: a drift chamber, or a silicon tracker with the track
                       model SL0, SLE, BP, BRLF or BRLC
  -n=N                 tracks in the self-test (10000)
  -s                   subito: stop after one step
  -f                   force: iterate in spite of a rank defect
  -c, -C               check the input and do not solve; -C adds where each label appears
  -b                   print the first three records
  -i                   accepted and ignored
  --threads N          use N threads, whatever the steering says
  --scheduler ADDRESS  run the data loops on a Dask cluster
  --version            show the version and the features of this build
  -h, --help           show this text

The exit status is 0 for the end codes 0 to 5, and the end code after an abort (10 and up).
"""


@dataclass
class Options:
    letters: str = ""
    steering: str | None = None
    model: str | None = None
    tracks: int = 10_000
    threads: int | None = None
    scheduler: str | None = None

    def settings(self) -> Settings:
        """What the letters ask for. Keywords are read afterwards, and win."""
        given = self.letters
        icheck = 2 if "C" in given else int("c" in given)
        return Settings(isubit=int("s" in given), iforce=int("f" in given), icheck=icheck, mdebug=3 * ("b" in given))

    def steering_file(self) -> Path:
        if self.steering is not None:
            return Path(self.steering)
        for name in ("mp2str.txt",) if "t" in self.letters else DEFAULT_STEERING:
            if os.path.exists(name):
                return Path(name)
        message = f"No steering file was named, and neither steerfile nor steer.txt is in {Path.cwd()}."
        raise PedeError(Code.NO_STEERING_FILE, message + " Name one, or see `pede --help`.")


def parse_options(arguments: list[str]) -> Options:
    options, words = Options(), filter(None, arguments)
    for word in words:
        name, equals, value = word.partition("=")
        if not word.startswith("-"):
            options.steering = _steering_name(word, options.steering)
        elif name == "--threads":
            options.threads = _count(name, value if equals else next(words, ""))
        elif name == "--scheduler":
            options.scheduler = (value if equals else next(words, "")) or _refuse("--scheduler needs an address")
        elif name == "-n":
            options.tracks = _count(name, value if equals else next(words, ""))
        elif re.fullmatch("-[sfcCbi]*t" if equals else "-[tsfcCbi]+", name):
            options.letters += name[1:]
            options.model = value or options.model
        else:
            _refuse(f"Unknown option {word}")
    return options


def _refuse(problem: str) -> NoReturn:
    raise PedeError(Code.BAD_STEERING, f"{problem} on the command line. See `pede --help`.")


def _count(name: str, text: str) -> int:
    if not re.fullmatch(r"\+?0*[1-9][0-9]{0,8}", text):
        _refuse(f"{name} needs a whole number from 1 to 999999999, not '{text}',")
    return int(text)


def _steering_name(name: str, earlier: str | None) -> str:
    if not os.path.exists(name):
        where = "" if os.path.isabs(name) else f" in {Path.cwd()}"
        raise PedeError(Code.TEXT_OPEN_ERROR, f"The steering file {name} was not found{where}. Check its name.")
    if not is_text_name(name) and os.path.basename(name) not in DEFAULT_STEERING:
        message = f"{name} is not named like a steering file, whose name ends in .txt."
        raise PedeError(Code.TEXT_OPEN_ERROR, message + " Binary files are listed inside the steering file.")
    if earlier is not None:
        message = f"The command line names two steering files, {earlier} and {name}. List the second in the first."
        raise PedeError(Code.SECOND_STEERING_FILE, message)
    return name


def version_lines() -> Iterator[str]:
    kernels, openmp = features()
    yield f"pede {VERSION}, an independent implementation of Millepede II"
    yield f"kernels: {kernels}"
    yield f"OpenMP: {'yes' if openmp else 'no'}"
    yield f"extras: {', '.join(extra for extra, module in EXTRAS.items() if find_spec(module)) or 'none'}"
