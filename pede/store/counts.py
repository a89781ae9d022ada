"""What the first pass counts. Counts add, so any thread or worker may read any record."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..algebra.sizes import MAX_MODULE
from ..mpdalc import add_fields, cut_ranges
from ..mpdef import Flags, Floats, Indices, Table
from .counter import LABEL_COUNTS, LAST_SERIAL

FILE_SERIALS = 1 << 40  # the serial number of a record is its position in the file, plus so many for each file before


@dataclass
class RecordCounts:
    """The fields and keys are the members of the structs in counter.pxd."""

    labels: Indices
    by_label: Table  # LabelCounts
    spectra: Table  # Spectra
    totals: dict[str, int]  # Totals
    maxima: dict[str, int]  # Maxima

    @classmethod
    def merged(cls, parts: Sequence[RecordCounts]) -> RecordCounts:
        """The sum of `parts`, with the labels in rising order."""
        labels = sorted_union([part.labels for part in parts])
        by_label = np.zeros(len(labels), LABEL_COUNTS)
        spectra = np.zeros(max(len(part.spectra) for part in parts), parts[0].spectra.dtype)
        for part in parts:
            rows = np.searchsorted(labels, part.labels)
            peaks = np.maximum(by_label["peak"][rows], part.by_label["peak"])
            add_fields(by_label, rows, part.by_label)
            by_label["peak"][rows] = peaks
            add_fields(spectra, slice(len(part.spectra)), part.spectra)
        totals = {name: sum(part.totals[name] for part in parts) for name in parts[0].totals}
        maxima = {name: max(part.maxima[name] for part in parts) for name in parts[0].maxima}
        return cls(labels, by_label, spectra, totals, maxima)

    def modules(self, variable: Flags) -> Indices:
        """Bounds of the runs of variable parameters that always occur in the same records: typically modules."""
        signature = self.by_label["record_signature"][variable]
        runs = np.flatnonzero(np.concatenate([[True], signature[1:] != signature[:-1], [True]]))
        return np.append(cut_ranges(runs, MAX_MODULE), len(signature)).astype(np.int32)

    def weights(self) -> Floats:
        """For each label, about Σ (derivative/sigma)²; a typical value if there is no derivative."""
        weights = self.by_label["peak"] ** 2 * self.by_label["entries"]
        known = weights > 1e-200
        return np.where(known, weights, np.exp(np.log(weights[known]).mean()) if known.any() else 1.0)

    def first(self, kind: str) -> tuple[int, int]:
        """The file, from 0, and the record, from 1, of the first one that `totals[kind]` counts."""
        file, position = divmod(LAST_SERIAL - self.maxima[f"first_{kind}"], FILE_SERIALS)
        return file, position + 1

    def over(self, labels: Indices) -> RecordCounts:
        """With a row for each of `labels`, which rise and include the present ones."""
        by_label = np.zeros(len(labels), LABEL_COUNTS)
        by_label[np.searchsorted(labels, self.labels)] = self.by_label
        return replace(self, labels=labels, by_label=by_label)


def sorted_union(lists: Sequence[Indices]) -> Indices:
    # np.unique would import numpy.ma, which takes longer than a small fit
    values = np.sort(np.concatenate(lists)).astype(np.int32)
    return values[np.append(True, values[1:] != values[:-1])[: len(values)]]
