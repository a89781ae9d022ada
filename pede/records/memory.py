"""Records in memory."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..mpdalc import expand, offsets
from ..mpdef import Bytes, Code, Counts, Floats, Indices, PedeError
from ..readc import MAX_ENTRIES, Fault
from . import arrays, flat
from .faults import FAULTS


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    view = array.view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True)
class Measurements:
    """The content of some records, one row per measurement. The derivatives are compressed rows."""

    record: Counts  # position of the measurement's record, from 0
    rmeas: Floats
    sigma: Floats
    local_starts: Counts  # measurement m has local_indices and derlc [local_starts[m] : local_starts[m + 1]]
    local_indices: Indices
    derlc: Floats
    global_starts: Counts  # the same for labels and dergl
    labels: Indices
    dergl: Floats


class Records:
    """A sequence of Mille records that cannot be changed. Make one with `from_arrays` or `pede.read`.

    Record r is made of the entries `starts[r]:starts[r + 1]` of `reals` and `ints`, exactly as in a file.
    An index, a slice, a mask or an array of indices selects records.

    >>> records = Records.from_arrays([1.0, 5.0], [-1.0], [42], rmeas=[[0.3], [0.4], [0.5]], sigma=0.01)
    >>> records
    <Records: 3 records, 18 entries, double precision>
    >>> records[0].reals.tolist(), records[0].ints.tolist()
    ([0.0, 0.3, 1.0, 5.0, 0.01, -1.0], [0, 0, 1, 2, 0, 42])
    >>> len(records[1:])
    2
    """

    __module__ = "pede.records"  # the name in pickles
    __slots__ = ("_ints", "_reals", "_starts")

    def __init__(self, reals: ArrayLike, ints: ArrayLike, starts: ArrayLike) -> None:
        reals, ints = arrays.numbers("reals", reals), arrays.as_integers("ints", ints)
        bounds = arrays.numbers("starts", starts).astype(np.int64)  # a copy, because the kernels trust it
        if reals.ndim != 1 or reals.shape != ints.shape:
            raise ValueError(f"reals {reals.shape} and ints {ints.shape} must be flat and equally long")
        if bounds.ndim != 1 or not len(bounds) or bounds[0] or bounds[-1] != len(ints) or bounds.min() < 0:
            raise ValueError(f"starts must run from 0 to {len(ints)}, the number of entries")
        if not 0 <= np.diff(bounds).min(initial=0) <= np.diff(bounds).max(initial=0) <= MAX_ENTRIES:
            raise ValueError(f"starts must rise, by at most {MAX_ENTRIES} at a time")
        self._reals = read_only(np.require(reals, np.float32 if reals.dtype == np.float32 else np.float64, ["C", "A"]))
        self._ints = read_only(np.ascontiguousarray(ints))
        self._starts = read_only(bounds)

    @classmethod
    def from_arrays(
        cls,
        derlc: ArrayLike,
        dergl: ArrayLike,
        labels: ArrayLike,
        rmeas: ArrayLike,
        sigma: ArrayLike,
        *,
        counts: ArrayLike | None = None,
        local_indices: ArrayLike | None = None,
        write_zero: bool = False,
    ) -> Records:
        """One record per track, in double precision.

        `rmeas` and `sigma` have the shape (tracks, measurements); `derlc`, `dergl` and `labels` have one more axis
        for the derivatives. All broadcast, so what every track shares is given once. With `counts`, the number of
        measurements of each track, the two leading axes are replaced by one over all measurements, and a plain
        column over that axis is one derivative for each. Awkward arrays may differ in length from track to track.

        `local_indices`, shaped like `derlc`, says to which local parameter (from 1) each derivative belongs.

        As in `Mille.mille`, a measurement is left out if sigma is <= 0 or infinite, or if it or rmeas is missing (None,
        masked or NA). So is a derivative that is 0 or missing, unless `write_zero` is set: that is how to pad. A track
        without measurements gives no record.

        Two straight lines through three planes, each of which has an offset:

        >>> z = np.array([0.0, 10.0, 20.0])
        >>> derlc = np.stack([np.ones(3), z], axis=-1)
        >>> rmeas = [[0.1, 0.2, 0.3], [0.0, -0.1, -0.2]]
        >>> Records.from_arrays(derlc, [1.0], [[11], [21], [31]], rmeas, 0.01)
        <Records: 2 records, 30 entries, double precision>

        A track of one measurement and a track of two, with sparse local derivatives:

        >>> records = Records.from_arrays(
        ...     [1.0], [1.0], [[11], [11], [21]], [0.1, 0.2, 0.3], 0.01, counts=[1, 2], local_indices=[[1], [1], [2]]
        ... )
        >>> records[1].ints.tolist()
        [0, 0, 1, 0, 11, 0, 2, 0, 21]
        """
        given = {"rmeas": rmeas, "sigma": sigma, "derlc": derlc, "dergl": dergl, "labels": labels}
        given |= {} if local_indices is None else {"local_indices": local_indices}
        return cls(*arrays.pack(given, counts, write_zero))

    @property
    def reals(self) -> NDArray[Any]:
        """float32 if they were read from records of single precision, else float64."""
        return self._reals

    @property
    def ints(self) -> Indices:
        return self._ints

    @property
    def starts(self) -> Counts:
        return self._starts

    def measurements(self) -> Measurements:
        """The records taken apart, without their special data.

        >>> found = Records.from_arrays([1.0], [2.0, 3.0], [11, 12], [[0.1, 0.2]], 0.01).measurements()
        >>> found.rmeas.tolist(), found.labels.tolist(), found.global_starts.tolist()
        ([0.1, 0.2], [11, 12, 11, 12], [0, 2, 4])
        """
        faults, sizes, places = flat.split(self._reals, self._ints, self._starts, True)
        if len(damaged := np.flatnonzero(faults)):
            raise PedeError(Code.BAD_RECORDS, f"Record {damaged[0] + 1} {FAULTS[Fault(faults[damaged[0]])]}.")
        record = np.repeat(np.arange(len(self)), sizes)
        value, sigma, end = places.T + self._starts[record]
        fields = [record, self._reals[value].astype(float), self._reals[sigma].astype(float)]
        for first, after in ((value + 1, sigma), (sigma + 1, end)):
            entries = expand(first, after - first)
            fields += [offsets(after - first), self._ints[entries], self._reals[entries].astype(float)]
        return Measurements(*map(read_only, fields))

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __iter__(self) -> Iterator[Records]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, key: int | slice | ArrayLike) -> Records:
        if isinstance(key, int | np.integer):
            if not -len(self) <= key < len(self):
                raise IndexError(f"There is no record {key} among {len(self)}")
            key = slice(key, int(key) + 1 or None)
        if isinstance(key, slice) and key.step in (None, 1):
            first, after, _ = key.indices(len(self))
            starts = self._starts[first : max(first, after) + 1]
            entries = slice(starts[0], starts[-1])
            return Records(self._reals[entries], self._ints[entries], starts - starts[0])
        chosen = np.atleast_1d(np.arange(len(self))[key])  # type: ignore[index]
        sizes = self._starts[chosen + 1] - self._starts[chosen]
        places = expand(self._starts[chosen], sizes)
        return Records(self._reals[places], self._ints[places], offsets(sizes))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Records):
            return NotImplemented
        return all(map(np.array_equal, self.__reduce__()[1], other.__reduce__()[1]))

    def __reduce__(self) -> tuple[type[Records], tuple[NDArray[Any], Indices, Counts]]:
        return Records, (self._reals, self._ints, self._starts)

    def __repr__(self) -> str:
        precision = "double" if self._reals.itemsize == 8 else "single"
        return (
            f"<Records: {len(self)} record{'s' * (len(self) != 1)}, {len(self._ints)} entries, {precision} precision>"
        )

    def _pieces(self, size: int) -> Iterator[Records]:
        """Runs of records that take about `size` bytes each."""
        first = 0
        while first < len(self):
            reach = self._starts[first] + size // (self._reals.itemsize + 4)
            after = max(first + 1, int(np.searchsorted(self._starts, reach, "right")) - 1)
            yield self[first:after]
            first = after

    def _encoded(self, size: int) -> Iterator[Bytes]:
        """The bytes of a C file, about `size` at a time."""
        for piece in self._pieces(size):
            yield flat.encode(piece.reals, piece.ints, piece.starts, False)


def joined(parts: Sequence[Records]) -> Records:
    if len(parts) == 1:
        return parts[0]
    if not parts:
        return Records(np.zeros(0, np.float32), np.zeros(0, np.int32), [0])
    starts = offsets(np.concatenate([np.diff(part.starts) for part in parts]))
    return Records(np.concatenate([p.reals for p in parts]), np.concatenate([p.ints for p in parts]), starts)
