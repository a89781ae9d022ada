"""Lines and numbers of the output files."""

from __future__ import annotations

import codecs
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ..mpdef import Code, PedeError


@contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    try:
        with open(path, "rb") as file:
            yield file
    except OSError as error:
        raise PedeError(Code.TEXT_OPEN_ERROR, f"Cannot read {path}: {error.strerror}.") from None


def read_lines(path: Path) -> list[str]:
    with opened(path) as file:
        data = file.read()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", "replace").encode()
    return [decoded(line) for line in data.removeprefix(codecs.BOM_UTF8).splitlines()]


def decoded(line: bytes) -> str:
    """The Fortran copies comments and file names byte for byte, so each line may have its own encoding."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("latin-1")


def field(text: str) -> float:
    """The number in a Fortran field; NaN if that is blank or has overflowed to asterisks."""
    try:
        return float(text)
    except ValueError:
        return math.nan
