"""Mille files in ROOT format, through uproot: a tree with one entry per record."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ..mpdalc import offsets
from ..mpdef import Bytes, Counts, Indices
from ..readc import MAX_ENTRIES
from . import flat
from .faults import Unreadable

try:
    import awkward
    import uproot
except ImportError:
    raise ImportError("ROOT files need the package uproot, which `pip install 'pede[root]'` adds") from None

TREE = "MilleRecords"
FORMAT = "floatingPointFormat"
REALS = {4: "floats", 8: "doubles"}
BRANCHES = {"ints": "var * int32", "floats": "var * float32", "doubles": "var * float64", FORMAT: "int32"}


def read_tree(file: IO[bytes]) -> Generator[Bytes, None, None]:
    """The records as those of a C file."""
    try:
        # Given a name, uproot would take a colon in it for an object or a URL
        with uproot.open(file, object_cache=None, array_cache=None) as folder:
            if TREE not in folder:
                raise Unreadable(f"cannot be read: this ROOT file has no tree {TREE}")
            tree = folder[TREE]
            if missing := [name for name in BRANCHES if name not in tree.keys()]:  # noqa: SIM118
                raise Unreadable(f"cannot be read: the tree {TREE} lacks the branch {missing[0]}")
            for batch in tree.iterate(list(BRANCHES), step_size="8 MB") if tree.num_entries else ():
                yield from encoded(batch)
    except (Unreadable, MemoryError):
        raise
    except Exception as error:  # damage shows in uproot as almost any kind of exception
        cause = " ".join(str(error).split())[:100]
        raise Unreadable(f"cannot be read: the ROOT data are damaged ({type(error).__name__}: {cause})") from None


def encoded(batch: Any) -> Iterator[Bytes]:
    sizes, widths = np.asarray(awkward.num(batch["ints"])), np.asarray(batch[FORMAT])
    stored = np.select(
        [widths == width for width in REALS], [np.asarray(awkward.num(batch[n])) for n in REALS.values()], -1
    )
    if len(bad := np.flatnonzero((stored != sizes) | (sizes > MAX_ENTRIES))):
        first = bad[0]
        yield from encoded(batch[:first])
        if stored[first] < 0:
            raise Unreadable(f"has {FORMAT} {widths[first]}, which must be 4 or 8")
        raise Unreadable(f"has {sizes[first]} ints and {stored[first]} reals: not equally many, or above the limit")
    reals = np.empty(sizes.sum(), np.float64 if (widths == 8).any() else np.float32)
    for width, name in REALS.items():
        reals[np.repeat(widths == width, sizes)] = np.asarray(awkward.flatten(batch[name][widths == width]))
    ints = np.ascontiguousarray(awkward.flatten(batch["ints"]), np.int32)
    yield flat.encode(reals, ints, offsets(sizes), False)


class TreeWriter:
    """uproot cannot write std::vector, so the branches are arrays with a counter."""

    def __init__(self, path: Path) -> None:
        with ExitStack() as files:
            folder = files.enter_context(uproot.recreate(files.enter_context(path.open("w+b"))))
            self._tree = folder.mktree(TREE, BRANCHES, title=TREE)
            self.close = files.pop_all().close

    def write(self, reals: NDArray[Any], ints: Indices, starts: Counts) -> None:
        sizes = np.diff(starts)
        columns = {"ints": awkward.unflatten(ints, sizes), FORMAT: np.full(len(sizes), reals.itemsize, np.int32)}
        for width, name in REALS.items():
            used = width == reals.itemsize
            columns[name] = awkward.unflatten(reals if used else np.zeros(0, f"f{width}"), sizes * used)
        self._tree.extend(columns)
