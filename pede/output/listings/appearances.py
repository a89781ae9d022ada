"""Where labels and constraint groups occur in the input, and with which others they share a measurement."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ...mpdef import Counts
from ...mpmod import Settings, State
from ...records.memory import Measurements
from .rereading import columns_of, frames_again, saved_labels, sound_part


def incidence(rows: Counts, columns: Counts, shape: tuple[int, int]) -> Any:
    """True at each (row, column), however often it is listed."""
    return csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


class Appearances:
    """One row per item: its first file and record, its last file and record, and its number of files."""

    def __init__(self, items: int) -> None:
        self.table = np.zeros((items, 5), np.int64)

    def add(self, items: Counts, records: Counts, file: int) -> None:
        """Batches must come in order. Files and records count from 1; a record of 0 is not known."""
        first, last = np.full(len(self.table), 2**62), np.full(len(self.table), -1)
        np.minimum.at(first, items, records)
        np.maximum.at(last, items, records)
        seen = np.flatnonzero(last >= 0)
        new = seen[self.table[seen, 0] == 0]
        self.table[new, 0], self.table[new, 1] = file, first[new]
        self.table[seen, 4] += self.table[seen, 2] != file
        self.table[seen, 2], self.table[seen, 3] = file, last[seen]


class InputStatistics:
    """`group_of` gives the parameter group of each label and `constraint_of` its constraint group: from 0, or -1."""

    def __init__(self, settings: Settings, state: State, group_of: Counts, constraint_of: Counts, groups: int) -> None:
        """Reads all records. There are `groups` constraint groups; level 1 needs only their entries."""
        self._group_of, self._constraint_of = group_of, constraint_of
        self._by_record, self._detailed = bool(settings.mcount), state.icheck > 1
        self.entries = np.zeros(groups, np.int64)
        self.labels, self.constraints = Appearances(state.ntgb), Appearances(groups)
        own = np.arange(group_of.max() + 1)
        self.pairs = incidence(own, own, (len(own), len(own)))  # of parameter groups
        self.partners = csr_array((groups, state.ntgb), dtype=bool)  # the labels beside each constraint group
        for file in range(len(settings.files)):
            if settings.files[file].equations:
                self._add_saved(columns_of(saved_labels(settings, file), settings, state, file), file + 1)
            for frame in frames_again(settings, state, file):
                numbers, records = sound_part(frame)
                found = records.measurements()
                self._add(found, columns_of(found.labels, settings, state, file), numbers, file + 1)

    def _add_saved(self, columns: Counts, file: int) -> None:
        constraints = self._constraint_of[columns][self._constraint_of[columns] >= 0]
        self.labels.add(columns, np.zeros_like(columns), file)
        self.constraints.add(constraints, np.zeros_like(constraints), file)

    def _add(self, found: Measurements, columns: Counts, numbers: Counts, file: int) -> None:
        size, groups = len(found.rmeas), len(self.entries)
        equations = np.repeat(np.arange(size), np.diff(found.global_starts))
        records = found.record[equations]
        bound = self._constraint_of[columns] >= 0
        constraints = self._constraint_of[columns[bound]]
        units = records if self._by_record else equations
        counted = incidence(units[bound], constraints, (max(size, len(numbers)), groups))
        self.entries += np.bincount(counted.indices, minlength=groups)
        if not self._detailed:
            return
        self.labels.add(columns, numbers[records], file)
        self.constraints.add(constraints, numbers[records[bound]], file)
        # With E the incidence of measurements and items, EᵀE marks the items that share a measurement
        grouped = self._group_of[columns] >= 0  # a label with nothing but zeros is in no group
        by_group = incidence(equations[grouped], self._group_of[columns[grouped]], (size, self.pairs.shape[0]))
        self.pairs += by_group.T @ by_group
        if len(constraints):
            by_label = incidence(equations, columns, (size, len(self._group_of)))
            self.partners += incidence(equations[bound], constraints, (size, groups)).T @ by_label
