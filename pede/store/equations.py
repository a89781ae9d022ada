"""Saved equations among the input: they add to every pass as their records would, with cuts and weights as saved."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..algebra.avprod import Panels
from ..algebra.embedding import add_matrix
from ..algebra.matrix import BlockPattern, Matrix, SparseMatrix
from ..events import Progress
from ..mpbits import PairBits
from ..mpdalc import expand
from ..mpdef import Counts, Flags, Floats, Indices
from ..mpmod import REJECTS, FileSummary, InputFile, Parameters
from ..records import Records
from ..records.equationfile import ArrayReader
from .counter import LABEL_COUNTS
from .counts import RecordCounts
from .layout import Layout
from .loopsums import LoopRequest, LoopSums
from .passes import Reading, Store, Structure, modified
from .savedsums import SavedSums, read_matrix, read_sums
from .savedtrials import SavedFile, add_products, noise_of
from .trials import Trial, TrialSums


def without_equations(files: list[InputFile]) -> list[InputFile]:
    """No records in their places, so that the others keep their numbers."""
    none = Records(np.zeros(0), np.zeros(0, np.int32), [0])
    return [replace(file, source=none, equations=False) if file.equations else file for file in files]


def counts_of(sums: SavedSums, like: RecordCounts) -> RecordCounts:
    by_label = np.zeros(len(sums.labels), LABEL_COUNTS)
    for name in ("entries", "records", "zeros", "peak"):
        by_label[name] = sums.columns[name]
    for name in ("equation_signature", "counted_signature"):  # each saving job has numbered its records alike
        by_label[name] = sums.columns[name] * np.uint64(2 * sums.checksum + 1)
    # Any number of its own for each module keeps those of the job from straddling two
    marks = (np.arange(1, len(sums.pattern.modules), dtype=np.uint64) + np.uint64(sums.checksum << 32)) * np.uint64(
        0x9E3779B97F4A7C15
    )
    by_label["record_signature"] = np.repeat(
        marks * (marks >> np.uint64(31) | np.uint64(1)), np.diff(sums.pattern.modules)
    )
    totals = dict.fromkeys(like.totals, 0) | {"sound": sums.totals["records"]}
    maxima = dict.fromkeys(like.maxima, 0) | {name: sums.totals[name] for name in ("locals", "equations")}
    return RecordCounts(sums.labels, by_label, np.zeros(1, like.spectra.dtype), totals, maxima)


def coupled_modules(pattern: BlockPattern, indices: Indices, modules: Indices) -> tuple[Indices, Indices]:
    """The pairs of `modules` that the blocks of `pattern` touch, if its parameters have these `indices` or -1."""
    own = np.where(indices >= 0, np.searchsorted(modules, indices, "right") - 1, -1)
    last = np.maximum.reduceat(own, pattern.modules[:-1])
    first = np.minimum.reduceat(np.where(own >= 0, own, len(modules)), pattern.modules[:-1])
    sizes = np.maximum(last - first + 1, 0)
    one = np.repeat(np.arange(len(sizes)), np.diff(pattern.starts))
    rows, other = expand(first[one], sizes[one]), np.repeat(pattern.columns, sizes[one])
    rows, columns = np.repeat(rows, sizes[other]), expand(first[other], sizes[other])
    return rows[columns <= rows].astype(np.int32), columns[columns <= rows].astype(np.int32)


class WithEquations:
    """A store of records, and the sum of all saved equations at one point of expansion."""

    def __init__(self, records: Store, files: list[InputFile], threads: int) -> None:
        self.records, self.threads = records, threads
        self.files = {index: file for index, file in enumerate(files) if file.equations}
        self.saved: dict[int, SavedSums] = {}
        self.bytes = 0

    def read(self, progress: Progress) -> Reading:
        for index in self.files:
            with self._open(index) as reader:
                self.saved[index] = read_sums(reader)
        reading = self.records.read(progress)
        parts = [counts_of(sums, reading.counts) for sums in self.saved.values()]
        for index, sums in self.saved.items():
            told = {name: sums.totals[name] for name in ("records", "mean_weight", "mixed_weights", "local_iterations")}
            summary = FileSummary(checksum=sums.checksum, **told)
            reading.files[index] = replace(reading.files[index], summary=summary)
        self.counts = RecordCounts.merged(parts)
        self._sum_files()
        note = "Saved equations keep the cuts, weights and `scaleerrors` of the job that saved them, and count whole."
        return Reading(RecordCounts.merged([reading.counts, self.counts]), reading.files, [*reading.notes, note])

    def _open(self, index: int) -> ArrayReader:
        file = self.files[index]
        assert isinstance(file.source, Path)
        return ArrayReader(file.source, file.name, index + 1)

    def _read_again(self, index: int) -> tuple[SavedSums, Panels, Floats]:
        """With the diagonal of the matrix."""
        with self._open(index) as reader:
            if (sums := read_sums(reader)).checksum != self.saved[index].checksum:
                raise modified(self.files[index], index)
            matrix = read_matrix(reader, sums.pattern)
            return sums, Panels(matrix), matrix.diagonal()

    def shifts(self, parameters: Parameters, chosen: Iterable[int]) -> Iterator[tuple[int, Counts, Floats, Floats]]:
        """For each chosen file: the places of its labels, the shift d from its values, and its weighted C d."""
        for index in chosen:
            sums, matrix, _ = self._read_again(index)
            places = np.searchsorted(parameters.labels, sums.labels)
            shift = parameters.values[places] - sums.columns["values"]
            yield index, places, shift, self.files[index].weight * matrix.times(shift, self.threads)

    def travelled(self, parameters: Parameters) -> float:
        """Σ S d² with the raw diagonal S, from the values of each file to the common point, and on to the present."""
        shift = parameters.values[np.searchsorted(parameters.labels, self.counts.labels)] - self.point
        return self.spread + float(self.squares @ shift**2)

    def _sum_files(self) -> None:
        """One matrix at a time, so that many files need no more memory than two."""
        labels = self.counts.labels
        self.point, self.gradient, self.squares = np.zeros((3, len(labels)))
        self.unused, self.chi2, self.spread = np.zeros(len(labels), np.int64), 0.0, 0.0
        places = {index: np.searchsorted(labels, sums.labels).astype(np.int32) for index, sums in self.saved.items()}
        bits = PairBits(self.counts.modules(np.ones(len(labels), bool)))
        for index, sums in reversed(self.saved.items()):
            self.point[places[index]] = sums.columns["values"]
            bits.mark_pairs(*coupled_modules(sums.pattern, places[index], bits.modules))
        total = SparseMatrix(bits.pattern())
        for index, sums in self.saved.items():
            matrix = self._read_again(index)[1]
            own, weight = places[index], self.files[index].weight
            shift = self.point[own] - sums.columns["values"]
            gradient, chi2 = self._moved(matrix, sums.columns["gradient"], shift)
            self.spread += weight * float(sums.columns["squares"] @ shift**2)
            self.gradient[own] += weight * gradient
            self.squares[own] += weight * sums.columns["squares"]
            self.unused[own] += sums.columns["unused_entries"]
            self.chi2 += weight * (sums.totals["chi2"] + chi2)
            add_matrix(total, matrix, own, weight)
            self.saved[index] = replace(sums, columns={}, pattern=total.pattern)
        total.mirror()
        self.matrix, self.bytes = Panels(total), total.data.nbytes

    def _moved(self, matrix: Panels, gradient: Floats, shift: Floats) -> tuple[Floats, float]:
        """The gradient g − C d, and the change dᵀC d − 2 g·d of chi2."""
        there = gradient - matrix.times(shift, self.threads)
        return there, -float((gradient + there) @ shift)

    def _indices(self, layout: Layout, labels: Indices) -> Indices:
        """Among the variable parameters."""
        among_all = np.where(layout.variable, np.cumsum(layout.variable) - 1, -1)
        return among_all[np.searchsorted(layout.labels, labels)].astype(np.int32)

    def memory(self) -> int:
        return self.records.memory() + self.bytes

    def close(self) -> None:
        self.records.close()

    def recount(self, layout: Layout, excluded: Flags) -> Counts:
        """The single measurements are gone, so all saved derivatives count."""
        entries, saved = self.records.recount(layout, excluded), self.counts.by_label
        entries[np.searchsorted(layout.labels, self.counts.labels)] += saved["entries"] + saved["zeros"]
        return entries

    def first_labels(self, layout: Layout) -> Floats:
        return self.records.first_labels(layout)

    def structure(
        self, layout: Layout, modules: Indices, bits: PairBits | None, pattern: BlockPattern | None, progress: Progress
    ) -> Structure:
        found = self.records.structure(layout, modules, bits, pattern, progress)
        rows, columns = coupled_modules(self.matrix.pattern, self._indices(layout, self.counts.labels), modules)
        np.maximum.at(found.reach, columns, modules[rows + 1])
        if bits is not None:
            bits.mark_pairs(rows, columns)
        if pattern is not None and found.pair_counts is not None:  # `pairentries` drops none of these
            keys = np.repeat(np.arange(len(modules) - 1), np.diff(pattern.starts)) * len(modules) + pattern.columns
            found.pair_counts[np.searchsorted(keys, rows.astype(np.int64) * len(modules) + columns)] = 2**30
        return found

    def sample(self, layout: Layout, request: LoopRequest) -> LoopSums:
        return self.records.sample(layout, request)

    def loop(self, layout: Layout, request: LoopRequest, matrix: Matrix | None, progress: Progress) -> LoopSums:
        sums = self.records.loop(layout, request, matrix, progress)
        if request.observe_only:
            return sums
        own = np.searchsorted(layout.labels, self.counts.labels)
        gradient, change = self._moved(self.matrix, self.gradient, request.values[own] - self.point)
        sums.gradient[own] += gradient
        sums.fortran_gradient[own] += gradient
        sums.unused_entries[own] += self.unused
        sums.by_file["fvalue"][next(iter(self.saved))] = self.chi2 + change  # only the sum over the files is used
        for index, saved in self.saved.items():
            sums.by_file["rejects"][index] = [saved.totals[name] for name in REJECTS]
            for name in ("ndf", "accepted", "accepted_ndf", "accepted_chi2"):
                sums.by_file[name][index] = saved.totals[name]
        if matrix is not None and all(request.weights[index] == file.weight for index, file in self.files.items()):
            sums.squares[own] += self.squares
            add_matrix(matrix, self.matrix, self._indices(layout, self.counts.labels), 1.0)
        elif matrix is not None:  # under other weights, only the matrix is asked for
            for index in self.files:
                saved, part, _ = self._read_again(index)
                add_matrix(matrix, part, self._indices(layout, saved.labels), request.weights[index])
        return sums

    def trial(self, layout: Layout, trial: Trial, progress: Progress) -> TrialSums:
        found, own = self.records.trial(layout, trial, progress), np.searchsorted(layout.labels, self.counts.labels)
        columns = np.zeros((len(trial.values), 0)) if trial.directions is None else trial.directions
        images, gradient = np.zeros(columns.shape), np.zeros(len(columns))
        images[own] = self.matrix.times(columns[own], self.threads)
        gradient[own] = self._moved(self.matrix, self.gradient, trial.values[own] - self.point)[0]
        for index in self.files:
            if trial.kept or index in trial.splits[:, 0]:
                sums, matrix, diagonal = self._read_again(index)
                file = SavedFile(trial, index, sums, matrix, np.searchsorted(layout.labels, sums.labels), self.threads)
                file.add_splits(columns, images, gradient)
                if trial.kept:
                    file.survey(diagonal, found)
        heaviest = max(file.weight * self.saved[index].totals["mean_weight"] for index, file in self.files.items())
        if trial.directions is None:
            found.images[:, 0] += gradient
            found.images[own, 1:] += heaviest**0.5 * noise_of(self.matrix, self.squares, trial.seed, self.threads)
        else:
            add_products(found, columns, images, gradient, heaviest)
        return found
