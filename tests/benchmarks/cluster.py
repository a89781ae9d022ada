"""Time a job on two one-thread Dask workers, already started, beside a local run on two threads."""

import argparse
import os
import time
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster

import pede


def timed(**keywords):
    start = time.perf_counter()
    result = pede.solve("steer.txt", threads=2, **keywords)
    return time.perf_counter() - start, result.values, result.rejects


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds steer.txt, such as build/bench/telescope")
    parser.add_argument("--repeat", type=int, default=3)
    arguments = parser.parse_args()
    os.chdir(arguments.folder)
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **addresses) as cluster, Client(cluster) as client:
        local, spread = zip(*[(timed(), timed(client=client)) for _ in range(arguments.repeat)], strict=True)
    for name, runs in (("local", local), ("workers", spread)):
        print(f"{name:8}", *(f"{run[0]:.2f} s" for run in runs), f"{runs[0][2]} rejects")
    ratio = np.median([run[0] for run in spread]) / np.median([run[0] for run in local])
    print(f"ratio of the medians {ratio:.2f}; largest difference {np.abs(spread[0][1] - local[0][1]).max():.1e}")


if __name__ == "__main__":
    main()
