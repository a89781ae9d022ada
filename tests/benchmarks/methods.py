"""Time and memory of every method on one job, and how far each ends from the result of inversion."""

import argparse
import sys
from pathlib import Path

import numpy as np
from compare import timed

METHODS = [
    "inversion 5 0.1", "decomposition 5 0.1", "fullLAPACK 5 0.1", "diagonalization 5 0.1", "sparsePARDISO 5 0.1",
    "sparsePARDISO 5 0.1\nLAPACKwitherrors", "fullMINRES 5 0.1", "sparseMINRES 5 0.1", "sparseMINRES-QLP 5 0.1",
    "lbfgs 50 0.001", "bandcholesky 50 0.001\nbandwidth 60", "HIP 50 0.001",
]  # fmt: skip


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds steer.txt, such as build/bench/pixel")
    folder, runs = parser.parse_args().folder, []
    for method in METHODS:
        (folder / "method.txt").write_text(
            (folder / "steer.txt").read_text().removesuffix("end\n") + f"method {method}\n"
        )
        runs.append(run := timed([sys.executable, "-m", "pede", "method.txt"], folder, 2))
        pulls = [
            (float(a[1]) - float(b[1])) / float(b[4]) for a, b in zip(run.rows, runs[0].rows, strict=True) if b[4:]
        ]
        print(
            f"{' '.join(method.split()):42} {run.seconds:6.1f} s {run.gigabytes:5.2f} GB"
            f"  chi2 {run.chi2 - runs[0].chi2:+8.1f}"
            f"  rms distance {np.sqrt(np.mean(np.square(pulls))):.2g} sigma",
            flush=True,
        )


if __name__ == "__main__":
    main()
