"""Whole columns of Fortran fields at once, as arrays of characters with one row per value."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..mpdef import Bytes, Counts, Flags, Floats, Indices
from . import fortran

BLANK, MINUS, PLUS, POINT, ZERO = b" -+.0"


def integers(values: Counts | Indices, width: int) -> Bytes:
    """`Iw`"""
    rest = np.abs(values.astype(np.int64))
    lengths = 1 + np.searchsorted(10 ** np.arange(1, 19), rest, "right")
    longest = min(int(lengths.max(initial=1)), width)
    field = np.full((len(values), width), BLANK, np.uint8)
    field[:, -longest:] = np.where(np.arange(longest, 0, -1) <= lengths[:, None], _figures(rest, longest), BLANK)
    negative = np.flatnonzero((values < 0) & (lengths < width))
    field[negative, width - 1 - lengths[negative]] = MINUS
    field[lengths + (values < 0) > width] = ord("*")
    return field


def general(values: Floats) -> Bytes:
    """`G14.5`"""
    values = _single(values)
    size = np.where(np.isfinite(values), np.abs(values), 0.0)
    exponent = np.floor(np.log10(np.where(size > 0, size, 1.0))).astype(np.int32) + 1
    scaled = size * (10.0 ** np.arange(-40, 51))[45 - exponent]  # size = 0.ddddd × 10^exponent
    whole = np.rint(scaled).astype(np.int32)
    carried = whole == 100_000
    whole[carried], exponent = 10_000, exponent + carried

    field = np.tile(np.frombuffer(b"   0.00000E+00", np.uint8), (len(values), 1))
    field[:, 2] = np.where(np.signbit(values), MINUS, BLANK)
    field[:, 5:10] = _figures(whole, 5)
    field[:, 11] = np.where(exponent < 0, MINUS, PLUS)
    field[:, 12:] = _figures(np.abs(exponent), 2)
    field[(exponent >= 0) & (exponent <= 5), 10:] = BLANK
    for point in range(1, 6):  # the leading zero goes, and the point moves right
        rows = np.flatnonzero(exponent == point)
        field[rows] = field[rows][:, [0, 0, 0, 2, *range(5, 5 + point), 4, *range(5 + point, 14)]]
    # Rounding in `scaled` could tip a value that is next to a tie
    doubtful = ~np.isfinite(values) | (np.abs(np.abs(scaled - np.rint(scaled)) - 0.5) < 1e-9)
    return _one_by_one(field, doubtful, values, lambda value: fortran.g(value, 14, 5))


def correlations(values: Floats) -> Bytes:
    """`F8.3`, quick for magnitudes up to 1"""
    values = _single(values)
    usual = np.abs(values) <= 1
    field = np.full((len(values), 8), BLANK, np.uint8)
    field[:, 2] = np.where(np.signbit(values), MINUS, BLANK)
    field[:, [3, 5, 6, 7]] = _figures(np.rint(1000 * np.where(usual, np.abs(values), 0)).astype(np.int32), 4)
    field[:, 4] = POINT
    return _one_by_one(field, ~usual, values, lambda value: fortran.f(value, 8, 3))


def _single(values: Floats) -> Floats:
    with np.errstate(over="ignore", under="ignore"):
        return values.astype(np.float32).astype(np.float64)


def _figures(values: Counts | Indices, count: int) -> Bytes:
    """The last `count` decimal digits."""
    figures = np.empty((count, len(values)), np.uint8)
    for place in reversed(range(count)):
        tens = values // 10
        figures[place], values = values - 10 * tens + ZERO, tens
    return figures.T


def _one_by_one(field: Bytes, chosen: Flags, values: Floats, form: Callable[[float], str]) -> Bytes:
    text = "".join(map(form, values[chosen].tolist()))
    field[chosen] = np.frombuffer(text.encode(), np.uint8).reshape(-1, field.shape[1])
    return field
