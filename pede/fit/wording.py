"""Phrases for notes and warnings."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import islice


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" + "s" * (count != 1)


def some(items: Iterable[object], total: int, shown: int = 6) -> str:
    """The first few of `total` items, and how many more there are."""
    text = ", ".join(map(str, islice(items, shown)))
    return text + (f" and {total - shown} more" if total > shown else "")
