"""The command line. One that could not work in any folder is refused here, before a run begins."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from ..mpdef import VERSION, Code, PedeError
from ..mptext import is_text_name, quoted
from ..wording import suggestion

if TYPE_CHECKING:
    from ..mpmod import Settings

TOOLS = ("dump", "convert", "compare", "report")
LONG_OPTIONS = ("--output", "--set", "--threads", "--scheduler", "--keywords", "--version", "--help")
# What other programs, or the steering, call our options
SYNONYMS = {"o": "--output", "j": "--threads", "v": "--version", "?": "--help", "test": "-t", "subito": "-s",
            "force": "-f", "checkinput": "-c", "debug": "-b"}  # fmt: skip
MODELS = ("SL0", "SLE", "BP", "BRLF", "BRLC")  # of the silicon self-test
MOST_TRACKS = 10**8
DEFAULT_STEERING = ("steerfile", "steer.txt")
EXTRAS = {"plot": "matplotlib", "root": "uproot", "cluster": "distributed"}
USAGE = """\
usage: pede [options] [steering file]        (default: steerfile, steer.txt)
       pede dump|convert|compare|report ...  (each has its own --help)

Fits alignment parameters by the Millepede II method, and writes millepede.res,
.log, .end and .his. The exit status is 0, or after an abort the end code.

  -t[=MODEL]           self-test: a drift chamber, or a silicon tracker with
                       the track model SL0, SLE, BP, BRLF or BRLC
  -n=N                 tracks in the self-test (10000)
  -s                   subito: stop after one step
  -f                   force: iterate in spite of a rank defect
  -c, -C               only check the input; -C adds where each label appears
  -b                   print the first three records
  -i                   accepted and ignored
  --output FOLDER      write all files there, not into the working directory
  --set 'LINE'         add a line to the end of the steering; may repeat
  --threads N          use N threads, whatever the steering says
  --scheduler ADDRESS  run the data loops on a Dask cluster
  --keywords           list the keywords of the steering
  --version            show the version and the features of this build
  -h, --help           show this text"""


@dataclass
class Options:
    letters: str = ""
    steering: str | None = None
    model: str | None = None
    tracks: int = 10_000
    threads: int | None = None
    scheduler: str | None = None
    output: Path = Path()
    lines: list[str] = field(default_factory=list)  # of --set

    def settings(self) -> Settings:
        """What the letters ask for. Keywords are read afterwards, and win."""
        from ..mpmod import Settings

        given = self.letters
        icheck = 2 if "C" in given else int("c" in given)
        return Settings(isubit=int("s" in given), iforce=int("f" in given), icheck=icheck, mdebug=3 * ("b" in given))

    def steering_file(self) -> Path:
        """A missing one aborts the run: a script may have failed to write it, and must not find an old result."""
        if (name := self.steering) is not None:
            if os.path.exists(name):
                return Path(name)
            where = "" if os.path.isabs(name) else f" in {Path.cwd()}"
            hint = suggestion(name, _text_files()) or " Check its name."
            raise PedeError(Code.TEXT_OPEN_ERROR, f"The steering file {name} was not found{where}.{hint}")
        for name in ("mp2str.txt",) if "t" in self.letters else DEFAULT_STEERING:
            if os.path.exists(name):
                return Path(name)
        message = f"No steering file was named, and neither steerfile nor steer.txt is in {Path.cwd()}."
        raise PedeError(Code.NO_STEERING_FILE, message + " Name one, or see `pede --help`.")


def parse_options(arguments: list[str]) -> Options:
    options, words = Options(), iter(arguments)
    for word in filter(None, words):
        name, equals, value = word.partition("=")
        if not word.startswith("-"):
            options.steering = _steering_name(word, options.steering)
        elif name in ("--output", "--set", "--threads", "--scheduler", "-n"):
            _take_value(options, name, value if equals else next(words, None))
        elif re.fullmatch("-[tsfcCbi]+", word):
            options.letters += word[1:]
        elif test := re.fullmatch(f"-([sfcCbi]*t)(?:=(.*)|((?i:{'|'.join(MODELS)})))", word):
            options.letters += test[1]
            options.model = _model(test[2] or test[3]) or options.model
        else:
            raise _misuse(f"Unknown option {quoted(word)}.{_nearest_option(name)}")
    return options


def _misuse(problem: str, code: Code = Code.BAD_STEERING) -> PedeError:
    return PedeError(code, f"{problem} See `pede --help`. Nothing was run, and no file was changed.")


def _take_value(options: Options, name: str, value: str | None) -> None:
    if name == "--threads":
        options.threads = _count(name, value or "", 999_999_999)
    elif name == "-n":
        options.tracks = _count(name, value or "", MOST_TRACKS)
    elif value is None or value.startswith("-") or (not value and name != "--set"):
        wanted = {"--output": "a folder", "--set": "a steering line", "--scheduler": "an address"}[name]
        raise _misuse(f"{name} needs {wanted} after it.")
    elif name == "--set":
        options.lines.append(value)
    elif name == "--output":
        options.output = Path(value)
    else:
        options.scheduler = value


def _count(name: str, text: str, most: int) -> int:
    if not re.fullmatch(r"\+?0*[1-9][0-9]{0,8}", text) or int(text) > most:
        raise _misuse(f"{name} needs a whole number from 1 to {most}, not {quoted(text)}.")
    return int(text)


def _model(name: str | None) -> str | None:
    if name and name.upper() not in MODELS:
        known = f"Use -t alone, or -t= with one of {', '.join(MODELS)}."
        raise _misuse(f"Unknown self-test model {quoted(name)}.{suggestion(name, MODELS)} {known}")
    return name and name.upper()


def _nearest_option(typed: str) -> str:
    """A sentence, or nothing."""
    word = typed.lstrip("-").lower()
    meanings = {name.lstrip("-"): name for name in (*LONG_OPTIONS, *TOOLS)} | SYNONYMS
    meanings |= {f"t{model.lower()}": f"-t={model}" for model in MODELS}
    if re.fullmatch("[jn][0-9]+", word):
        return f" Did you mean `{'-n=' if word[0] == 'n' else '--threads '}{word[1:]}`?"
    begun = [name for name in meanings if len(word) > 1 and name.startswith(word)]
    return suggestion(begun[0] if begun else word, meanings, cutoff=0.7)


def _text_files() -> list[str]:
    with suppress(OSError):
        return [name for name in os.listdir() if is_text_name(name) and not name.endswith("~")]
    return []


def _steering_name(name: str, earlier: str | None) -> str:
    if name in TOOLS:
        raise _misuse(f"`{name}` must come first, as in `pede {name} --help`.", Code.TEXT_OPEN_ERROR)
    if not is_text_name(name) and os.path.basename(name) not in DEFAULT_STEERING:
        if os.path.isfile(name):
            hint = " Binary files are listed inside the steering file."
        else:
            hint = _nearest_option(name) or suggestion(name, _text_files())
        problem = f"{quoted(name, 4096)} is neither a subcommand nor named like a steering file, which ends in .txt."
        raise _misuse(problem + hint, Code.TEXT_OPEN_ERROR)
    if earlier is not None:
        problem = f"The command line names two steering files, {earlier} and {name}. List the second in the first."
        raise _misuse(problem, Code.SECOND_STEERING_FILE)
    return name


def version_lines() -> Iterator[str]:
    from ..store.lanes import features

    kernels, openmp = features()
    yield f"pede {VERSION}, an independent implementation of Millepede II"
    yield f"kernels: {kernels}"
    yield f"OpenMP: {'yes' if openmp else 'no'}"
    yield f"extras: {', '.join(extra for extra, module in EXTRAS.items() if find_spec(module)) or 'none'}"
