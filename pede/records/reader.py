"""Read any source of records as *frames*: blocks of bytes that hold whole binary records.

A file always gives the same frames.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..mpdef import Bytes, Code, Counts, PedeError
from ..readc import Fault, find_records
from . import flat, misread
from .containers import Pieces, Stream, is_big_endian, open_regular, open_stream
from .faults import FAULTS, LENGTH_MISTAKES, MEND, Unreadable, misread_record
from .memory import Records

FRAME_BYTES = 8 << 20  # the checksums in stored checkpoints depend on it
ENCODED_BYTES = 1 << 20  # of records in memory at a time, so that they are copied within the cache
FIT_REMEDY = "add `readerroraseof` to use the records before that one"


@dataclass
class Frame:
    data: Bytes
    offsets: Counts  # of each record's length word; the reals and the integers follow it
    first: int  # records of the file before this frame

    def unpacked(self) -> tuple[Records, Bytes]:
        """A copy of the records, and the Fault of each."""
        records = Records(*flat.decode(self.data, self.offsets))
        return records, flat.split(records.reals, records.ints, records.starts, False)[0]

    def doubt(self, name: str) -> str:
        """A warning if the file begins with records that look sound, but seem to have a label 0."""
        position = None if self.first else misread.first_misread(self.data, self.offsets)
        return "" if position is None else misread_record(name, position + 1)

    def doubles(self) -> int:
        """The number of records in double precision."""
        return int((self.data.view(np.int32)[self.offsets // 4] < 0).sum())


class RecordReader:
    """Gives the frames of one source in order. Damage raises PedeError after the last sound frame."""

    def __init__(
        self, source: Path | Records, name: str, number: int = 0, most: int | None = None, remedy: str = FIT_REMEDY
    ) -> None:
        self.name = name
        self.number = number
        self.records = 0
        self.spare_bytes = 0  # after the last record, too few for a length word
        self.stream: Stream | None = None  # from the first read on
        self._source = source
        self._most = 2**62 if most is None else most
        self._remedy = remedy
        self._files = ExitStack()
        self._carried: Bytes = np.zeros(0, np.uint8)
        self._wanted = 0
        self._failure: Unreadable | None = None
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
            if self.stream is None:
                self.stream = self._open()
                self._carried = np.frombuffer(self.stream.head, np.uint8)
            data = self._fill(self.stream, buffer if self._wanted <= len(buffer) else np.empty(self._wanted, np.uint8))
            fortran = self.stream.container == "Fortran"
            if not self.records and self.stream.head and not fortran and (mistake := misread.length_mistake(data)):
                raise self._read_error(LENGTH_MISTAKES[mistake], f"{MEND}.")
            offsets, used, self._wanted, fault = find_records(data, fortran, self._most - self.records)
            self._carried = data[used:].copy()
            if self._failure and self._failure.garbled:
                offsets = self._before_garbage(Frame(data, offsets, self.records))
            if len(offsets):
                self.records += len(offsets)
                return Frame(data[:used], offsets, self.records - len(offsets))
            if self._failure:
                raise self._read_error(str(self._failure), self._failure.remedy)
            if fault != Fault.SOUND or (self._ended and len(data) > 3):
                if not self.records and is_big_endian(data[:8].tobytes()):
                    raise self._read_error("seems to be big-endian; only little-endian files can be read")
                raise self._read_error(FAULTS.get(fault, "is cut off by the end of the file"))
            if self._ended:
                self.spare_bytes = len(data)
                break
        return None

    def _open(self) -> Stream:
        if isinstance(self._source, Records):
            return Stream("C", Pieces(self._source._encoded(ENCODED_BYTES)))
        try:
            return open_stream(self._files.enter_context(open_regular(self._source)), self._files)
        except Unreadable as error:
            raise self._read_error(str(error), error.remedy) from None
        except IsADirectoryError:
            code, problem = Code.READ_ERROR, "it is a directory. Name the files in it"
        except ImportError as error:
            code, problem = Code.BINARY_OPEN_ERROR, str(error)
        except OSError as error:
            code, problem = Code.BINARY_OPEN_ERROR, f"{error.strerror}. Check its name and permissions"
        raise PedeError(code, f"{self.name} cannot be read: {problem}.", self.number)

    def _fill(self, stream: Stream, buffer: Bytes) -> Bytes:
        """What was left over, then new bytes until the buffer is full or the stream ends."""
        filled = len(self._carried)
        buffer[:filled] = self._carried
        while filled < len(buffer) and not self._ended:
            try:
                count = stream.rest.readinto(buffer[filled:].data)
            except Unreadable as error:
                self._failure, count = error, 0
            except OSError as error:
                self._failure, count = Unreadable(f"cannot be read ({error.strerror})"), 0
            filled += count
            self._ended = not count
        return buffer[:filled]

    def _before_garbage(self, frame: Frame) -> Counts:
        """Damaged gzip data are noticed late. Records that they have broken belong to the read error."""
        self._carried = self._carried[:0]
        damaged = np.flatnonzero(frame.unpacked()[1])
        return frame.offsets[: damaged[0]] if len(damaged) else frame.offsets

    def _read_error(self, problem: str, remedy: str = "") -> PedeError:
        if self.records and not remedy:
            remedy = f"Write the file again, or {self._remedy}."
        elif not remedy:
            remedy = "Is it a complete Mille file? A steering file needs a name that ends in .txt."
        return PedeError(Code.READ_ERROR, f"{self.name}: record {self.records + 1} {problem}. {remedy}", self.number)
