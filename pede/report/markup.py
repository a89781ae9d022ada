"""HTML from text. Every string is escaped unless it is `Markup`, which only this module makes from strings."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape

MISSING = "–"


class Markup(str):
    """Text that is HTML already."""


def join(parts: Iterable[str]) -> Markup:
    return Markup("".join(part if isinstance(part, Markup) else escape(part) for part in parts))


def tag(name: str, /, *children: str, **attributes: object) -> Markup:
    """An element. In the names of attributes `_` stands for `-`, and `class_` for `class`."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(str(value))}"'
        for key, value in attributes.items()
        if value != ""
    )
    return Markup(f"<{name}{written}>{join(children)}</{name}>")


def prose(text: str) -> Markup:
    """Text in which `backticks` mark keywords."""
    parts = text.split("`") if text.count("`") % 2 == 0 else [text]
    return join(tag("code", part) if index % 2 else part for index, part in enumerate(parts))


def paragraph(text: str) -> Markup:
    return tag("p", prose(text))


def number(value: float, form: str = ".3g") -> str:
    if math.isnan(value):
        return MISSING
    return format(value, f"z{form}").replace("e+0", "e").replace("e+", "e").replace("e-0", "e-").replace("-", "−")


def whole(value: float) -> str:
    return number(value, ",.0f")


def percent(fraction: float) -> str:
    return MISSING if math.isnan(fraction) else f"{number(100 * fraction)} %"


def table(caption: str, columns: Mapping[str, Sequence[str]], words: Sequence[str] = ()) -> Markup:
    """Columns with nothing to show are left out. Those named in `words` hold text, the others numbers."""
    kept = {name: cells for name, cells in columns.items() if set(cells) - {"", MISSING}}
    styles = ["words" if name in words else "" for name in kept]

    def row(kind: str, cells: Iterable[str]) -> Markup:
        return tag("tr", *(tag(kind, cell, class_=style) for cell, style in zip(cells, styles, strict=True)))

    body = tag("tbody", *(row("td", cells) for cells in zip(*kept.values(), strict=True)))
    grid = tag("div", tag("table", tag("thead", row("th", kept)), body), class_="scroll")
    return join([tag("h3", caption) if caption else "", grid])


def folded(summary: str, *children: str) -> Markup:
    return tag("details", tag("summary", summary), *children)


def document(title: str, style: str, *body: str) -> str:
    """A page that may neither run nor load anything."""
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
    )
    head = tag("head", Markup(head), tag("title", title), tag("style", Markup(style)))
    return f"<!DOCTYPE html>\n{tag('html', head, tag('body', *body), lang='en')}\n"
