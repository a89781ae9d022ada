"""What one worker holds for one fit: shards of the files within one budget, and one partial matrix.

None of it is the result of a task, because Dask would copy that to other workers or compute it there again.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any
from uuid import uuid4

import numpy as np
from distributed import get_worker, secede
from distributed.core import Status
from numpy.typing import NDArray

from ...mpdef import Code, PedeError
from ...mpmod import InputFile
from ...resources import memory_limit, unbound, usable_cpus
from ..passes import LocalStore, Reading, record_budget
from ..reading import ReadOptions
from ..spill import Budget, ChunkStorage
from .identity import Signature, signature
from .worker import Bulk

WATCH_SECONDS = 0.1


@dataclass(frozen=True)
class ShardPlan:
    files: dict[int, InputFile]
    options: ReadOptions
    signatures: Mapping[int, Signature | None]  # as the client sees the files
    checksums: Mapping[int, int] | None = None  # of all records, once a worker has read them


@dataclass(frozen=True)
class Gone:
    """The answer of a worker that was restarted under its old address."""

    token: str


class Holding:
    def __init__(self, record_memory: float | None) -> None:
        worker = get_worker()
        self.address = worker.address
        # Workers start with OMP_NUM_THREADS=1, which the kernels override with this
        self.threads = int(max(1, min(worker.state.nthreads, usable_cpus())))
        limit = min(memory_limit(), worker.memory_manager.memory_limit or memory_limit())
        self.budget = Budget(record_budget(record_memory, limit))
        self.stores: dict[int, LocalStore] = {}  # by the number of their load
        self.bulks: dict[int, Bulk] = {}  # of one pass at most, by its number
        self._dropped: set[int] = set()
        self._lock = threading.Lock()

    def __del__(self) -> None:
        for store in self.stores.values():
            store.close()

    def load(self, number: int, plan: ShardPlan, neighbours: int) -> Reading | None:
        """Read a shard beside `neighbours` - 1 others. Only its first reading is sent back."""
        for index, file in plan.files.items():
            self._check_signature(file, index, plan.signatures[index])
        readers = max(1, self.threads // neighbours)
        options = replace(plan.options, threads=readers, open_files=readers, checksums=True)
        store = LocalStore(plan.files, options, self.threads, 0)
        store.storage = ChunkStorage(self.budget)
        try:
            reading = self._read(store, plan)
        except BaseException:
            store.close()
            raise
        with self._lock:
            if number in self._dropped:
                store.close()
            else:
                self.stores[number] = store
        return None if plan.checksums else reading

    def drop(self, number: int) -> None:
        """Give up a shard, even one that is still being read. The others inherit its memory."""
        with self._lock:
            self._dropped.add(number)
            if number in self.stores:
                self.stores.pop(number).close()
            for store in self.stores.values():
                store.storage.recall(store.chunks)

    def run(self, turn: int, work: Callable[..., Any], numbers: list[int], *arguments: Any) -> Any:
        """Pass number `turn` over some shards. Called again, for those of a lost worker, it adds to the same bulk."""
        with self._lock, unbound(), np.errstate(all="ignore"):
            self.bulks = {turn: self.bulks.get(turn) or Bulk()}
            return work([self.stores[number] for number in numbers], self.bulks[turn], *arguments)

    def add_piece(self, turn: int, piece: slice, combine: np.ufunc, earlier: NDArray[Any] | Gone | None) -> Any:
        data = self.bulks[turn].data
        assert data is not None
        if isinstance(earlier, Gone):
            return earlier
        return data[piece] if earlier is None else combine(earlier, data[piece])

    def end_pass(self, turn: int) -> None:
        self.bulks.pop(turn, None)

    def _check_signature(self, file: InputFile, index: int, expected: Signature | None) -> None:
        if expected is None or (found := signature(file)) == expected:
            return
        if found is None:
            message = (
                f"{file.name} cannot be read on the Dask worker {self.address}. Every node needs it as {file.source}."
            )
            raise PedeError(Code.BINARY_OPEN_ERROR, message, index + 1)
        sizes = f"it has {found.size} bytes, not {expected.size}"
        raise self._other_file(file, index, sizes if found.size != expected.size else "its content differs")

    def _read(self, store: LocalStore, plan: ShardPlan) -> Reading:
        try:
            with unbound():
                reading = store.read()
        except PedeError as error:
            if not plan.checksums:
                raise
            message = f"A file has changed since it was first read, or the Dask worker {self.address} has another."
            raise PedeError(Code.FILE_MODIFIED, f"{message} {error}", error._file_number) from None
        for index, checksum in (plan.checksums or {}).items():
            if reading.files[index].summary.checksum != checksum:
                raise self._other_file(plan.files[index], index, "its content differs")
        return reading

    def _other_file(self, file: InputFile, index: int, difference: str) -> PedeError:
        message = (
            f"{file.name} has changed since the fit began, or the Dask worker {self.address} has another file as "
            f"{file.source}: {difference}. Give every node the same file, and let nothing write to it."
        )
        return PedeError(Code.FILE_MODIFIED, message, index + 1)


def holdings() -> dict[str, Holding]:
    """Those of this worker, by their tokens."""
    found: dict[str, Holding] = vars(get_worker()).setdefault("pede_holdings", {})
    return found


def enrol(record_memory: float | None) -> str:
    token = uuid4().hex
    holdings()[token] = Holding(record_memory)
    return token


def keep(token: str) -> None:
    """Keep the holding until this task is cancelled, as it is when the client ends or dies.

    It takes none of the worker's threads, and tells an adaptive cluster that the worker is needed during the solves.
    """
    worker, own = get_worker(), holdings()
    try:
        task = worker.state.tasks[worker.get_current_task()]
        secede()
        while token in own and task.state in ("executing", "long-running"):
            if worker.status in (Status.closing, Status.closed, Status.failed):
                break
            time.sleep(WATCH_SECONDS)
    finally:
        own.pop(token, None)


def call(token: str, method: Callable[..., Any], *arguments: Any) -> Any:
    """A method of a holding as a task. Errors in the input are values, which Dask does not log."""
    holding = holdings().get(token)
    try:
        return Gone(token) if holding is None else method(holding, *arguments)
    except PedeError as error:
        return error.with_traceback(None)
