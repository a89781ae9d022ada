"""Allocating arrays, and indexing ranges within them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .mpdef import Counts, Flags, Floats, Indices, Table


def aligned(raw: Floats) -> Floats:
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + len(raw) - 8]


def aligned_zeros(count: int) -> Floats:
    """Zeros that start on a cache line."""
    return aligned(np.zeros(count + 8))


def aligned_empty(count: int) -> Floats:
    return aligned(np.empty(count + 8))


def by_sides(x: Floats, sides: int, one: Callable[[Floats], Floats], few: Callable[[Floats], Floats]) -> Floats:
    """A linear map of a vector, or of each column. `one` takes a vector, and `few` exactly `sides` aligned columns."""
    if x.shape[1:] in ((), (1,)):
        return one(np.ascontiguousarray(x, float).reshape(-1)).reshape(-1, *x.shape[1:])
    results = []
    for first in range(0, max(x.shape[1], 1), sides):
        part = given = x[:, first : first + sides]
        if given.shape[1] < sides or not given.flags.c_contiguous or given.ctypes.data % 64:
            part = aligned_empty(len(x) * sides).reshape(-1, sides)
            part[:, : given.shape[1]], part[:, given.shape[1] :] = given, 0.0
        results.append(few(part)[:, : given.shape[1]])
    return results[0] if len(results) == 1 else np.hstack(results)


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


def is_among(wanted: Indices, labels: Counts | Indices) -> Flags:
    """For rising, positive `labels`. np.isin would import numpy.ma, which takes longer than a small fit."""
    return np.asarray(np.append(labels, 0)[np.searchsorted(labels, wanted)] == wanted)


def values_at(wanted: Indices, labels: Counts | Indices, values: Floats) -> Floats:
    """The `values` of the `wanted` among the rising `labels`, and 0 for those that are missing."""
    return np.where(is_among(wanted, labels), np.append(values, 0.0)[np.searchsorted(labels, wanted)], 0.0)
