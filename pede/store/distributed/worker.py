"""The worker's side of a fit on Dask: a shard of the files, and the passes over several shards."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from distributed import get_worker
from numpy.typing import NDArray

from ...algebra.matrix import BlockPattern, DenseMatrix, SparseMatrix
from ...mpbits import PairBits
from ...mpdef import Code, Counts, Flags, Floats, Indices, PedeError
from ...mpmod import InputFile
from ...resources import memory_limit, usable_cpus
from ..layout import Layout
from ..loopsums import LoopRequest, LoopSums
from ..passes import LocalStore, Reading, Structure, modified, record_budget
from ..reading import ReadOptions

Stamps = Mapping[int, tuple[int, int] | None]


@dataclass(frozen=True)
class ShardPlan:
    files: dict[int, InputFile]
    options: ReadOptions
    record_memory: float | None
    neighbours: int  # shards expected on one worker; they share its threads and its memory


def worker_threads() -> int:
    # Workers start with OMP_NUM_THREADS=1, which the kernels override with this
    return int(max(1, min(get_worker().state.nthreads, usable_cpus())))


class Shard:
    """The decoded records of some files. Only its plan ever travels: a copy reads the files again."""

    def __init__(self, plan: ShardPlan) -> None:
        self.plan = plan
        self._lock = threading.Lock()
        self._loaded: tuple[LocalStore, Reading] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Shard, (self.plan,)

    def __sizeof__(self) -> int:
        """Dask weighs this when it considers moving a task away from its data."""
        return 1000 + (self._loaded[0].memory() if self._loaded else 0)

    def __del__(self) -> None:
        if self._loaded:
            self._loaded[0].close()

    def loaded(self) -> tuple[LocalStore, Reading]:
        with self._lock:
            if self._loaded is None:
                plan, threads = self.plan, worker_threads()
                limit = min(memory_limit(), get_worker().memory_manager.memory_limit or memory_limit())
                readers = max(1, threads // plan.neighbours)
                options = replace(plan.options, threads=readers, open_files=readers)
                store = LocalStore(
                    plan.files, options, threads, record_budget(plan.record_memory, limit) // plan.neighbours
                )
                try:
                    self._loaded = store, store.read()
                except BaseException:
                    store.close()
                    raise
            return self._loaded

    def store(self, stamps: Stamps) -> LocalStore:
        """The records, provided that the files are those which the fit first read."""
        store, reading = self.loaded()
        for index, report in reading.files.items():
            if report.stamp != stamps[index]:
                raise modified(self.plan.files[index], index)
        return store


def load(plan: ShardPlan) -> Shard | PedeError:
    """A pure function, so Dask can repeat it when a worker is lost. Errors are values, which Dask does not log."""
    shard = Shard(plan)
    try:
        shard.loaded()
    except PedeError as error:
        return error
    return shard


def reading_of(shard: Shard | PedeError) -> Reading | PedeError:
    return shard if isinstance(shard, PedeError) else shard.loaded()[1]


@dataclass
class Partial:
    """One worker's outcome of a pass. `bulk` stays on the worker and leaves in pieces."""

    result: Any
    bulk: NDArray[Any] | None = None

    def __sizeof__(self) -> int:
        return 1000 + (0 if self.bulk is None else self.bulk.nbytes)


def run_pass(
    work: Callable[..., Partial], shards: Sequence[Shard | PedeError], stamps: Stamps, *arguments: Any
) -> Partial:
    stores = []
    try:
        for shard in shards:
            if isinstance(shard, PedeError):  # it loaded well the first time
                raise PedeError(
                    Code.FILE_MODIFIED, f"A file has changed since it was first read. {shard}", shard._file_number
                )
            stores.append(shard.store(stamps))
        with np.errstate(all="ignore"):
            return work(stores, *arguments)
    except PedeError as error:
        return Partial(error)


def result_of(partial: Partial) -> Any:
    return partial.result


def add_piece(partial: Partial, piece: slice, combine: np.ufunc, earlier: NDArray[Any] | None) -> NDArray[Any]:
    assert partial.bulk is not None
    return partial.bulk[piece] if earlier is None else np.asarray(combine(earlier, partial.bulk[piece]))


def recount(stores: list[LocalStore], layout: Layout, excluded: Flags) -> Partial:
    counts: list[Counts] = [store.recount(layout, excluded) for store in stores]
    return Partial(sum(counts))


def first_labels(stores: list[LocalStore], layout: Layout) -> Partial:
    sums: list[Floats] = [store.first_labels(layout) for store in stores]
    return Partial(sum(sums))


def structure(
    stores: list[LocalStore], layout: Layout, modules: Indices, with_bits: bool, pattern: BlockPattern | None
) -> Partial:
    bits = PairBits(modules) if with_bits else None
    found = reduce(Structure.add, (store.structure(layout, modules, bits, pattern) for store in stores))
    return Partial(replace(found, pair_counts=None), bits.words if bits else found.pair_counts)


def sample(stores: list[LocalStore], layout: Layout, request: LoopRequest) -> Partial:
    return Partial(stores[0].sample(layout, request))


def loop(
    stores: list[LocalStore], layout: Layout, request: LoopRequest, shape: BlockPattern | Indices | None
) -> Partial:
    matrix = None if shape is None else SparseMatrix(shape) if isinstance(shape, BlockPattern) else DenseMatrix(shape)
    sums = reduce(LoopSums.add, (store.loop(layout, request, matrix) for store in stores))
    return Partial(sums, None if matrix is None else matrix.data)
