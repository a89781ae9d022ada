"""The findings of the kind `tension`: what disagrees, by how much, where it was given, and what to try."""

from __future__ import annotations

import math

import numpy as np

from ...mpdalc import is_among
from ...mpmod import Status
from ...wording import counted, first_few, rough
from .assumptions import Assumption, Assumptions
from .causes import Cause
from .screen import Group, Screening, group_of

NOUNS = {"constraint": "constraint", "measurement": "measurement", "prior": "prior", "fixed": "fixed value"}
REMEDIES = {
    "constraint": "Check value and factors. If they are as meant, the detector has moved that way: remove the block.",
    "measurement": "Check value, sigma and labels, or remove the block.",
    "prior": "Give the parameter a larger presigma, or none.",
    "fixed": "Free the parameter, or correct its value.",
    "file": "If the detector has moved, give that file labels of its own for this part, or leave the file out.",
}
COMMON_CAUSES = {
    "constraint": "They forbid a movement that is real, as hierarchy constraints do that are repeated for each period. "
    "Remove all that are not needed to hold a free direction.",
    "measurement": "Check their unit, sign and frame, or enlarge their sigmas.",
    "prior": "The presigmas are too small for the real shifts: enlarge them.",
    "fixed": "Free these parameters and their like, or correct their values.",
    "file": "If the detector has moved, give that file labels of its own, or leave it out.",
}
CUT = (Status.ENTRIES, Status.ITERATED_ENTRIES)
SHOWN = 4


def with_error(value: float, error: float) -> str:
    """To the second digit of the error."""
    digits = math.floor(math.log10(max(abs(value), error))) - math.floor(math.log10(error)) + 2
    return f"{value:.{min(digits, 15)}g} +- {error:.2g}"


class Texts:
    def __init__(self, assumed: Assumptions) -> None:
        self.assumed, self.settings = assumed, assumed.loops.settings
        self.parameters, self.warn = assumed.loops.state.parameters, assumed.loops.report.warn

    def report(self, causes: list[Cause], pulls: dict[Assumption, float], are_many: bool = False) -> None:
        """The causes are of one group."""
        kind, row = group_of(causes[0].which)
        if are_many:
            gain = rough(max(sum(cause.pull**2 for cause in causes), pulls[causes[0].which] ** 2))
            head = f"Tension: many {self._members((kind, row))} disagree with the rest, by over {gain} in chi2."
            parts = [head, self._worst([cause.which for cause in causes], pulls), self._remedy(causes, COMMON_CAUSES)]
        else:
            parts = ["Tension:", self._each(causes, pulls), self._remedy(causes, REMEDIES)]
        rivals = [] if are_many else [rival for cause in causes for rival in cause.rivals]
        self._warn(parts, [*(cause.which for cause in causes), *rivals])

    def report_whole(
        self, group: Group, screened: Screening, causes: list[Cause], pulls: dict[Assumption, float]
    ) -> None:
        worst = [which for which in pulls if group_of(which) == group]
        worst = sorted(worst, key=lambda which: -abs(pulls[which]))[:SHOWN]
        head = (
            f"Tension: the {self._members(group)} disagree with the rest as a whole. Their pulls are "
            f"{math.sqrt(screened.together[group].ratio):.1f} times as wide as chance explains."
        )
        single = self._each(causes, pulls) if causes else self._worst(worst, pulls)
        self._warn([head, single, COMMON_CAUSES[group[0]]], [*(cause.which for cause in causes), *worst])

    def _warn(self, parts: list[str], named: list[Assumption]) -> None:
        self.warn("tension", " ".join(filter(None, parts)), dict.fromkeys(map(self._label, named)))

    def _label(self, which: Assumption) -> int:
        return int(self.parameters.labels[which.place])

    def _members(self, group: Group) -> str:
        return f"labels of {self.settings.files[group[1]].name}" if group[0] == "file" else f"{NOUNS[group[0]]}s"

    def _worst(self, chosen: list[Assumption], pulls: dict[Assumption, float]) -> str:
        chosen = sorted(chosen, key=lambda which: -abs(pulls[which]))[:SHOWN]
        listed = "; ".join(f"{self._name(which)}, {abs(pulls[which]):.1f} sigma" for which in chosen)
        return f"Worst: {listed}." * bool(chosen)

    def _each(self, causes: list[Cause], pulls: dict[Assumption, float]) -> str:
        sentences = []
        for cause in causes:
            name, size = self._name(cause.which), abs(pulls[cause.which] if len(causes) == 1 else cause.pull)
            sentences.append(f"{name[0].upper()}{name[1:]} is off by {size:.1f} sigma: {self._asked(cause)}.")
            if cause.rivals:
                rivals = first_few(map(self._name, cause.rivals), len(cause.rivals), SHOWN)
                sentences.append(f"The data cannot tell this from {rivals}.")
        return " ".join(sentences)

    def _remedy(self, causes: list[Cause], remedies: dict[str, str]) -> str:
        kind, places = causes[0].which.kind, [cause.which.place for cause in causes]
        is_cut = kind == "fixed" and any(status in CUT for status in self.parameters.status[places])
        return remedies[kind] + " What the entries cut holds is freed by more data, or by lower `entries`." * is_cut

    def _name(self, which: Assumption) -> str:
        label, place = self._label(which), self.settings.place_of(which.kind, self.assumed.index_of(which))
        if which.kind == "file":
            return f"label {label} in {place}"
        if place:
            return f"the {which.kind} at {place} (label {label})"
        return f"the {NOUNS[which.kind]} of label {label} ({self._origin(which)})"

    def _asked(self, cause: Cause) -> str:
        which, assumed = cause.which, self.assumed
        if which.kind == "file":
            return f"its tracks ask for {with_error(cause.amount, cause.error)} more than the other files"
        if which.kind == "constraint":
            value = self.settings.constraints.values[assumed.numbers[which.row]]
        else:
            value = self.parameters.values[which.row] if which.kind == "fixed" else assumed.targets[which.row]
        return f"the tracks and all else ask for {with_error(value + cause.amount, cause.error)}, not {value:.7g}"

    def _origin(self, which: Assumption) -> str:
        """What fixes the label, or gives its presigma."""
        settings, label, status = self.settings, self._label(which), self.parameters.status[which.place]
        lines, wanted = settings.parameters, np.array([label], np.int32)
        line = np.flatnonzero(lines.labels == label)[:1]
        presigma = lines.presigmas[line].sum()
        if status in CUT:
            return f"held by the entries cut, with {counted(self.parameters.entries[which.place], 'hit')}"
        if status == Status.REDUNDANT:
            return "`resolveredundancycons`"
        if presigma > 0 if which.kind == "prior" else presigma < 0:
            return lines.origins[lines.rows[line[0]]]
        if which.kind == "prior":
            return f"the default presigma {settings.regpre:g}"
        for first, last, step in settings.fixed_ranges:
            if label in range(first, last + 1, step):
                return f"`fix {first}`" if first == last else f"`fix {first} {last} {step}`"
        if settings.fixed_labels is not None and label in settings.fixed_labels:
            return "`fixed`"
        return "`parameters`" if settings.earlier and is_among(wanted, settings.earlier.labels)[0] else "`fixunlisted`"
