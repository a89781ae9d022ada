"""Read any source of records as *frames*: blocks of bytes that hold whole binary records.

Compression and container are recognised from the bytes. A file always gives the same frames.
"""

from __future__ import annotations

import io
import struct
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .mpdef import Bytes, Code, Counts, PedeError
from .readc import MAX_ENTRIES, MAX_LOCALS, Fault, find_records

if TYPE_CHECKING:
    from .records import Records

FRAME_BYTES = 8 << 20
HEAD_BYTES = 4096  # enough to recognise a format
GZIP_MAGIC = b"\x1f\x8b\x08"

FAULTS = {
    Fault.BROKEN: "is broken: it is empty, or ends inside a measurement or inside special data (is a label 0?)",
    Fault.NOT_A_NUMBER: "contains NaN",
    Fault.NEGATIVE_LABEL: "has a negative global label",
    Fault.NEGATIVE_LOCAL: "has a negative local index",
    Fault.TOO_MANY_LOCALS: f"has a local index above the limit of {MAX_LOCALS}",
    Fault.TOO_MANY_LABELS: "has more than the limit of 65535 different global labels",
    Fault.TOO_LONG: f"has a length word above the limit of {MAX_ENTRIES} entries",
    Fault.BAD_MARKER: "has Fortran record markers that do not match its length",
}


@dataclass
class Frame:
    data: Bytes
    offsets: Counts  # of each record's length word; the reals and the integers follow it
    first: int  # records of the file before this frame


class Pieces(io.RawIOBase):
    """A stream of the bytes that an iterator yields."""

    def __init__(self, pieces: Iterator[Bytes]) -> None:
        self._pieces = pieces
        self._rest: Bytes = np.zeros(0, np.uint8)

    def readinto(self, target: memoryview) -> int:  # type: ignore[override]
        while not len(self._rest):
            piece = next(self._pieces, None)
            if piece is None:
                return 0
            self._rest = piece
        count = min(len(target), len(self._rest))
        target[:count] = self._rest[:count].data
        self._rest = self._rest[count:]
        return count


def is_fortran(head: bytes) -> bool:
    """A Fortran record opens with its size and then its length word; a C record has the real 0 there."""
    if len(head) < 8:
        return False
    size, words = struct.unpack_from("<ii", head)
    return words != 0 and size == 4 + abs(words) // 2 * (12 if words < 0 else 8)


class RecordReader:
    """Gives the frames of one source in order. Damage raises PedeError after the last sound frame."""

    def __init__(self, source: Path | Records, name: str, number: int = 0, most: int | None = None) -> None:
        self.name = name
        self.number = number
        self.records = 0
        self.spare_bytes = 0  # after the last record, too few for a length word
        self._source = source
        self._most = 2**62 if most is None else most
        self._files = ExitStack()
        self._stream: io.RawIOBase | io.BufferedIOBase | None = None
        self._carried: Bytes = np.zeros(0, np.uint8)
        self._wanted = 0
        self._fortran = False
        self._failure = ""
        self._ended = False

    def __enter__(self) -> RecordReader:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Frame]:
        """The frames, in one buffer: each is valid until the next is read."""
        buffer = np.empty(FRAME_BYTES, np.uint8)
        while (frame := self.read(buffer)) is not None:
            yield frame

    def close(self) -> None:
        self._files.close()

    def read(self, buffer: Bytes) -> Frame | None:
        """The next frame, or None at the end. It lies in `buffer`, of FRAME_BYTES, unless a record is larger."""
        while self.records < self._most:
            if self._stream is None:
                self._stream = self._open()
            data = self._fill(buffer if self._wanted <= len(buffer) else np.empty(self._wanted, np.uint8))
            if not self.records:
                self._fortran = is_fortran(data[:8].tobytes())
            offsets, used, self._wanted, fault = find_records(data, self._fortran, self._most - self.records)
            self._carried = data[used:].copy()
            if len(offsets):
                self.records += len(offsets)
                return Frame(data[:used], offsets, self.records - len(offsets))
            if fault != Fault.SOUND:
                raise self._read_error(FAULTS[fault])
            if self._ended:
                if self._failure or self._wanted or len(data) > 3:
                    raise self._read_error(self._failure or "is cut off by the end of the file")
                self.spare_bytes = len(data)
                break
        return None

    def _open(self) -> io.RawIOBase | io.BufferedIOBase:
        if not isinstance(self._source, Path):
            return Pieces(self._source._encoded(FRAME_BYTES))
        try:
            file = self._files.enter_context(self._source.open("rb", buffering=HEAD_BYTES))
            stream: io.BufferedReader = file  # type: ignore[assignment]
            if stream.peek(3).startswith(GZIP_MAGIC):
                from zlib_ng import gzip_ng

                return self._files.enter_context(gzip_ng.GzipNGFile(fileobj=file, mode="rb"))
        except OSError as error:
            message = f"{self.name} cannot be read: {error.strerror}. Check its name and permissions."
            raise PedeError(Code.BINARY_OPEN_ERROR, message, self.number) from None
        return stream

    def _fill(self, buffer: Bytes) -> Bytes:
        """What was left over, then new bytes until the buffer is full or the stream ends."""
        assert self._stream is not None
        filled = len(self._carried)
        if filled > len(buffer):
            return self._carried
        buffer[:filled] = self._carried
        # One read at a time, so that the bytes before a damaged place are kept
        read = getattr(self._stream, "readinto1", self._stream.readinto)
        while filled < len(buffer) and not self._ended:
            try:
                count = read(buffer[filled:].data) or 0
            except (PedeError, MemoryError):
                raise
            except Exception as error:  # zlib-ng has error classes of its own
                self._failure, count = f"cannot be read ({error})", 0
            filled += count
            self._ended = not count
        return buffer[:filled]

    def _read_error(self, problem: str) -> PedeError:
        if self.records:
            remedy = "Write the file again, or add `readerroraseof` to use the records before that one."
        else:
            remedy = "Is it a Mille file? A steering file needs a name that ends in .txt."
        return PedeError(Code.READ_ERROR, f"{self.name}: record {self.records + 1} {problem}. {remedy}", self.number)
