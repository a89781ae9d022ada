"""The workers of a fit as the client sees them: who has joined, who is lost, and their tasks.

A task is bound to its worker and dies with it. Left to Dask, it would run again on a worker
that nobody has checked, and beside that worker's own matrix.
"""

from __future__ import annotations

import asyncio
import concurrent.futures
import os
import pkgutil
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any
from uuid import uuid4

from distributed import Client, Future, KilledWorker

from ...events import Reporter
from ...mpdef import Code, PedeError
from . import holding, identity

POLL_SECONDS = 0.2
MAX_LOSSES = 3  # in a row at the same work, as Dask allows by default


class WorkersChanged(Exception):
    """A wait was given up, because the work must be dealt out anew."""


@dataclass(eq=False)
class Member:
    address: str
    threads: int
    token: str = ""  # of its holding
    lease: Future | None = None  # runs for as long as the holding lives
    errands: list[Future] = field(default_factory=list)  # nobody waits for them
    lost: bool = False


@dataclass(eq=False)
class Task:
    member: Member
    future: Future
    fetched: concurrent.futures.Future[Any] | None = None


class Pool:
    def __init__(self, client: Client, record_memory: float | None, report: Reporter) -> None:
        self.client = client
        self.record_memory = record_memory
        self.report = report
        self._members: dict[str, Member] = {}
        self._constants: dict[int, tuple[Any, Future]] = {}
        self._fetching: set[Task] = set()

    def close(self) -> None:
        for member in list(self._members.values()):
            self._dismiss(member)
        for _, future in self._constants.values():
            future.release()
        self._constants = {}

    def members(self) -> list[Member]:
        """All workers, of which new ones are checked and enrolled. Waits if there is none."""
        for _ in range(MAX_LOSSES + 1):
            present = self._roll_call() or self._first_workers()
            self._enrol([Member(address, present[address]) for address in present if address not in self._members])
            if self._members:
                return [self._members[address] for address in sorted(self._members)]
        raise workers_die("starting pede")

    def submit(self, member: Member, method: Callable[..., Any], *arguments: Any, priority: int = 0) -> Task:
        """Start a method of the member's `Holding`."""
        arguments = (member.token, method, *arguments)
        return Task(member, self._submit(member, holding.call, *arguments, name=method.__name__, priority=priority))

    def send(self, member: Member, method: Callable[..., Any], *arguments: Any) -> None:
        """The same, if the outcome is of no interest."""
        if not member.lost:
            member.errands = [future for future in member.errands if not future.done()]
            member.errands.append(self.submit(member, method, *arguments).future)

    def constant(self, value: Any) -> Future | None:
        """Send `value` once. Unlike scattered data, the result of a task survives the loss of a worker."""
        if value is None:
            return None
        if id(value) not in self._constants:
            self._constants[id(value)] = value, self._submit(None, unchanged, value)
        return self._constants[id(value)][1]

    def result(self, task: Task, mind_joins: bool = False) -> Any:
        """Raises WorkersChanged if any worker is lost meanwhile, or with `mind_joins` if one joins."""
        with cluster_errors():
            value = self._await(task, mind_joins)
        if isinstance(value, holding.Gone):
            for member in [member for member in self._members.values() if member.token == value.token]:
                self._dismiss(member)
            raise WorkersChanged
        if isinstance(value, PedeError):
            raise value
        return value

    def abandon(self, tasks: Iterable[Task]) -> None:
        for task in list(tasks):
            if task in self._fetching:
                self._fetching.remove(task)
                with suppress(Exception):  # the client may be closed
                    task.future.cancel()
            task.future.release()

    def _await(self, task: Task, mind_joins: bool = False) -> Any:
        if task.member.lost:
            raise WorkersChanged
        if task.fetched is None:
            # In the background, since a result can also be lost on its way here
            loop: Any = self.client.loop
            task.fetched = asyncio.run_coroutine_threadsafe(fetch(task.future), loop.asyncio_loop)
            self._fetching.add(task)
        while not concurrent.futures.wait([task.fetched], POLL_SECONDS).done:
            before = len(self._members)
            present = self._roll_call()
            if len(self._members) < before or (mind_joins and len(present) > before):
                raise WorkersChanged
        self._fetching.discard(task)
        try:
            return task.fetched.result()
        except KilledWorker:
            self._dismiss(task.member)
            raise WorkersChanged from None

    def _roll_call(self) -> dict[str, int]:
        """Dismiss the members that are gone. Returns the threads of each running worker.

        One that Dask has paused for lack of memory counts as gone: it would wait for ever with its matrix.
        """
        with cluster_errors():
            assert self.client.scheduler is not None
            present: dict[str, int] = self.client.sync(self.client.scheduler.ncores_running)
        for member in list(self._members.values()):
            if member.address not in present or (member.lease is not None and member.lease.done()):
                self._dismiss(member)
        return present

    def _first_workers(self) -> dict[str, int]:
        self.report.note("The Dask scheduler has no running workers. Waiting for the first.")
        demand = self._submit(None, os.getpid)  # an adaptive cluster starts workers only for a waiting task
        try:
            while not (present := self._roll_call()):
                time.sleep(POLL_SECONDS)
        finally:
            demand.release()
        return present

    def _enrol(self, joined: list[Member]) -> None:
        self._members |= {member.address: member for member in joined}
        # The first task needs nothing of pede to arrive, so a worker with any version or none can answer
        name = f"{identity.__name__}:BUILD"
        for task in [Task(member, self._submit(member, pkgutil.resolve_name, name)) for member in joined]:
            with cluster_errors():
                try:
                    build = self._unless_lost(task)
                except (ImportError, AttributeError) as error:
                    raise other_pede(task.member, f"another version of pede or none ({error})") from None
            if not task.member.lost:
                self._check_build(task.member, build)
        for task in [Task(member, self._submit(member, holding.enrol, self.record_memory)) for member in joined]:
            with cluster_errors():
                token = self._unless_lost(task)
            if not task.member.lost:
                task.member.token, task.member.lease = token, self._submit(task.member, holding.keep, token, priority=1)

    def _unless_lost(self, task: Task) -> Any:
        while not task.member.lost:
            with suppress(WorkersChanged):
                return self._await(task)
        return None

    def _check_build(self, member: Member, build: dict[str, Any]) -> None:
        own = identity.BUILD
        if build["version"] != own["version"]:
            raise other_pede(member, f"pede {build['version']} in {build['folder']}")
        if build["sources"] != own["sources"]:
            raise other_pede(member, f"other source files of pede {build['version']} in {build['folder']}")
        if build["compiled"] != own["compiled"]:
            self.report.warn(
                "environment",
                f"Dask workers have another build of pede, in {build['folder']}: its compiled modules differ from the "
                "client's. That is harmless if only the compiler or the platform differs; else install it again.",
            )

    def _dismiss(self, member: Member) -> None:
        if member.lost:
            return
        member.lost = True
        del self._members[member.address]
        self.abandon(task for task in self._fetching if task.member is member)
        for future in [*member.errands, *filter(None, [member.lease])]:
            future.release()

    def _submit(
        self, member: Member | None, function: Callable[..., Any], *arguments: Any, name: str = "", priority: int = 0
    ) -> Future:
        key, workers = f"pede-{name or function.__name__}-{uuid4().hex}", [member.address] if member else None
        with warnings.catch_warnings(), cluster_errors():
            warnings.filterwarnings("ignore", "Sending large graph")
            future: Future = self.client.submit(function, *arguments, key=key, workers=workers, priority=priority)
        return future


async def fetch(future: Future) -> Any:
    return await future


def unchanged(value: Any) -> Any:
    return value


def other_pede(member: Member, found: str) -> PedeError:
    return PedeError(
        Code.OTHER_ERROR,
        f"The Dask worker {member.address} has {found}, but the client has pede {identity.BUILD['version']} in "
        f"{identity.BUILD['folder']}. Install the same on every node, and start the workers again.",
    )


def workers_die(activity: str) -> PedeError:
    return PedeError(
        Code.OTHER_ERROR,
        f"{MAX_LOSSES + 1} times in a row a Dask worker was lost while {activity}. Look at the logs of the workers; "
        "each needs memory for its records and one matrix, and `--memory-limit 0`.",
    )


@contextmanager
def cluster_errors() -> Iterator[None]:
    try:
        yield
    except (PedeError, MemoryError, WorkersChanged):
        raise
    except Exception as error:
        raise PedeError(
            Code.OTHER_ERROR,
            f"The Dask cluster failed ({type(error).__name__}: {error}). Look at the logs of the scheduler and the "
            "workers; each needs the same version of pede, the input files, and memory for one matrix.",
        ) from None
