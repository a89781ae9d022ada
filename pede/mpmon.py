"""Median and spread of the residuals or pulls of each label, from the bins that a data loop filled."""

from __future__ import annotations

import numpy as np

from .mpdef import Floats, Indices

BIN_SIZE = 0.1
MAD_TO_SIGMA = 1.4826


def median_and_spread(bins: Indices) -> tuple[Floats, Floats]:
    """One pair for each row of N bins, of which bin k, from 0, starts at 0.1·(k + 1 − N/2). An empty row gives zeros.

    The spread is 1.4826 times the median of the row folded about the lower edge of the median's bin.
    """
    size, filled = bins.shape[1], bins.any(axis=1)
    middle, fraction = _halfway(bins)
    padded = np.pad(bins, ((0, 0), (0, 1)))  # both index −1 and index N find this empty bin
    steps = np.arange(size)
    above = np.take_along_axis(padded, np.minimum(middle[:, None] + steps, size), axis=1)
    below = np.take_along_axis(padded, np.maximum(middle[:, None] - 1 - steps, -1), axis=1)
    median = BIN_SIZE * (middle + fraction + 1 - size // 2)
    distance = BIN_SIZE * np.add(*_halfway(above + below))
    return np.where(filled, median, 0.0), np.where(filled, MAD_TO_SIGMA * distance, 0.0)


def _halfway(bins: Indices) -> tuple[Indices, Floats]:
    """The bin in which each row passes half of its sum, and how far into that bin."""
    sums = np.cumsum(bins, axis=1, dtype=np.int64)
    half = sums[:, -1:] / 2
    place = np.argmax(sums > half, axis=1)
    rows = np.arange(len(bins))
    content = bins[rows, place]
    return place.astype(np.int32), (half[:, 0] - sums[rows, place] + content) / np.maximum(content, 1)
