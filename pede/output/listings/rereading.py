"""Read the input again for the listings: exactly those records that the job has used."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...mpdalc import offsets
from ...mpdef import Counts, Indices
from ...mpmod import Settings, State
from ...readc import MAX_LABELS
from ...records import Records
from ...records.equationfile import ArrayReader
from ...records.reader import Frame, RecordReader
from ...store.passes import modified
from ...store.savedsums import read_sums


def sound_part(frame: Frame) -> tuple[Counts, Records]:
    """The undamaged records, after their numbers in the file, from 1."""
    records, faults = frame.unpacked()
    sound = faults == 0
    for long in np.flatnonzero(sound & (np.diff(records.starts) > MAX_LABELS)):
        sound[long] = len(np.unique(records[long].measurements().labels)) <= MAX_LABELS
    return frame.first + 1 + np.flatnonzero(sound), records if sound.all() else records[sound]


def frames_again(settings: Settings, state: State, file: int) -> Iterator[Frame]:
    """Those of one file, counted from 0, as far as it was read."""
    source, count = settings.files[file], state.files[file].records
    if source.equations:
        return
    with RecordReader(source.source, source.name, file + 1, count) as reader:
        yield from reader
    if reader.records != count:
        raise modified(source, file)


def saved_labels(settings: Settings, file: int) -> Indices:
    """Those of a file of saved equations."""
    saved = settings.files[file]
    assert isinstance(saved.source, Path)
    with ArrayReader(saved.source, saved.name, file + 1) as reader:
        return read_sums(reader).labels


def columns_of(labels: Indices, settings: Settings, state: State, file: int) -> Counts:
    """The positions of a file's `labels` among all parameters."""
    known = state.parameters.labels
    columns = np.minimum(np.searchsorted(known, labels), len(known) - 1)
    if (known[columns] != labels).any():
        raise modified(settings.files[file], file)
    return columns


def fetch(settings: Settings, state: State, numbers: set[int]) -> dict[int, tuple[int, Records]]:
    """The file and the record, for the undamaged among those with these global numbers."""
    found = {}
    firsts = offsets(np.array([summary.records for summary in state.files])).tolist()
    for file in range(len(state.files)):
        wanted = sorted(number - firsts[file] for number in numbers if firsts[file] < number <= firsts[file + 1])
        for frame in frames_again(settings, state, file) if wanted else ():
            while wanted and wanted[0] <= frame.first + len(frame.offsets):
                place = wanted.pop(0) - 1
                sound, record = sound_part(Frame(frame.data, frame.offsets[[place - frame.first]], place))
                if len(sound):
                    found[firsts[file] + place + 1] = file, record
            if not wanted:
                break
    return found
