"""A small alignment job in a folder, and two ways to run the command on it."""

import contextlib
import io
import struct
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pede.cli import main

LABELS = [11, 21, 31, 41, 51, 61]
SHIFTS = np.array([0.0, 0.02, -0.03, 0.01, 0.04, 0.0])
SIGMA = 0.01
FIXED_ENDS = "Parameter\n11 0 -1\n61 0 -1\n"
COMMAND = [sys.executable, "-m", "pede"]


def tracks(count=300, seed=1, sigma=SIGMA, outliers=0):
    """C records of straight tracks through six shifted planes. The first `outliers` tracks have a wild hit."""
    rng, data = np.random.default_rng(seed), b""
    for number in range(count):
        hits = rng.normal() + rng.normal(0, 0.1) * np.arange(1, 7) + SHIFTS + rng.normal(0, SIGMA, 6)
        hits[2] += 5 * (number < outliers)
        reals = [0, *(x for z, hit in enumerate(hits, 1) for x in (hit, 1, z, sigma, 1))]
        ints = [0, *(k for label in LABELS for k in (0, 1, 2, 0, label))]
        data += struct.pack("<i31f31i", 62, *reals, *ints)
    return data


def make_job(folder, keywords="", files=None, method="inversion 3 0.01"):
    files = {"a.bin": tracks()} if files is None else files
    for name, data in files.items():
        (folder / name.split(" -- ")[0]).write_bytes(data)
    (folder / "steer.txt").write_text("\n".join([*files, FIXED_ENDS, f"method {method}", keywords, ""]))


@dataclass
class Outcome:
    folder: Path
    status: int
    stdout: str
    stderr: str

    def text(self, suffix):
        return (self.folder / f"millepede.{suffix}").read_text()

    @property
    def code(self):
        return int(self.text("end").split()[0])

    @property
    def rows(self):
        return [line.split() for line in self.text("res").splitlines()[1:] if not line.startswith("!")]


def run(folder, *arguments):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.chdir(folder), contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main(arguments)
    return Outcome(folder, status, out.getvalue(), err.getvalue())


def fit(folder, *job, **options):
    make_job(folder, *job, **options)
    return run(folder, "steer.txt")


def run_process(folder, *arguments, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    done = subprocess.run([*COMMAND, *arguments], cwd=folder, text=True, timeout=120, check=False, **options)
    return Outcome(folder, done.returncode, done.stdout, done.stderr)
