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


def flat(array: Floats) -> Floats:
    """A view to write to."""
    if not array.flags.c_contiguous:
        raise ValueError("the array is not contiguous")
    return array.reshape(-1)


def by_sides(
    x: Floats, sides: int, add: Callable[[Floats, Floats, int], None], length: int, into: Floats | None = None
) -> Floats:
    """A linear map of a vector, or of each column, added to `into` if that is given.

    `add(x, y, count)` adds the images of `count` interleaved vectors to y; that is 1 or `sides`.
    """
    count = x.shape[1] if x.ndim > 1 else 1
    y = aligned_zeros(length * count).reshape(length, *x.shape[1:]) if into is None else into
    if count in (1, sides):
        add(np.ascontiguousarray(x, float).reshape(-1), flat(y), count)
        return y
    for first in range(0, count, sides):
        width = min(sides, count - first)
        given, made = (aligned_zeros(rows * sides).reshape(rows, sides) for rows in (len(x), length))
        given[:, :width] = x[:, first : first + width]
        add(flat(given), flat(made), sides)
        y[:, first : first + width] += made[:, :width]
    return y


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
