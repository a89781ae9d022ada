"""Check the arrays in which users give measurements, and bring them into the form that `packing` takes."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..mpdef import MAX_LABEL, Counts, Flags, Floats, Indices
from .columns import RAGGED_HINT, joined_tracks, with_gaps
from .packing import pack_tracks

PAIRS = (("derlc", "local_indices"), ("dergl", "labels"))  # derivatives and their indices
ROWS = {name for pair in PAIRS for name in pair}
# No fit gives more measurements than this the same row of more derivatives than this: it is a column of wrong length
LONGEST_SHARED_ROW = 100


def numbers(name: str, given: ArrayLike) -> NDArray[Any]:
    array, gaps = with_gaps(name, given)
    if gaps is not None:
        raise ValueError(f"{name} has missing or masked values. Fill them")
    return array


def as_reals(name: str, given: ArrayLike) -> Floats:
    return reals(numbers(name, given))


def as_integers(name: str, given: ArrayLike) -> Indices:
    return integers(name, numbers(name, given))


def reals(array: NDArray[Any]) -> Floats:
    array = array.astype(np.float64, copy=False)
    return array if array.flags.aligned else array.copy()


def integers(name: str, array: NDArray[Any]) -> Indices:
    if array.dtype == np.int32 and array.flags.aligned:
        return array
    # A cast of NaN or of a huge real would warn
    whole = (np.where(abs(array) < 2.0**31, array, 0) if array.dtype.kind == "f" else array).astype(np.int32)
    if np.count_nonzero(wrong := whole != array):
        raise ValueError(f"{name} must hold whole numbers of at most {MAX_LABEL}, not {array[wrong].flat[0]}")
    return whole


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


def add_row_axes(given: dict[str, NDArray[Any]], total: int, tracks: int) -> None:
    """With `counts`, a number or a column of all `total` measurements is one derivative or index for each."""
    for pair in PAIRS:
        shapes = {name: given[name].shape for name in pair if name in given}
        if any(len(shape) > 1 and shape[-1] == total for shape in shapes.values()):
            continue  # the other one shows that a row is that long
        if tracks == 1 and 1 < total <= LONGEST_SHARED_ROW and set(shapes.values()) == {(total,)}:
            # A loop over tracks with a shared row must not change its meaning when a track is just as long
            text = f"{' and '.join(shapes)}: {total} values for the {total} measurements of one track are a shared row"
            warnings.warn(f"{text}. Give a column the shape ({total}, 1), and a row (1, {total})", stacklevel=4)
            continue
        for name, shape in shapes.items():
            if shape in ((), (total,)):
                given[name] = given[name][..., np.newaxis]
            elif all(len(other) == 1 for other in shapes.values()) and min(shape[0], total) > LONGEST_SHARED_ROW:
                raise ValueError(f"{name} has {shape[0]} values, but `counts` adds up to {total}")


def without_missing(sigma: Floats, gaps: dict[str, Flags]) -> Floats:
    """`sigma`, with 0 where the measured value is missing."""
    sigma = np.where(gaps["rmeas"], 0.0, sigma) if "rmeas" in gaps else sigma
    if "derlc" in gaps and (gaps["derlc"].all(axis=-1) & (sigma > 0) & (sigma < np.inf)).any():
        raise ValueError("derlc is missing for a measurement that has rmeas and sigma. Fill it, or mark those too")
    return sigma


def measurement_rows(
    derlc: ArrayLike, dergl: ArrayLike, labels: ArrayLike, sigma: float
) -> tuple[Floats, Floats, Indices]:
    """The arrays for `Mille.mille`."""
    derlc, gaps = with_gaps("derlc", derlc)
    if gaps is not None:
        without_missing(np.array(sigma), {"derlc": gaps})
    return reals(derlc), reals(with_gaps("dergl", dergl)[0]), integers("labels", with_gaps("labels", labels)[0])


def pack(given: dict[str, Any], counts: ArrayLike | None, write_zero: bool) -> tuple[Floats, Indices, Counts]:
    """The reals, ints and starts for `Records.from_arrays`, from its arrays by name."""
    if counts is None:
        given, counts = joined_tracks(given, ROWS)
    sizes = None if counts is None else as_integers("counts", counts).astype(np.int64)
    if sizes is not None and (sizes.ndim != 1 or (sizes < 0).any()):
        raise ValueError("counts must list the number of measurements of each track")
    found = {name: with_gaps(name, array) for name, array in given.items()}
    filled = {name: array for name, (array, _) in found.items()}
    if sizes is not None:
        add_row_axes(filled, int(sizes.sum()), len(sizes))
    gaps = {name: flags.reshape(filled[name].shape) for name, (_, flags) in found.items() if flags is not None}
    derlc, dergl, rmeas, sigma = (reals(filled[name]) for name in ("derlc", "dergl", "rmeas", "sigma"))
    labels, local_indices = integers("labels", filled["labels"]), filled.get("local_indices")
    rows: dict[str, NDArray[Any]] = {"derlc": derlc, "dergl": dergl, "labels": labels}
    if local_indices is None:
        local_indices = np.arange(1, row_length(derlc=derlc) + 1, dtype=np.int32)
    else:
        rows["local_indices"] = local_indices = integers("local_indices", local_indices)
    nlc, ngl = row_length(derlc=derlc, local_indices=local_indices), row_length(dergl=dergl, labels=labels)
    shapes = {name: array.shape[:-1] for name, array in rows.items()} | {"rmeas": rmeas.shape, "sigma": sigma.shape}
    axes = measurement_axes(shapes, sizes)
    values, ints, starts, left_out = pack_tracks(
        np.broadcast_to(derlc, (*axes, nlc)),
        np.broadcast_to(local_indices, (*axes, nlc)),
        np.broadcast_to(dergl, (*axes, ngl)),
        np.broadcast_to(labels, (*axes, ngl)),
        np.broadcast_to(rmeas, axes),
        np.broadcast_to(without_missing(sigma, gaps), axes),
        np.full(axes[0], axes[1], np.int64) if sizes is None else sizes,
        write_zero,
    )
    warn_of_labels(left_out, 3)
    return values, ints, starts
