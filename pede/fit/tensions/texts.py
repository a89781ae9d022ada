"""The findings of the kind `tension`: what disagrees, by how much, where it was given, and what to try."""

from __future__ import annotations

import math

import numpy as np

from ...mpdalc import is_among
from ...mpmod import Status
from ...wording import counted, first_few, rough
from .assumptions import Assumption, Assumptions
from .causes import Cause
from .screen import Group

NOUNS = {"constraint": "constraint", "measurement": "measurement", "prior": "prior", "fixed": "fixed value"}
REMEDIES = {
    "constraint": "Check the constraint's value and factors, or remove it: the detector may have moved that way.",
    "measurement": "Check the measurement's value, sigma and labels, or remove it.",
    "prior": "Enlarge the presigma of the prior.",
    "fixed": "Free the fixed parameter, or correct its value.",
    "file": "If the detector has moved, give that file a label of its own for this parameter, or leave the file out.",
}
COMMON_CAUSES = {
    "constraint": "They forbid a movement that is real, as hierarchy constraints do that are repeated for each period. "
    "Remove all that are not needed to hold a free direction.",
    "measurement": "Check their unit, sign and frame, or enlarge their sigmas.",
    "prior": "The presigmas are too small for the real shifts: enlarge them.",
    "fixed": "Free these parameters and their like, or correct their values.",
    "file": "If the detector has moved, give that file labels of its own, or leave it out.",
}
DRIFT = (
    "The detector has moved over time. Split the files into periods, and give each its own labels for what has moved."
)
HOLDERS = {  # of a fixed value, other than the steering's own word
    **dict.fromkeys(
        [Status.ENTRIES, Status.ITERATED_ENTRIES], "Free the parameter by more data, or by lower `entries`."
    ),
    Status.REDUNDANT: "Check the constraints that determine the fixed value.",
}
SHOWN = 4


def shared_label(causes: list[Cause]) -> bool:
    """Whether they are one label in different files."""
    return all(cause.which.kind == "file" and cause.which.place == causes[0].which.place for cause in causes)


def rounded(value: float, error: float) -> str:
    """To the second digit of the error."""
    return f"{round(float(value), 1 - math.floor(math.log10(error))) + 0.0:.15g}"


class Texts:
    """The causes of one finding are of one kind."""

    def __init__(self, assumed: Assumptions, pulls: dict[Assumption, float]) -> None:
        """`pulls` has the worst first."""
        self.assumed, self.pulls, self.settings = assumed, pulls, assumed.loops.settings
        self.parameters = assumed.loops.state.parameters

    def report(self, causes: list[Cause]) -> None:
        named = [*(cause.which for cause in causes), *(rival for cause in causes for rival in cause.rivals)]
        if len(causes) > 1 and shared_label(causes):
            self.report_many(causes)
        else:
            self._warn([f"Tension: {self._each(causes)}", self._remedy(named, REMEDIES)], named)

    def report_many(self, causes: list[Cause]) -> None:
        named = [which for which in self.pulls if any(cause.which == which for cause in causes)]
        gain = rough(max(sum(cause.sigmas**2 for cause in causes), self.pulls[named[0]] ** 2))
        kind, files, remedy = named[0].kind, {which.row for which in named}, self._remedy(named, COMMON_CAUSES)
        if kind != "file" or len(files) == 1:
            what = f"many {self._members((kind, named[0].row))} disagree with the rest"
        elif shared_label(causes):
            what, remedy = f"label {self._label(named[0])} differs between the files", DRIFT
        else:
            what, remedy = "many labels differ between the files", DRIFT
        self._warn([f"Tension: {what}, by over {gain} in chi2.", self._worst(named), remedy], named)

    def report_whole(self, group: Group, ratio: float, causes: list[Cause]) -> None:
        kind, file = group
        worst = [which for which in self.pulls if which.kind == kind and (kind != "file" or which.row == file)][:SHOWN]
        head = (
            f"Tension: the {self._members(group)} disagree with the rest as a whole. Their pulls are at least "
            f"{math.sqrt(ratio):.1f} times as wide as chance explains."
        )
        parts = [head, self._each(causes) if causes else self._worst(worst), COMMON_CAUSES[kind]]
        self._warn(parts, [*(cause.which for cause in causes), *worst])

    def _warn(self, parts: list[str], named: list[Assumption]) -> None:
        self.assumed.loops.report.warn("tension", " ".join(filter(None, parts)), dict.fromkeys(map(self._label, named)))

    def _label(self, which: Assumption) -> int:
        return int(self.parameters.labels[which.place])

    def _members(self, group: Group) -> str:
        return f"labels of {self.settings.files[group[1]].name}" if group[0] == "file" else f"{NOUNS[group[0]]}s"

    def _worst(self, chosen: list[Assumption]) -> str:
        listed = "; ".join(f"{self._name(which)}, {abs(self.pulls[which]):.1f} sigma" for which in chosen[:SHOWN])
        return f"Worst: {listed}." * bool(chosen)

    def _each(self, causes: list[Cause]) -> str:
        sentences = []
        for cause in causes:
            name = self._name(cause.which)
            sentences.append(f"{name[0].upper()}{name[1:]} is off by {cause.sigmas:.1f} sigma: {self._asked(cause)}.")
            if cause.rivals:
                rivals = first_few(map(self._name, cause.rivals), len(cause.rivals), SHOWN)
                sentences.append(f"The fault may as well lie in {rivals}: the data cannot tell.")
        return " ".join(sentences)

    def _remedy(self, named: list[Assumption], remedies: dict[str, str]) -> str:
        held = (HOLDERS.get(self.parameters.status[which.place]) if which.kind == "fixed" else None for which in named)
        return " ".join(dict.fromkeys(own or remedies[which.kind] for own, which in zip(held, named, strict=True)))

    def _name(self, which: Assumption) -> str:
        label, place = self._label(which), self.settings.place_of(which.kind, self.assumed.index_of(which))
        if which.kind == "file":
            return f"label {label} in {place}"
        if place:
            return f"the {which.kind} on label {label} ({place})"
        return f"the {NOUNS[which.kind]} of label {label} ({self._origin(which)})"

    def _asked(self, cause: Cause) -> str:
        which, error, assumed = cause.which, cause.error, self.assumed
        if which.kind == "file":
            return f"its tracks ask for {rounded(cause.amount, error)} +- {error:.2g} more than the rest"
        if which.kind == "constraint":
            value = self.settings.constraints.values[assumed.numbers[which.row]]
        else:
            value = self.parameters.values[which.row] if which.kind == "fixed" else assumed.targets[which.row]
        asked = f"{rounded(value + cause.amount, error)} +- {error:.2g}"
        return f"the tracks and all else ask for {asked}, not {rounded(value, error / 100)}"

    def _origin(self, which: Assumption) -> str:
        """What fixes the label, or gives its presigma."""
        settings, label, status = self.settings, self._label(which), self.parameters.status[which.place]
        lines, wanted = settings.parameters, np.array([label], np.int32)
        line = np.flatnonzero(lines.labels == label)[:1]
        presigma = lines.presigmas[line].sum()
        if status in (Status.ENTRIES, Status.ITERATED_ENTRIES):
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
