"""Rough pulls of all assumptions, from samples: noise in the place of the residuals goes through the same fit.

What is left of it in each score shows the variance of that score, however much of it the fit takes up. A file's score
is compared with its variance before the fit, less the share that it has in its label.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ...algebra.noise import gaussian
from ...algebra.nullspace import FREE
from ...algebra.sizes import SIDES
from ...mpdef import Counts, Floats
from ...store.trials import Losses, Together, TrialSums, for_ranking, scatter_of, together
from ..diagnoses import HUBER_EXPECTATION
from ..distance import slope_of
from ..loopn import DataLoops
from .assumptions import SOFT, Assumption, Assumptions, Point
from .yielding import responses

UNGAINED = 1e-3  # of a sample's chi2, in the latest steps of its solve
UNGAINED_BY_FIT = 0.02  # the same for what the fit has left to gain, which is little

Group = tuple[str, int]  # a kind, and for files which one


@dataclass
class Rough:
    """Of all assumptions of one kind, but for files. One that only holds a free direction has an infinite variance."""

    rows: Counts
    scores: Floats
    variances: Floats

    def ranks(self, scores: Floats) -> Floats:
        return np.nan_to_num(scores**2 / self.variances)


@dataclass
class Screening:
    kinds: dict[str, Rough]
    files: list[Assumption]  # the worst
    tested: dict[str, int]  # by kind
    together: dict[Group, Together]
    scatter: float  # see `scatter_of`
    step: Floats  # to the minimum, over all labels
    left_over: Floats  # g after that step
    losses: list[Losses]
    file_scatters: dict[int, float] = field(default_factory=dict)

    def scatter_for(self, which: Assumption) -> float:
        return max(self.scatter, self.file_scatters.get(which.row, 0.0) if which.kind == "file" else 0.0)

    def score_of(self, which: Assumption) -> float:
        """Infinite for a file, where it is not kept."""
        rough = self.kinds.get(which.kind)
        return float(rough.scores[np.searchsorted(rough.rows, which.row)]) if rough else np.inf


def screen(assumed: Assumptions, point: Point, blocks: int, count: int) -> Screening:
    """With SIDES − 1 samples for each of the `blocks`. Of the files, the `count` worst labels are kept."""
    loops, size = assumed.loops, len(point.values)
    first = assumed.survey(point, 0, count)
    scatter = scatter_of(first.variances, slope_of(point.cuts.local_iterations))
    if any(file.equations for file in loops.settings.files):  # they have no records to show it
        scatter = max(scatter, loops.last.fvalue / max(loops.last.sumndf, 1) / HUBER_EXPECTATION)
    seeds = range(1, min(blocks, -(-max(map(len, assumed.rows.values())) // SIDES)))
    noise = [each.images[:size, 1:] for each in (first, *(assumed.survey(point, seed, 0) for seed in seeds))]
    forces = np.column_stack([first.images[:size, 0], scatter**0.5 * np.hstack(noise)])
    residuals = gaussian((len(assumed.weights), forces.shape[1]), 200) / np.sqrt(assumed.weights)[:, None]
    residuals[:, 0] = assumed.residuals(point)

    forces += assumed.soft.transposed_times(assumed.weights[:, None] * residuals)
    tolerances = np.append(UNGAINED_BY_FIT, np.full(forces.shape[1] - 1, UNGAINED))
    moves = responses(
        assumed, forces, lambda gained, latest, _: latest <= tolerances * np.maximum(gained, 1e-3), forces[:, 0]
    )
    before = assumed.scores(forces, residuals)
    forces -= assumed.resistance(moves, [])[0]
    after = assumed.scores(forces, residuals - assumed.soft.times(moves))

    found = Screening({}, [], {}, {}, scatter, moves[:, 0], forces[:, 0].copy(), [each.losses for each in first.files])
    for kind, rows in assumed.rows.items():
        unfitted, variances = (np.mean(each[kind][:, 1:] ** 2, axis=1) for each in (before, after))
        known = known_variances(assumed, kind, for_ranking(first.variances[:size], scatter), unfitted)
        # Where the fit takes up little, the samples are off by the same factor before and after it
        variances *= np.nan_to_num((known / unfitted) ** np.minimum(variances / unfitted, 1), nan=1.0)
        is_held = variances > FREE * (assumed.raw[rows] if kind == "fixed" else unfitted * (kind not in SOFT))
        found.kinds[kind] = Rough(rows, after[kind][:, 0].copy(), np.where(is_held, variances, np.inf))
        found.tested[kind] = len(rows)
        if joint := together(after[kind][is_held]):
            found.together[kind, 0] = joint
    found.tested["file"] = sum(each.labels for each in first.files)
    if len(first.files) > 1:
        screen_files(loops, first, count, found)
    return found


def known_variances(assumed: Assumptions, kind: str, of_records: Floats, sampled: Floats) -> Floats:
    """Of the scores before the fit: the `sampled` ones, unless better are at hand."""
    rows = assumed.rows[kind]
    if kind != "fixed":
        return assumed.weights[rows] if kind in SOFT else sampled
    is_linked = np.bincount(np.append(assumed.hard.columns, assumed.soft.columns), minlength=len(of_records)) > 0
    return np.where(is_linked[rows], sampled, of_records[rows])


def screen_files(loops: DataLoops, survey: TrialSums, count: int, found: Screening) -> None:
    files = np.concatenate([np.full(len(each.places), each.file) for each in survey.files])
    places, ranks, variances = (
        np.concatenate([getattr(each, name) for each in survey.files]) for name in ("places", "ranks", "variances")
    )
    of_others = 1 - variances / survey.variances[places, 1]
    shared = np.flatnonzero((of_others > 1e-12) & (variances > 0))
    worst = shared[np.argsort(-(ranks / of_others)[shared], kind="stable")[:count]]
    found.files = [Assumption("file", int(files[k]), int(places[k])) for k in worst]
    widest = max(each.scatter for each in survey.files)
    for each in survey.files:
        # The more of a label's records a file has, the more of its score is the noise of the others
        share = np.nan_to_num(each.variances.sum() / survey.variances[each.places, 1].sum())
        found.file_scatters[each.file] = (1 - share) * each.scatter + share * widest
        if each.together:  # the fit brings in the noise of heavier or worse files, by no more than this factor
            factor = loops.weight_range[1] / loops.weights[each.file] * max(found.scatter / each.scatter, 1.0)
            found.together["file", each.file] = each.together._replace(ratio=each.together.ratio / factor)
