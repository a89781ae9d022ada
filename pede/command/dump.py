"""`pede dump`: the records of Mille files as text, and a summary of each file."""

from __future__ import annotations

import argparse
import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ..mpdef import Bytes, Counts, PedeError
from ..output.text import printable
from ..readc import Fault
from ..records import Records
from ..records import flat as flatrecords
from ..records.faults import FAULTS, SALVAGE, damaged_record
from ..records.reader import Frame, RecordReader
from ..wording import counted, first_few
from .toolparser import ToolParser

Ranges = list[tuple[int, int]]
ENDLESS = 2**62
SHOWN_ENTRIES = 1000  # of a damaged record, whose length may be nonsense
SHOWN_DAMAGED = 100  # a file padded with zeros has a million damaged records in four megabytes


def record_ranges(text: str) -> Ranges:
    ranges = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,18})(?:(-)(\d{0,18}))?\s*", part)
        ranges.append((int(match[1]), int(match[3] or (ENDLESS if match[2] else match[1]))) if match else (0, 0))
    if not all(1 <= first <= last for first, last in ranges):
        raise argparse.ArgumentTypeError(f"{text!r} is not like 7, 1-10, 500- or 1,5-9; records count from 1")
    return ranges


def parser() -> ToolParser:
    command = ToolParser("pede dump", description="Print the records of Mille files, and a summary of each.")
    command.add_argument("files", nargs="+", metavar="FILE", help="a Mille file in any format")
    command.add_argument(
        "-r", "--records", type=record_ranges, default=[(1, ENDLESS)], metavar="RANGES",
        help="only these records of each file, such as 7, 1-10, 500- or 1,5-9",
    )  # fmt: skip
    command.add_argument("-s", "--summary", action="store_true", help="print only the summary")
    return command


def main(arguments: list[str]) -> int:
    options = parser().parse_args(arguments)
    errors = [error for name in options.files if (error := dump(name, options.records, options.summary))]
    if errors:
        raise errors[0]
    return 0


def show(lines: Iterable[str]) -> None:
    sys.stdout.writelines(f"{line}\n" for line in lines)


def dump(name: str, ranges: Ranges, only_summary: bool) -> PedeError | None:
    """Print all that can be read, and return what the fit would stop at."""
    summary, failure, doubt = Summary(), None, ""
    with RecordReader(Path(name), name, most=max(last for _, last in ranges), remedy=SALVAGE) as reader:
        try:
            for frame in reader:
                doubt = doubt or frame.doubt(name)
                numbers = frame.first + 1 + np.arange(len(frame.offsets))
                wanted = np.any([(first <= numbers) & (numbers <= last) for first, last in ranges], axis=0)
                chosen = Frame(frame.data, frame.offsets[wanted], frame.first)
                records, faults = chosen.unpacked()
                if not only_summary:
                    shown = (faults == 0) | (summary.damaged + np.cumsum(faults > 0) <= SHOWN_DAMAGED)
                    show(listing(records[shown], numbers[wanted][shown]))
                summary.add(records, faults, numbers[wanted], chosen.doubles())
        except PedeError as error:
            failure = error
    form = f"{reader.stream.container} file{', gzip' * reader.stream.compressed}" if reader.stream else "unreadable"
    rows = [*summary.rows(), *[("spare bytes at the end", reader.spare_bytes)] * bool(reader.spare_bytes)]
    rows += [("warning", printable(doubt))] * bool(doubt)
    if failure:
        rows = [*rows * bool(reader.records), ("read error", printable(str(failure)))]
    show([f"Summary of {printable(name)} ({form})", *(f"  {title:<35}{value}" for title, value in rows), ""])
    return damaged_record(name, *summary.faults[0]) if summary.faults else failure


