"""Write batches of records to a file, in the container that its name asks for."""

from __future__ import annotations

import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np

from . import flat
from .memory import Records

PIECE_BYTES = 1 << 20  # stays in the cache between conversion and writing
GZIP_LEVEL = 3  # higher ones gain little on floating-point numbers
ROOT_NOTE = (
    "The C++ Mille library, and so the Fortran pede, cannot read this ROOT file: its branches are arrays, not "
    "std::vector. For them write a C binary file."
)


class Overflow(RuntimeWarning):
    """A value does not fit into single precision."""


def container_of(name: str, fortran: bool) -> tuple[str, bool]:
    """The container for a file name, and whether it is compressed."""
    plain = name.lower().removesuffix(".gz")
    compressed = plain != name.lower()
    container = {".csv": "CSV", ".txt": "CSV", ".root": "ROOT"}.get(Path(plain).suffix, "Fortran" if fortran else "C")
    if fortran and container != "Fortran":
        raise ValueError(f"A {container} file cannot have Fortran records")
    if compressed and container == "ROOT":
        raise ValueError("A ROOT file is compressed already. Leave out the .gz")
    return container, compressed


def in_precision(records: Records, double: bool) -> Records:
    if double == (records.reals.itemsize == 8):
        return records
    try:
        with np.errstate(over="raise", under="ignore", invalid="ignore"):
            return Records(records.reals.astype(np.float64 if double else np.float32), records.ints, records.starts)
    except FloatingPointError:
        warnings.warn("Values beyond the range of single precision were written as infinite", Overflow, 2)
    with np.errstate(all="ignore"):
        return Records(records.reals.astype(np.float32), records.ints, records.starts)


class Sink:
    """Creates or truncates the file at `path`."""

    def __init__(self, path: Path, container: str, compressed: bool) -> None:
        self.container = container
        if container == "ROOT":
            from .rootfile import TreeWriter

            self._tree = TreeWriter(path)
            self.close = self._tree.close
            return
        with ExitStack() as files:
            self._stream: IO[bytes] | Any = files.enter_context(path.open("wb"))
            if compressed:
                from zlib_ng.gzip_ng import GzipNGFile

                self._stream = files.enter_context(GzipNGFile("", "wb", GZIP_LEVEL, self._stream, mtime=0))
            self.close = files.pop_all().close

    def write(self, records: Records, double: bool) -> None:
        for piece in records._pieces(PIECE_BYTES):
            self._write_piece(in_precision(piece, double))

    def _write_piece(self, piece: Records) -> None:
        if self.container == "ROOT":
            self._tree.write(piece.reals, piece.ints, piece.starts)
        elif self.container == "CSV":
            from .csvtext import format_records

            self._stream.write(
                format_records(piece.reals.astype(float), piece.ints, piece.starts, piece.reals.itemsize == 8).data
            )
        else:
            self._stream.write(flat.encode(piece.reals, piece.ints, piece.starts, self.container == "Fortran").data)
