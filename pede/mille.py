"""Write and read Mille files."""

from __future__ import annotations

import operator
import os
import warnings
import weakref
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from .records import Records
from .records.arrays import as_integers, as_reals, measurement_rows, warn_of_labels
from .records.columns import is_absent
from .records.faults import SALVAGE, damaged_record, spare_bytes
from .records.memory import joined
from .records.packing import Collector
from .records.reader import RecordReader
from .records.writer import ROOT_NOTE, Sink, container_of

FLUSH_ENTRIES = 1 << 16


class Mille:
    """Writes records to a new file: C binary unless the name ends in .csv or .root, compressed if it ends in .gz.

    `double` stores double precision, `fortran` Fortran sequential records, and `write_zero` the derivatives that
    are 0. There is no limit of 5000 entries on a record. The C++ Mille library cannot read the ROOT files.

    >>> import tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> with Mille(f"{folder.name}/run1.bin.gz") as out:
    ...     out.mille([1.0, 5.0], [-1.0], [42], 0.3, 0.01)
    ...     out.end()
    >>> read(f"{folder.name}/run1.bin.gz").ints.tolist()
    [0, 0, 1, 2, 0, 42]
    >>> folder.cleanup()
    """

    def __init__(
        self, path: str | os.PathLike[str], double: bool = False, fortran: bool = False, write_zero: bool = False
    ) -> None:
        if double and fortran:
            raise ValueError("Fortran files exist only in single precision: choose double=True or fortran=True")
        self._double = bool(double)
        self._collector = Collector(write_zero)
        self._sink = Sink(Path(path), *container_of(os.fspath(path), fortran))
        # Also runs if the writer is forgotten, at the latest when the interpreter exits
        self._finish = weakref.finalize(self, finish, self._collector, self._sink, self._double)
        if self._sink.container == "ROOT":
            warnings.warn(ROOT_NOTE, stacklevel=2)

    def __enter__(self) -> Mille:
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if error is not None:
            self._collector.kill()
        self.close()

    def mille(self, derlc: ArrayLike, dergl: ArrayLike, labels: ArrayLike, rmeas: float, sigma: float) -> None:
        """Add a measurement to the open record. `derlc[i]` belongs to local parameter i + 1.

        It is left out if sigma is <= 0 or infinite, or if it or rmeas is missing (None, masked or NA).
        """
        self._require_open()
        if is_absent(rmeas) or is_absent(sigma):
            return
        derlc, dergl, labels = measurement_rows(derlc, dergl, labels, sigma)
        if derlc.ndim != 1 or dergl.ndim != 1 or dergl.shape != labels.shape:
            shapes = f"derlc {derlc.shape}, dergl {dergl.shape} and labels {labels.shape}"
            raise ValueError(f"{shapes} must be flat, and the last two equally long")
        warn_of_labels(self._collector.add_measurement(derlc, dergl, labels, rmeas, sigma), 2)

    def special(self, floats: ArrayLike, ints: ArrayLike) -> None:
        """Add pairs of numbers to the open record that the fit skips, such as run and event number."""
        self._require_open()
        floats, ints = as_reals("floats", floats), as_integers("ints", ints)
        if floats.ndim != 1 or floats.shape != ints.shape:
            raise ValueError(f"floats {floats.shape} and ints {ints.shape} must be flat and equally long")
        self._collector.add_special(floats, ints)

    def end(self) -> None:
        """Finish the open record. If nothing was added to it, none is written."""
        self._require_open()
        self._collector.end()
        if self._collector.finished >= FLUSH_ENTRIES:
            self._flush()

    def kill(self) -> None:
        """Discard the open record."""
        self._collector.kill()

    def write(self, records: Records) -> None:
        """Write whole records, entry for entry, after those that are finished."""
        self._require_open()
        if not isinstance(records, Records):
            raise TypeError(f"write takes Records, as Records.from_arrays makes them, not {type(records).__name__}")
        self._flush()
        self._sink.write(records, self._double)

    def close(self) -> None:
        """Complete the file. A record that is still open is written, with a warning."""
        self._finish()

    def _flush(self) -> None:
        self._sink.write(Records(*self._collector.take()), self._double)

    def _require_open(self) -> None:
        if not self._finish.alive:
            raise ValueError("This Mille file is closed")


def finish(collector: Collector, sink: Sink, double: bool) -> None:
    was_open = collector.is_open
    try:
        collector.end()
        sink.write(Records(*collector.take()), double)
    finally:
        sink.close()
    if was_open:
        warnings.warn(
            "The last record was written although end() was not called. Call it after each track", stacklevel=4
        )


def checked_frames(path: str | os.PathLike[str]) -> Iterator[Records]:
    name = os.fspath(path)
    with RecordReader(Path(path), name, remedy=SALVAGE) as reader:
        for frame in reader:
            records, faults = frame.unpacked()
            if len(damaged := np.flatnonzero(faults)):
                yield records[: damaged[0]]
                raise damaged_record(name, frame.first + damaged[0] + 1, faults[damaged[0]])
            if doubt := frame.doubt(name):
                warnings.warn(doubt, stacklevel=3)
            yield records
    if reader.spare_bytes:
        warnings.warn(spare_bytes(name), stacklevel=3)


def read(path: str | os.PathLike[str]) -> Records:
    """All records of a Mille file in any container. Damage raises PedeError, which names the record.

    >>> import tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> with Mille(f"{folder.name}/run1.bin") as out:
    ...     out.write(Records.from_arrays([1.0], [1.0], [11], np.zeros((1000, 4)), 0.01))
    >>> read(f"{folder.name}/run1.bin")
    <Records: 1000 records, 17000 entries, single precision>
    >>> folder.cleanup()
    """
    return joined(list(checked_frames(path)))


def read_batches(path: str | os.PathLike[str], records: int = 100_000) -> Iterator[Records]:
    """The records of a file, so many at a time, and the rest at the end. Memory does not grow with the file.

    >>> import tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> with Mille(f"{folder.name}/run1.bin") as out:
    ...     out.write(Records.from_arrays([1.0], [1.0], [11], np.zeros((1000, 4)), 0.01))
    >>> [len(batch) for batch in read_batches(f"{folder.name}/run1.bin", records=400)]
    [400, 400, 200]
    >>> folder.cleanup()
    """
    if operator.index(records) < 1:
        raise ValueError(f"A batch needs at least one record, not {records}")
    return in_batches(checked_frames(path), records)


def in_batches(parts: Iterator[Records], size: int) -> Iterator[Records]:
    held: list[Records] = []
    missing = size
    for part in parts:
        first = 0
        while len(part) - first >= missing:
            batch, held = joined([*held, part[first : first + missing]]), []
            first, missing = first + missing, size
            yield batch
        if first < len(part):
            held.append(part[first:])
            missing -= len(part) - first
    if held:
        yield joined(held)
