"""The benchmark jobs: five regular detectors, variants as irregular as real files, and four experiments' shapes."""

import gzip
import shutil
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle, islice

import experiments
import numpy as np

from detectors import Barrel, Batch, Chamber, Telescope, add_kinks, noise, rigid_body

ROBUST = "chisqcut 30 6\noutlierdownweighting 4\ndwfractioncut 0.2\n"
SPARSE = ROBUST + "presigma 0.05\nbandwidth 6 1\nmethod sparseMINRES 5 0.1\n"
LAPACK = "LAPACKwitherrors\nmethod unpackedLAPACK 5 0.1\n"
REGULAR = "presigma 0.01\nregularisation 1.0 0.01\n"  # for hierarchies without constraints
BATCH = 2500
DISTINCT = 2000  # records that a file of an experiment repeats; far more than a cache holds


class Gaps(Telescope):
    """A long telescope that misses a quarter of its hits, so that hardly two tracks have one pattern."""

    def tracks(self, rng, count, outliers=0.0):
        batch = Batch(count)
        u, v, flat = rng.uniform(-1, 1, count), rng.uniform(-0.5, 0.5, count), np.zeros(count)
        for plane in range(self.planes):
            own = slice(3 * plane, 3 * plane + 3)
            for axis, derivatives in enumerate(rigid_body(u, v, flat, flat)):
                glob, seen = derivatives[:, [0, 1, 5]], rng.random(count) < 0.75
                residual = glob @ self.truth[own] + 4e-4 * noise(rng, count, outliers)
                batch.measure(residual, 4e-4, np.ones((count, 1)), 2 * plane + axis + 1, glob, self.labels[own], seen)
        add_kinks(batch, rng, np.tile(15.0 * np.arange(self.planes), (count, 1)), np.full(count, 6e-5), None)
        return batch


@dataclass
class Vertices:
    """Records of 19 tracks from one vertex: 250 local parameters and about 600 global ones."""

    modules: int = 400

    def __post_init__(self):
        self.module_labels = 10 * np.arange(1, self.modules + 1)[:, None] + np.arange(1, 7)
        self.shifts = 1e-3 * np.random.default_rng(4).standard_normal(self.module_labels.shape)
        self.shifts[:20] = 0  # the reference
        self.fixed = self.module_labels[:20].ravel()
        self.labels, self.truth, self.constraints = self.module_labels.ravel(), self.shifts.ravel(), []

    def tracks(self, rng, count, outliers=0.0):
        batch = Batch(count)
        for track in range(19):
            first = 4 + 13 * track  # after the vertex: the track's curvature, then two offsets at each of six hits
            for hit in range(6):
                module = rng.integers(self.modules, size=count)
                for axis, glob in enumerate(rigid_body(*rng.uniform(-1, 1, (4, count)))):
                    residual = (glob * self.shifts[module]).sum(axis=1) + 1e-3 * noise(rng, count, outliers)
                    index = first + 1 + 2 * hit + axis
                    batch.measure(residual, 1e-3, np.ones((count, 1)), index, glob, self.module_labels[module])
                    if hit < 5:  # a kink; the first has the vertex as its inner point
                        inner = [index - 2, index - 2] if hit else [1 + axis, 3]
                        local = np.tile([1.0, 0.0 if hit else 1 + track / 9, 0.1 * (hit + 1), -2, 1], (count, 1))
                        indices = np.array([*inner, first, index, index + 2])
                        order = np.argsort(indices, kind="stable")
                        batch.measure(2e-4 * rng.standard_normal(count), 2e-4, local[:, order], indices[order])
        return batch


class Constrained(Barrel):
    """A barrel with so many further constraints between neighbouring modules that there are 4000."""

    def __post_init__(self):
        super().__post_init__()
        tied = {label for terms in self.constraints[:6] for label, _ in terms}
        free = np.array([label for label in self.labels if label not in tied])
        rng = np.random.default_rng(9)
        for start in np.linspace(0, len(free) - 13, 4000 - len(self.constraints)).astype(int):
            labels = free[start : start + 12]
            truth, factors = self.by_label[labels], rng.standard_normal(12)
            factors -= truth * (factors @ truth) / (truth @ truth)
            self.constraints.append(list(zip(labels.tolist(), factors.tolist(), strict=True)))


class Experiment:
    """Records that `record` makes one at a time. `fixed` gives the labels to fix."""

    def __init__(self, record, fixed=tuple):
        self.record, self.fixed, self.constraints = record, fixed(), []

    def encoded(self, rng, count):
        return islice(cycle([self.record(rng).encode() for _ in range(min(count, DISTINCT))]), count)


@dataclass
class Workload:
    detector: Callable
    shape: dict
    tracks: int
    options: str
    outliers: float = 0.002
    zipped: bool = False
    fastest: str = ""  # steering lines that make the Fortran as fast as it can be, with the same columns
    kind: str = "float"
    files: int = 8
    threads: int = 2


