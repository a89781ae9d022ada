"""Collect parameters, constraints and measurements as arrays, from text files and from Python alike."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..mpdef import MAX_LABEL, Counts, Flags, Floats
from ..mpmod import LinearForms, ParameterLines
from ..mptext import refusal

LARGEST_VALUE = 1e100  # so that squares and their sums stay finite

Place = Callable[[int], str]  # names the origin of an array element


def refuse_first(wrong: Flags, place: Place, message: str, values: Floats) -> None:
    if wrong.any():
        at = int(wrong.argmax())
        raise refusal(f"{place(at)}: " + message.format(f"{values[at]:.15g}"))


def check_labels(labels: Floats, place: Place) -> None:
    message = f"label {{}} is beyond the largest, {MAX_LABEL}. Renumber the labels."
    refuse_first(~(np.abs(labels) < MAX_LABEL + 0.5), place, message, labels)


def check_values(values: Floats, place: Place) -> None:
    message = f"the number {{}} is not finite or beyond ±{LARGEST_VALUE:g}. Correct it."
    refuse_first(~(np.abs(values) <= LARGEST_VALUE), place, message, values)


def check_sigmas(sigmas: Floats, place: Place) -> None:
    check_values(sigmas, place)
    message = f"a sigma of {{}} gives an infinite weight. Use at least {1 / LARGEST_VALUE:g}, or fix the parameter."
    refuse_first((sigmas > 0) & (sigmas < 1 / LARGEST_VALUE), place, message, sigmas)


def joined(parts: list[Any], dtype: type) -> Any:
    return np.concatenate([np.zeros(0, dtype), *parts]).astype(dtype, copy=False)


class Origins(Sequence[str]):
    """Where each row was given, put into words only when asked."""

    def __init__(self) -> None:
        self._ends: list[int] = [0]
        self._parts: list[tuple[str, Counts]] = []

    def extend(self, prefix: str, numbers: Counts) -> None:
        self._ends.append(len(self) + len(numbers))
        self._parts.append((prefix, numbers))

    def __len__(self) -> int:
        return self._ends[-1]

    def __getitem__(self, index: Any) -> Any:
        rows = range(len(self))[index]
        if isinstance(rows, range):
            return [self[row] for row in rows]
        part = bisect_right(self._ends, rows) - 1
        prefix, numbers = self._parts[part]
        return f"{prefix} {numbers[rows - self._ends[part]]}"

    def __repr__(self) -> str:
        return f"<origins of {len(self)} rows>"


class FormTable:
    """Constraints or measurements. Terms may belong to a row of an earlier file."""

    def __init__(self) -> None:
        self.origins = Origins()
        self._heads: list[tuple[Floats, Floats, Flags]] = []
        self._terms: list[tuple[Counts, Floats, Floats]] = []

    def add_rows(self, prefix: str, numbers: Counts, values: Floats, sigmas: Floats, weighted: Flags) -> None:
        def place(row: int) -> str:
            return f"{prefix} {numbers[row]}"

        check_values(values, place)
        check_sigmas(sigmas, place)
        self.origins.extend(prefix, numbers)
        self._heads.append((values, sigmas, weighted))

    def add_terms(self, rows: Counts, labels: Floats, factors: Floats, place: Place) -> None:
        check_values(factors, place)
        kept = factors != 0
        self._terms.append((rows[kept], labels[kept], factors[kept]))

    def forms(self) -> LinearForms:
        values, sigmas, weighted = ([head[i] for head in self._heads] for i in range(3))
        rows, labels, factors = ([terms[i] for terms in self._terms] for i in range(3))
        return LinearForms(
            np.searchsorted(joined(rows, np.int64), np.arange(len(self.origins) + 1)),
            joined(labels, np.int32),
            joined(factors, np.float64),
            joined(values, np.float64),
            joined(sigmas, np.float64),
            joined(weighted, np.bool_),
            self.origins,
        )


class ParameterTable:
    """All Parameter lines in the order of reading."""

    def __init__(self) -> None:
        self.origins = Origins()
        self._lines = [np.zeros((3, 0))]

    def add(self, prefix: str, numbers: Counts, lines: Floats) -> None:
        """`lines` has three rows: labels, values and presigmas."""

        def place(row: int) -> str:
            return f"{prefix} {numbers[row]}"

        check_values(lines[1], place)
        check_sigmas(lines[2], place)
        self.origins.extend(prefix, numbers)
        self._lines.append(lines)

    def forget(self, labels: Floats) -> None:
        """Blank what has been said so far about these labels."""
        for lines in self._lines:
            lines[1:, np.isin(lines[0].astype(np.int64), labels.astype(np.int64))] = 0

    def merged(self) -> tuple[ParameterLines, Counts]:
        """The last value and the last presigma that are not zero win. Also gives the `label 0 0` lines that lost."""
        lines = np.concatenate(self._lines, axis=1)
        order = np.argsort(lines[0], kind="stable")
        labels, values, presigmas = lines[:, order]
        opens = np.diff(labels, prepend=0) > 0
        group, lasts = np.cumsum(opens) - 1, np.flatnonzero(np.diff(labels, append=np.inf) > 0)
        columns, rows = np.zeros((2, len(lasts))), order[lasts]
        for column, numbers in zip(columns, (values, presigmas), strict=True):
            given = np.flatnonzero(numbers)
            winners = given[np.diff(group[given], append=len(lasts)) > 0]
            column[group[winners]], rows[group[winners]] = numbers[winners], order[winners]
        kept = columns.any(axis=0)
        ignored = lasts[kept & (values[lasts] == 0) & (presigmas[lasts] == 0)]
        listed = labels[lasts].astype(np.int32)
        found = ParameterLines(listed[kept], columns[0, kept], columns[1, kept], listed, self.origins, rows[kept])
        return found, np.sort(order[ignored])
