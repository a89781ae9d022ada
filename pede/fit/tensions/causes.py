"""From pulls to causes. A wrong assumption drags its neighbours along, so the worst is dropped before the next is judged."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ...mpdef import Floats
from ...store.trials import Together
from .assumptions import KINDS, Assumption
from .pulls import Pulls
from .screen import Group, Screening, group_of

CHANCE = 2e-4  # of a finding in a sound job, for each kind; and again for its members together
MOST_CAUSES = 8  # more are taken for one cause that they have in common
TOLERATED = 1.25  # in the sum of many squared pulls. Sigmas and weights are not known better.
ALIKE = 4.0  # in chi2: two causes that the data cannot tell apart
INDEPENDENT = 1e-6  # share of an energy that must be left beside the other causes


@dataclass
class Cause:
    which: Assumption
    amount: float  # by which it gives way when all causes are dropped
    error: float
    pull: float  # beside the other causes
    rivals: list[Assumption] = field(default_factory=list)  # that would do as well


def is_rare(sigmas: float, tested: int) -> bool:
    return tested * math.erfc(sigmas / math.sqrt(2)) < CHANCE


def beside(pulls: Pulls, scores: Floats, dropped: list[int]) -> tuple[Floats, Floats]:
    """The score and the energy of each, once the `dropped` have given way. Both are in units of its own √E."""
    roots = np.sqrt(pulls.energies)
    overlaps, scaled = pulls.gram / roots / roots[:, None], scores / roots
    shares = np.linalg.solve(overlaps[np.ix_(dropped, dropped)], overlaps[dropped])
    left = overlaps.diagonal() - np.einsum("ij,ij->j", shares, overlaps[dropped])
    return scaled - scaled[dropped] @ shares, np.where(left > INDEPENDENT, left, np.inf)


def gains_beside(pulls: Pulls, scores: Floats, dropped: list[int]) -> Floats:
    rest, left = beside(pulls, scores, dropped)
    return np.asarray(rest**2 / left)


def select(pulls: Pulls, scores: Floats, tested: dict[str, int], group: Group | None = None) -> list[int]:
    """The places of the causes, within a `group` if one is given. One more than MOST_CAUSES means many."""
    preference = 1 - 1e-4 * np.array([KINDS.index(which.kind) for which in pulls.assumptions])

    def stands_out(place: int, gains: Floats) -> bool:
        which = pulls.assumptions[place]
        sigmas = math.sqrt(gains[place] / pulls.scatters[place])
        return group in (None, group_of(which)) and is_rare(sigmas, tested.get(which.kind, 1))

    chosen: list[int] = []
    for _ in range(3 * MOST_CAUSES):
        gains = gains_beside(pulls, scores, chosen)
        rare = [place for place in range(len(gains)) if stands_out(place, gains)]
        if not rare or len(chosen) > MOST_CAUSES:
            break
        chosen.append(max(rare, key=(gains * preference).__getitem__))
        for earlier in chosen[:-1]:  # it may have been no more than the neighbour of two later ones
            others = [place for place in chosen if place != earlier]
            chosen = chosen if stands_out(earlier, gains_beside(pulls, scores, others)) else others
    return chosen


def gain_of(pulls: Pulls, scores: Floats, chosen: list[int]) -> float:
    return float(sum(gains_beside(pulls, scores, chosen[:turn])[place] for turn, place in enumerate(chosen)))


def described(pulls: Pulls, scores: Floats, chosen: list[int]) -> list[Cause]:
    causes = []
    for place in chosen:
        rest, left = beside(pulls, scores, [other for other in chosen if other != place])
        gains, scatter = rest**2 / left, pulls.scatters[place]
        stiffness = pulls.slopes[place] * math.sqrt(pulls.energies[place] * left[place])
        score = rest[place] / math.sqrt(left[place])
        alike = np.flatnonzero(gains > 0.999 * gains[place] - ALIKE * scatter)
        rivals = [pulls.assumptions[k] for k in alike[np.argsort(-gains[alike], kind="stable")] if k != place]
        pull = score / math.sqrt(pulls.slopes[place])
        causes.append(Cause(pulls.assumptions[place], score / stiffness, math.sqrt(scatter) / stiffness, pull, rivals))
    return causes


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
