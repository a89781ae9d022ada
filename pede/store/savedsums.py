"""The normal equations of some records, over all their labels, and how they are kept in a file."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..algebra.matrix import BlockPattern, SparseMatrix
from ..algebra.sizes import CELL, MAX_MODULE
from ..mpdalc import offsets
from ..mpdef import VERSION, Flags, Indices
from ..mpmod import REJECTS
from ..records.equationfile import ArrayReader, write_arrays

PIECE_ELEMENTS = 1 << 22
# The arrays with an element for each label, in the order of the file
COLUMNS = {
    "values": "<f8",  # the point of expansion
    "gradient": "<f8",
    "squares": "<f8",
    "peak": "<f8",
    "entries": "<i8",
    "records": "<i8",
    "zeros": "<i8",
    "unused_entries": "<i8",
    "equation_signature": "<u8",
    "counted_signature": "<u8",
}
COUNTS = ("records", "ndf", "accepted", "accepted_ndf", *REJECTS, "locals", "equations")
REALS = ("chi2", "accepted_chi2", "mean_weight")


@dataclass
class SavedSums:
    """chi2(values + d) = chi2 − 2 gradient·d + dᵀC d"""

    labels: Indices
    columns: dict[str, NDArray[Any]]
    totals: dict[str, Any]  # COUNTS and REALS
    pattern: BlockPattern
    checksum: int = 0  # of all but the matrix


def matrix_pieces(matrix: SparseMatrix) -> Iterator[tuple[slice, Flags]]:
    """Parts of `data`, and which of their elements are stored: all but the spare cell of each row."""
    starts = np.append(matrix.row_starts, len(matrix.data))
    cuts = np.flatnonzero(np.diff(starts[:-1] // PIECE_ELEMENTS, prepend=-1))
    for top, bottom in pairwise([*cuts.tolist(), matrix.size]):
        stored = np.ones(starts[bottom] - starts[top], bool)
        stored[(starts[top + 1 : bottom + 1] - starts[top] - 1)[:, None] - np.arange(CELL)] = False
        yield slice(starts[top], starts[bottom]), stored


def save(path: Path, sums: SavedSums, matrix: SparseMatrix) -> None:
    pattern = sums.pattern
    sizes = {"labels": len(sums.labels), "modules": len(pattern.modules) - 1, "blocks": len(pattern.columns)}
    arrays = [
        (sums.labels, "<i4"), *((sums.columns[name], dtype) for name, dtype in COLUMNS.items()),
        (np.diff(pattern.modules), "<i4"), (np.diff(pattern.starts), "<i4"), (pattern.columns, "<i4"),
    ]  # fmt: skip
    elements = (matrix.data[part][stored].astype("<f8", copy=False) for part, stored in matrix_pieces(matrix))
    parts = [[np.ascontiguousarray(array, dtype)] for array, dtype in arrays]
    write_arrays(path, {"pede_version": VERSION, **sizes, **sums.totals}, [*parts, elements])


def read_sums(reader: ArrayReader) -> SavedSums:
    """All but the matrix. The kernels trust the indices, so these are checked even if the checksums are right."""
    head = reader.head()
    wrong = [
        name
        for name in (*COUNTS, "labels", "modules", "blocks")
        if type(head.get(name)) is not int or not 0 <= head[name] < 2**53
    ]
    wrong += [name for name in REALS if type(head.get(name)) is not float or not 0 <= head[name] < math.inf]
    if wrong:
        reader.refuse(f"its head has no proper `{wrong[0]}`")
    labels = reader.array("labels", "<i4", head["labels"])
    columns = {name: reader.array(name.replace("_", " "), dtype, len(labels)) for name, dtype in COLUMNS.items()}
    sizes, lengths = (reader.array(what, "<i4", head["modules"]) for what in ("module sizes", "row lengths"))
    blocks, starts = reader.array("block columns", "<i4", head["blocks"]), offsets(lengths)
    if not len(labels) or (np.diff(labels.astype(np.int64), prepend=0) <= 0).any():
        reader.refuse("the labels do not rise")
    if not all(
        np.isfinite(column).all() and (name in ("values", "gradient") or (column >= 0).all())
        for name, column in columns.items()
    ):
        reader.refuse("a sum is negative or not finite")
    if (sizes < 1).any() or (sizes > MAX_MODULE).any() or sizes.sum() != len(labels):
        reader.refuse("the modules do not match the labels")
    if (lengths < 1).any() or starts[-1] != len(blocks) or (blocks[starts[1:] - 1] != np.arange(len(sizes))).any():
        reader.refuse("a row of blocks does not end on the diagonal")
    if (blocks < 0).any() or (np.delete(np.diff(blocks), starts[1:-1] - 1) <= 0).any():
        reader.refuse("the blocks of a row do not rise")
    pattern = BlockPattern(offsets(sizes).astype(np.int32), starts, blocks)
    reader.require(8 * int(pattern.widths() @ sizes))
    totals = {name: head[name] for name in (*COUNTS, *REALS)}
    # Version 1.1 did not write these two
    totals["local_iterations"] = iterations if type(iterations := head.get("local_iterations")) is int else 0
    totals["mixed_weights"] = bool(head.get("mixed_weights", abs(head["mean_weight"] - 1) > 1e-12))
    return SavedSums(labels, columns, totals, pattern, reader.checksum)


def read_matrix(reader: ArrayReader, pattern: BlockPattern) -> SparseMatrix:
    matrix = SparseMatrix(pattern)
    for part, stored in matrix_pieces(matrix):
        matrix.data[part][stored] = reader.piece("<f8", int(stored.sum()))
    reader.end_array("matrix")
    if not all(np.isfinite(matrix.data[part]).all() for part, _ in matrix_pieces(matrix)):
        reader.refuse("the matrix is not finite")
    if reader.left:
        reader.refuse("more bytes follow the matrix")
    return matrix
