"""The section on tensions: the steering's assumptions against the tracks."""

from __future__ import annotations

from collections.abc import Iterator

from .markup import Markup, number, paragraph, table
from .run import Run


def tensions_section(run: Run) -> Iterator[Markup]:
    rows = run.log.tensions
    if not rows:
        return
    yield paragraph(
        "A pull is the root of the χ² that the fit would gain without that one assumption, so it scatters by 1 around "
        "0 if the assumption is right; a positive one asks for a larger value."
    )
    kinds = list(dict.fromkeys(row.kind for row in rows))
    rows = sorted(rows, key=lambda row: kinds.index(row.kind))
    comments = run.solution.comments if run.solution else {}
    columns = {
        "Assumption": [row.kind for row in rows],
        "Label": [str(row.label) for row in rows],
        "Pull": [number(row.pull, ".1f") for row in rows],
        "Given in": [row.place for row in rows],
        "Comment": [comments.get(row.label, "") for row in rows],
    }
    yield table("The largest of each kind", columns, ["Assumption", "Given in", "Comment"])
