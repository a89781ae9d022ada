"""Notes and warnings about the steering, with the place that caused them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..mpdef import Counts, PedeError
from ..mpmod import Settings

MOST_WARNINGS = 10  # of one kind


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` in front of any error."""
    try:
        yield
    except PedeError as error:
        raise PedeError(error.code, f"{place}: {error}") from None


class Remarks:
    """A fault that a script repeated on a million lines is shown a few times and then counted."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._noted: set[str] = set()
        self._counts: Counter[str] = Counter()

    def note(self, place: str, text: str) -> None:
        """Only at the first place."""
        if text not in self._noted:
            self._noted.add(text)
            self._settings.notes.append(f"{place}: {text}")

    def warn(self, kind: str, place: str, text: str) -> None:
        """`kind` completes "25 more ..."."""
        self._counts[kind] += 1
        if self._counts[kind] <= MOST_WARNINGS:
            self._settings.warnings.append(f"{place}: {text}")

    def warn_rows(self, kind: str, rows: Counts, place: Callable[[int], str], text: Callable[[int], str]) -> None:
        for row in rows[:MOST_WARNINGS]:
            self.warn(kind, place(row), text(row))
        self._counts[kind] += len(rows[MOST_WARNINGS:])

    def close(self) -> None:
        for kind, count in self._counts.items():
            if count > MOST_WARNINGS:
                self._settings.warnings.append(f"The steering has {count - MOST_WARNINGS} more {kind}.")
