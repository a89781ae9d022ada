"""The container of saved equations: named arrays behind a JSON head. docs/equations.md describes it."""

from __future__ import annotations

import json
import os
import struct
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from types import TracebackType
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from ..mpdef import Code, PedeError

MAGIC = b"\x89pede equations\n"
FORMAT_VERSION = 1
PREFIX = struct.Struct("<III")  # after the magic: the version, then the length and the CRC-32 of the head
CRC = struct.Struct("<I")  # after each array
MOST_HEAD = 1 << 20


def holds_equations(path: str | Path) -> bool:
    with suppress(OSError):
        if os.path.isfile(path):  # to open a pipe would block
            with open(path, "rb", buffering=0) as file:
                return file.read(len(MAGIC)) == MAGIC
    return False


def crc32(data: Any, before: int = 0) -> int:
    from zlib_ng import zlib_ng

    return int(zlib_ng.crc32(data, before))


def write_arrays(path: Path, head: Mapping[str, Any], arrays: Iterable[Iterable[NDArray[Any]]]) -> None:
    """Each array comes in pieces. The file appears whole, or not at all."""
    draft, text = path.with_name(f".{path.name[:200]}.{os.urandom(6).hex()}"), json.dumps(head).encode()
    try:
        with draft.open("xb") as file:
            file.write(MAGIC + PREFIX.pack(FORMAT_VERSION, len(text), crc32(text)) + text)
            for parts in arrays:
                crc = 0
                for part in parts:
                    file.write(part.data)
                    crc = crc32(part.data, crc)
                file.write(CRC.pack(crc))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise cannot_write(path, error.strerror or str(error)) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def cannot_write(path: Path, reason: str) -> PedeError:
    message = f"Cannot save the equations in {path}: {reason}. Make room, or name a file that can be written."
    return PedeError(Code.WRITE_ERROR, message)


class ArrayReader:
    """Reads the arrays in the order in which they were written. `number` is that of the file in the job."""

    def __init__(self, path: Path, name: str, number: int) -> None:
        self.name, self.number = name, number
        try:
            self.file = path.open("rb")
        except OSError as error:
            raise PedeError(Code.BINARY_OPEN_ERROR, f"Cannot open {name}: {error.strerror}.", number) from None
        self.left = os.fstat(self.file.fileno()).st_size
        self.checksum = self._crc = 0  # of all that has been read, and of the array being read

    def __enter__(self) -> ArrayReader:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None) -> None:
        self.file.close()

    def refuse(self, reason: str) -> NoReturn:
        message = f"The saved equations in {self.name} are damaged: {reason}. Copy the file again, or save them anew."
        raise PedeError(Code.READ_ERROR, message, self.number)

    def head(self) -> dict[str, Any]:
        version, length, crc = PREFIX.unpack(self.piece("u1", len(MAGIC) + PREFIX.size)[len(MAGIC) :].tobytes())
        if version != FORMAT_VERSION:
            message = f"The saved equations in {self.name} have format version {version}, and this pede reads"
            raise PedeError(Code.READ_ERROR, f"{message} {FORMAT_VERSION}. Use a later pede.", self.number)
        text = self.piece("u1", min(length, MOST_HEAD)).tobytes()
        self.checksum, self._crc = crc, 0
        head = None
        with suppress(ValueError, RecursionError):
            head = json.loads(text)
        if crc32(text) != crc or not isinstance(head, dict):
            self.refuse("the head fails its checksum")
        return head

    def require(self, size: int) -> None:
        if not 0 <= size <= self.left:
            self.refuse("the file is cut short")

    def piece(self, dtype: str, count: int) -> NDArray[Any]:
        self.require(count * np.dtype(dtype).itemsize)
        array = np.empty(count, dtype)
        try:
            if self.file.readinto(array.data) != array.nbytes:
                self.refuse("the file is cut short")
        except OSError as error:
            self.refuse(f"reading failed ({error.strerror})")
        self.left, self._crc = self.left - array.nbytes, crc32(array.data, self._crc)
        return array

    def end_array(self, what: str) -> None:
        found = self._crc
        if CRC.unpack(self.piece("u1", CRC.size).tobytes())[0] != found:
            self.refuse(f"the checksum of the {what} is wrong")
        self.checksum, self._crc = crc32(CRC.pack(found), self.checksum), 0

    def array(self, what: str, dtype: str, count: int) -> NDArray[Any]:
        array = self.piece(dtype, count)
        self.end_array(what)
        return array
