"""Allocating arrays, and indexing ranges within them."""

from __future__ import annotations

import numpy as np

from .mpdef import Counts, Floats, Indices, Table


def aligned_zeros(count: int) -> Floats:
    """Zeros that start on a cache line."""
    raw = np.zeros(count + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + count]


def offsets(sizes: Counts | Indices) -> Counts:
    """0 and the running sums of `sizes`."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def expand(starts: Counts | Indices, sizes: Counts | Indices) -> Counts:
    """The ranges starts[i] : starts[i] + sizes[i], one after the other."""
    ends = offsets(sizes)
    return np.repeat(starts - ends[:-1], sizes) + np.arange(ends[-1])


def cut_ranges(bounds: Counts | Indices, width: int) -> Indices:
    """The start of each piece when the ranges between `bounds` are cut into pieces of at most `width`."""
    pieces = -(-np.diff(bounds) // width)
    firsts = np.repeat(np.asarray(bounds[:-1], np.int64), pieces)
    return (firsts + width * expand(np.zeros_like(pieces), pieces)).astype(np.int32)


def add_fields(target: Table, rows: Counts | slice, source: Table) -> None:
    """target[rows] += source, field by field. Rows may repeat."""
    for name in target.dtype.names or ():
        np.add.at(target[name], rows, source[name])  # type: ignore[arg-type]


def values_at(wanted: Indices, labels: Counts | Indices, values: Floats) -> Floats:
    """The `values` of the `wanted` among the rising `labels`, and 0 for those that are missing."""
    places = np.searchsorted(labels, wanted)
    return np.where(np.append(labels, 0)[places] == wanted, np.append(values, 0.0)[places], 0.0)
