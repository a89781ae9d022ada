"""Time pede on the benchmark jobs beside the Fortran program. Fails unless the answers were compared and agree."""

import argparse
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from workloads import WORKLOADS, generate, true_values

# Limits on the distance of the values, in sigma. A sigma from the scatter can be several times too small for one label.
RMS, LARGEST, LARGEST_BY_SCATTER = 0.1, 0.2, 1.0
NEIGHBOURS = 25  # their rms is good to 15 %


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


def apart(function, *arguments):
    """Call it in a process of its own, because children inherit the peak memory of this one."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def scatter(labels, misses):
    """A sigma for each parameter of a fit without errors, from how far the values miss the simulated truth.

    It is the rms miss of the neighbours of one kind, which is the last digit of a label; or the parameter's own miss
    if that is larger, as for a module with few hits. A jump in the labels starts another level of the hierarchy.
    """
    sigmas = np.abs(misses)
    for kind in np.unique(labels % 10):
        members = np.flatnonzero(labels % 10 == kind)
        for level in np.split(members, np.flatnonzero(np.diff(labels[members]) > 1000) + 1):
            for near in np.array_split(level, max(len(level) // NEIGHBOURS, 1)):
                sigmas[near] = np.maximum(sigmas[near], np.sqrt(np.mean(misses[near] ** 2)))
    return sigmas


def compare(ours, theirs, truth):
    """The faults, and the distance of the values in words. `truth` is called for the true values by label.

    The tolerances allow for a line search that takes another path, and for the Fortran's inexact MINRES.
    """
    faults = []
    if not -1e-4 < ours.chi2 / theirs.chi2 - 1 < 4e-5:
        faults.append(f"chi2 {ours.chi2} against {theirs.chi2}")
    if abs(ours.rejects - theirs.rejects) > 5 + 0.005 * theirs.rejects:
        faults.append(f"{ours.rejects} rejects against {theirs.rejects}")
    # The row of a fixed parameter ends after label, value and presigma
    mine, other = ([row for row in run.rows if len(row) > 3] for run in (ours, theirs))
    if [row[0] for row in mine] != [row[0] for row in other]:
        return [*faults, "other labels are fitted"], "no value compared"
    if not mine:
        return [*faults, "no label is fitted"], "no value compared"

    labels, mine, other = np.array([int(row[0]) for row in mine]), np.array(mine, float), np.array(other, float)
    if mine.shape[1] > 4:
        sigmas, largest = np.abs(mine[:, 4]), LARGEST
    else:  # from their values, so that a fault in ours cannot widen the tolerance
        known = truth()
        sigmas, largest = scatter(labels, other[:, 1] - [known[label] for label in labels]), LARGEST_BY_SCATTER
    excess = np.maximum(np.abs(mine[:, 1] - other[:, 1]) - 1.1e-4 * np.abs(other[:, 1]), 0)  # five digits are printed
    with np.errstate(divide="ignore", invalid="ignore"):
        distances = np.where(np.isfinite(sigmas), np.where(excess == 0, 0, excess / sigmas), np.nan)
    rms, worst = np.sqrt(np.mean(distances**2)), distances.argmax()
    if not (rms <= RMS and distances[worst] <= largest):  # a NaN fails too
        faults.append(f"values differ, most for label {labels[worst]}")
    return faults, f"{len(labels)} values, {rms:.2g} sigma rms, {distances[worst]:.2g} at most"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(WORKLOADS), help=" ".join(WORKLOADS))
    parser.add_argument("--original", type=Path, default=os.environ.get("PEDE_ORIGINAL"), help="the Fortran pede")
    parser.add_argument("--work", type=Path, default=Path("build/bench"), help="keeps the data, about 10 GB")
    parser.add_argument("--scale", type=float, default=1.0, help="factor on the number of tracks")
    arguments, failed = parser.parse_args(), False
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)  # for the Fortran
    for name in arguments.names:
        work, folder = (
            WORKLOADS[name],
            arguments.work / (name if arguments.scale == 1 else f"{name}-{arguments.scale:g}"),
        )
        if not (folder / "steer.txt").exists():
            apart(generate, name, folder, arguments.scale)
        ours = timed([sys.executable, "-m", "pede", "steer.txt"], folder, work.threads)
        line = f"{name:14} {ours.seconds:7.2f} s {ours.gigabytes:5.2f} GB"
        if arguments.original:
            steering = (folder / "steer.txt").read_text().removesuffix("end\n")
            (folder / "fastest.txt").write_text(steering + work.fastest)
            theirs = timed([arguments.original.resolve(), "fastest.txt"], folder, work.threads)
            faults, distance = compare(ours, theirs, partial(apart, true_values, name))
            failed |= bool(faults)
            line += (
                f"   Fortran {theirs.seconds:7.1f} s {theirs.gigabytes:5.2f} GB  {theirs.seconds / ours.seconds:5.1f}x"
            )
            line += f"  {'; '.join(faults) or 'answers agree'} ({distance})"
        print(line, flush=True)
    return failed if arguments.original else "No answer was compared: name the Fortran pede with --original."


if __name__ == "__main__":
    sys.exit(main())
