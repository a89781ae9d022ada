"""From pulls to causes. A wrong assumption drags its neighbours along, so each is judged with the causes dropped.

Several sets may explain the same. A weak mode that is held at the wrong place, say, can also be evaded by dropping any
of a hundred hierarchy constraints, and moving a frame far against its parts. Then the smaller violation wins.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...mpdef import Floats
from ...store.trials import Together
from .assumptions import Assumption
from .pulls import Pulls
from .screen import Group, Screening

CHANCE = 2e-4  # of a finding in a sound job, for each kind; and again for its members together
MOST_CAUSES = 8  # more are taken for one cause that they have in common
TOLERATED = 1.25  # in the sum of many squared pulls. Sigmas and weights are not known better.
ALIKE = 9.0  # in chi2: two causes that the data cannot tell apart, so that the true one is seldom left out
PRICE = 8.0  # in chi2, of a factor e in the squared violation
INDEPENDENT = 1e-6  # share of an energy that must be left beside the other causes


@dataclass
class Cause:
    which: Assumption
    amount: float  # by which it gives way when all causes are dropped
    error: float
    rivals: list[Assumption]  # that would do as well

    @property
    def sigmas(self) -> float:
        return abs(self.amount) / self.error


def is_rare(sigmas: float, tested: int) -> bool:
    return tested * math.erfc(sigmas / math.sqrt(2)) < CHANCE


class Suspects:
    """A set of them is a list of places in `pulls`. Their `scores` are those with nothing dropped."""

    def __init__(self, pulls: Pulls, scores: Floats, tested: dict[str, int], scales: Floats, order: Floats) -> None:
        """`scales` are those of `Assumptions`. Of two that are alike in all else, the lower `order` is blamed."""
        self.pulls, self.tested, self.roots = pulls, tested, np.sqrt(pulls.energies)
        self.overlaps, self.scores = pulls.gram / self.roots / self.roots[:, None], scores / self.roots
        self.order, self.stiffness = order, pulls.energies * scales**2

    def choose(self, kind: str | None = None) -> list[int]:
        """The causes, of one `kind` if one is given. One more than MOST_CAUSES means many."""
        if not 0 < len(chosen := self._select(kind, 1 - 1e-4 * self.order)) <= MOST_CAUSES:
            return chosen
        scatter = self.pulls.scatters[chosen[0]]

        def merit(chosen: list[int]) -> float:
            if len(chosen) > MOST_CAUSES or self._rare(chosen, kind):
                return -math.inf
            violation = 1 + np.sum(self._amounts(chosen) ** 2 / self.stiffness[chosen])
            return float(self.gain(chosen) / scatter - PRICE * math.log(violation) - 0.01 * self.order[chosen].sum())

        chosen = max(chosen, self._select(kind, self.stiffness), key=merit)
        for place in list(chosen):
            others = [other for other in chosen if other != place]
            swapped = (self._needed([*others, rival], kind) for rival in self._rare(others, kind))
            chosen = max([chosen, *swapped], key=merit)
        return chosen

    def gain(self, chosen: list[int]) -> float:
        return float(self.scores[chosen] @ self._amounts(chosen))

    def described(self, chosen: list[int]) -> list[Cause]:
        pulls, causes = self.pulls, []
        for place in chosen:
            others = [other for other in chosen if other != place]
            rest, left = self._beside(others)
            gains, scatter = rest**2 / left / pulls.heaviness, pulls.scatters[place]
            alike = np.flatnonzero(gains > 0.999 * gains[place] - ALIKE * scatter / pulls.heaviness[place])
            rivals = [
                pulls.assumptions[rival]
                for rival in alike[np.argsort(-gains[alike], kind="stable")].tolist()
                if rival != place and place not in self._rare([*others, rival], None)
            ]
            stiffness = pulls.slopes[place] * self.roots[place] * left[place]
            amount, error = rest[place] / stiffness, math.sqrt(scatter * left[place]) / stiffness
            causes.append(Cause(pulls.assumptions[place], amount, error, rivals))
        return causes

    def _amounts(self, chosen: list[int]) -> Floats:
        return np.asarray(np.linalg.solve(self.overlaps[np.ix_(chosen, chosen)], self.scores[chosen]), float)

    def _beside(self, dropped: list[int]) -> tuple[Floats, Floats]:
        """The score and the energy of each, once the `dropped` have given way. Both are in units of its own √E."""
        shares = np.linalg.solve(self.overlaps[np.ix_(dropped, dropped)], self.overlaps[dropped])
        left = self.overlaps.diagonal() - np.einsum("ij,ij->j", shares, self.overlaps[dropped])
        return self.scores - self.scores[dropped] @ shares, np.where(left > INDEPENDENT, left, np.inf)

    def _rare(self, dropped: list[int], kind: str | None) -> dict[int, float]:
        """The gains that chance does not explain, by place."""
        rest, left = self._beside(dropped)
        gains, found = rest**2 / left, {}
        for place in np.flatnonzero(gains > 9 * self.pulls.scatters).tolist():  # less is never rare
            which, sigmas = self.pulls.assumptions[place], math.sqrt(gains[place] / self.pulls.scatters[place])
            if kind in (None, which.kind) and is_rare(sigmas, self.tested[which.kind]):
                found[place] = gains[place]
        return found

    def _select(self, kind: str | None, worth: Floats) -> list[int]:
        """One by one, that with the largest gain times `worth`."""
        chosen: list[int] = []
        for _ in range(4 * MOST_CAUSES):
            if len(chosen) > MOST_CAUSES or not (rare := self._rare(chosen, kind)):
                break
            chosen.append(max(rare, key=lambda place: rare[place] * worth[place] / self.pulls.heaviness[place]))
            chosen = self._needed(chosen, kind)
        return chosen

    def _needed(self, chosen: list[int], kind: str | None) -> list[int]:
        """Without those that chance explains beside the others: an early one may be a mere neighbour of later ones."""
        for place in chosen:
            others = [other for other in chosen if other != place]
            if place not in self._rare(others, kind):
                return self._needed(others, kind)
        return chosen


def sigmas_of(joint: Together) -> float:
    """Its ratio has Fisher's distribution, which E. Paulson's cube root makes normal."""
    root, above = (joint.ratio / TOLERATED) ** (1 / 3), 2 / (9 * joint.freedom)
    below = above / joint.samples
    return float(((1 - below) * root - (1 - above)) / math.sqrt(below * root**2 + above))


def worst_together(rough: Screening) -> Group | None:
    """The group whose pulls chance explains least, if it does not."""
    files = sum(kind == "file" for kind, _ in rough.together)
    sigmas = {group: sigmas_of(joint) for group, joint in rough.together.items()}
    rare = [group for group, size in sigmas.items() if is_rare(size, files if group[0] == "file" else 1)]
    return max(rare, key=sigmas.__getitem__, default=None)
