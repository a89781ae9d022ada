"""The client's side of a fit on Dask: the same passes as `LocalStore`, spread over workers.

Each worker runs one task per pass, over the shards that it holds. The small sums come straight
back and are added in the order of the files. A partial matrix stays on its worker; piece by
piece the sum is handed along the workers, so each sends every piece once and the client
receives one matrix, however many workers there are.
"""

from __future__ import annotations

import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
from numpy.typing import NDArray

from ...algebra.matrix import BlockPattern, Matrix, SparseMatrix
from ...events import Reporter
from ...mpbits import PairBits
from ...mpdef import Code, Counts, Flags, Floats, Indices, PedeError
from ...mpmod import InputFile, Settings
from ..counts import RecordCounts
from ..layout import Layout
from ..loopsums import LoopRequest, LoopSums
from ..passes import Progress, Reading, Structure
from ..reading import ReadOptions, file_stamp

try:
    from distributed import Client, Future

    from . import worker as remote
except ImportError as missing:
    raise PedeError(Code.OTHER_ERROR, f"A fit on a cluster needs Dask ({missing}). Install pede[cluster].") from None

PIECE_BYTES = 32 << 20
SHARDS_PER_WORKER = 4
MIN_SHARDS = 16  # so that workers which join later find something to take over
CONNECT_SECONDS = 20


@contextmanager
def connect(address: str) -> Iterator[Client]:
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False, direct_to_workers=False)
    except (OSError, ValueError, TypeError) as error:
        message = f"No Dask scheduler answers at {address} ({error}). Check the address and the TLS settings."
        raise PedeError(Code.OTHER_ERROR, message) from None
    with client:
        yield client


def split_files(files: list[InputFile], count: int) -> list[dict[int, InputFile]]:
    """At most `count` runs of consecutive files, of about equal size."""
    sizes = np.array([max((file_stamp(file) or (1, 0))[0], 1) for file in files], float)
    places = np.arange(len(files)) if len(files) <= count else (np.cumsum(sizes) - sizes / 2) * count // sizes.sum()
    runs: dict[int, dict[int, InputFile]] = {}
    for index, (file, place) in enumerate(zip(files, places, strict=True)):
        source = file.source.absolute() if isinstance(file.source, Path) else file.source
        runs.setdefault(int(place), {})[index] = replace(file, source=source)
    return list(runs.values())


def unchanged(value: Any) -> Any:
    return value


