"""Users' text in the printout: file names, comments and steering lines must not pass for lines of ours."""

from __future__ import annotations

import re
import textwrap

WIDTH = 110
# What the experiments' scripts look for anywhere in a line of the standard output or the log
PHRASES = re.compile(
    r"(?<!^ ERROR: )Too many rejects|Millepede II(?=.* ending)|Peak dynamic memory|NREC(?= *=)|Sum\((W\*)?Chi\^2\)"
    r"|with correction for down|Iteration-end|= (total )?number of|Warning(?=Warning)|Data rejected in"
    r"|step no descending|Constraint equation discrepancies|insufficient constraint equations"
    r"|Verdict:|(?<=\[)(note|check|bad):"
)


def printable(text: str) -> str:
    """One line, with escapes for control characters and undecodable bytes."""
    return "".join(c if c.isprintable() else " " if c == "\t" else ascii(c)[1:-1] for c in text)


def defused(line: str) -> str:
    """`line` as one line, with an underscore put into each phrase that a script would react to."""
    return PHRASES.sub(lambda found: f"{found[0][0]}_{found[0][1:]}", printable(line))


def paragraph(kind: str, text: str, tag: str = "") -> list[str]:
    """` KIND: text tag`, wrapped with a hanging indent and closed by an empty line. Only the tag is not defused."""
    lead = f" {kind}: "
    lines = textwrap.wrap(
        f"{printable(text)} {tag}", WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead),
        break_long_words=False, break_on_hyphens=False,
    )  # fmt: skip
    return [*map(defused, lines[:-1]), *(defused(last.removesuffix(tag)) + tag for last in lines[-1:]), ""]


def encoded(lines: list[str]) -> bytes:
    return "".join(f"{line}\n" for line in lines).encode()
