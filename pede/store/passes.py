"""The decoded records of some files, and every pass over them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np

from ..algebra.matrix import BlockPattern, Matrix
from ..events import Progress, silent
from ..mpbits import PairBits
from ..mpdef import Bytes, Code, Counts, Flags, Floats, Indices, PedeError
from ..mpmod import InputFile
from ..records.reader import RecordReader
from .counts import RecordCounts
from .decoder import Decoder
from .details import Details
from .layout import Layout
from .loopbf import DataLoop
from .loopsums import LoopRequest, LoopSums
from .reading import FileReport, FirstPass, ReadOptions, decode_frame, file_stamp
from .scans import Couplings, FirstLabels, RecordScan, Recount, count_measurements
from .spill import Chunk, ChunkStorage

if TYPE_CHECKING:
    from .trialloop import TrialLoop
    from .trials import Trial, TrialSums

Loop = TypeVar("Loop", DataLoop, "TrialLoop")

BATCH_BYTES = 48 << 20  # per thread: long enough to balance the threads, short enough to answer Ctrl-C
BATCH_CHUNKS = 1024
RECORD_BUDGET = 8 * 10**8  # with the batch that is mapped from scratch and the reading buffers, about 1 GB


def record_budget(gigabytes: float | None, memory_limit: int) -> int:
    """Bytes of decoded records that a process may keep in memory."""
    return min(RECORD_BUDGET, memory_limit // 4) if gigabytes is None else int(gigabytes * 1e9)


@dataclass
class Reading:
    counts: RecordCounts
    files: dict[int, FileReport]  # by file, from 0
    notes: list[str]


@dataclass
class Structure:
    """Which variable parameters share records; see `Couplings`."""

    reach: Indices
    nagbn: int
    nrece: int
    pair_counts: Indices | None

    def add(self, other: Structure) -> Structure:
        counts = None if self.pair_counts is None or other.pair_counts is None else self.pair_counts + other.pair_counts
        return Structure(
            np.maximum(self.reach, other.reach), max(self.nagbn, other.nagbn), self.nrece + other.nrece, counts
        )


class Store(Protocol):
    """All that a fit needs of its records, wherever they are held."""

    def read(self, progress: Progress) -> Reading: ...
    def memory(self) -> int: ...
    def close(self) -> None: ...
    def recount(self, layout: Layout, excluded: Flags) -> Counts: ...
    def first_labels(self, layout: Layout) -> Floats: ...
    def structure(
        self, layout: Layout, modules: Indices, bits: PairBits | None, pattern: BlockPattern | None, progress: Progress
    ) -> Structure: ...
    def sample(self, layout: Layout, request: LoopRequest) -> LoopSums: ...
    def loop(self, layout: Layout, request: LoopRequest, matrix: Matrix | None, progress: Progress) -> LoopSums: ...
    def trial(self, layout: Layout, trial: Trial, progress: Progress) -> TrialSums: ...


class LocalStore:
    """Holds `files`, which are keyed by their number from 0, in this process."""

    def __init__(self, files: Mapping[int, InputFile], options: ReadOptions, threads: int, budget: int) -> None:
        self.files = files
        self.options = options
        self.threads = threads
        self.storage = ChunkStorage(budget)
        self.chunks: list[Chunk] = []
        self.reports: dict[int, FileReport] = {}

    def read(self, progress: Progress = silent) -> Reading:
        first_pass = FirstPass(self.files, self.options, self.storage)
        counts = first_pass.run(progress)
        self.chunks, self.reports = first_pass.chunks, first_pass.reports
        # What stays in memory then saves little time, and a job so large needs the room for its solver
        if self.options.yields_memory and self.storage.spilled > self.storage.in_memory:
            self.storage.evict(self.chunks, self.storage.in_memory // 2)
        notes = []
        if self.storage.trouble:
            notes.append(
                f"There is no scratch space for the decoded records ({self.storage.trouble}), so input files are read "
                "again in every loop. For speed, set TMPDIR to a local disk or raise `recordmemory`."
            )
        return Reading(counts, self.reports, notes)

    def memory(self) -> int:
        """Bytes of records that this process holds."""
        return self.storage.in_memory

    def close(self) -> None:
        self.chunks = []
        self.storage.close()

    def recount(self, layout: Layout, excluded: Flags) -> Counts:
        scan = Recount(layout, self.threads, excluded)
        self._scan(scan)
        return scan.entries()

    def first_labels(self, layout: Layout) -> Floats:
        scan = FirstLabels(layout, self.threads)
        self._scan(scan)
        return scan.sums()

    def structure(
        self, layout: Layout, modules: Indices, bits: PairBits | None = None, pattern: BlockPattern | None = None,
        progress: Progress = silent,
    ) -> Structure:  # fmt: skip
        """Scan the couplings. Pairs of modules are also marked in `bits` and counted in `pattern`, if given."""
        scan = Couplings(layout, self.threads, modules, bits, pattern)
        self._scan(scan, progress)
        counts = None if pattern is None else scan.pair_counts()
        return Structure(scan.reach(), scan.most_variables(), scan.records_without_variables(), counts)

    def lengths(self, file: int) -> Counts:
        """The number of measurements in each record of one file."""
        lengths = np.zeros(self.reports[file].summary.records, np.int64)

        def visit(batch: list[Chunk], data: list[Bytes]) -> None:
            for chunk, content in zip(batch, data, strict=True):
                count_measurements(content, lengths[chunk.first :])

        self._visit([chunk for chunk in self.chunks if chunk.file == file], visit, silent)
        return lengths

    def sample(self, layout: Layout, request: LoopRequest) -> LoopSums:
        """A loop over the first chunk only."""
        return self._run(DataLoop(layout, request, 1), self.chunks[:1], silent).sums()

    def loop(
        self, layout: Layout, request: LoopRequest, matrix: Matrix | None = None, progress: Progress = silent,
        details: Details | None = None,
    ) -> LoopSums:  # fmt: skip
        """One data loop; with `matrix`, the accepted records are added to it."""
        return self._run(DataLoop(layout, request, self.threads, matrix, details), self.chunks, progress).sums()

    def trial(self, layout: Layout, trial: Trial, progress: Progress = silent) -> TrialSums:
        from .trialloop import TrialLoop

        return self._run(TrialLoop(layout, trial, self.threads), self.chunks, progress).sums()

    def _run(self, loop: Loop, chunks: list[Chunk], progress: Progress) -> Loop:
        def visit(batch: list[Chunk], data: list[Bytes]) -> None:
            loop.run(data, np.array([chunk.file for chunk in batch]), np.array([chunk.first for chunk in batch]))

        self._visit(chunks, visit, progress)
        return loop

    def _scan(self, scan: RecordScan, progress: Progress = silent) -> None:
        self._visit(self.chunks, lambda _, data: scan.run(data), progress)

    def _visit(
        self, chunks: list[Chunk], visit: Callable[[list[Chunk], list[Bytes]], None], progress: Progress
    ) -> None:
        decoded_again = self._decode_again([chunk for chunk in chunks if chunk.data is None and chunk.offset is None])
        done, total = 0, sum(chunk.records for chunk in chunks)
        for batch in batches(chunks, BATCH_BYTES * min(self.threads, 16), self.threads):
            visit(batch, [next(decoded_again) if data is None else data for data in self.storage.fetch(batch)])
            done += sum(chunk.records for chunk in batch)
            progress(done, total)

    def _decode_again(self, chunks: list[Chunk]) -> Iterator[Bytes]:
        """The data of chunks that found no room, in their order."""
        sizes = {(chunk.file, chunk.first, chunk.start): chunk.size for chunk in chunks}
        decoder = Decoder(self.options.folded)
        for index in sorted({chunk.file for chunk in chunks}):
            file, report = self.files[index], self.reports[index]
            wanted = [key for key in sizes if key[0] == index]
            with RecordReader(file.source, file.name, index + 1, report.summary.records) as reader:
                frames = iter(reader)
                while wanted:
                    frame = next(frames, None) if file_stamp(file) == report.stamp else None
                    if frame is None or frame.first > wanted[0][1] or file_stamp(file) != report.stamp:
                        raise modified(file, index)
                    if frame.first < wanted[0][1]:
                        continue
                    for chunk, _, _ in decode_frame(decoder, frame, index, True, lambda size: np.empty(size, np.uint8)):
                        if wanted and (index, chunk.first, chunk.start) == wanted[0]:
                            if chunk.data is None or chunk.size != sizes[wanted.pop(0)]:
                                raise modified(file, index)
                            yield chunk.data


def modified(file: InputFile, index: int) -> PedeError:
    message = f"{file.name} has changed since it was first read. Run again once nothing writes to it."
    return PedeError(Code.FILE_MODIFIED, message, index + 1)


def batches(chunks: list[Chunk], size: int, threads: int) -> Iterator[list[Chunk]]:
    batch: list[Chunk] = []
    held = 0
    for chunk in chunks:
        batch.append(chunk)
        held += chunk.size
        if (held >= size or len(batch) >= BATCH_CHUNKS) and len(batch) % threads == 0:
            yield batch
            batch, held = [], 0
    if batch:
        yield batch
