"""`method auto` opens the chi2 cuts while the values are far off, lest a module lose all its tracks."""

from __future__ import annotations

import math
from dataclasses import replace

from ..store.cuts import Fate
from ..store.loopsums import Cuts, LoopSums
from .loopn import DataLoops

FACTOR = 30.0  # between two trials: 5.5 in the residuals
WIDEST = FACTOR**9  # residuals of 1e8 σ
MOST_CUT = 0.2  # of all records: well below the third that ends a fit
LEAST_KEPT = 0.5  # of the entries of any parameter
FEW = 8  # lost entries that may be chance


def starves(loops: DataLoops, sums: LoopSums, uncut: LoopSums | None) -> bool:
    """Whether the cuts take too many of all records, or of those of one parameter. `uncut` shows other losses."""
    lost = sums.unused_entries - (0 if uncut is None else uncut.unused_entries)
    usable = loops.entries - (0 if uncut is None else uncut.unused_entries)
    starved = loops.layout.variable & (lost > (1 - LEAST_KEPT) * usable) & ((lost > FEW) | (lost == usable))
    return bool(starved.any() or sums.by_file["rejects"][:, Fate.HUGE :].sum() > MOST_CUT * loops.state.nrec)


def needed_opening(loops: DataLoops, cuts: Cuts, widest: float = WIDEST) -> float:
    """The least factor on `cuts` that starves nothing at the current values, or infinity if that exceeds `widest`."""
    factor, uncut = 1.0, None
    while factor <= widest:
        sums = loops.aside("opening the cuts", cuts.opened(factor))
        if starves(loops, sums, uncut) and uncut is None:
            uncut = loops.aside("opening the cuts", replace(cuts.opened(1.0), chicut=-1.0))
        if not starves(loops, sums, uncut):
            return factor
        factor *= FACTOR
    return math.inf


def first_opening(loops: DataLoops, cuts: Cuts) -> float:
    """Before the first loop. With `chisqcut 0` that has no cut anyway."""
    factor = needed_opening(loops, cuts) if loops.settings.method.storage == "auto" and cuts.chicut >= 0 else 1.0
    if 1 < factor < math.inf:
        loops.report.note(
            f"The start values are far off, so method auto opens the chi2 cuts by a factor of {factor:.3g}."
        )
    return factor if factor < math.inf else 1.0


def next_opening(loops: DataLoops, cuts: Cuts, present: float) -> float:
    """After a step. It always falls: records that a step has not brought in are bad ones."""
    return min(needed_opening(loops, cuts, present / FACTOR), max(present / FACTOR, 1.0))
