"""Where the time of a job goes, and the limits of this machine that the stages are up against."""

import argparse
import os
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from zlib_ng import gzip_ng

from pede.analysis.job import run_job
from pede.events import Listener
from pede.resources import blas_threads
from pede.steering import read_steering


class Stopwatch(Listener):
    """Charges the time since the previous event to the stage that reports."""

    def __init__(self):
        self.seconds, self.clock = Counter(), time.perf_counter()

    def charge(self, stage):
        now = time.perf_counter()
        self.seconds[stage] += now - self.clock
        self.clock = now

    def progress(self, stage, done, total):
        self.charge(stage)

    def iteration_row(self, row):
        self.charge("solves" if "S" in row.work else "other")


def rate(work, amount, parts):
    """Billions per second, at the best of three tries with the parts side by side."""
    times = []
    with ThreadPoolExecutor(len(parts)) as pool:
        for _ in range(3):
            start = time.perf_counter()
            list(pool.map(work, parts))
            times.append(time.perf_counter() - start)
    return amount / min(times) / 1e9


def read_all(path):
    buffer, total = bytearray(8 << 20), 0
    with path.open("rb") as raw, gzip_ng.open(raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw as file:
        while count := file.readinto(buffer):
            total += count
    return total


def print_limits(paths, threads):
    vectors, square = [np.ones(1 << 26) for _ in range(threads)], np.ones((3000, 3000))
    with blas_threads(1):
        print(f"memory read {rate(lambda v: v @ v, 8 * threads << 26, vectors):.1f} GB/s")
    with blas_threads(threads):
        print(f"dgemm {rate(lambda a: a @ a.copy(), 2 * 3000**3, [square]):.0f} GFlop/s")
    size = sum(map(read_all, paths[:threads]))
    print(f"reading, with inflating, {rate(read_all, size, paths[:threads]):.2f} GB/s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds steer.txt, such as build/bench/pixel")
    parser.add_argument("--limits", action="store_true", help="also measure the machine")
    arguments = parser.parse_args()
    os.chdir(arguments.folder)
    settings, watch = read_steering(Path("steer.txt")), Stopwatch()
    state = run_job(settings, watch)
    watch.charge("other")
    print(", ".join(f"{stage} {seconds:.2f}" for stage, seconds in watch.seconds.items()))
    steps = [row.solver_steps for row in state.rows if row.solver_steps]
    print(f"{watch.seconds.total():.2f} s; matrix {8e-9 * state.matrix_elements:.2f} GB; solver steps {steps}")
    if arguments.limits:
        print_limits([file.source for file in settings.files], state.threads)


if __name__ == "__main__":
    main()
