"""Records with the shape of running experiments' jobs, for timing.

Sizes and sparsity follow the experiments' public writers and notes. The derivatives are random
and the residuals pure noise, so the truth is 0.
"""

from itertools import product

import numpy as np

SIX = np.arange(1, 7)


class Record:
    def __init__(self, rng):
        self.normal = rng.standard_normal
        self.reals = [[0.0]]
        self.integers = [[0]]

    def measure(self, sigma, local_index, local, labels=()):
        self.reals += [[sigma * self.normal()], local, [sigma], self.normal(len(labels))]
        self.integers += [[0], local_index, [0], labels]

    def encode(self):
        reals, integers = np.concatenate(self.reals).astype("<f4"), np.concatenate(self.integers).astype("<i4")
        return np.int32(2 * len(reals)).tobytes() + reals.tobytes() + integers.tobytes()


def kalman(rng):
    """As ACTS writes: five locals a surface, and one dense pseudo-measurement for each local."""
    record, hits, cell = Record(rng), rng.integers(8, 15), rng.integers(30)
    for hit in range(hits):
        labels = 6 * (30 * hit + (cell + rng.integers(2)) % 30) + SIX
        for axis in (0, 1):
            record.measure(0.01, [5 * hit + axis + 1], [1.0], labels)
    for row, local in enumerate(np.linalg.qr(record.normal((5 * hits, 5 * hits)))[0]):
        record.measure(0.01 if row >= 5 else 10.0, np.arange(1, 5 * hits + 1), local)
    return record


def wires(rng):
    """As Belle II writes: a broken line through six silicon sensors of 18 parameters and up to 56 wires."""
    record, phi, bend = Record(rng), rng.random(), 0.002 * rng.standard_normal()
    layers, ladder = np.flatnonzero(rng.random(56) < 0.93), int(phi * 8)
    for hit in range(6):
        shell, support = 100 + 10 * (hit > 1) + 20 * (phi > 0.5), 1000 + 100 * hit + 10 * ladder
        sensor = 10_000 + 1000 * hit + 100 * ladder + 20 * rng.integers(2)
        labels = np.concatenate([shell + SIX, support + SIX, sensor + np.arange(1, 19)])
        for axis in (0, 1):
            record.measure(2e-3, [2 + 2 * hit, 3 + 2 * hit], [1.01 - axis, 0.01 + axis], labels)
    for hit, layer in enumerate(layers, 6):
        base, wire = 100_000 + 1000 * layer, int((phi + bend * layer) % 1 * 24)
        stereo = 0.07 * (layer // 6 % 3 - 1) + 0.001
        labels = np.append(base + 900 + SIX, base + 10 * wire + SIX[:4])
        record.measure(0.015, [2 + 2 * hit, 3 + 2 * hit], [1.0, stereo], labels)
    for point in range(4 + len(layers)):
        for axis in (0, 1):
            local = 0.01 * record.normal(7)
            local[1 + axis :: 2] = 0.5, -1, 0.5
            record.measure(2e-4, np.append(1, 2 + 2 * point + np.arange(6)), local)
    return record


def hierarchy(layer, phi, z):
    """The labels of a sensor and of all that carries it."""
    stave, half = divmod(int(phi * 24), 2)
    top = 1_000_000 * (layer + 1)
    base = top + 50_000 * stave
    levels = [0, top + 10 * (phi > 0.5), base + 100]
    if layer < 3:
        levels.append(base + 200 + 10 * int(z * 9))
    else:
        half_stave = base + 1000 + 20_000 * half
        module = half_stave + 100 + 1000 * int(z * 4)
        levels += [half_stave, module, module + 10 + 10 * int(z * 28 % 7)]
    return (np.array(levels)[:, None] + SIX).ravel()


def vertexed(rng):
    """As ALICE writes: the 1 to 15 tracks of a vertex, with the labels of every level of the hierarchy."""
    record, tracks = Record(rng), min(15, rng.geometric(0.33))
    for axis in range(3):
        record.measure(5e-3, [axis + 1], [1.0], [9_000_001 + axis])
    for track in range(tracks):
        own, first = np.append([1, 2, 3], 4 + 3 * track + np.arange(3)), 4 + 3 * tracks + 12 * track
        points = [own, own, *(first + 2 * point + np.arange(2) for point in range(6))]
        phi, z = rng.random(2)
        for layer in range(7):
            labels = hierarchy(layer, phi, z)
            for axis in (0, 1):
                local = record.normal(6) if layer == 0 else [1.01 - axis, 0.01 + axis]
                record.measure(1e-3, points[layer + 1], local, labels)
        for point in range(1, 7):
            index = np.unique(np.concatenate([*points[point - 1 : point + 2], own[3:4]]))
            for _ in range(2):
                record.measure(1e-3, index, record.normal(len(index)))
    return record


def mostly_fixed():
    """Five of six labels of `vertexed`, as when one degree of freedom is aligned at a time."""
    places = product(range(7), (np.arange(24) + 0.5) / 24, (np.arange(28) + 0.5) / 28)
    labels = np.unique([label for place in places for label in hierarchy(*place)])
    return labels[(labels < 10) | (labels % 10 > 1)]


def strip_labels(sensor):
    return 11_101 + sensor + (10_000 * np.arange(2)[:, None] + 100 * np.arange(3)).ravel()


def hps(rng):
    """A simulation in the shape of a real file of the Heavy Photon Search: ten strip sensors and five locals."""
    record = Record(rng)
    for sensor in range(10):
        record.measure(6e-3, np.arange(1, 6), record.normal(5), strip_labels(sensor))
    return record


def all_but_twelve():
    """Of the 60 labels of `hps`: two of each of six sensors stay variable."""
    return np.concatenate([strip_labels(k)[[0, 1, 2, 4] if 2 <= k < 8 else slice(None)] for k in range(10)])
