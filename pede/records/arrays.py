"""Check the arrays in which users give measurements, and bring them into the form that `packing` takes."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..mpdef import MAX_LABEL, Counts, Floats, Indices
from .packing import pack_tracks

RAGGED_HINT = "If tracks differ in length, join their measurements along one axis and give `counts`"


def numbers(name: str, given: ArrayLike) -> NDArray[Any]:
    if hasattr(given, "filled"):
        raise ValueError(f"{name} is a masked array. Fill it, and set sigma to 0 where a measurement is missing")
    try:
        array = np.asarray(given)
    except ValueError:
        raise ValueError(f"{name} is not rectangular. {RAGGED_HINT}; pad derivatives with zeros") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype.name}")
    return array


def as_reals(name: str, given: ArrayLike) -> Floats:
    array = numbers(name, given).astype(np.float64, copy=False)
    return array if array.flags.aligned else array.copy()


def as_integers(name: str, given: ArrayLike) -> Indices:
    array = numbers(name, given)
    if array.dtype == np.int32 and array.flags.aligned:
        return array
    # A cast of NaN or of a huge real would warn
    integers = (np.where(abs(array) < 2.0**31, array, 0) if array.dtype.kind == "f" else array).astype(np.int32)
    if np.count_nonzero(wrong := integers != array):
        raise ValueError(f"{name} must hold whole numbers of at most {MAX_LABEL}, not {array[wrong].flat[0]}")
    return integers


def warn_of_labels(count: int, stacklevel: int) -> None:
    if count:
        warnings.warn("Derivatives with a label <= 0 were left out; labels start at 1", stacklevel=stacklevel + 1)


def row_length(**rows: NDArray[Any]) -> int:
    """The common last axis of derivatives and their indices."""
    for name, array in rows.items():
        if not array.ndim:
            raise ValueError(f"{name} needs a last axis that lists the derivatives of a measurement")
    if len({array.shape[-1] for array in rows.values()}) > 1:
        shapes = " and ".join(f"{name} {array.shape}" for name, array in rows.items())
        raise ValueError(f"The last axes of {shapes} must be equally long")
    return int(array.shape[-1])


def measurement_axes(shapes: dict[str, tuple[int, ...]], counts: Counts | None) -> tuple[int, int]:
    """The two axes over which the measurements run, from the `shapes` of the arrays without the derivatives' axis."""
    listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
    found = f"Without the axis of the derivatives the shapes are {listed}"
    try:
        common = np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(f"{found}. They do not broadcast") from None
    if counts is None:
        if len(common) != 2:
            raise ValueError(f"{found}, but together they must give (tracks, measurements). {RAGGED_HINT}")
        return common[0], common[1]
    total = int(counts.sum())
    if common not in ((), (total,)):
        raise ValueError(f"{found}, but `counts` adds up to {total}, so together they must give ({total},)")
    return 1, total


def pack(
    derlc: ArrayLike,
    dergl: ArrayLike,
    labels: ArrayLike,
    rmeas: ArrayLike,
    sigma: ArrayLike,
    counts: ArrayLike | None,
    local_indices: ArrayLike | None,
    write_zero: bool,
) -> tuple[Floats, Indices, Counts]:
    """The reals, ints and starts for `Records.from_arrays`."""
    derlc, dergl, labels = as_reals("derlc", derlc), as_reals("dergl", dergl), as_integers("labels", labels)
    rmeas, sigma = as_reals("rmeas", rmeas), as_reals("sigma", sigma)
    rows: dict[str, NDArray[Any]] = {"derlc": derlc, "dergl": dergl, "labels": labels}
    if local_indices is None:
        local_indices = np.arange(1, row_length(derlc=derlc) + 1, dtype=np.int32)
    else:
        rows["local_indices"] = local_indices = as_integers("local_indices", local_indices)
    nlc, ngl = row_length(derlc=derlc, local_indices=local_indices), row_length(dergl=dergl, labels=labels)
    sizes = None if counts is None else as_integers("counts", counts).astype(np.int64)
    if sizes is not None and (sizes.ndim != 1 or (sizes < 0).any()):
        raise ValueError("counts must list the number of measurements of each track")
    shapes = {name: array.shape[:-1] for name, array in rows.items()} | {"rmeas": rmeas.shape, "sigma": sigma.shape}
    axes = measurement_axes(shapes, sizes)
    reals, ints, starts, left_out = pack_tracks(
        np.broadcast_to(derlc, (*axes, nlc)),
        np.broadcast_to(local_indices, (*axes, nlc)),
        np.broadcast_to(dergl, (*axes, ngl)),
        np.broadcast_to(labels, (*axes, ngl)),
        np.broadcast_to(rmeas, axes),
        np.broadcast_to(sigma, axes),
        np.full(axes[0], axes[1], np.int64) if sizes is None else sizes,
        write_zero,
    )
    warn_of_labels(left_out, 3)
    return reals, ints, starts
