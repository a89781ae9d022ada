"""The one pass that reads the input files: threads inflate, check and decode them into chunks."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..mpdef import Bytes, Code, PedeError
from ..mpmod import FileSummary, InputFile, ParameterLines
from ..readc import Fault
from ..records.faults import FAULTS, remedy_for
from ..records.reader import FRAME_BYTES, Frame, RecordReader
from .counts import FILE_SERIALS, RecordCounts
from .decoder import Decoder
from .spill import Chunk, ChunkStorage

MAX_OPEN_FILES = 16


@dataclass(frozen=True)
class ReadOptions:
    threads: int = 1
    open_files: int = 1
    mxrec: int = 0
    errors_end_file: bool = False
    skip_damaged: bool = False
    checksums: bool = False
    yields_memory: bool = False  # half of it, if most records go to the scratch file anyway
    folded: ParameterLines = field(default_factory=ParameterLines)  # fixed labels that only shift the measured values


@dataclass
class FileReport:
    """What was learnt about one file."""

    summary: FileSummary = field(default_factory=FileSummary)
    faults: list[tuple[int, int]] = field(default_factory=list)  # the first damaged records: number, Fault
    spare_bytes: int = 0
    stamp: tuple[int, int] | None = None


def file_stamp(file: InputFile) -> tuple[int, int] | None:
    """Size and modification time, by which a changed file is recognised."""
    if not isinstance(file.source, Path):
        return None
    try:
        status = file.source.stat()
    except OSError:
        return (-1, -1)
    return (status.st_size, status.st_mtime_ns)


def decode_frame(
    decoder: Decoder, frame: Frame, file: int, skip_damaged: bool, allocate: Callable[[int], Bytes]
) -> Iterator[tuple[Chunk, int, list[tuple[int, int]]]]:
    """The chunks of a frame, each with its number of damaged records and the first few of those."""
    start = 0
    while start < len(frame.offsets):
        serial = file * FILE_SERIALS + frame.first
        data, end, damaged, faults = decoder.decode(frame.data, frame.offsets, start, serial, skip_damaged, allocate)
        chunk = Chunk(file, frame.first, start, end - start - damaged, 0 if data is None else len(data), data)
        yield chunk, damaged, [(frame.first + position + 1, fault) for position, fault in faults]
        start = end


@dataclass
class OpenFile:
    index: int
    reader: RecordReader
    lock: threading.Lock = field(default_factory=threading.Lock)
    finished: bool = False


class FirstPass:
    """A thread takes a new file if there is one, and else helps to decode a file that is being read."""

    def __init__(self, files: Mapping[int, InputFile], options: ReadOptions, storage: ChunkStorage) -> None:
        self.files = files
        self.options = options
        self.storage = storage
        self.reports = {index: FileReport() for index in files}
        self.chunks: list[Chunk] = []
        self._counts: list[RecordCounts] = []
        self._lock = threading.Lock()
        self._waiting = sorted(files, reverse=True)
        self._open: list[OpenFile] = []
        self._turn = 0
        self._records = 0  # in finished files
        self._failures: list[tuple[int, float, BaseException]] = []  # file, record, error
        self._last_wanted = max(files)  # after a failure, only earlier files can change what is reported

    def run(self, progress: Callable[[int, int], None]) -> RecordCounts:
        threads = [threading.Thread(target=self._work, daemon=True) for _ in range(self.options.threads)]
        started = []
        try:
            for thread in threads:
                try:
                    thread.start()
                except RuntimeError:
                    raise MemoryError("a reading thread") from None
                started.append(thread)
            for thread in threads:
                while thread.is_alive():
                    progress(len(self.files) - len(self._waiting) - len(self._open), len(self.files))
                    thread.join(0.1)
        finally:
            self._last_wanted = -1
            for thread in started:
                thread.join()
            for job in self._open:
                job.reader.close()
        if self._failures:
            raise min(self._failures, key=lambda failure: failure[:2])[2]
        progress(len(self.files), len(self.files))
        self.chunks.sort(key=lambda chunk: (chunk.file, chunk.first, chunk.start))
        return RecordCounts.merged(self._counts)

    def _work(self) -> None:
        try:
            decoder, buffer, spare = (
                Decoder(self.options.folded),
                np.empty(FRAME_BYTES, np.uint8),
                SpareMemory(self.storage),
            )
            while job := self._next_file():
                while frame := self._next_frame(job, buffer):
                    self._decode(decoder, frame, job.index, spare)
            self._counts.append(decoder.counts())
        except BaseException as error:
            self._fail(-1, 0, error)

    def _fail(self, index: int, record: float, error: BaseException) -> None:
        with self._lock:
            self._failures.append((index, record, error))
            self._last_wanted = min(self._last_wanted, index - 1)

    def _next_file(self) -> OpenFile | None:
        mxrec = self.options.mxrec
        with self._lock:
            if (self._waiting and self._waiting[-1] > self._last_wanted) or (mxrec and self._records >= mxrec):
                self._waiting.clear()
            if self._waiting and len(self._open) < (1 if mxrec else min(self.options.open_files, MAX_OPEN_FILES)):
                index = self._waiting.pop()
                file = self.files[index]
                most = mxrec - self._records if mxrec else None
                self._open.append(OpenFile(index, RecordReader(file.source, file.name, index + 1, most)))
                return self._open[-1]
            self._turn += 1
            return self._open[self._turn % len(self._open)] if self._open else None

    def _next_frame(self, job: OpenFile, buffer: Bytes) -> Frame | None:
        with job.lock:
            if job.finished:
                return None
            report = self.reports[job.index]
            report.stamp = report.stamp or file_stamp(self.files[job.index])
            try:
                if job.index <= self._last_wanted and (frame := job.reader.read(buffer)):
                    return frame
            except PedeError as error:
                if error.code == Code.READ_ERROR and self.options.errors_end_file:
                    report.summary.read_error = str(error)
                else:
                    self._fail(job.index, job.reader.records + 1, error)
            job.reader.close()
            job.finished = True
            report.summary.records, report.spare_bytes = job.reader.records, job.reader.spare_bytes
            with self._lock:
                self._records += job.reader.records
                self._open.remove(job)
        return None

    def _decode(self, decoder: Decoder, frame: Frame, index: int, spare: SpareMemory) -> None:
        report = self.reports[index]
        if self.options.checksums:
            from zlib_ng import zlib_ng

            checksum = zlib_ng.crc32(frame.data.data, frame.first % 2**32)
            with self._lock:
                report.summary.checksum += checksum
        for chunk, damaged, faults in decode_frame(decoder, frame, index, self.options.skip_damaged, spare.allocate):
            if damaged and not self.options.skip_damaged:
                record, fault = faults[0]
                remedy = remedy_for(fault, "add `skipdamaged` to leave such records out")
                message = f"{self.files[index].name}: record {record} {FAULTS[Fault(fault)]}. {remedy}"
                self._fail(index, record, PedeError(Code.BAD_RECORDS, message, index + 1))
                return
            if chunk.data is not None and spare.lent:
                chunk.offset = self.storage.spill(chunk.data)
                chunk.data = None
            with self._lock:
                report.summary.damaged += damaged
                report.faults = sorted(report.faults + faults)[:5]
                if chunk.size:
                    self.chunks.append(chunk)


class SpareMemory:
    """Gives storage memory if there is any left, and else lends one buffer again and again."""

    def __init__(self, storage: ChunkStorage) -> None:
        self.lent = False
        self._storage = storage
        self._buffer: Bytes = np.zeros(0, np.uint8)

    def allocate(self, size: int) -> Bytes:
        data = self._storage.allocate(size)
        self.lent = data is None
        if data is not None:
            return data
        if len(self._buffer) < size:
            self._buffer = np.empty(size + size // 4, np.uint8)
        return self._buffer[:size]
