"""Mutate steering files and read them: python tests/fuzz/fuzz_steering.py [--seconds S] [--seed N]

A finding is any exception but PedeError, any Python warning, or settings that break what the fit relies on.
"""

import argparse
import contextlib
import math
import random
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import numpy as np

from pede.mpdef import PedeError
from pede.steering import read_steering
from pede.steering.keywords import KEYWORDS

SEEDS = [
    b"run.bin -- 2.5\nlisted.txt\nchisqcut 30. 6.\nmethod sparseMINRES-QLP 3 0.8 ! note\nend\n",
    b"Parameter\n11 0.0 -1.0 name\n12,1.5D-3,0\n13\t- 2\t1 e 2\nParameter 14 1 1\n",
    b"* note\nConstraint 0\n11 1 12 -1\n13 0.5\nweightedcons\nConstraint 1\n11 1\nMeasurement 1 2\n11 1 % note\n",
    b"fortranfiles\nrun.bin\nComment\n11 plane 1\npardiso\n1 1\n",
    "".join(
        f"{name} 1 2 3\n" for name in KEYWORDS if name not in ("end", "constraint", "wconstraint", "measurement")
    ).encode(),
]
PIECES = [
    *(b" ", b"\t", b"\n", b"\r", b",", b";", b".", b"-", b"+", b"!", b"%", b"*", b"#", b"e", b"D", b"/", b'"', b"="),
    *(b" -- ", b"\0", b"\xff\xfe", b"\xef\xbb\xbf", b"\xa0", b"\x96", "−".encode(), "İ²٣".encode(), b"\x1b", b"\x0c"),
    *(b"0", b"1e999", b"-1e-999", b"1e-200", b"1e200", b"2147483648", b"nan", b"9" * 400, b"1e" + b"9" * 400),
    *(b"\nrun.bin\n", b"\nlisted.txt\n", b"\n.\n", b"\nConstraint 0\n", b"\nMeasurement 0 1\n"),
    *(f"\n{name} ".encode() for name in KEYWORDS),
]


def mutated(rng):
    text = bytearray(b"".join(rng.sample(SEEDS, rng.randint(1, 2))))
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        at, span = rng.randrange(len(text) + 1), rng.choice([0, 0, 1, 2, 10])
        start = rng.randrange(len(text) + 1)
        text[at : at + span] = rng.choice([*rng.sample(PIECES, 4), rng.randbytes(1), b"", text[start : start + 20]])
    if rng.random() < 0.05:
        return text.decode("latin-1").encode(rng.choice(["utf-16", "utf-16-be", "utf-32"]))[: rng.choice([None, -1])]
    return bytes(text)


def check(settings):
    assert all(math.isfinite(value) for value in vars(settings).values() if isinstance(value, float))
    assert all(0 < file.weight < math.inf for file in settings.files)
    assert (np.diff(settings.parameters.labels, prepend=0) > 0).all()
    assert np.isfinite([settings.parameters.values, settings.parameters.presigmas]).all()
    assert all(0 < label < 2**31 for label in [*settings.comments, *settings.lbmnrs])
    assert all(text.isprintable() for text in [*settings.notes, *settings.warnings, *settings.comments.values()])
    for forms in (settings.constraints, settings.measurements):
        assert forms.starts[0] == 0 and forms.starts[-1] == len(forms.labels) == len(forms.factors)
        assert len(forms.starts) - 1 == len(forms) == len(forms.origins) == len(forms.sigmas) == len(forms.weighted)
        assert (forms.labels > 0).all() and np.isfinite(forms.factors).all() and np.isfinite(forms.values).all()


def accepts(text):
    """Read `text` in the working directory; tell whether it was accepted."""
    Path("run.bin").touch()
    Path("listed.txt").write_text("21 1 0\nConstraint 0\n21 1\n")
    Path("steer.txt").write_bytes(text)
    with warnings.catch_warnings(action="error"):
        try:
            check(read_steering(Path("steer.txt")))
        except PedeError as error:
            assert error.code in (13, 15, 16, 36) and str(error).isprintable() and ".txt" in str(error)
            return False
    return True


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng, end = random.Random(options.seed), time.monotonic() + options.seconds
    runs, accepted, findings = 0, 0, set()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        while time.monotonic() < end:
            text, runs = mutated(rng), runs + 1
            try:
                accepted += accepts(text)
            except Exception as error:
                if (place := str(traceback.extract_tb(error.__traceback__)[-1])) not in findings:
                    findings.add(place)
                    print(f"{text!r}\n{traceback.format_exc()}")
    print(f"steering: {runs} files, {accepted} accepted, {len(findings)} findings")
    return bool(findings)


if __name__ == "__main__":
    sys.exit(main())
