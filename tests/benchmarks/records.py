"""Time building, writing and reading records: python tests/benchmarks/records.py [tracks] [folder]"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import pede
from pede.records.reader import RecordReader

tracks = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
rng, planes = np.random.default_rng(0), np.arange(8)
derlc, labels = np.stack([np.ones(8), planes + 1.0], axis=-1), 10 * planes[:, None] + [1, 2, 6]
dergl, rmeas = rng.normal(size=(tracks, 8, 3)), rng.normal(size=(tracks, 8))


def timed(action, *arguments, **options):
    start = time.perf_counter()
    return action(*arguments, **options), time.perf_counter() - start


def write(path, records, **options):
    with pede.Mille(path, **options) as out:
        out.write(records)


def write_one_by_one(path, count):
    with pede.Mille(path) as out:
        for track in range(count):
            for plane in range(8):
                out.mille(derlc[plane], dergl[track, plane], labels[plane], rmeas[track, plane], 0.01)
            out.end()


def frame_bytes(path):
    """Reads as the fit does."""
    with RecordReader(path, path.name) as reader:
        return sum(len(frame.data) for frame in reader)


records, seconds = timed(pede.Records.from_arrays, derlc, dergl, labels, rmeas, 0.01)
print(f"from_arrays: {records} in {seconds:.2f} s")
print("MB/s of binary records      write     read   frames")
with tempfile.TemporaryDirectory(dir=sys.argv[2] if len(sys.argv) > 2 else None) as folder:
    for name, share, options in (
        ("single.bin", 1, {}),
        ("double.bin", 1, {"double": True}),
        ("fortran.bin", 1, {"fortran": True}),
        ("single.bin.gz", 4, {}),
        ("single.csv", 20, {}),
    ):
        path = Path(folder, name)
        writing = timed(write, path, records[: tracks // share], **options)[1]
        reading, (size, framing) = timed(pede.read, path)[1], timed(frame_bytes, path)
        print(f"{name:24}", *(f"{size / 1e6 / seconds:8.0f}" for seconds in (writing, reading, framing)))
        path.unlink()
    count = min(tracks, 10_000)
    print(f"mille(): {timed(write_one_by_one, path.with_suffix(''), count)[1] / count / 8 * 1e6:.1f} µs a measurement")
