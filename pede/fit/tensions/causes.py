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
from .assumptions import KINDS, Assumption
from .pulls import Pulls
from .screen import Group, Screening, group_of

CHANCE = 2e-4  # of a finding in a sound job, for each kind; and again for its members together
MOST_CAUSES = 8  # more are taken for one cause that they have in common
TOLERATED = 1.25  # in the sum of many squared pulls. Sigmas and weights are not known better.
ALIKE = 4.0  # in chi2: two causes that the data cannot tell apart.
PRICE = 8.0  # in chi2, of a factor e in the squared violation
INDEPENDENT = 1e-6  # share of an energy that must be left beside the other causes


@dataclass
class Cause:
    which: Assumption
    amount: float  # by which it gives way when all causes are dropped
    error: float
    pull: float  # beside the other causes
    rivals: list[Assumption]  # that would do as well


def is_rare(sigmas: float, tested: int) -> bool:
    return tested * math.erfc(sigmas / math.sqrt(2)) < CHANCE


class Suspects:
    """A set of them is a list of places in `pulls`. Their `scores` are those with nothing dropped."""

    def __init__(self, pulls: Pulls, scores: Floats, tested: dict[str, int], scales: Floats) -> None:
        """`scales` are those of `Assumptions`."""
        self.pulls, self.tested, self.roots = pulls, tested, np.sqrt(pulls.energies)
        self.overlaps, self.scores = pulls.gram / self.roots / self.roots[:, None], scores / self.roots
        self.order = np.array([KINDS.index(which.kind) for which in pulls.assumptions])
        self.stiffness = pulls.energies * scales**2

    def choose(self, group: Group | None = None) -> list[int]:
        """The causes, within a `group` if one is given. One more than MOST_CAUSES means many."""
        if not 0 < len(chosen := self._select(group, 1 - 1e-4 * self.order)) <= MOST_CAUSES:
            return chosen
        scatter = self.pulls.scatters[chosen[0]]

        def merit(chosen: list[int]) -> float:
            if len(chosen) > MOST_CAUSES or self._rare(chosen, group):
                return -math.inf
            violation = 1 + np.sum(self._amounts(chosen) ** 2 / self.stiffness[chosen])
            return float(self.gain(chosen) / scatter - PRICE * math.log(violation) - 0.01 * self.order[chosen].sum())

        chosen = max(chosen, self._select(group, self.stiffness), key=merit)
        for place in list(chosen):
            others = [other for other in chosen if other != place]
            chosen = max([chosen, *([*others, rival] for rival in self._rare(others, group))], key=merit)
        return chosen

    def gain(self, chosen: list[int]) -> float:
        return float(self.scores[chosen] @ self._amounts(chosen))

    def described(self, chosen: list[int]) -> list[Cause]:
        pulls, causes = self.pulls, []
        for place in chosen:
            rest, left = self._beside([other for other in chosen if other != place])
            gains, scatter, slope = rest**2 / left, pulls.scatters[place], pulls.slopes[place]
            score, stiffness = rest[place] / math.sqrt(left[place]), slope * self.roots[place] * math.sqrt(left[place])
            alike = np.flatnonzero(gains > 0.999 * gains[place] - ALIKE * scatter)
            rivals = [pulls.assumptions[k] for k in alike[np.argsort(-gains[alike], kind="stable")] if k != place]
            amount, error = score / stiffness, math.sqrt(scatter) / stiffness
            causes.append(Cause(pulls.assumptions[place], amount, error, score / math.sqrt(slope), rivals))
        return causes

    def _amounts(self, chosen: list[int]) -> Floats:
        return np.asarray(np.linalg.solve(self.overlaps[np.ix_(chosen, chosen)], self.scores[chosen]), float)

    def _beside(self, dropped: list[int]) -> tuple[Floats, Floats]:
        """The score and the energy of each, once the `dropped` have given way. Both are in units of its own √E."""
        shares = np.linalg.solve(self.overlaps[np.ix_(dropped, dropped)], self.overlaps[dropped])
        left = self.overlaps.diagonal() - np.einsum("ij,ij->j", shares, self.overlaps[dropped])
        return self.scores - self.scores[dropped] @ shares, np.where(left > INDEPENDENT, left, np.inf)

    def _rare(self, dropped: list[int], group: Group | None) -> dict[int, float]:
        """The gains that chance does not explain, by place."""
        rest, left = self._beside(dropped)
        gains, found = rest**2 / left, {}
        for place in np.flatnonzero(gains > 9 * self.pulls.scatters).tolist():  # less is never rare
            which, sigmas = self.pulls.assumptions[place], math.sqrt(gains[place] / self.pulls.scatters[place])
            if group in (None, group_of(which)) and is_rare(sigmas, self.tested[which.kind]):
                found[place] = gains[place]
        return found

    def _select(self, group: Group | None, worth: Floats) -> list[int]:
        """One by one, that with the largest gain times `worth`."""
        chosen: list[int] = []
        for _ in range(4 * MOST_CAUSES):
            if len(chosen) > MOST_CAUSES or not (rare := self._rare(chosen, group)):
                break
            chosen.append(max(rare, key=lambda place: rare[place] * worth[place]))
            for earlier in chosen[:-1]:  # it may have been no more than a neighbour of later ones
                others = [place for place in chosen if place != earlier]
                chosen = chosen if earlier in self._rare(others, group) else others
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
