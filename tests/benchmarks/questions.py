"""What the questions after a fit cost, and how far the fit ends from the simulated truth.

Where a job repeats its records n times, the rms of the pulls is √n times too large.
"""

import argparse
import re
import sys
import time
from contextlib import chdir
from pathlib import Path

import numpy as np
from compare import apart, timed
from workloads import WORKLOADS, true_values

PLAIN, TRUE_MINIMUM, ERRORS = "", "trueminimum", "estimateerrors"


def residual_rate(folder):
    """Records per second, on the first file of the job."""
    import pede  # only now, because the timed children inherit the peak memory of this process

    result, start = pede.solve(folder / "steer.txt"), time.perf_counter()
    return len(result.residuals(min(folder.glob("mille*.dat"))).chi2) / (time.perf_counter() - start)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="made by `make bench`, such as build/bench/tracker")
    parser.add_argument("--residuals", action="store_true", help="also time `result.residuals`")
    arguments, runs = parser.parse_args(), {}
    folder = arguments.folder.resolve()
    name = re.sub(r"-[\d.]+(e[+-]\d+)?$", "", folder.name)  # without the scale
    if name not in WORKLOADS or not (folder / "steer.txt").exists():
        parser.error(f"{folder} is not the folder of a job of `make bench`")
    for keyword in (PLAIN, TRUE_MINIMUM, ERRORS, "weakmodes 10", "tensions"):
        (folder / "question.txt").write_text(f"{(folder / 'steer.txt').read_text()}{keyword}\n")
        runs[keyword] = run = timed([sys.executable, "-m", "pede", "question.txt"], folder, WORKLOADS[name].threads)
        print(f"{keyword or 'plain':14} {run.seconds:7.2f} s {run.gigabytes:5.2f} GB", flush=True)
    truth = apart(true_values, name)
    errors = {row[0]: float(row[4]) for row in runs[ERRORS].rows if row[4:] and float(row[4]) > 0}
    for keyword in (PLAIN, TRUE_MINIMUM):
        rows = [row for row in runs[keyword].rows if row[0] in errors]
        pulls = np.array([(float(row[1]) - truth[int(row[0])]) / errors[row[0]] for row in rows])
        print(f"{keyword or 'plain':14} rms of (fitted - true)/error {np.sqrt(np.mean(pulls**2)):.3f}")
    if arguments.residuals:
        with chdir(folder):
            print(f"residuals      {residual_rate(folder):,.0f} records/s")


if __name__ == "__main__":
    main()