class DistributedStore:
    def __init__(self, client: Client, settings: Settings, options: ReadOptions, report: Reporter) -> None:
        self.client = client
        self.settings = settings
        self.options = options
        self.report = report
        self.plans: list[remote.ShardPlan] = []
        self.shards: list[Future] = []
        self.records: list[int] = []  # by shard
        self.stamps: remote.Stamps = {}
        self._constants: dict[int, tuple[Any, Future]] = {}

    def read(self, progress: Progress) -> Reading:
        workers = self._workers()
        # maxrecord counts through the files in order, so they cannot be read side by side
        count = 1 if self.options.mxrec else max(MIN_SHARDS, SHARDS_PER_WORKER * len(workers))
        runs = split_files(self.settings.files, count)
        neighbours = -(-len(runs) // len(workers))
        self.plans = [remote.ShardPlan(files, self.options, self.settings.record_memory, neighbours) for files in runs]
        homes = [workers[index % len(workers)] for index in range(len(runs))]
        self.shards = [self._submit(home, remote.load, plan) for home, plan in zip(homes, self.plans, strict=True)]
        readings: list[Reading] = []
        for future in [self._submit(None, remote.reading_of, loaded) for loaded in self.shards]:
            readings.append(self._result(future))
            progress(sum(len(reading.files) for reading in readings), len(self.settings.files))
        files = {index: report for reading in readings for index, report in reading.files.items()}
        self.stamps = {index: report.stamp for index, report in files.items()}
        self.records = [sum(report.summary.records for report in reading.files.values()) for reading in readings]
        notes = [note for reading in readings for note in reading.notes]
        return Reading(RecordCounts.merged([reading.counts for reading in readings]), files, notes)

    def memory(self) -> int:
        return 0

    def close(self) -> None:
        for future in self.shards + [future for _, future in self._constants.values()]:
            future.release()
        self.shards, self._constants = [], {}

    def recount(self, layout: Layout, excluded: Flags) -> Counts:
        return np.asarray(sum(self._pass(remote.recount, (self._constant(layout), excluded))))

    def first_labels(self, layout: Layout) -> Floats:
        return np.asarray(sum(self._pass(remote.first_labels, (self._constant(layout),))))

    def structure(
        self, layout: Layout, modules: Indices, bits: PairBits | None, pattern: BlockPattern | None, progress: Progress
    ) -> Structure:
        counts = None if pattern is None else np.zeros(len(pattern.columns), np.int32)
        arguments = (self._constant(layout), modules, bits is not None, self._constant(pattern))
        bulk, combine = (counts, np.add) if bits is None else (bits.words, np.bitwise_or)
        found: Structure = reduce(Structure.add, self._pass(remote.structure, arguments, bulk, combine))
        progress(sum(self.records), sum(self.records))
        return replace(found, pair_counts=counts)

    def sample(self, layout: Layout, request: LoopRequest) -> LoopSums:
        first = next(future for future, records in zip(self.shards, self.records, strict=True) if records)
        arguments = (remote.sample, [first], self.stamps, self._constant(layout), request)
        sums: LoopSums = self._result(self._submit(None, remote.run_pass, *arguments))
        return sums

    def loop(self, layout: Layout, request: LoopRequest, matrix: Matrix | None, progress: Progress) -> LoopSums:
        shape = None if matrix is None else matrix.pattern if isinstance(matrix, SparseMatrix) else matrix.bounds
        arguments = (self._constant(layout), request, self._constant(shape))
        sums: LoopSums = reduce(
            LoopSums.add, self._pass(remote.loop, arguments, None if matrix is None else matrix.data)
        )
        progress(sum(self.records), sum(self.records))
        return sums

    def _pass(
        self, work: Callable[..., remote.Partial], arguments: tuple[Any, ...], bulk: NDArray[Any] | None = None,
        combine: np.ufunc = np.add,
    ) -> list[Any]:  # fmt: skip
        """The results of all workers, in the order of their first files. Their bulk is combined into `bulk`."""
        partials = [
            (
                worker,
                self._submit(worker, remote.run_pass, work, [self.shards[i] for i in held], self.stamps, *arguments),
            )
            for worker, held in self._placement().items()
        ]
        if bulk is None:
            return [self._result(partial) for _, partial in partials]
        results = [self._submit(worker, remote.result_of, partial) for worker, partial in partials]
        found = [self._result(result) for result in results]
        self._collect(partials, bulk, combine)
        return found

    def _collect(self, partials: list[tuple[str, Future]], bulk: NDArray[Any], combine: np.ufunc) -> None:
        under_way: deque[tuple[slice, Future]] = deque()
        length = PIECE_BYTES // bulk.itemsize
        starts = range(0, len(bulk), length)
        for start in starts:
            piece, total = slice(start, start + length), None
            for worker, partial in partials:
                total = self._submit(worker, remote.add_piece, partial, piece, combine, total)
            assert total is not None
            under_way.append((piece, total))
            while len(under_way) > (0 if start == starts[-1] else len(partials) + 1):
                piece, total = under_way.popleft()
                bulk[piece] = self._result(total)

    def _placement(self) -> dict[str, list[int]]:
        """The shards of each worker. Lost ones are loaded again, and an idle worker takes some over."""
        held: dict[str, list[int]] = {worker: [] for worker in self._workers()}
        homeless: list[int] = []
        with cluster_errors():
            holders = self.client.who_has(self.shards)
        for index, future in enumerate(self.shards):
            homes = sorted(worker for worker in holders.get(future.key, ()) if worker in held)
            (held[homes[0]] if homes else homeless).append(index)

        def load(worker: str) -> int:
            return sum(self.records[index] for index in held[worker])

        def move(index: int, worker: str) -> None:
            self.shards[index] = self._submit(worker, remote.load, self.plans[index])
            held[worker].append(index)

        for index in homeless:
            move(index, min(held, key=load))
        while True:
            busiest, idlest = max(held, key=load), min(held, key=load)
            smallest = min((i for i in held[busiest] if self.records[i]), key=self.records.__getitem__, default=None)
            # Reading a shard again costs more than a loop over it, so only a clear gain is worth it
            if smallest is None or load(idlest) + 1.5 * self.records[smallest] > load(busiest):
                break
            held[busiest].remove(smallest)
            move(smallest, idlest)
        return dict(sorted(((worker, sorted(own)) for worker, own in held.items() if own), key=lambda item: item[1]))

    def _workers(self) -> list[str]:
        with cluster_errors():
            while not (workers := sorted(self.client.nthreads())):
                self.report.note("The Dask scheduler has no workers. Waiting for the first.")
                time.sleep(0.2)
        return workers

    def _constant(self, value: Any) -> Future | None:
        """Send `value` once. Unlike scattered data, the result of a task survives the loss of a worker."""
        if value is None:
            return None
        if id(value) not in self._constants:
            self._constants[id(value)] = value, self._submit(None, unchanged, value)
        return self._constants[id(value)][1]

    def _submit(self, worker: str | None, function: Callable[..., Any], *arguments: Any) -> Future:
        place: dict[str, Any] = {"workers": [worker], "allow_other_workers": True} if worker else {}
        with warnings.catch_warnings(), cluster_errors():
            warnings.filterwarnings("ignore", "Sending large graph")
            future: Future = self.client.submit(
                function, *arguments, key=f"pede-{function.__name__}-{uuid4().hex}", **place
            )
        return future

    def _result(self, future: Future) -> Any:
        with cluster_errors():
            value = future.result()
        value = value.result if isinstance(value, remote.Partial) else value
        if isinstance(value, PedeError):
            raise value
        return value


@contextmanager
def cluster_errors() -> Iterator[None]:
    try:
        yield
    except (PedeError, MemoryError):
        raise
    except Exception as error:
        raise PedeError(
            Code.OTHER_ERROR,
            f"The Dask cluster failed ({type(error).__name__}: {error}). Look at the logs of the scheduler and the "
            "workers; each needs the same version of pede, the input files, and memory for one matrix.",
        ) from None
