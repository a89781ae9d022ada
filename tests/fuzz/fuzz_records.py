"""Mutate Mille files and saved equations, then read, dump and fit them. Only a result or a PedeError may follow.

PYTHONPATH=tests python tests/fuzz/fuzz_records.py --seconds 600 [--seed 1]

After a crash or a hang, the input is the file `case` in the folder that is printed first.
"""

import argparse
import contextlib
import faulthandler
import gzip
import io
import itertools
import json
import shutil
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import pede
from pede.analysis.job import run_job
from pede.command import dump
from pede.mpmod import METHODS, InputFile, ParameterLines, Settings
from pede.output.listings.checkinput import checkinput_listing
from pede.output.listings.mpdebug import debug_lines, mpdebug_text
from pede.records.equationfile import CRC, FORMAT_VERSION, MAGIC, PREFIX, crc32, holds_equations
from pede.store.savedsums import COLUMNS

import twin
from jobs import make_job, random_records

HANG_SECONDS = 300
WORDS = np.concatenate([
    np.array([0, 1, -1, 2, -2, 3, 7, 40, 300, 20001, 65536, 2**24, 2**25, 2**25 + 2, 2**31 - 1, -(2**31)], "<i4"),
    np.array([np.nan, np.inf, -np.inf, -0.0, -0.4, -1, -3, -1e9, 3e38, -3e38, 1e-44], "<f4").view("<i4"),
    np.array([np.nan, np.inf, 1e300, -1e300, 1e-300], "<f8").view("<i4")[1::2],
])  # fmt: skip
TOKENS = (b"0|-1|2|-6|\n|\r|#|!|\0|,|.|e|-|nan|inf|1e999|1e-999|2147483648|33554432||" + b"9" * 70).split(b"|")


def dense_records(rng):
    """Local fits without a band, of sizes that fill their tiles or do not. Two records share each pattern."""

    def measurement(size):
        glob = [(int(label), rng.normal()) for label in 101 + 3 * rng.integers(4) + np.arange(3)]
        return rng.normal(), 1.0, list(enumerate(rng.normal(size=size), 1)), glob

    return [[measurement(size) for _ in range(size + 6)] for size in (20, 23, 32, 49) * 2]


def seeds(folder):
    """The bytes of small files in every container and of their saved equations, and all labels in them."""
    special = folder / "special.bin"
    with pede.Mille(special) as out:
        for track in range(12):
            out.special([1.0, -2.0], [track, 0])
            for plane in range(5):
                out.mille([1, plane], [1, 0.5], [11 + plane, 21 + track % 3], 0.01 * (track * plane % 3), 0.01)
            out.end()
    plain = [special.read_bytes(), twin.encode(random_records(np.random.default_rng(1), 12))]
    plain += [make_job(name, 10).data for name in ("chamber", "telescope", "barrel")]
    plain += [twin.encode(dense_records(np.random.default_rng(2)))]
    found, labels = [], set()
    for data in plain:
        special.write_bytes(data)
        records = pede.read(special)
        for name, options in (("a", {}), ("a", {"double": True}), ("a", {"fortran": True}), ("a.csv", {})):
            with pede.Mille(folder / name, **options) as out:
                out.write(records)
            found.append((folder / name).read_bytes())
        result = pede.solve(special, method="inversion", entries=(1, 1), presigma=1.0, saveequations=folder / "a.eq")
        found.append((folder / "a.eq").read_bytes())
        labels.update(result.labels.tolist())
    return found, np.array(sorted(labels), np.int32)


