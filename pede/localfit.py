"""The fit's work on records, as functions of arrays: local fits, normal equations, bordered band systems."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .fit.census import MAX_LOCALS, Census
from .fit.lanes import solve_envelopes
from .fit.layout import Layout
from .fit.loop2 import record_groups
from .fit.loopsums import FVALUE, NDF, Cuts, LoopRequest
from .fit.reading import ReadOptions
from .fit.store import RecordStore, record_budget
from .matrix import SparseMatrix, expand
from .mpbits import PairBits
from .mpdef import Counts, Flags, Floats, Indices
from .mpmod import InputFile
from .records import Records
from .resources import memory_limit, usable_cpus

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


@contextmanager
def stored(
    records: Records, values: Mapping[int, float] | None, iterations: int, threads: int
) -> Iterator[tuple[RecordStore, Census, Layout, LoopRequest]]:
    if not isinstance(records, Records):
        raise TypeError(f"records must be pede.Records, not {type(records).__name__}")
    if operator.index(iterations) < 1 or operator.index(threads) < 1:
        raise ValueError("iterations and threads must be at least 1")
    threads = min(threads, usable_cpus())
    files, budget = {0: InputFile(records, "records")}, record_budget(None, memory_limit())
    with closing(RecordStore(files, ReadOptions(threads), threads, budget)) as store:
        census = store.read().census
        given = np.fromiter(values or (), np.int64)
        known = np.isin(given, census.labels)
        current = np.zeros(len(census.labels))
        current[np.searchsorted(census.labels, given[known])] = np.fromiter((values or {}).values(), float)[known]
        request = LoopRequest(current, Cuts(iterations, chicut=-1.0), np.ones(1), np.zeros(1, np.int64))
        yield store, census, Layout(census.labels, np.ones(len(current), bool)), request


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
    with stored(records, values, iterations, threads) as (store, census, layout, request):
        details = np.full((len(records), 3 + census.maxima[MAX_LOCALS]), np.nan)
        store.loop(layout, request, details=details)
    ndf = details[:, 2]
    return LocalFits(~np.isnan(ndf), details[:, 3:], details[:, 1], np.nan_to_num(ndf).astype(np.int64))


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

    with stored(records, values, iterations, threads) as (store, census, layout, request):
        if not layout.nvgb:
            raise ValueError("the records have no global derivatives")
        bits = PairBits(record_groups(census, layout))
        store.structure(layout, bits.groups, bits)
        matrix = SparseMatrix(bits.pattern())
        sums = store.loop(layout, request, matrix)
    matrix.mirror()
    chi2, ndf = sums.by_file[0, [FVALUE, NDF]]
    return NormalEquations(census.labels, SymmetricMatrix(matrix, threads), sums.gradient, float(chi2), int(ndf))


def sqmibb(matrix: ArrayLike, vector: ArrayLike, border: int, band: int) -> tuple[Floats, Floats]:
    """Solve positive definite systems whose first `border` rows are full and whose rest is a band.

    `band` counts the diagonals on one side of the main one. `matrix` has the shape (..., n, n) and
    `vector` (..., n); a stack is solved in SIMD lanes. Only the border and the band of the lower
    triangle are read. Returns the solutions, and the inverses within border and band (0 elsewhere).
    A system that is not positive definite raises `numpy.linalg.LinAlgError`.

    >>> from pede.kernels import sqmibb
    >>> solution, inverse = sqmibb([[4, 1, 1], [1, 2, 0], [1, 0, 2]], [6, 3, 3], border=1, band=0)
    >>> solution.round(9).tolist(), inverse[0].round(3).tolist()
    ([1.0, 1.0, 1.0], [0.333, -0.167, -0.167])
    """
    matrices, vectors = np.asarray(matrix), np.asarray(vector)
    if matrices.dtype.kind not in "fiu" or vectors.dtype.kind not in "fiu":
        raise TypeError("matrix and vector must hold real numbers")
    if vectors.ndim < 1 or not vectors.shape[-1] or matrices.shape != (*vectors.shape, vectors.shape[-1]):
        raise ValueError(f"the shapes must be (..., n, n) and (..., n), not {matrices.shape} and {vectors.shape}")
    size = vectors.shape[-1]
    if not 0 <= operator.index(border) <= size or operator.index(band) < 0:
        raise ValueError(f"border must lie between 0 and {size}, and band must not be negative")
    index = np.arange(size)
    order = np.roll(index, -border)  # the border goes last
    first = np.where(index < size - border, np.maximum(index - band, 0), 0).astype(np.int32)
    one, other = np.repeat(order, index - first + 1), order[expand(first, index - first + 1)]
    rows, columns = np.maximum(one, other), np.minimum(one, other)
    elements = np.ascontiguousarray(matrices.reshape(-1, size, size)[:, rows, columns], float)
    solutions = np.ascontiguousarray(vectors.reshape(-1, size)[:, order], float)
    failed = solve_envelopes(first, elements, solutions)
    if failed.any():
        system = np.flatnonzero(failed)[0]
        raise np.linalg.LinAlgError(f"system {system} is not positive definite at row {order[failed[system] - 1]}")
    inverses = np.zeros((len(elements), size, size))
    inverses[:, rows, columns] = inverses[:, columns, rows] = elements
    return solutions[:, np.argsort(order)].reshape(vectors.shape), inverses.reshape(matrices.shape)