def listing(records: Records, numbers: Counts) -> Iterator[str]:
    """Each real has the fewest digits that identify it in its precision."""
    faults, sizes, places = flatrecords.split(records.reals, records.ints, records.starts, True)
    rows = iter(places.tolist())
    for r, number in enumerate(numbers.tolist()):
        entries = slice(records.starts[r], records.starts[r + 1])
        kept = slice(SHOWN_ENTRIES if faults[r] else None)
        ints, reals = records.ints[entries][kept].tolist(), records.reals[entries][kept].astype(str).tolist()
        pairs = list(map("{}:{}".format, ints, reals))
        if faults[r]:
            yield from (f"Record {number} {FAULTS[Fault(faults[r])]}", " ".join(["  entries", *pairs]), "")
            continue
        dropped = f", {counted(ints[0], 'item')} dropped by the writer" * bool(ints[0])
        yield f"Record {number}: {counted(int(sizes[r]), 'measurement')}{dropped}"
        done = 1
        for m in range(sizes[r]):
            value, sigma, end = next(rows)
            yield from special_lines(pairs[done:value])
            derivatives = part("local", pairs[value + 1 : sigma]) + part("global", pairs[sigma + 1 : end])
            yield f"{m + 1:6} {reals[value]:>15} +- {reals[sigma]:<12}{derivatives}".rstrip()
            done = end
        yield from (*special_lines(pairs[done:]), "")


def part(title: str, pairs: list[str]) -> str:
    return f"  {title} {' '.join(pairs)}" if pairs else ""


def special_lines(pairs: list[str]) -> list[str]:
    """What lies between measurements, as it is stored."""
    return [part("special", pairs)] if pairs else []


class Summary:
    def __init__(self) -> None:
        self.records = self.doubles = self.damaged = 0
        self.faults: list[tuple[int, int]] = []  # the first damaged records: number, Fault
        self.totals: Counter[str] = Counter()
        self.extremes: dict[str, tuple[float, float]] = {}
        self.entries: Counter[int] = Counter()  # by label

    def add(self, records: Records, faults: Bytes, numbers: Counts, doubles: int) -> None:
        damaged = np.flatnonzero(faults)
        self.records, self.doubles = self.records + len(records), self.doubles + doubles
        self.damaged += len(damaged)
        self.faults += [(int(numbers[r]), int(faults[r])) for r in damaged[: 5 - len(self.faults)]]
        sound = records[faults == 0] if len(damaged) else records
        found = sound.measurements()
        nalc = np.zeros(len(sound), np.int32)
        np.maximum.at(nalc, np.repeat(found.record, np.diff(found.local_starts)), found.local_indices)
        labels, places = np.unique(found.labels, return_inverse=True)
        counts = np.bincount(places[found.dergl != 0], minlength=len(labels))
        self.entries.update(dict(zip(labels.tolist(), counts.tolist(), strict=True)))
        self.totals.update({
            "measurements": len(found.rmeas),
            "  with global derivatives": int(np.count_nonzero(np.diff(found.global_starts))),
            "  with sigma <= 0": int((found.sigma <= 0).sum()),
            "  with infinite sigma": int(np.isinf(found.sigma).sum()),
            "global derivatives": len(found.labels),
            "  equal to 0": int((found.dergl == 0).sum()),
            "records without local derivatives": int((nalc == 0).sum()),
            "items dropped by the writer": int(sound.ints[sound.starts[:-1]].sum(dtype=np.int64)),
        })  # fmt: skip
        self._widen("measurements per record", np.bincount(found.record, minlength=len(sound)))
        self._widen("local parameters per record", nalc)
        self._widen("values", found.rmeas)
        self._widen("sigmas", found.sigma)

    def _widen(self, title: str, values: np.ndarray) -> None:
        if len(values):
            low, high = self.extremes.get(title, (np.inf, -np.inf))
            self.extremes[title] = min(low, values.min()), max(high, values.max())

    def rows(self) -> Iterator[tuple[str, object]]:
        yield from (("records", self.records), ("  in double precision", self.doubles))
        if self.damaged:
            named = (f"record {number} {FAULTS[Fault(fault)]}" for number, fault in self.faults)
            yield "  damaged", f"{self.damaged}: {first_few(named, self.damaged, 5)}"
        yield from ((title, total) for title, total in self.totals.items() if total)
        yield from ((title, f"{low:.6g} to {high:.6g}") for title, (low, high) in self.extremes.items())
        if entries := self.entries:
            fewest, most = min(entries, key=entries.__getitem__), max(entries, key=entries.__getitem__)
            yield "labels", f"{len(entries)}, from {min(entries)} to {max(entries)}"
            yield "entries per label", f"{entries[fewest]} (label {fewest}) to {entries[most]} (label {most})"
