"""Take numbers from NumPy, pandas and Awkward Array, all of which have a way to say that one is missing.

Neither library is imported unless an array comes from it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..mpdef import Counts, Flags

RAGGED_HINT = "If tracks differ in length, join their measurements along one axis and give `counts`"


def is_from(library: str, given: Any) -> bool:
    return type(given).__module__.partition(".")[0] == library


def is_absent(value: Any) -> bool:
    """None, NumPy's `masked` or pandas' `NA`."""
    return value is None or type(value).__name__ in ("MaskedConstant", "NAType")


def with_gaps(name: str, given: Any) -> tuple[NDArray[Any], Flags | None]:
    """The numbers, with 0 for the missing ones, and flags for those if there are any. NaN is a number here."""
    gaps = None
    if not isinstance(given, np.ndarray | list):
        given = padded(given) if is_from("awkward", given) else masked(given) if is_from("pandas", given) else given
    if hasattr(given, "filled"):
        given, gaps = given.filled(0), np.ma.getmaskarray(given)
    try:
        array = np.asarray(given)
        if array.dtype == object:
            absent = np.vectorize(is_absent, [bool])(array)
            array, gaps = np.array(np.where(absent, 0, array).tolist()), absent if gaps is None else gaps | absent
    except ValueError:
        raise ValueError(f"{name} is not rectangular. {RAGGED_HINT}; pad derivatives with zeros") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype.name}")
    return array, gaps if gaps is not None and gaps.any() else None


def masked(table: Any) -> Any:
    """A pandas column or table, as a masked array if it is of a nullable type."""
    if hasattr(table, "columns"):
        if all(isinstance(dtype, np.dtype) for dtype in table.dtypes):
            return table
        return np.ma.column_stack([np.ma.asarray(masked(column)) for _, column in table.items()])
    if not hasattr(table, "isna") or isinstance(table.dtype, np.dtype) or table.dtype.kind not in "biuf":
        return table
    return np.ma.array(table.to_numpy(np.float64, na_value=0), mask=np.asarray(table.isna()))


def padded(array: Any) -> Any:
    """An awkward array as a masked one, with its lists filled up to the longest."""
    import awkward

    for axis in range(1, array.ndim):
        longest = awkward.max(awkward.num(array, axis), axis=None)
        array = awkward.pad_none(array, int(longest or 0), axis, clip=True)
    return awkward.to_numpy(array)


def joined_tracks(given: dict[str, Any], rows: set[str]) -> tuple[dict[str, Any], Counts | None]:
    """Awkward arrays by track as arrays by measurement, with their `counts`, unless they can be broadcast as they are.

    Those named in `rows` have an axis for the derivatives, or else hold one for each measurement.
    """
    lists = {name: array for name, array in given.items() if is_from("awkward", array) and array.ndim > 1}
    by_track = [name for name, array in lists.items() if array.ndim == 2 + (name in rows)]
    if not by_track:
        return given, None
    import awkward

    lengths = {name: awkward.to_numpy(awkward.fill_none(awkward.num(array), -1)) for name, array in lists.items()}
    first = by_track[0]
    ragged = any(len(np.unique(lengths[name][lengths[name] >= 0])) > 1 for name in by_track)
    if not ragged and not any(np.array_equal(lengths[name], lengths[first]) for name in lists if name not in by_track):
        return given, None
    for name, array in given.items():
        if name not in lists and np.ndim(array) > (name in rows):
            raise ValueError(f"{first} is a list for each track, so {name} must be one too, or be the same for all")
        if name in lists and len(array) != len(lists[first]):
            raise ValueError(f"{first} has {len(lists[first])} tracks, but {name} has {len(array)}")
    present = np.all([found >= 0 for found in lengths.values()], axis=0)
    joined = dict(given)
    for name, array in lists.items():
        if len(wrong := np.flatnonzero(present & (lengths[name] != lengths[first]))):
            track = wrong[0]
            raise ValueError(
                f"{first}[{track}] has {lengths[first][track]} measurements, but {name}[{track}] has "
                f"{lengths[name][track]}. Keep a missing one as None, or leave it out of all arrays"
            )
        flat = awkward.flatten(array[present], axis=1)
        joined[name] = flat[:, np.newaxis] if name in rows and flat.ndim == 1 else flat
    return joined, lengths[first][present]
