"""The worker's side of each pass: the sum over several shards."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...algebra.matrix import BlockPattern, DenseMatrix, Matrix, SparseMatrix
from ...mpbits import PairBits
from ...mpdef import Counts, Flags, Floats, Indices
from ..layout import Layout
from ..loopsums import LoopRequest, LoopSums
from ..passes import LocalStore, Structure
from ..trials import Trial, TrialSums


@dataclass
class Bulk:
    """The large outcome of a pass. It stays on the worker, and `data` leaves in pieces."""

    data: NDArray[Any] | None = None
    matrix: Matrix | None = None
    bits: PairBits | None = None


def recount(stores: list[LocalStore], _: Bulk, layout: Layout, excluded: Flags) -> Counts:
    return np.asarray(sum(store.recount(layout, excluded) for store in stores))


def first_labels(stores: list[LocalStore], _: Bulk, layout: Layout) -> Floats:
    return np.asarray(sum(store.first_labels(layout) for store in stores))


def structure(
    stores: list[LocalStore], bulk: Bulk, layout: Layout, modules: Indices, with_bits: bool,
    pattern: BlockPattern | None,
) -> Structure:  # fmt: skip
    if with_bits and bulk.bits is None:
        bulk.bits = PairBits(modules)
    found = reduce(Structure.add, (store.structure(layout, modules, bulk.bits, pattern) for store in stores))
    if bulk.bits is not None:
        bulk.data = bulk.bits.words
    elif found.pair_counts is not None:
        bulk.data = found.pair_counts if bulk.data is None else bulk.data + found.pair_counts
    return replace(found, pair_counts=None)


def sample(stores: list[LocalStore], _: Bulk, layout: Layout, request: LoopRequest) -> LoopSums:
    return stores[0].sample(layout, request)


def loop(
    stores: list[LocalStore], bulk: Bulk, layout: Layout, request: LoopRequest, shape: BlockPattern | Indices | None
) -> LoopSums:
    if shape is not None and bulk.matrix is None:
        bulk.matrix = SparseMatrix(shape) if isinstance(shape, BlockPattern) else DenseMatrix(shape)
        bulk.data = bulk.matrix.data
    return reduce(LoopSums.add, (store.loop(layout, request, bulk.matrix) for store in stores))


def trial(stores: list[LocalStore], _: Bulk, layout: Layout, asked: Trial) -> TrialSums:
    return reduce(TrialSums.add, (store.trial(layout, asked) for store in stores))
