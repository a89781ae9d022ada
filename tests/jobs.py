"""Small alignment jobs for the tests."""

from dataclasses import dataclass
from functools import cache

import numpy as np

import pede

import twin
from detectors import Barrel, Chamber, Telescope

DETECTORS = {
    "chamber": lambda seed: Chamber(8, seed),
    "telescope": lambda seed: Telescope(8, seed),
    "barrel": lambda seed: Barrel(4, 60.0, seed),
}


@dataclass(frozen=True)
class Job:
    detector: object
    data: bytes

    @property
    def records(self):
        return twin.decode(self.data)

    @property
    def fixed(self):
        return {int(label): 0.0 for label in getattr(self.detector, "fixed", [])}

    @property
    def constraints(self):
        return [(0.0, dict(terms)) for terms in self.detector.constraints]

    def files(self, folder, count=1):
        records = self.records if count > 1 else None
        paths = [folder / f"part{number}.bin" for number in range(count)]
        for number, path in enumerate(paths):
            part = slice(number * len(records) // count, (number + 1) * len(records) // count) if records else None
            path.write_bytes(twin.encode(records[part]) if records else self.data)
        return paths

    def keywords(self, **changes):
        parameters = {label: (value, -1.0) for label, value in self.fixed.items()}
        defaults = {"method": ("inversion", 5, 0.001), "parameters": parameters, "constraints": self.constraints}
        return defaults | {"entries": (1, 1)} | changes

    def solve(self, source, **changes):
        return pede.solve(source, **self.keywords(**changes))


@cache
def make_job(name, tracks=300, outliers=0.0, seed=1):
    detector, rng = DETECTORS[name](seed), np.random.default_rng([7, seed])
    data = detector.tracks(rng, tracks, outliers).encode()
    if name == "barrel":
        data += detector.tracks(rng, tracks // 2, outliers, cosmic=True).encode()
    return Job(detector, data)


def assert_same_fit(result, reference, sigmas=1e-6, errors=None):
    errors = reference.errors if errors is None else errors
    assert np.array_equal(result.labels, reference.labels)
    assert (np.abs(result.values - reference.values) <= sigmas * errors + 1e-15).all()
    assert (result.rejects, result.ndf, result.code) == (reference.rejects, reference.ndf, reference.code)
    np.testing.assert_allclose(result.chi2, reference.chi2, rtol=max(1e-9, 1e-3 * sigmas))


def random_records(rng, count, labels=40):
    """Records of many shapes: full, band and bordered-band local fits, in any order and with repeats."""
    known = np.sort(rng.choice(2**31 - 1, labels, replace=False)) + 1
    shapes = [(int(rng.integers(1, 22)), int(rng.integers(0, 3)), int(rng.integers(0, 4)), k % 2) for k in range(4)]
    records = []
    for _ in range(count):
        size, border, band, mirrored = shapes[rng.integers(4)]
        record = []
        for equation in range(size + 4 + int(rng.random() < 0.2)):
            top = equation % size + 1
            indices = sorted({*range(1, min(border, top) + 1), *range(max(1, top - band), top + 1)})
            local = [(index, 3.0 if index == top else rng.uniform(-1, 1)) for index in indices]
            local += [(top, 0.5)] * (rng.random() < 0.002)
            local = [(size + 1 - index if mirrored else index, derivative) for index, derivative in local]
            start = rng.integers(labels)
            chosen = [*known[start : start + rng.integers(1, 8)], *known[rng.integers(labels, size=rng.integers(2))]]
            glob = [(int(label), rng.normal()) for label in chosen] if equation % 3 < 2 else []
            sigma = rng.uniform(0.5, 2)
            record.append((sigma * rng.normal() * (6 if rng.random() < 0.05 else 1), sigma, local, glob))
        records.append(record)
    return records
