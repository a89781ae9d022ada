"""Open a Mille file of any container as a stream of binary records. The bytes decide, not the name."""

from __future__ import annotations

import io
import os
import re
import stat
import struct
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Protocol

import numpy as np

from ..mpdef import Bytes
from ..readc import MAX_ENTRIES
from .equationfile import MAGIC as EQUATIONS_MAGIC
from .faults import HALF_LENGTH, MEND, Unreadable

HEAD_BYTES = 4096  # enough to recognise a format
TEXT_BYTES = 1 << 20  # parsed at a time, and the longest line
GZIP_MAGIC = b"\x1f\x8b\x08"
ROOT_MAGIC = b"root\0"
# As length words, all of these are beyond the limit
FOREIGN_MAGIC = {
    b"\xfd7zXZ": "an xz",
    b"\x28\xb5\x2f\xfd": "a zstd",
    b"BZh9": "a bzip2",
    b"PK\3\4": "a zip",
    ROOT_MAGIC: "a ROOT",
}


class Readable(Protocol):
    def readinto(self, target: memoryview, /) -> int: ...


@dataclass
class Stream:
    container: str  # C, Fortran, CSV or ROOT; the last two arrive as C records
    rest: Readable
    head: bytes = b""  # comes before the rest
    compressed: bool = False


class Pieces:
    """A stream of the bytes that an iterator yields. Its failure is raised once the bytes before it are read."""

    def __init__(self, pieces: Iterator[Bytes]) -> None:
        self._pieces = pieces
        self._rest: Bytes = np.zeros(0, np.uint8)
        self._failure: Unreadable | OSError | None = None

    def readinto(self, target: memoryview) -> int:
        room, filled = np.frombuffer(target, np.uint8), 0
        while filled < len(room) and (len(self._rest) or self._advance()):
            count = min(len(room) - filled, len(self._rest))
            room[filled : filled + count] = self._rest[:count]  # NumPy copies without the GIL
            self._rest, filled = self._rest[count:], filled + count
        if self._failure and not filled:
            raise self._failure
        return filled

    def _advance(self) -> bool:
        try:
            self._rest = next(self._pieces)
        except StopIteration:
            return False
        except (Unreadable, OSError) as error:
            self._failure = error
            return False
        return True


def record_bytes(words: int) -> int:
    return 4 + abs(words) // 2 * (12 if words < 0 else 8)


def is_fortran(head: bytes, order: str = "<") -> bool:
    """A Fortran record opens with its size and then its length word; a C record has the real 0 there."""
    size, words = struct.unpack_from(order + "ii", head.ljust(8, b"\0"))
    return bool(words != 0 and size == record_bytes(words))


def is_big_endian(head: bytes) -> bool:
    """Whether the first length word, which has failed, makes sense with its bytes swapped."""
    native, swapped = (abs(int.from_bytes(head[:4], order, signed=True)) for order in ("little", "big"))
    plausible = swapped % 2 == 0 and 0 < swapped < min(native, 2 * MAX_ENTRIES)
    return is_fortran(head, ">") or (plausible and head[4:8] == bytes(4))


def is_gzip(file: io.FileIO, head: bytes) -> bool:
    if not head.startswith(GZIP_MAGIC):
        return False
    # These bytes also spell an odd length word. The header entry and the first marker of that record would be 0.
    words = int.from_bytes(head[:4], "little", signed=True)
    first_integer = record_bytes(words) - abs(words) // 2 * 4
    if head[4:8] != bytes(4) or os.pread(file.fileno(), 8, first_integer) != bytes(8):
        return True
    from zlib_ng import zlib_ng

    try:
        zlib_ng.decompressobj(31).decompress(head)
    except zlib_ng.error:  # type: ignore[misc]
        return False
    return True


def read_up_to(stream: Readable, count: int) -> bytes:
    block = memoryview(bytearray(count))
    return block[: stream.readinto(block)].tobytes()


def open_regular(path: Path) -> io.FileIO:
    """Without waiting, as opening a pipe would."""
    file = io.FileIO(path, opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK))
    status = os.fstat(file.fileno())
    if not stat.S_ISREG(status.st_mode) and not os.path.samestat(status, os.stat(os.devnull)):
        file.close()
        raise OSError(0, "it is a pipe or a device, and only a regular file can be read more than once")
    os.set_blocking(file.fileno(), True)
    return file


def open_stream(file: io.FileIO, files: ExitStack) -> Stream:
    """What else is opened on the way goes into `files`."""
    head = file.read(HEAD_BYTES)
    if head.startswith(ROOT_MAGIC):
        from .rootfile import read_tree

        pieces = read_tree(file)
        files.callback(pieces.close)
        return Stream("ROOT", Pieces(pieces))
    rest: Readable = file
    if compressed := is_gzip(file, head):
        from .inflater import inflate

        file.seek(0)
        rest = Pieces(inflate(file))
        head = read_up_to(rest, HEAD_BYTES)
    if head.startswith(EQUATIONS_MAGIC):
        kind, first = ("gzipped ", "Unpack it, then list") if compressed else ("", "List")
        raise Unreadable(
            f"cannot be read: this is a {kind}file of saved equations, which holds sums and no records",
            remedy=f"{first} it in a steering file or give it to `pede.solve`.",
        )
    for magic, kind in FOREIGN_MAGIC.items():
        if head.startswith(magic):
            raise Unreadable(f"cannot be read: this {'holds' if compressed else 'is'} {kind} file; unpack it first")
    if len(head) > 3 and b"\0" not in head:  # every binary record has zeros
        return Stream("CSV", Pieces(read_csv(head.removeprefix(b"\xef\xbb\xbf"), rest)), b"", compressed)
    return Stream("Fortran" if is_fortran(head) else "C", rest, head, compressed)


def has_half_length(text: bytes) -> bool:
    """Whether the first length word of a CSV file is the number of entries that follow it."""
    rows = (words for line in io.BytesIO(text) if (words := re.split(b"[#!]", line)[0].split()))
    length = b" ".join(next(rows, [])).lstrip(b"+-")
    entries = sum(1 for _ in takewhile(lambda words: len(words) == 2, rows))
    return entries > 0 and length.lstrip(b"0") == b"%d" % entries


def read_csv(text: bytes, rest: Readable) -> Iterator[Bytes]:
    """C records from `text` and the rest of the file."""
    from .csvtext import Parser

    parser, block = Parser(), np.empty(TEXT_BYTES, np.uint8).data
    with suppress(Unreadable, OSError):  # the next read fails again, after the records so far
        text += block[: rest.readinto(block[: TEXT_BYTES - len(text)])]
    first, ended = True, False
    while True:
        whole = len(text) if ended else text.rfind(b"\n") + 1
        data, used = parser.parse(memoryview(text)[:whole])
        if first and used < whole and has_half_length(text):
            raise Unreadable(HALF_LENGTH, remedy=f"{MEND}.")
        yield data
        text, first = text[used:], False
        if used < whole:
            wanted = "an integer and a real" if parser.missing else f"a length word of at most {2 * MAX_ENTRIES}"
            found = text[:60].splitlines()[0].decode(errors="replace")
            raise Unreadable(f"cannot be read as CSV: line {parser.lines + 1} should hold {wanted}, not {found!r}")
        if len(text) > TEXT_BYTES:
            raise Unreadable(f"cannot be read as CSV: line {parser.lines + 1} is longer than {TEXT_BYTES} characters")
        if ended:
            break
        count = rest.readinto(block)
        text, ended = text + block[:count], not count
    if parser.missing:
        raise Unreadable(f"is cut off by the end of the file after line {parser.lines}")
