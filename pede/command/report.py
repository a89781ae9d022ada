"""`pede report`: one page about a run, from its output files."""

from __future__ import annotations

import sys
from pathlib import Path

from ..output.folder import Folder
from ..output.text import printable
from ..report.page import render
from ..report.run import read_run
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
    options = parser.parse_args(arguments)
    verdict, page = render(read_run(options.folder))
    target = options.output or options.folder
    target = target / PAGE if target.is_dir() else target
    Folder(target.parent).publish({target.name: page.encode(errors="replace")})
    send(sys.stdout, [printable(f"{verdict.headline}. Wrote {target}")])
    return 0
