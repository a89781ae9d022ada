"""The fit's work on records, as functions of arrays: local fits and normal equations."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..algebra.matrix import SparseMatrix
from ..mpbits import PairBits
from ..mpdef import Counts, Flags, Floats, Indices
from ..records import Records
from ..resources import usable_cpus
from ..store.loopsums import Cuts
from ..store.reading import ReadOptions
from ..store.standalone import StoredRecords, stored

if TYPE_CHECKING:
    from .symmetric import SymmetricMatrix


@dataclass(frozen=True)
class LocalFits:
    """One row for each record. Where `fitted` is false, the rest is NaN or 0."""

    fitted: Flags
    parameters: Floats  # column k is local index k + 1; NaN beyond the record's own
    chi2: Floats
    ndf: Counts


@dataclass(frozen=True)
class NormalEquations:
    """`matrix @ step = vector` gives the step of the parameters `labels`."""

    labels: Indices
    matrix: SymmetricMatrix
    vector: Floats
    chi2: float
    ndf: int


def checked(
    records: Records, values: Mapping[int, float] | None, iterations: int, threads: int
) -> AbstractContextManager[StoredRecords]:
    if not isinstance(records, Records):
        raise TypeError(f"records must be pede.Records, not {type(records).__name__}")
    if operator.index(iterations) < 1 or operator.index(threads) < 1:
        raise ValueError("iterations and threads must be at least 1")
    labels, given = np.fromiter(values or (), np.int64), np.fromiter((values or {}).values(), float)
    order = np.argsort(labels)
    return stored(records, labels[order], given[order], ReadOptions(min(threads, usable_cpus())))


def local_fits(
    records: Records, values: Mapping[int, float] | None = None, *, iterations: int = 1, threads: int = 1
) -> LocalFits:
    """Fit the local parameters of every record, with the global ones at `values` (by label, else 0).

    `iterations` above 1 down-weight outliers as `outlierdownweighting` does. Nothing is cut.

    >>> import pede
    >>> line = pede.Records.from_arrays([[1, 0], [1, 1], [1, 2]], [1.0], [[1], [2], [3]], [[1.0, 3.5, 5.0]], 0.5)
    >>> fits = pede.kernels.local_fits(line, {2: 0.5})
    >>> fits.parameters.round(9).tolist(), fits.ndf.tolist()
    ([[1.0, 2.0]], [1])
    """
    with checked(records, values, iterations, threads) as held:
        details = held.details(Cuts(iterations, chicut=-1.0), parameters=True)
    chi2 = details.by_record["chi2"].copy()
    fitted = ~np.isnan(chi2)
    return LocalFits(fitted, details.parameters, chi2, (details.by_record["ndf"] * fitted).astype(np.int64))


def normal_equations(
    records: Records, values: Mapping[int, float] | None = None, *, iterations: int = 1, threads: int = 1
) -> NormalEquations:
    """The global system with the local parameters eliminated; the arguments are those of `local_fits`.

    >>> import pede
    >>> pair = pede.Records.from_arrays([1.0], [1.0], [[7], [8]], [[1.0, 3.0]], 1.0)
    >>> system = pede.kernels.normal_equations(pair)
    >>> system.labels.tolist(), system.matrix.toarray().tolist(), system.vector.tolist()
    ([7, 8], [[0.5, -0.5], [-0.5, 0.5]], [-1.0, 1.0])
    """
    from .symmetric import SymmetricMatrix

    with checked(records, values, iterations, threads) as held:
        store, counts, layout = held.store, held.counts, held.layout
        if not layout.nvgb:
            raise ValueError("the records have no global derivatives")
        bits = PairBits(counts.modules(layout.variable))
        store.structure(layout, bits.modules, bits)
        matrix = SparseMatrix(bits.pattern())
        sums = store.loop(layout, held.request(Cuts(iterations, chicut=-1.0)), matrix)
    matrix.mirror()
    chi2, ndf = sums.by_file["fvalue"][0], sums.by_file["ndf"][0]
    return NormalEquations(counts.labels, SymmetricMatrix(matrix, threads), sums.gradient, float(chi2), int(ndf))
