"""Random numbers for probes and samples: the same in every run, and without the import of numpy.random."""

from __future__ import annotations

import math

import numpy as np

from ..mpdef import Floats


def gaussian(shape: tuple[int, ...], seed: int) -> Floats:
    """Standard normal numbers: SplitMix64 of a counter gives two uniform ones each, for Box and Muller's formula."""
    bits = (np.arange(1, math.prod(shape) + 1, dtype=np.uint64) + np.uint64(seed << 40)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    radius, angle = ((bits.view(np.uint32).reshape(-1, 2) + 0.5) / 2**32).T
    return np.asarray(np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)).reshape(shape)
