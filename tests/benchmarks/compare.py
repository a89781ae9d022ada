"""Time pede on the benchmark jobs, beside the Fortran program if it is given, and check that the answers agree."""

import argparse
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from workloads import WORKLOADS, generate


@dataclass
class Run:
    seconds: float
    gigabytes: float
    chi2: float
    rejects: int
    rows: list


def timed(command, folder, threads):
    (folder / "millepede.res").unlink(missing_ok=True)
    with tempfile.TemporaryFile("w+") as out:
        start = time.perf_counter()
        process = subprocess.Popen(command, cwd=folder, stdout=out, env=os.environ | {"OMP_NUM_THREADS": str(threads)})
        peak = os.wait4(process.pid, 0)[2].ru_maxrss * 1024 / 1e9
        seconds = time.perf_counter() - start
        out.seek(0)
        printed = out.read()
    if not (folder / "millepede.res").exists():
        sys.exit(f"{command[0]} wrote no result in {folder}")
    rejects = re.search(r"rejected in last loop:\s+(.*)", printed)
    return Run(
        seconds, peak, float(re.search(r"Sum\(Ndf\) = *(\S+)", printed)[1]),
        sum(map(int, re.findall(r"(\d+)  +\(", rejects[1]))) if rejects else 0,
        [line.split() for line in (folder / "millepede.res").read_text().splitlines()[1:]],
    )  # fmt: skip


def disagreements(ours, theirs):
    """The tolerances allow for a line search that takes another path, and for the Fortran's inexact MINRES."""
    if not -1e-4 < ours.chi2 / theirs.chi2 - 1 < 4e-5:
        yield f"chi2 {ours.chi2} against {theirs.chi2}"
    if abs(ours.rejects - theirs.rejects) > 5 + 0.005 * theirs.rejects:
        yield f"{ours.rejects} rejects against {theirs.rejects}"
    pairs = [
        (float(a[1]), float(b[1]), float(a[4])) for a, b in zip(ours.rows, theirs.rows, strict=True) if len(a) == 5
    ]
    mine, other, errors = np.array(pairs).reshape(-1, 3).T
    if off := np.count_nonzero(np.abs(mine - other) > 0.2 * errors + 1.1e-4 * np.abs(other)):
        yield f"{off} values differ by more than 0.2 sigma"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(WORKLOADS), help=" ".join(WORKLOADS))
    parser.add_argument("--original", type=Path, default=os.environ.get("PEDE_ORIGINAL"), help="the Fortran pede")
    parser.add_argument("--work", type=Path, default=Path("build/bench"), help="keeps the data, about 7 GB")
    parser.add_argument("--scale", type=float, default=1.0, help="factor on the number of tracks")
    arguments, failed = parser.parse_args(), False
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)  # for the Fortran
    for name in arguments.names:
        work, folder = (
            WORKLOADS[name],
            arguments.work / (name if arguments.scale == 1 else f"{name}-{arguments.scale:g}"),
        )
        if not (folder / "steer.txt").exists():
            # In a process of its own, because children inherit the peak memory of this one
            (writer := get_context("spawn").Process(target=generate, args=(name, folder, arguments.scale))).start()
            writer.join()
        ours = timed([sys.executable, "-m", "pede", "steer.txt"], folder, work.threads)
        line = f"{name:14} {ours.seconds:7.2f} s {ours.gigabytes:5.2f} GB"
        if arguments.original:
            steering = (folder / "steer.txt").read_text().removesuffix("end\n")
            (folder / "fastest.txt").write_text(steering + work.fastest)
            theirs = timed([arguments.original.resolve(), "fastest.txt"], folder, work.threads)
            faults = list(disagreements(ours, theirs))
            failed |= bool(faults)
            line += (
                f"   Fortran {theirs.seconds:7.1f} s {theirs.gigabytes:5.2f} GB  {theirs.seconds / ours.seconds:5.1f}x"
            )
            line += "  " + ("; ".join(faults) or "answers agree")
        print(line, flush=True)
    return failed


if __name__ == "__main__":
    sys.exit(main())
