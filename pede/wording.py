"""Phrases for notes and warnings."""

from __future__ import annotations

from collections.abc import Iterable, Sized
from itertools import islice
from typing import cast


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" + ("" if count == 1 else "s")


def rough(number: float) -> str:
    """Two digits, without an exponent where that reads well."""
    return f"{float(f'{number:.2g}'):,.0f}" if 10 <= abs(number) < 1e7 else f"{number:.2g}"


def first_few(items: Iterable[object], total: int | None = None, shown: int = 6) -> str:
    """The first few items, and how many more there are. Give the `total` if `items` has no length, or is a part."""
    total = len(cast(Sized, items)) if total is None else total
    text = ", ".join(map(str, islice(items, shown)))
    return text + (f" and {total - shown} more" if total > shown else "")


def suggestion(word: str, names: Iterable[str], cutoff: float = 0.6, most: int = 1) -> str:
    """A sentence that offers the nearest names, or nothing. Of a dict, the values are offered for the keys."""
    from difflib import get_close_matches

    offers = {name.lower(): names[name] if isinstance(names, dict) else name for name in names}
    close = get_close_matches(word[:80].lower(), offers, most, cutoff)
    return " Did you mean " + " or ".join(f"`{offers[name]}`" for name in close) + "?" if close else ""
