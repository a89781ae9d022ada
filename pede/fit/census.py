"""What the first pass counts. Counts add, so any thread or worker may read any record."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..mpdef import Counts, Indices

# Columns of Census.by_label. A signature is the sum of a hash of each equation, or record, that
# holds the label, so two labels have the same one only if they always occur together.
ENTRIES, RECORDS, ZEROS, EQUATION_SIGNATURE, RECORD_SIGNATURE = range(5)
# Rows of Census.spectra, which count the records by each of these numbers
LENGTH, DROPPED, LOCALS, NDF = range(4)
# Elements of Census.totals, and of Census.maxima
SOUND, DOUBLES, WITHOUT_LOCALS, NEGATIVE_SIGMAS, UPPER_LEFT, LOWER_RIGHT = range(6)
MAX_LOCALS, MAX_EQUATIONS, MAX_BORDER, MAX_BAND = range(4)


@dataclass
class Census:
    labels: Indices
    by_label: NDArray[np.uint64]
    spectra: Counts
    totals: Counts
    maxima: Counts

    @classmethod
    def merged(cls, parts: Sequence[Census]) -> Census:
        """The sum of `parts`, with the labels in rising order."""
        labels = sorted_union([part.labels for part in parts])
        by_label = np.zeros((len(labels), 5), np.uint64)
        spectra = np.zeros((4, max(part.spectra.shape[1] for part in parts)), np.int64)
        for part in parts:
            by_label[np.searchsorted(labels, part.labels)] += part.by_label
            spectra[:, : part.spectra.shape[1]] += part.spectra
        totals = np.sum([part.totals for part in parts], axis=0)
        return cls(labels, by_label, spectra, totals, np.max([part.maxima for part in parts], axis=0))


def sorted_union(lists: Sequence[Indices]) -> Indices:
    # np.unique would import numpy.ma, which takes longer than a small fit
    values = np.sort(np.concatenate(lists)).astype(np.int32)
    return values[np.append(True, values[1:] != values[:-1])[: len(values)]]
