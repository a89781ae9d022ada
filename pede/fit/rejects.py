"""Do the records that the cuts reject share a label?

Each label splits the records into those that have it and the others. A track that is k times as long as the others
meets k times the noise: if they lose the share p, it loses 1 − (1 − p)ᵏ. So a label is a suspect only if its records
lose more than that for k = LONGER, by more than chance gives to any of so many labels. Suspects rank by the likelihood
ratio of two shares against one, which is highest for the label that has most of the rejects and little else.

A data loop counts the entries of unaccepted records by label. That leaves two gaps, which a sample of the records
fills: fixed labels are folded away when decoding, and records whose local fit failed count too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ..mpdalc import values_at
from ..mpdef import Counts, Flags, Floats, Indices
from ..mpmod import LoopTotals, Settings, State, Status
from ..store.counts import RecordCounts
from ..store.cuts import Fate
from ..store.loopsums import Cuts
from ..store.reading import ReadOptions
from ..store.trials import Losses
from ..wording import first_few
from . import advice

if TYPE_CHECKING:
    from .loopn import LoopMemory

MOST_REJECTS = 3  # one record in so many; more abort the fit
LONGER = 4  # long tracks, or those of another kind, lose two or three times as many
CHANCE = 1e-3  # that any label of a job is a suspect without a cause
NEARLY_ALL = 0.9  # of the records: a label that has more says nothing about them
AS_BAD = 0.8  # of the share that the first suspect loses. Its neighbours lose only the tracks that cross both.
UNEVEN = 0.2  # of the lost records of a label, which may be of others: long ones have more entries, and are lost more
GOOD_LOST = 0.0027  # share of good records beyond the final chi2 cut
SAMPLE_BYTES, SAMPLE_FILES = 16 << 20, 8


@dataclass(frozen=True)
class Tally:
    """Arrays are by total index."""

    records: Floats | Counts
    lost: Floats
    all_records: int
    all_lost: int
    is_sample: bool = False
    at_start: bool = False
    file: int | None = None  # if it is of that one alone
    files: int = 1  # that are tried in this way

    @property
    def shares(self) -> Floats:
        return self.lost / np.maximum(self.records, 1)

    @property
    def others(self) -> tuple[Floats, Floats]:
        """The records without the label, and the lost ones among them."""
        others = np.maximum(self.all_records - self.records, 1.0)
        return others, np.clip(self.all_lost - self.lost, 0, others)

    def ranks(self) -> Floats:
        """The log of the likelihood ratio per record, so that a sample compares with the whole; 0 if no suspect."""
        (others, others_lost), shares = self.others, self.shares
        doubt = np.sqrt(others_lost) + 1 + UNEVEN * self.lost
        at_most = np.minimum((others_lost + doubt) / others, 1)
        excused, mean = 1 - (1 - at_most) ** LONGER, self.all_lost / self.all_records
        is_beyond_chance = self.records * divergence(shares, excused) > math.log(len(shares) * self.files / CHANCE)
        is_suspect = is_beyond_chance & (shares > excused) & (self.records <= NEARLY_ALL * self.all_records)
        ratio = self.records * divergence(shares, mean) + others * divergence(others_lost / others, mean)
        return np.where(is_suspect, ratio / self.all_records, 0.0)


@dataclass(frozen=True)
class Suspects:
    indices: Counts  # total ones, the best first
    labels: Indices
    tally: Tally  # that shows the first
    files: tuple[int, ...] = ()  # if it loses its records in these, and keeps them in others
    share_elsewhere: float = 0.0

    @property
    def others_share(self) -> float:
        others, lost = self.tally.others
        return float(lost[self.indices[0]] / others[self.indices[0]])


def divergence(share: Floats | float, expected: Floats | float) -> Floats:
    """The log of the binomial likelihood ratio, for each record."""
    p, q = (np.clip(each, 1e-12, 1 - 1e-12) for each in (share, expected))
    return np.asarray(p * np.log(p / q) + (1 - p) * np.log((1 - p) / (1 - q)))


def lost_records(counts: RecordCounts, unused_entries: Counts) -> Floats:
    """By label, as if each of its records had the same number of its entries."""
    return np.asarray(unused_entries * (counts.by_label["records"] / np.maximum(counts.by_label["entries"], 1)))


def find_suspects(settings: Settings, state: State, memory: LoopMemory, least_share: float = 0.0) -> Suspects | None:
    """Among the labels that lose at least this share of their records in the latest loop."""
    last, status = state.last, state.parameters.status
    assert last is not None
    if not (cut := int(last.nrejec[Fate.HUGE :].sum())):
        return None
    unfitted = unfitted_records(state, last)
    if memory.label_records is None or memory.label_losses is None:  # an earlier version wrote the checkpoint
        records, lost, is_open = np.zeros(len(status), np.int64), np.zeros(len(status)), np.ones(len(status), bool)
    else:
        records, lost = memory.label_records, memory.label_losses
        may_be_folded = (status == Status.PRESIGMA) & ((lost == 0) | any(file.equations for file in settings.files))
        is_open = may_be_folded | (lost > 0) & (unfitted > 0)
        is_open &= (records > 0) & (records <= NEARLY_ALL * state.nrec) & (least_share * records <= cut)
    tallies = [Tally(records, np.maximum(lost - unfitted, 0), state.nrec, cut)]
    if is_open.any() and is_beyond_good_records(last, cut):
        tallies += filter(None, [sampled(settings, state, memory.values, is_open)])
    return best_of(tallies, state, least_share)


def find_in_files(by_file: list[Losses], state: State) -> Suspects | None:
    """A module that has moved during one run loses its tracks there, and perhaps few of all that it has."""
    if len(by_file) < 2:
        return None
    assert state.last is not None
    cut = state.last.rejects[:, Fate.HUGE :].sum(axis=1)
    for file, places, own, own_lost in sorted(by_file, key=lambda each: -each.lost.max(initial=0)):
        if MOST_REJECTS * np.max(own_lost / own, initial=0) < 1:
            continue
        records, lost = np.zeros((2, state.ntgb))
        records[places], lost[places] = own, own_lost
        tally = Tally(records, lost, state.files[file].records, int(cut[file]), file=file, files=len(by_file))
        if found := best_of([tally], state, 1 / MOST_REJECTS):
            return found
    return None


def with_files(found: Suspects, by_file: list[Losses], memory: LoopMemory) -> Suspects:
    """If some files agree with its value, no other value would cure it."""
    first = found.indices[0]
    losing = {
        each.file: (each.records[k], each.lost[k])
        for each in by_file
        for k in np.flatnonzero((each.places == first) & (MOST_REJECTS * each.lost >= each.records))
    }
    if not losing or memory.label_records is None or memory.label_losses is None:
        return found
    records, lost = np.sum(list(losing.values()), axis=0)
    rest = memory.label_records[first] - records
    share = max(memory.label_losses[first] - lost, 0) / max(rest, 1)
    if LONGER * share < lost / records and rest * divergence(share, lost / records) > -math.log(CHANCE):
        return replace(found, files=tuple(sorted(losing)), share_elsewhere=share)
    return found


def find_cause_of_abort(settings: Settings, state: State, memory: LoopMemory) -> Suspects | None:
    """Suspects without whose records the fit would have gone on."""
    found = find_suspects(settings, state, memory)
    if not (found and MOST_REJECTS * found.others_share < 1):
        # Under open cuts a wrong fixed value drags the others along, until all records fail. At the start they did not.
        tally = sampled(settings, state, state.parameters.start, ~state.parameters.variable)
        found = best_of([replace(tally, at_start=True)], state, 1 / MOST_REJECTS) if tally else None
    return found if found and MOST_REJECTS * found.others_share < 1 else None


def best_of(tallies: list[Tally], state: State, least_share: float) -> Suspects | None:
    status = state.parameters.status
    ranks = np.array([each.ranks() * (each.shares >= least_share) for each in tallies])
    if not len(found := np.flatnonzero(ranks.any(axis=0))):
        return None
    source = (ranks[:, found] > 0).argmax(axis=0)  # the whole, where that tells
    shares = np.array([each.shares for each in tallies])[source, found]
    # Of labels with the same records a fixed one comes first, since the fit has tried to move the others
    order = np.lexsort((status[found] == Status.VARIABLE, -ranks[source, found].astype(np.float32)))
    indices = found[order[shares[order] >= AS_BAD * shares[order[0]]]]
    return Suspects(indices, state.parameters.labels[indices], tallies[source[order[0]]])


def unfitted_records(state: State, last: LoopTotals) -> int:
    return int(state.nrec - last.accepted.sum() - last.nrejec[Fate.HUGE :].sum())


def is_beyond_good_records(last: LoopTotals, cut: int) -> bool:
    """Whether there are more rejects than the cut takes of a sound job, which should not pay for a sample."""
    usual = GOOD_LOST * float(last.accepted.sum()) * (last.chicut > 0 and last.local_iterations < 2)
    return cut > usual + 3 * math.sqrt(usual + 1)


def sampled(settings: Settings, state: State, values: Floats, wanted: Flags) -> Tally | None:
    """The latest loop again without folding, on files from the worst to the best. Only `wanted` labels lose records."""
    from ..store.sampling import first_records
    from ..store.standalone import stored

    last, labels, sizes = state.last, state.parameters.labels, np.array([file.records for file in state.files])
    assert last is not None
    usable = np.flatnonzero(sizes * [not file.equations for file in settings.files])
    ranked = usable[np.argsort(-last.rejects[usable, Fate.HUGE :].sum(axis=1) / sizes[usable], kind="stable")]
    chosen = ranked[np.linspace(0, len(ranked) - 1, min(len(ranked), SAMPLE_FILES)).astype(int)]
    if not (files := first_records([(settings.files[k], int(sizes[k])) for k in chosen], SAMPLE_BYTES)):
        return None
    cuts = Cuts.of(settings, last.local_iterations, last.chicut) if last.local_iterations else Cuts.final(settings)
    with stored(files, labels, values, ReadOptions(state.threads, skip_damaged=True)) as held:
        if not len((counts := held.counts).labels):
            return None
        sums = held.store.loop(held.layout, held.request(cuts))
        unused = sums.unused_entries
        if unfitted_records(state, last):
            uncut = held.request(replace(cuts, chicut=-1.0, dwcut=0.0))
            unused = unused - held.store.loop(held.layout, uncut).unused_entries
    records = values_at(labels, counts.labels, counts.by_label["records"].astype(float))
    lost = values_at(labels, counts.labels, lost_records(counts, unused)) * wanted
    all_records, all_lost = counts.totals["sound"], int(sums.by_file["rejects"][:, Fate.HUGE :].sum())
    return Tally(records, lost, all_records, all_lost, all_records < state.nrec)


def describe(found: Suspects, settings: Settings, state: State) -> str:
    """What they lose, and what to try."""
    tally, first = found.tally, found.indices[0]
    where = " at the start values" * tally.at_start + f" in a sample of {tally.all_records}" * tally.is_sample
    where += "" if tally.file is None else f" in {settings.files[tally.file].name}"
    parts = [
        f"The cuts take {tally.shares[first]:.1%} of the {tally.records[first]:.0f} records with label "
        f"{found.labels[0]}{where}, and {found.others_share:.1%} of the others."
    ]
    if found.files:
        names = first_few((settings.files[k].name for k in found.files), len(found.files), 5)
        parts.append(f"It loses them in {names}, but only {found.share_elsewhere:.1%} in the other files.")
    if any(each.kind == "tension" and found.labels[0] in each.labels for each in state.findings):
        parts.append("Mend its tension first, which may be the cause.")
    elif found.files:
        parts.append("If it has moved there, give it a label of its own in each such file, or leave those out.")
    else:
        parts += remedies(found, settings, state)
    return " ".join([*parts, *[advice.SAVED_REJECTS] * has_saved_rejects(settings, state)])


def remedies(found: Suspects, settings: Settings, state: State) -> list[str]:
    first, parameters, parts = found.indices[0], state.parameters, []
    status, value = parameters.status[first], f"{parameters.values[first]:.6g}"
    opened = "" if settings.true_minimum else " with `method auto`, which opens the cuts"
    if status == Status.VARIABLE:
        check = f"If that is far off, fit it{opened}. Else check" if opened else "Check"
        blocks = blocks_with(settings, found.labels[0])
        held = f"what holds it there ({first_few(blocks, shown=4)}), and " * bool(blocks)
        parts.append(f"It is variable, at {value}. {check} {held}its hits and their sigmas.")
    else:
        holder, remedy = {
            Status.PRESIGMA: ("The steering", "free it"),
            Status.REDUNDANT: ("A group of constraints", "take it out of those"),
        }.get(status, ("The entries cut", "lower `entries`"))
        parts.append(
            f"{holder} has fixed it at {value}. Correct that value, or {remedy} and fit it{opened}. If the value is "
            "right, check its hits."
        )
    if len(more := found.indices[1:]):
        listed = (f"{parameters.labels[k]}{' (fixed)' * int(parameters.status[k] != Status.VARIABLE)}" for k in more)
        parts.append(f"These labels fare as badly, and may need the same: {first_few(listed, len(more), 12)}.")
    return parts


def blocks_with(settings: Settings, label: int) -> list[str]:
    """The measurements and constraints that have it."""
    return [
        f"{name} at {forms.origins[row]}"
        for name, forms in (("Measurement", settings.measurements), ("Constraint", settings.constraints))
        for row in (np.searchsorted(forms.starts, np.flatnonzero(forms.labels == label), "right") - 1).tolist()
    ]


def has_saved_rejects(settings: Settings, state: State) -> bool:
    assert state.last is not None
    return bool(state.last.rejects[[file.equations for file in settings.files], Fate.HUGE :].any())
