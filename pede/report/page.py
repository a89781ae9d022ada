"""Put the page together."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from importlib.resources import files

import numpy as np

from ..findings import Finding
from ..mpdef import VERSION, Code
from .advice import Verdict, judge
from .course import convergence_section, local_fits_section, residuals_section, sigmas_off
from .files import files_section
from .markup import MISSING, Markup, document, folded, join, number, percent, prose, table, tag, whole
from .modes import weak_modes_section
from .parameters import corrections_section
from .run import Run
from .tensions import tensions_section

OPEN_ITEMS = 8  # further messages are folded away
MOST_ITEMS = 200


def render(run: Run, allow: Sequence[str] = ()) -> tuple[Verdict, str]:
    with np.errstate(all="ignore"):  # the files of a failed fit hold NaN and Infinity
        verdict = judge(run, allow)
        sections = {title: content for title, section in SECTIONS.items() if (content := join(section(run)))}
    sections["Notes and sources"] = join(sources_section(run, verdict.notes))
    anchors = {title: title.split()[0].lower() for title in sections}
    folder = run.folder.resolve().name
    facts = filter(None, [run.log.started, run.log.solver])
    return verdict, document(
        f"{folder}: {verdict.headline}",
        files(__package__).joinpath("style.css").read_text(encoding="utf-8"),
        tag("header", tag("b", f"Millepede fit in {folder}"), tag("span", " · ".join(facts))),
        opening(run, verdict, allow),
        tag("dl", *key_figures(run)),
        tag("nav", *(tag("a", title, href=f"#{anchors[title]}") for title in sections)) if len(sections) > 2 else "",
        *(tag("section", tag("h2", title), content, id=anchors[title]) for title, content in sections.items()),
        tag("footer", f"Written by pede {VERSION}."),
    )


def item(found: Finding) -> Markup:
    """It opens with the name that `--allow` takes."""
    kind = [tag("b", found.kind, class_=f"kind {found.severity}"), " "] * (found.kind != "remark")
    return tag("li", *kind, prose(found.text))


def messages(findings: list[Finding]) -> Markup:
    items = [*map(item, findings[:MOST_ITEMS])]
    if len(findings) > MOST_ITEMS:
        items.append(tag("li", f"… and {len(findings) - MOST_ITEMS:,} more in millepede.log."))
    rest = folded(f"{len(findings) - OPEN_ITEMS:,} more", tag("ul", *items[OPEN_ITEMS:])) if items[OPEN_ITEMS:] else ""
    return join([tag("ul", *items[:OPEN_ITEMS]), rest])


def opening(run: Run, verdict: Verdict, allow: Sequence[str]) -> Markup:
    beyond = ". The code does not cover what follows." * (run.code == Code.NORMAL and verdict.level == "bad")
    allowed = [
        tag("h2", f"Allowed: {', '.join(allow)}"),
        messages(verdict.allowed) if verdict.allowed else tag("p", "This run has no such finding."),
    ]
    tone = "main" if verdict.level == "good" and verdict.allowed else verdict.level  # green is for no finding at all
    return tag(
        "div",
        tag("h1", verdict.headline),
        "" if run.code is None else tag("p", f"End code {run.code}: {run.ending}{beyond}"),
        tag("h2", "What to do next"),
        messages(verdict.steps),
        *allowed * bool(allow),
        class_=f"verdict {tone}",
    )


def key_figures(run: Run) -> Iterator[Markup]:
    sizes = run.log.sizes
    fitted = int(run.solution.variable.sum()) if run.solution else math.nan
    at_start, estimate = run.single_step or run.log.no_step, run.log.error_estimate
    figures = {
        "χ²/ndf at the start" if at_start else "χ²/ndf": number(run.log.ratio, ".3f"),
        "From the true minimum": sigmas_off(run) if run.log.distance else MISSING,
        "Estimated errors, good to": percent(estimate[1]) if estimate else MISSING,
        "Degrees of freedom": whole(run.log.ndf),
        "Records": whole(sizes.get("NREC", math.nan)),
        "Rejected": percent(run.rejected),
        "Free parameters": MISSING if run.log.no_step else whole(sizes.get("NVGB", fitted)),
        "Constraints": MISSING if run.log.no_step else whole(sizes.get("NCGB", math.nan)),
    }
    return (tag("div", tag("dt", name), tag("dd", text)) for name, text in figures.items() if text != MISSING)


def sources_section(run: Run, notes: list[Finding]) -> Iterator[Markup]:
    if notes:
        yield join([tag("h3", "Notes"), messages(notes)])
    yield table(
        "What this page is made from", {"File": [*run.sources], "Use": [*run.sources.values()]}, ["File", "Use"]
    )


SECTIONS = {
    "Tensions": tensions_section,
    "Convergence": convergence_section,
    "Local fits": local_fits_section,
    "Residuals and pulls": residuals_section,
    "Input files": files_section,
    "Corrections": corrections_section,
    "Weak modes": weak_modes_section,
}
