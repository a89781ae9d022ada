"""The client's side of a fit on Dask: the same passes as `LocalStore`, spread over workers.

Each worker runs one task per pass, over the shards that it holds. The small sums come straight
back and are added in the order of the files. A partial matrix stays on its worker; piece by
piece the sum is handed along the workers, so each sends every piece once and the client
receives one matrix, however many workers there are.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...algebra.matrix import BlockPattern, Matrix, SparseMatrix
from ...events import Progress, Reporter
from ...mpbits import PairBits
from ...mpdef import Code, Counts, Flags, Floats, Indices, PedeError
from ...mpmod import Settings
from ..counts import RecordCounts
from ..layout import Layout
from ..loopsums import LoopRequest, LoopSums
from ..passes import Reading, Structure
from ..reading import ReadOptions
from ..trials import Trial, TrialSums

try:
    from distributed import Client

    from . import worker as remote
    from .holding import Holding
    from .placement import Placement, Shard
    from .pool import Member, Pool, Task, WorkersChanged
except ImportError as missing:
    raise PedeError(Code.OTHER_ERROR, f"A fit on a cluster needs Dask ({missing}). Install pede[cluster].") from None

PIECE_BYTES = 32 << 20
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


class DistributedStore:
    def __init__(self, client: Client, settings: Settings, options: ReadOptions, report: Reporter) -> None:
        self.settings = settings
        self.options = options
        self.pool = Pool(client, settings.record_memory, report)
        self.placement = Placement(self.pool)
        self.records = 0
        self._turn = 0  # the number of the pass

    def read(self, progress: Progress) -> Reading:
        readings = self.placement.read(self.settings.files, self.options, progress)
        self.records = sum(shard.records for shard in self.placement.shards)
        files = {index: report for reading in readings for index, report in reading.files.items()}
        notes = [note for reading in readings for note in reading.notes]
        return Reading(RecordCounts.merged([reading.counts for reading in readings]), files, notes)

    def memory(self) -> int:
        return 0

    def close(self) -> None:
        self.placement.close()
        self.pool.close()

    def recount(self, layout: Layout, excluded: Flags) -> Counts:
        return np.asarray(sum(self._pass(remote.recount, (self.pool.constant(layout), excluded))))

    def first_labels(self, layout: Layout) -> Floats:
        return np.asarray(sum(self._pass(remote.first_labels, (self.pool.constant(layout),))))

    def structure(
        self, layout: Layout, modules: Indices, bits: PairBits | None, pattern: BlockPattern | None, progress: Progress
    ) -> Structure:
        counts = None if pattern is None else np.zeros(len(pattern.columns), np.int32)
        arguments = (self.pool.constant(layout), modules, bits is not None, self.pool.constant(pattern))
        bulk, combine = (counts, np.add) if bits is None else (bits.words, np.bitwise_or)
        found: Structure = reduce(Structure.add, self._pass(remote.structure, arguments, bulk, combine))
        progress(self.records, self.records)
        return replace(found, pair_counts=counts)

    def sample(self, layout: Layout, request: LoopRequest) -> LoopSums:
        first = next(shard for shard in self.placement.shards if shard.records)
        sums: LoopSums = self._pass(remote.sample, (self.pool.constant(layout), request), only=first)[0]
        return sums

    def loop(self, layout: Layout, request: LoopRequest, matrix: Matrix | None, progress: Progress) -> LoopSums:
        shape = None if matrix is None else matrix.pattern if isinstance(matrix, SparseMatrix) else matrix.bounds
        arguments = (self.pool.constant(layout), request, self.pool.constant(shape))
        sums: LoopSums = reduce(
            LoopSums.add, self._pass(remote.loop, arguments, None if matrix is None else matrix.data)
        )
        progress(self.records, self.records)
        return sums

    def trial(self, layout: Layout, trial: Trial, progress: Progress) -> TrialSums:
        sums: TrialSums = reduce(TrialSums.add, self._pass(remote.trial, (self.pool.constant(layout), trial)))
        progress(self.records, self.records)
        return sums

    def _pass(
        self, work: Callable[..., Any], arguments: tuple[Any, ...], bulk: NDArray[Any] | None = None,
        combine: np.ufunc = np.add, only: Shard | None = None,
    ) -> list[Any]:  # fmt: skip
        """The results of all workers, in the order of their first files. Their bulk is combined into `bulk`.

        After a loss the survivors keep what they have, and add the shards of the lost worker to it.
        """
        self._turn += 1
        shards = [only] if only else self.placement.shards
        tasks: dict[Shard, Task] = {}
        while True:
            self.placement.settle(balance=not tasks)
            tasks = {shard: task for shard, task in tasks.items() if not task.member.lost}
            tasks |= self._start([shard for shard in shards if shard not in tasks], work, arguments)
            in_order = dict.fromkeys(tasks[shard] for shard in shards)
            with suppress(WorkersChanged):
                results = [self.pool.result(task) for task in in_order]
                if bulk is not None:
                    self._collect(list(dict.fromkeys(task.member for task in in_order)), bulk, combine)
                break
        for shard in shards:
            shard.losses = 0
        return results

    def _start(self, shards: list[Shard], work: Callable[..., Any], arguments: tuple[Any, ...]) -> dict[Shard, Task]:
        tasks: dict[Shard, Task] = {}
        for member in dict.fromkeys(shard.home for shard in shards if shard.home):
            own = [shard for shard in shards if shard.home is member]
            task = self.pool.submit(member, Holding.run, self._turn, work, [shard.number for shard in own], *arguments)
            tasks |= dict.fromkeys(own, task)
        return tasks

    def _collect(self, members: list[Member], bulk: NDArray[Any], combine: np.ufunc) -> None:
        if any(member.lost for member in members):
            raise WorkersChanged
        under_way: deque[tuple[slice, Task]] = deque()
        length = PIECE_BYTES // bulk.itemsize
        starts = range(0, len(bulk), length)
        try:
            for start in starts:
                piece, earlier = slice(start, start + length), None
                for member in members:
                    total = self.pool.submit(member, Holding.add_piece, self._turn, piece, combine, earlier)
                    earlier = total.future
                under_way.append((piece, total))
                while len(under_way) > (0 if start == starts[-1] else len(members) + 1):
                    bulk[under_way[0][0]] = self.pool.result(under_way[0][1])
                    under_way.popleft()
        finally:
            self.pool.abandon(task for _, task in under_way)
        for member in members:
            self.pool.send(member, Holding.end_pass, self._turn)