PIXEL = Workload(
    Barrel,
    {"layers": 8, "module_width": 11.0},
    200_000,
    ROBUST + "method inversion 5 0.1\n",
    zipped=True,
    fastest=LAPACK,
)
TELESCOPE = Workload(Telescope, {}, 1_000_000, PIXEL.options)
TRACKER = Workload(
    Barrel, {"layers": 10, "module_width": 4.15}, 500_000, SPARSE, zipped=True, fastest="withmultipliers\n"
)
WORKLOADS = {
    "chamber": Workload(Chamber, {}, 100_000, "method inversion 3 0.001\n", 0.0),
    "telescope": TELESCOPE,
    "pixel": PIXEL,
    "tracker": TRACKER,
    "lhc": replace(TRACKER, shape={"layers": 12, "module_width": 3.17}, tracks=1_000_000),
    "rare-patterns": replace(TELESCOPE, detector=Gaps, shape={"planes": 16}, tracks=300_000),
    "doubles": replace(PIXEL, kind="double", zipped=False),
    "vertices": Workload(Vertices, {}, 4000, PIXEL.options, fastest=LAPACK),
    "constraints": replace(PIXEL, detector=Constrained, fastest=LAPACK + "withLAPACKelimination\n"),
    "3000-files": replace(PIXEL, files=3000),
    "one-gzip": replace(PIXEL, files=1),
    "one-thread": replace(PIXEL, threads=1),
    "wires": Workload(
        Experiment,
        {"record": experiments.wires},
        48_000,
        REGULAR + "entries 20\nchisqcut 30 6\nmethod fullLAPACK 6 0.001\n",
        fastest="method unpackedLAPACK 6 0.001\n",
    ),
    "kalman": Workload(
        Experiment,
        {"record": experiments.kalman},
        32_000,
        REGULAR + "outlierdownweighting 3\ndwfractioncut 0.1\nchisqcut 30 6\nmonitorresiduals\ncountrecords\n"
        "method inversion 3 0.8\n",
        fastest="LAPACKwitherrors\nmethod unpackedLAPACK 3 0.8\n",
    ),
    "vertexed": Workload(
        Experiment,
        {"record": experiments.vertexed, "fixed": experiments.mostly_fixed},
        96_000,
        REGULAR + "chisqcut 20 5\noutlierdownweighting 4\ndwfractioncut 0.15\nentries 55\n"
        "method fullMINRES-QLP 4 0.1\n",
    ),
    "hps": Workload(
        Experiment,
        {"record": experiments.hps, "fixed": experiments.all_but_twelve},
        952_320,
        "chisqcut 30 6\noutlierdownweighting 4\nmethod inversion 5 0.1\n",
    ),
}


def true_values(name):
    """By label."""
    detector = WORKLOADS[name].detector(**WORKLOADS[name].shape)
    if isinstance(detector, Experiment):
        return defaultdict(float)
    return dict(zip(detector.labels.tolist(), detector.truth.tolist(), strict=True))


def part(name, number, scale):
    """One of eight parts of the records, in pieces. The last part of a barrel is cosmic rays."""
    work = WORKLOADS[name]
    detector, rng = work.detector(**work.shape), np.random.default_rng([2026, number])
    kind = {"cosmic": True} if isinstance(detector, Barrel) and number == 7 else {}
    tracks = int(work.tracks * scale) // 8
    if isinstance(detector, Experiment):
        yield from detector.encoded(rng, tracks)
        return
    for start in range(0, tracks, BATCH):
        yield detector.tracks(rng, min(BATCH, tracks - start), work.outliers, **kind).encode(work.kind)


def write_part(name, number, scale, folder):
    work = WORKLOADS[name]
    pieces, opener = part(name, number, scale), partial(gzip.open, compresslevel=1) if work.zipped else open
    if work.files <= 8:
        with opener(folder / f"mille{number}.dat", "wb") as out:
            out.writelines(pieces)
        return
    data, starts = b"".join(pieces), [0]
    while starts[-1] < len(data):
        starts.append(starts[-1] + 4 + 4 * int.from_bytes(data[starts[-1] : starts[-1] + 4], "little"))
    cuts = np.array(starts)[np.linspace(0, len(starts) - 1, work.files // 8 + 1).astype(int)]
    for piece in range(work.files // 8):
        with opener(folder / f"mille{number}-{piece:03}.dat", "wb") as out:
            out.write(data[cuts[piece] : cuts[piece + 1]])


def generate(name, folder, scale=1.0):
    work = WORKLOADS[name]
    folder.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor() as pool:
        list(pool.map(write_part, [name] * 8, range(8), [scale] * 8, [folder] * 8))
    files = sorted(folder.glob("mille*.dat"))
    if work.files == 1:
        with files[0].open("ab") as out:
            for path in files[1:]:
                with path.open("rb") as more:
                    shutil.copyfileobj(more, out)
                path.unlink()
    detector = work.detector(**work.shape)
    lines = [f"Parameter\n{label} 0.0 -1.0" for label in getattr(detector, "fixed", [])]
    for terms in detector.constraints:
        lines += ["Constraint 0.0", *(f"{label} {factor:.7f}" for label, factor in terms)]
    (folder / "constraints.txt").write_text("\n".join(lines) + "\n")
    names = [path.name for path in files[: work.files]]
    steering = ["Cfiles", *names, "constraints.txt", f"threads {work.threads} {work.threads}", work.options]
    (folder / "steer.txt").write_text("\n".join(steering))
