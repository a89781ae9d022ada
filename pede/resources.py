"""What the job may use: CPUs, memory and BLAS threads."""

from __future__ import annotations

import math
import os
import resource
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

CGROUP = Path("/sys/fs/cgroup")


def cgroup_values(name: str, old_controller: str, old_name: str) -> Iterator[list[str]]:
    """The words of a limit file in this process's control group and each one above it (versions 2 and 1)."""
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and old_controller not in controllers.split(","):
                continue
            group = Path(path.lstrip("/"))
            for folder in (group, *group.parents):
                with suppress(OSError):
                    yield (CGROUP / controllers / folder / (old_name if controllers else name)).read_text().split()


def usable_cpus() -> int:
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for words in cgroup_values("cpu.max", "cpu", "cpu.cfs_quota_us"):
        if words and words[0].isdigit():
            period = int(words[1]) if len(words) > 1 else 100_000
            cpus = min(cpus, max(1, math.ceil(int(words[0]) / period)))
    return cpus


def memory_limit() -> int:
    """Bytes: the least of physical memory, the control group's limit and `ulimit -v` and `-d`."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    limits += [int(words[0]) for words in cgroup_values("memory.max", "memory", "memory.limit_in_bytes")
               if words and words[0].isdigit()]  # fmt: skip
    return min(limit for limit in limits if limit > 0)


def peak_memory() -> int:
    """Bytes that this process has held at most."""
    with suppress(OSError, IndexError):  # ru_maxrss would include the peak of the process that started this one
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


class BlasThreads:
    """BLAS thread counts belong to the process, so overlapping fits share them; the last to end restores them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._original: dict[str, tuple[Any, int]] = {}

    @contextmanager
    def __call__(self, threads: int) -> Iterator[None]:
        """Set the BLAS libraries loaded so far to `threads`. Enter it after importing SciPy, if that is used."""
        from threadpoolctl import ThreadpoolController

        with self._lock:
            libraries = ThreadpoolController().select(user_api="blas").lib_controllers
            before = [(library, library.num_threads) for library in libraries]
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


blas_threads = BlasThreads()
