"""Data loops over `Records` outside a fit: for the public kernels, and for listings."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager

import numpy as np

from ..mpdalc import values_at
from ..mpdef import Counts, Floats, Indices
from ..mpmod import InputFile
from ..records import Records
from ..resources import memory_limit
from .details import Details
from .layout import Layout
from .loopsums import Cuts, LoopRequest
from .passes import LocalStore, record_budget
from .reading import ReadOptions


class StoredRecords:
    """The global parameters are at `values`, by rising `labels`; others are 0. All count as variable."""

    def __init__(self, store: LocalStore, labels: Counts | Indices, values: Floats) -> None:
        self.store = store
        self.counts = store.read().counts
        self.layout = Layout(self.counts.labels, np.ones(len(self.counts.labels), bool))
        self.values = values_at(self.counts.labels, labels, values)

    def request(self, cuts: Cuts) -> LoopRequest:
        return LoopRequest(self.values, cuts, np.ones(1), np.zeros(1, np.int64))

    def details(self, cuts: Cuts, parameters: bool = False, measurements: bool = False) -> Details:
        """Fit and judge each record as a data loop does."""
        records, nalcn = self.store.reports[0].summary.records, self.counts.maxima["locals"]
        found = Details(
            self.counts.labels, records, nalcn * parameters, self.store.lengths(0) if measurements else None
        )
        self.store.loop(self.layout, self.request(cuts), details=found)
        return found


@contextmanager
def stored(records: Records, labels: Counts | Indices, values: Floats, threads: int = 1) -> Iterator[StoredRecords]:
    files, budget = {0: InputFile(records, "records")}, record_budget(None, memory_limit())
    with closing(LocalStore(files, ReadOptions(threads), threads, budget)) as store:
        yield StoredRecords(store, labels, values)
