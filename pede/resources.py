"""What the job may use: CPUs, memory, and the threads of OpenMP and BLAS."""

from __future__ import annotations

import ctypes
import math
import os
import re
import resource
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

CGROUP = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")
BINDING = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY", "KMP_AFFINITY")
SHRINKING = ("OMP_DYNAMIC", "OMP_THREAD_LIMIT", "OMP_MAX_ACTIVE_LEVELS")  # with these a team may be short of threads
OMP_PAUSE_SOFT = 1


def cgroup_folders(old_controller: str) -> Iterator[Path]:
    """This process's control group and each one above it, in version 2 and under a controller of version 1."""
    with suppress(OSError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or old_controller in controllers.split(","):
                group = Path(path.lstrip("/"))
                yield from (CGROUP / controllers / folder for folder in (group, *group.parents))


def cgroup_numbers(folder: Path, *names: str) -> list[int]:
    """The numbers in those of the files that exist. "No limit" is written as max or -1, and left out."""
    words = []
    for name in names:
        with suppress(OSError):
            words += (folder / name).read_text().split()
    return [int(word) for word in words if word.isdigit() and int(word)]


def usable_cpus() -> int:
    """The least of the affinity mask, the control group's quota and OMP_THREAD_LIMIT."""
    limits = [len(allowed_cpus()) or os.cpu_count() or 1, forks.most_threads()]
    for folder in cgroup_folders("cpu"):
        numbers = cgroup_numbers(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(numbers) == 2:
            limits.append(math.ceil(numbers[0] / numbers[1]))  # quota / period
    if slot := re.fullmatch(r"\s*\+?0*([1-9][0-9]{0,8})\s*", os.environ.get("OMP_THREAD_LIMIT", "")):
        limits.append(int(slot[1]))
    return min(limits)


def memory_limit() -> int:
    """Bytes: the least of physical memory, the control group's limits and `ulimit -v` and `-d`."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for folder in cgroup_folders("memory"):  # above memory.high a job is not killed, but slowed to a crawl
        limits += cgroup_numbers(folder, "memory.max", "memory.high", "memory.limit_in_bytes")
    return min(limit for limit in limits if limit > 0)


def peak_memory() -> int:
    """Bytes that this process has held at most."""
    with suppress(OSError, IndexError):  # ru_maxrss would include the peak of the process that started this one
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def openmp_runtimes(kind: str = "gomp|omp|iomp5") -> list[ctypes.CDLL]:
    """Those that the process has loaded: ours, and any that came with BLAS or another package."""
    paths, runtimes = set(), []
    with suppress(OSError):
        maps = os.fsdecode(Path("/proc/self/maps").read_bytes())
        paths = set(re.findall(rf" (/.*/lib(?:{kind})\b[^/\n]*)$", maps, re.MULTILINE))
    for path in sorted(paths):
        with suppress(OSError):  # if it was replaced on the disk, it is still known by its short name
            name = re.sub(r".*/(.*\.so(\.\d+)?).* \(deleted\)$", r"\1", path)
            runtimes.append(ctypes.CDLL(name, os.RTLD_NOLOAD))
    return runtimes


def openmp_places(runtime: ctypes.CDLL) -> list[set[int]]:
    """The sets of CPUs to which it binds its threads."""
    places = []
    for place in range(runtime.omp_get_num_places() if hasattr(runtime, "omp_get_num_places") else 0):
        cpus = (ctypes.c_int * runtime.omp_get_place_num_procs(place))()
        runtime.omp_get_place_proc_ids(place, cpus)
        places.append(set(cpus))
    return places


def affinity() -> set[int]:
    """The CPUs of the calling thread; none if the system does not tell."""
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()


def allowed_cpus() -> set[int]:
    """The CPUs of the job. Told to bind its threads, OpenMP ties the one that loads it to the first of its places."""
    mask = affinity()
    bound = [*filter(None, map(openmp_places, openmp_runtimes()))] if any(map(os.getenv, BINDING)) else []
    if not bound:
        return mask
    shared = set.intersection(*(set().union(*places) for places in bound))
    return (shared if any(mask in places for places in bound) else shared & mask) or mask


@contextmanager
def unbound() -> Iterator[None]:
    """Let this thread use all the job's CPUs, because the readers and BLAS threads that it starts inherit its own."""
    mask = affinity() if any(map(os.getenv, BINDING)) else set()
    if mask:
        for runtime in filter(openmp_places, openmp_runtimes()):
            runtime.omp_get_place_num()  # binds a thread that is new to OpenMP now, and not in its first parallel loop
        with suppress(OSError):
            os.sched_setaffinity(0, allowed_cpus())
    try:
        yield
    finally:
        if mask:
            with suppress(OSError):
                os.sched_setaffinity(0, mask)


@contextmanager
def full_teams(threads: int) -> Iterator[int]:
    """Gives the number, up to `threads`, that OpenMP is sure to start. OpenBLAS would wait for ever for the others."""
    runtimes = openmp_runtimes() if any(map(os.getenv, SHRINKING)) else []
    dynamic = [runtime for runtime in runtimes if runtime.omp_get_dynamic()]
    limits = [runtime.omp_get_thread_limit() if runtime.omp_get_max_active_levels() else 1 for runtime in runtimes]
    for runtime in dynamic:
        runtime.omp_set_dynamic(0)
    try:
        yield min([threads, forks.most_threads(), *limits])
    finally:
        for runtime in dynamic:
            runtime.omp_set_dynamic(1)


class Forks:
    """A child has none of its parent's threads, but GCC's OpenMP would wait for them. So they end before a fork."""

    def __init__(self) -> None:
        self._used = False  # whether threads may have been started
        self._ended = True
        self._alone = False

    def most_threads(self) -> int:
        self._used = True
        return 1 if self._alone else sys.maxsize

    def before(self) -> None:
        # Up to GCC 8 they cannot be ended, and the child must do without
        pauses = [getattr(runtime, "omp_pause_resource_all", None) for runtime in openmp_runtimes("gomp")]
        failures = [pause is None or pause(OMP_PAUSE_SOFT) != 0 for pause in pauses]
        self._ended = not (self._used and any(failures))

    def in_child(self) -> None:
        self._alone |= not self._ended


class BlasThreads:
    """BLAS thread counts belong to the process, so overlapping fits share them; the last to end restores them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = self._modules = 0
        self._libraries: list[Any] = []
        self._original: dict[str, tuple[Any, int]] = {}

    def in_child(self) -> None:
        """Another thread may have held the lock at the fork."""
        self._lock = threading.Lock()

    @contextmanager
    def __call__(self, threads: int) -> Iterator[None]:
        """Set the BLAS libraries loaded so far to `threads`. Enter it after importing SciPy, if that is used."""
        with unbound(), full_teams(threads) as sure, self._limited(sure):
            yield

    @contextmanager
    def _limited(self, threads: int) -> Iterator[None]:
        from threadpoolctl import ThreadpoolController

        with self._lock:
            if self._modules != len(sys.modules):  # the search takes milliseconds, and only an import brings a library
                self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
                self._modules = len(sys.modules)
            before = [(library, library.num_threads) for library in self._libraries]
            for library, count in before:
                self._original.setdefault(library.filepath, (library, count))
                library.set_num_threads(threads)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                for library, count in before if self._users else self._original.values():
                    library.set_num_threads(count)
                if not self._users:
                    self._original.clear()


forks, blas_threads = Forks(), BlasThreads()
os.register_at_fork(before=forks.before, after_in_child=forks.in_child)
os.register_at_fork(after_in_child=blas_threads.in_child)
