"""Data loops outside a fit: for residuals, listings and the public kernels."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager

import numpy as np

from ..mpdalc import offsets, values_at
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
        self.first_records = offsets(np.array([report.summary.records for report in store.reports.values()]))
        self.values = values_at(self.counts.labels, labels, values)

    def request(self, cuts: Cuts) -> LoopRequest:
        return LoopRequest(self.values, cuts, np.ones(len(self.store.files)), self.first_records[:-1])

    def details(self, cuts: Cuts, parameters: bool = False, measurements: bool = False) -> Details:
        """Fit and judge each record as a data loop does."""
        lengths = np.concatenate([self.store.lengths(file) for file in self.store.files]) if measurements else None
        found = Details(self.counts.labels, self.first_records[-1], self.counts.maxima["locals"] * parameters, lengths)
        self.store.loop(self.layout, self.request(cuts), details=found)
        return found


@contextmanager
def stored(
    source: Records | list[InputFile], labels: Counts | Indices, values: Floats, options: ReadOptions
) -> Iterator[StoredRecords]:
    files = dict(enumerate([InputFile(source, "records")] if isinstance(source, Records) else source))
    with closing(LocalStore(files, options, options.threads, record_budget(None, memory_limit()))) as store:
        yield StoredRecords(store, labels, values)
