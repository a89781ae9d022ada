"""Which worker holds which files."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...events import Progress, silent
from ...mpmod import InputFile
from ..passes import Reading
from ..reading import MAX_OPEN_FILES, ReadOptions
from .holding import Holding, ShardPlan
from .identity import signature
from .pool import MAX_LOSSES, Member, Pool, Task, WorkersChanged, workers_die

SHARDS_PER_WORKER = 4
MIN_SHARDS = 16  # so that workers which join later find something to take over


@dataclass(eq=False)
class Shard:
    """Consecutive files that one worker holds."""

    plan: ShardPlan
    reading: Reading | None = None
    records: int = 0
    home: Member | None = None
    number: int = 0  # under which its home knows it
    loading: Task | None = None
    losses: int = 0  # of its home, since the last complete pass


def split_files(sizes: list[int], count: int) -> list[list[int]]:
    """At most `count` runs of consecutive files, of about equal size."""
    weights = np.maximum(np.array(sizes, float), 1)
    middles = np.cumsum(weights) - weights / 2
    places = np.arange(len(sizes)) if len(sizes) <= count else middles * count // weights.sum()
    return [np.flatnonzero(places == place).tolist() for place in np.unique(places)]


def even_out(held: dict[Member, list[Shard]], weight: Callable[[Shard], int], movable: set[Shard]) -> None:
    def load(member: Member) -> int:
        return sum(map(weight, held[member]))

    while True:
        busiest, idlest = max(held, key=load), min(held, key=load)
        smallest = min((s for s in reversed(held[busiest]) if s in movable and weight(s)), key=weight, default=None)
        # Reading a shard again costs more than a loop over it, so only a clear gain is worth it
        if smallest is None or load(idlest) + 1.5 * weight(smallest) > load(busiest):
            return
        held[busiest].remove(smallest)
        held[idlest].append(smallest)


class Placement:
    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        self.shards: list[Shard] = []
        self._numbers = itertools.count()

    def read(self, files: list[InputFile], options: ReadOptions, progress: Progress) -> list[Reading]:
        files = [replace(f, source=f.source.absolute()) if isinstance(f.source, Path) else f for f in files]
        with ThreadPoolExecutor(MAX_OPEN_FILES) as threads:  # network file systems are slow to answer
            signatures = list(threads.map(signature, files))
        # maxrecord counts through the files in order, so they cannot be read side by side
        count = 1 if options.mxrec else max(MIN_SHARDS, SHARDS_PER_WORKER * len(self.pool.members()))
        self.shards = [
            Shard(ShardPlan({i: files[i] for i in run}, options, {i: signatures[i] for i in run}))
            for run in split_files([found.size if found else 1 for found in signatures], count)
        ]
        self.settle(progress=progress)
        readings = [shard.reading for shard in self.shards if shard.reading]
        for shard in self.shards:
            shard.reading, shard.losses = None, 0
        return readings

    def settle(self, balance: bool = True, progress: Progress = silent) -> None:
        """Return when each shard is loaded on a worker. With `balance`, idle workers take some over."""
        files = sum(len(shard.plan.files) for shard in self.shards)
        while True:
            self._deal(balance)
            with suppress(WorkersChanged):
                done = 0
                for shard in self.shards:  # in order, so that the error of the first bad file is the one raised
                    self._finish_loading(shard)
                    done += len(shard.plan.files)
                    progress(done, files)
                return

    def close(self) -> None:
        self.pool.abandon(shard.loading for shard in self.shards if shard.loading)
        self.shards = []

    def _finish_loading(self, shard: Shard) -> None:
        if shard.loading and (reading := self.pool.result(shard.loading, mind_joins=True)):
            summaries = {index: report.summary for index, report in reading.files.items()}
            shard.reading, shard.records = reading, sum(summary.records for summary in summaries.values())
            shard.plan = replace(shard.plan, checksums={index: found.checksum for index, found in summaries.items()})
        shard.loading = None

    def _deal(self, balance: bool) -> None:
        held = {member: [shard for shard in self.shards if shard.home is member] for member in self.pool.members()}
        homeless = [shard for shard in self.shards if shard.home not in held]
        for shard in homeless:
            shard.losses += shard.home is not None
            if shard.losses > MAX_LOSSES:
                raise workers_die(f"working on {next(iter(shard.plan.files.values())).name}")
        if all(shard.plan.checksums for shard in self.shards):
            weights, movable = {shard: shard.records for shard in self.shards}, set(self.shards if balance else ())
        else:  # the first reading is under way: share out the loads that have not begun
            weights = {s: int(s in homeless or bool(s.loading and not s.loading.future.done())) for s in self.shards}
            movable = {s for member, own in held.items() for s in [s for s in own if weights[s]][member.threads :]}
        for shard in homeless:
            min(held.values(), key=lambda own: sum(weights[s] for s in own)).append(shard)
        even_out(held, weights.__getitem__, movable)
        for member, own in held.items():
            arriving = [shard for shard in own if shard.home is not member]
            for shard in arriving:
                self._move(shard, member, len(arriving))

    def _move(self, shard: Shard, member: Member, neighbours: int) -> None:
        self.pool.abandon([shard.loading] if shard.loading else [])
        if shard.home:
            self.pool.send(shard.home, Holding.drop, shard.number)
        shard.home, shard.number = member, next(self._numbers)
        arguments = (shard.number, shard.plan, neighbours)
        shard.loading = self.pool.submit(member, Holding.load, *arguments, priority=-min(shard.plan.files))
