"""`pede report`: one page about a run, from its output files."""

from __future__ import annotations

import sys
from argparse import ArgumentTypeError
from pathlib import Path

from ..findings import KINDS, VERDICTS
from ..output.folder import Folder
from ..output.text import printable
from ..report.advice import Verdict
from ..report.page import render
from ..report.run import read_run
from ..wording import suggestion
from .streams import send
from .toolparser import ToolParser

PAGE = "millepede.html"


def main(arguments: list[str]) -> int:
    parser = ToolParser(
        prog="pede report",
        description="Write a self-contained page about a run, from its millepede.* files (pede's or the Fortran's).",
    )
    parser.add_argument("folder", nargs="?", type=Path, default=Path(), help="where pede ran (default: here)")
    parser.add_argument("-o", "--output", type=Path, metavar="PATH", help=f"file or folder (default: folder/{PAGE})")
    parser.add_argument("--check", action="store_true", help="exit with 0, 1 or 2 for the verdict good, check or bad")
    parser.add_argument(
        "--allow", type=kinds, action="extend", default=[], metavar="KIND,...",
        help="with --check: findings of these kinds do not count; may repeat",
    )  # fmt: skip
    options = parser.parse_args(arguments)
    if options.allow and not options.check:  # or a script that forgot it would pass every fit
        parser.error("--allow needs --check, without which the exit status says nothing of the fit")
    verdict, page = render(read_run(options.folder), list(dict.fromkeys(options.allow)))
    target = options.output or options.folder
    target = target / PAGE if target.is_dir() else target
    Folder(target.parent).publish({target.name: page.encode(errors="replace")})
    send(sys.stdout, [printable(f"{verdict.headline}. Wrote {target}"), *[summary(verdict)] * options.check])
    return [*VERDICTS.values()].index(verdict.level) if options.check else 0


def kinds(text: str) -> list[str]:
    """An empty list is one too, so that a script can pass a variable."""
    names, known = text.replace(",", " ").split(), [kind for kind in KINDS if kind != "no_result"]
    for name in names:
        if name == "no_result":
            raise ArgumentTypeError("`no_result` cannot be allowed: such a run has no values to use")
        if name not in known:
            hint = suggestion(name, known) or f" The kinds are {', '.join(known)}."
            raise ArgumentTypeError(f"no finding is of the kind `{printable(name)}`.{hint}")
    return names


def summary(verdict: Verdict) -> str:
    deciding, allowed = ", ".join(verdict.deciding), ", ".join(dict.fromkeys(each.kind for each in verdict.allowed))
    return f"Verdict: {verdict.level}" + f" ({deciding})" * bool(deciding) + f"; allowed: {allowed}" * bool(allowed)
