"""Where the command's lines go: the standard streams, the log file and the progress bar."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, TextIO

from ..output.folder import writing
from ..output.text import encoded


def send(stream: TextIO | None, lines: Iterable[str]) -> None:
    """Print to a standard stream. If nobody reads it any more, or it is full, the job goes on without it."""
    text = "".join(f"{line}\n" for line in lines)
    if stream is None or not text:
        return
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError:
        discard(stream)


def discard(stream: TextIO) -> None:
    """Lead a broken stream to nowhere, or Python would complain about it at exit."""
    with suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


class LogFile:
    """Unbuffered, so that it can be watched and is complete after a crash. Lines before `open` are dropped."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file: BinaryIO | None = None

    def open(self) -> None:
        with writing(self._path):
            self._file = self._path.open("wb", buffering=0)

    def write(self, lines: Iterable[str]) -> None:
        rest = encoded(list(lines))
        with writing(self._path):
            while self._file and rest:
                rest = rest[self._file.write(rest) :]

    def close(self) -> None:
        if self._file:
            with suppress(OSError):
                self._file.close()


class ProgressBar:
    """A bar on standard error, if that is a terminal. Jobs shorter than `delay` seconds do not even load tqdm."""

    def __init__(self, delay: float = 0.1) -> None:
        self._due = time.perf_counter() + delay if sys.stderr and sys.stderr.isatty() else float("inf")
        self._bar: Any = None

    def show(self, stage: str, done: int, total: int) -> None:
        if time.perf_counter() < self._due:
            return
        if self._bar is None or (self._bar.desc, self._bar.total) != (stage, total) or done < self._bar.n:
            from tqdm import tqdm

            self.clear()
            # The size is given because tqdm draws nothing on a terminal that does not know its own
            self._bar = tqdm(None, stage, total, initial=done, unit="", leave=False, miniters=1, ncols=79, nrows=20)
        self._bar.update(done - self._bar.n)

    def clear(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