def mutated(rng, data, others):
    data = bytearray(data)
    is_text = b"\0" not in data
    for _ in range(rng.choice([1, 1, 1, 2, 4, 16])):
        at = int(rng.integers(len(data) + 1)) if rng.random() < 0.9 else int(rng.integers(12))
        word, kind = at - at % 4, rng.integers(10)
        if kind < 6 and is_text:
            data[at : at + rng.integers(4)] = TOKENS[rng.integers(len(TOKENS))]
        elif kind < 6:
            data[word : word + 4] = rng.choice(WORDS).tobytes()
        elif kind == 6:
            data[at : at + 1] = rng.bytes(1)
        elif kind == 7:
            del data[word : word + 4 * rng.integers(1, 40)]
        elif kind == 8:
            other = others[rng.integers(len(others))]
            start = 4 * rng.integers(len(other) // 4)
            data[word:word] = other[start : start + 4 * rng.integers(1, 200)]
        else:
            del data[at:]
    return bytes(data)


def mutated_behind_checksums(rng, data, others):
    """Saved equations with a mutation in the head or in one array, and checksums that agree with it."""
    start = len(MAGIC) + PREFIX.size
    at = start + PREFIX.unpack_from(data, len(MAGIC))[1]
    parts, head = [data[start:at]], json.loads(data[start:at])
    sizes = [np.dtype(kind).itemsize * head["labels"] for kind in ("<i4", *COLUMNS.values())]
    for size in [*sizes, *(4 * head[name] for name in ("modules", "modules", "blocks"))]:
        parts.append(data[at : at + size])
        at += size + CRC.size
    parts.append(data[at : -CRC.size])  # the matrix
    which = rng.integers(len(parts))
    changed = mutated(rng, parts[which], others)
    # An array of another length would shift those behind it, and fail its checksum after all
    parts[which] = (changed + parts[which][len(changed) :])[: len(parts[which])] if which else changed
    text, *arrays = parts
    prefix = PREFIX.pack(FORMAT_VERSION, len(text), crc32(text))
    return b"".join([MAGIC, prefix, text, *(array + CRC.pack(crc32(array)) for array in arrays)])


def case(rng, sources):
    data = sources[rng.integers(len(sources))]
    if data.startswith(MAGIC):
        return (mutated_behind_checksums if rng.random() < 0.8 else mutated)(rng, data, sources)
    data = mutated(rng, data, sources)
    if rng.random() < 0.25:
        cut = rng.integers(len(data) + 1)
        data = gzip.compress(data[:cut], 1, mtime=0) + gzip.compress(data[cut:], rng.integers(2), mtime=0)
        return mutated(rng, data, sources) if rng.random() < 0.5 else data
    return data


def fit(rng, path, labels):
    def either(*values):
        return values[rng.integers(len(values))]

    files = [InputFile(path, path.name, equations=holds_equations(path))]
    if files[0].equations:  # alone, twice, or beside the dense records
        files += either([], files, [InputFile(path.with_name("special.bin"), "special.bin")])
    fixed = labels[rng.random(len(labels)) < either(0, 0, 0.2, 0.8)]
    parameters = ParameterLines(fixed, 1e-4 * rng.standard_normal(len(fixed)), np.full(len(fixed), -1.0), fixed)
    settings = Settings(
        files, method=METHODS[either("inversion", "inversion", "sparseMINRES")], mitera=3,
        mreqenf=1, regpre=1.0, lhuber=either(0, 4), chicut=either(0.0, 30.0), chirem=6.0, mthrd=either(1, 2),
        skip_damaged=either(0, 1, 1), ireeof=either(0, 1, 1), icheck=either(0, 0, 0, 2), mcount=either(0, 1),
        nrecpr=either(0, 2), imonit=either(0, 3), mdebug=2, record_memory=either(None, None, 0.0),
        parameters=parameters, equations_file=either(None, None, path.with_name("saved.eq")),
    )  # fmt: skip
    state = run_job(settings)
    (checkinput_listing if state.icheck else mpdebug_text)(settings, state)
    debug_lines(settings)


def exercise(rng, path, labels):
    """The end codes of each way to use a file; 0 for success."""
    for use in (pede.read, lambda path: dump.main([str(path), "-r", "1-3,9"]), lambda path: fit(rng, path, labels)):
        try:
            with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="error"):
                warnings.filterwarnings("ignore", ".* spare bytes")
                use(path)
        except pede.PedeError as error:
            yield error.code
        else:
            yield 0


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="pede-fuzz-"))
    print(folder, flush=True)
    faulthandler.enable()
    (sources, labels), outcomes, findings = seeds(folder), Counter(), 0
    deadline = time.monotonic() + options.seconds
    for number in itertools.takewhile(lambda _: time.monotonic() < deadline, itertools.count()):
        rng = np.random.default_rng([options.seed, number])
        (folder / "case").write_bytes(case(rng, sources))
        faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
        try:
            outcomes.update(exercise(rng, folder / "case", labels))
        except Exception:
            findings += 1
            print(f"Finding in {(folder / 'case').rename(folder / f'finding-{number}')}\n{traceback.format_exc()}")
    faulthandler.cancel_dump_traceback_later()
    print(f"{outcomes.total()} uses, by end code {dict(sorted(outcomes.items()))}; {findings} findings")
    if not findings:
        shutil.rmtree(folder)
    return int(findings > 0)


if __name__ == "__main__":
    sys.exit(main())
