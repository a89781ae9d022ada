"""Turn the data lines of one text file into table rows, all lines at once."""

from __future__ import annotations

import re

import numpy as np

from ..mpdef import Counts, Flags, Floats
from ..mptext import LOOKALIKES, printable, quoted, refusal
from .declaration import Block
from .draft import Draft
from .tables import FormTable, check_labels
from .textfile import TextFile

DATA = -1  # roles of a line; a header has its Block
OTHER = -2
COMMENT_LINE = re.compile(r"""[\s"']*([-+]?[0-9.]+(?:[eE][-+]?[0-9]+\b)?)["']?[,;:]?(.*)""", re.DOTALL)
DROPPED = "malformed lines"


class FileBlocks:
    """`roles` says what each row of the file is; `blocks` is the block that is open there."""

    def __init__(self, file: TextFile, roles: Counts, draft: Draft) -> None:
        self.file, self.roles, self.draft = file, roles, draft
        headers = roles >= 0
        self.blocks = np.append(draft.open_block, roles[headers])[np.cumsum(headers)]

    def data_in(self, *blocks: Block) -> Flags:
        return (self.roles == DATA) & among(self.blocks, *blocks)

    def collect(self, weighted: Flags) -> None:
        """`weighted` tells for each row whether `weightedcons` is in force."""
        draft, file = self.draft, self.file
        for row in np.flatnonzero(self.data_in(Block.BROKEN))[:1]:
            raise refusal(f"{file.place(row)}: the header above these terms lacks its numbers. Add them.")
        reason = "it is outside any block. Is a Parameter or Constraint line missing, or above a `method` line?"
        self._drop("data lines outside any block", np.flatnonzero(self.data_in(Block.NONE)), reason)
        self._collect_parameters()
        self._collect_forms(draft.constraints, weighted, Block.CONSTRAINT, Block.WCONSTRAINT)
        self._collect_forms(draft.measurements, np.zeros_like(weighted), Block.MEASUREMENT)
        self._collect_comments()
        if len(self.blocks):
            draft.open_block = Block(self.blocks[-1])

    def _drop(self, kind: str, rows: Counts, reason: str) -> None:
        def text(row: int) -> str:
            return f"Wrong text in line, {quoted(self.file.line(row).strip())} is ignored: {reason}"

        self.draft.remarks.warn_rows(kind, rows, self.file.place, text)

    def _labels(self, numbers: Floats, rows: Counts) -> tuple[Floats, Flags]:
        """The labels rounded, and which of them stand in a row whose labels are all positive."""
        check_labels(numbers, lambda at: self.file.place(rows[at]))
        labels = np.floor(numbers + 0.5)
        wrong = np.zeros(len(self.roles), bool)
        wrong[rows[labels < 1]] = True
        self._drop(DROPPED, np.flatnonzero(wrong), "a label must be positive.")
        self.draft.remarks.warn_rows(
            "labels with a fraction",
            np.flatnonzero((labels != numbers) & ~wrong[rows]),
            lambda at: self.file.place(rows[at]),
            lambda at: f"label {numbers[at]:.15g} is rounded to {labels[at]:.0f}. Are the columns in order?",
        )
        return labels, ~wrong[rows]

    def _collect_parameters(self) -> None:
        counts = self.file.counts[: len(self.roles)]
        data, headers = self.data_in(Block.PARAMETER), self.roles == Block.PARAMETER
        complete = (data & (counts >= 3)) | (headers & (counts == 3))
        wrong = (data | (headers & (counts > 0))) & ~complete
        self._drop(DROPPED, np.flatnonzero(wrong), "a Parameter line is `label value presigma`.")
        rows = np.flatnonzero(complete)
        lines = self.file.values[self.file.firsts[rows] + np.arange(3)[:, None]]
        lines[0], sound = self._labels(lines[0], rows)
        self.draft.parameters.add(f"{self.file.name} line", self.file.line_numbers[rows[sound]], lines[:, sound])

    def _collect_forms(self, table: FormTable, weighted: Flags, *blocks: Block) -> None:
        file = self.file
        is_header = among(self.roles, *blocks)
        form_of = len(table.origins) + np.cumsum(is_header) - 1
        headers = np.flatnonzero(is_header)
        firsts = file.firsts[headers]
        sigmas = file.values[firsts + 1] if Block.MEASUREMENT in blocks else np.zeros(len(headers))
        weighted = weighted[headers] | (self.roles[headers] == Block.WCONSTRAINT)
        table.add_rows(f"{file.name} line", file.line_numbers[headers], file.values[firsts], sigmas, weighted)

        rows = np.flatnonzero(self.data_in(*blocks))
        odd = file.counts[rows] % 2 == 1
        self._drop(DROPPED, rows[odd], "it must hold pairs of `label factor`.")
        pairs = file.counts[rows] // 2 * ~odd
        places = 2 * np.arange(pairs.sum()) + np.repeat(file.firsts[rows] - 2 * (np.cumsum(pairs) - pairs), pairs)
        rows = np.repeat(rows, pairs)
        labels, sound = self._labels(file.values[places], rows)
        rows = rows[sound]
        table.add_terms(form_of[rows], labels[sound], file.values[places[sound] + 1], lambda at: file.place(rows[at]))

    def _collect_comments(self) -> None:
        rows = np.flatnonzero(self.data_in(Block.COMMENT))
        parts = [split_comment(self.file.line(row)) for row in rows.tolist()]
        labels, sound = self._labels(np.array([label for label, _ in parts], float), rows)
        for at in np.flatnonzero(sound):
            if text := parts[at][1]:
                self.draft.settings.comments[int(labels[at])] = " " + text.removeprefix(" ")


def among(values: Counts, *wanted: Block) -> Flags:
    return np.asarray(np.logical_or.reduce([values == block for block in wanted]))


def split_comment(line: str) -> tuple[float, str]:
    """The label, 0 if there is none, and the text."""
    parts = COMMENT_LINE.match(line[:20].translate(LOOKALIKES) + line[20:])
    try:
        return (float(parts[1]), printable(parts[2]).rstrip()) if parts else (0.0, "")
    except ValueError:
        return 0.0, ""
