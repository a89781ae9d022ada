"""The iteration of `trueminimum` and `method auto`, which ends at the best estimate.

Its values are where g vanishes: under the final cuts, with one set of weights, with the priors, within the constraints,
and without movement along free directions. Its matrix is that of the records which are accepted there.

1. Climb down a ladder of cuts (opening.py), with one good step on each rung.
2. A step is good if g has fallen as the matrix predicted. If not, the matrix is stale, and is built again.
3. On the last rung, step until the expected decrease D is below the limit. Under down-weighting chi2 is less curved
   than C says, which BFGS pairs on top of the solver learn.
4. End when a matrix of the present records confirms that.
5. If the rejected records would hold some direction far better than the accepted ones, the first cut may have led
   into a false minimum. So climb down once more, from no cut at all, and keep the better of the two ends.
6. If a record passes the cut only because the fit has bent to it (masking.py), start again where the fit would be
   without it, and keep the better end.
7. Take back all movement along free directions. If rejected records come back there, go on with them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from ..algebra.quasinewton import two_loops
from ..linesrch import LineSearch
from ..mpdef import Floats
from ..mpmod import DECREASE_LIMIT, IterationRow
from ..solvers.approximate import left_to_gain
from ..solvers.protocol import Step, WholeSolver
from ..store.loopsums import Cuts
from ..wording import rough
from . import opening
from .defects import report_defects
from .masking import describe, masked_record
from .stepper import FIRST_UNGAINED, NOISE, Stepper

MOST_ITERATIONS = 50  # on one rung, unless the `method` line allows more; typical fits take 2 to 8
MOST_APPROXIMATE = 1000  # the same for the methods without the whole matrix
PATIENCE = 5  # iterations in which D must fall by a third, or the cost by 1; else records flip in and out of the cut
UNGAINED = 0.03  # share of a later decrease that its solve may leave. The weights change by more.
MOST_PAIRS = 10
STIFF, SOFT = 1.5, 1 / 3  # true over predicted fall of g, beyond which a matrix is stale. Down-weighting gives 0.6.
NEAR = 1.0  # σ within which the weights do not change a matrix to matter
UNEXPLAINED = 10.0  # of the cost, beyond a quarter of D, that records which flip and down-weighting do not explain
JUMP = 2.0  # in D, which otherwise falls from step to step
MOST_UNMASKED = 16  # records; each costs a matrix or two
MOST_LEFT = 0.1  # D that the last matrix may find, whatever the limit


@dataclass
class Course:
    """Where the iteration stands between two solves."""

    ladder: list[Cuts]  # the first are in force, the last are final
    may_reopen: bool  # the first rung cut some records
    iteration: int = 0  # solves so far
    decreases: list[float] = field(default_factory=list)  # D of the steps on this rung
    pairs: list[tuple[Floats, Floats]] = field(default_factory=list)  # such a step, and the fall of g that it brought
    lowest: tuple[float, int] = (0.0, 0)  # the cost when it last fell by 1, and the number of those steps by then
    moved: float = 0.0  # σ, at most, since the matrix was built
    enough: float = NOISE  # the D at which the present matrix confirms the end
    rival: tuple[Floats, float] | None = None  # values and cost of the first end, during the second descent
    unmasked: int = 0  # records that were tried without; -1 once that has failed
    left_free: int = 0  # the iteration after which the movement along free directions was taken back
    finished: bool = False


class BestEstimate:
    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.loops, self.solver = stepper, stepper.loops, stepper.solver
        self.settings, self.state = stepper.settings, stepper.state
        # With file weights below 1, a σ is less than one unit of chi2
        self.unit = min(1.0, self.loops.weight_range[0])
        self.limit = self.settings.decrease_limit * self.unit

    def run(self) -> None:
        stepper = self.stepper
        self.at: Course = stepper.checkpoint.resume(stepper) or self._begin()
        while not self.at.finished:
            self.at.finished = self._iterate() and not self._regains_records()
            stepper.checkpoint.keep_iteration(stepper, self.at)
        self.loops.require_records()
        if len(self.solver.space) and self.at.left_free != self.at.iteration:
            self._leave_free()
        report_defects(self.solver, self.loops.priors)
        if self.at.enough > self.limit + 2 * NOISE and self.solver.is_whole and not self.state.subito:
            stepper.report.note(
                f"The steps stopped shrinking at an expected decrease of {rough(self.at.decreases[-1])}, above the "
                "limit, as they do when records flip in and out of the cut."
            )

    def _leave_free(self) -> None:
        self.at.left_free = self.at.iteration
        self.stepper.leave_free(self.solver.space)
        if not self.state.subito:  # rejected records do see that move
            self._loop(False, likely_last=True)

    def _regains_records(self) -> bool:
        """Once only, since they may lead back to where they are cut."""
        if self.at.left_free or self.state.subito or self.loops.has_too_many_rejects() or not len(self.solver.space):
            return False
        accepted = self.loops.last.accepted.sum()
        self._leave_free()
        if self.loops.last.accepted.sum() <= accepted or not self.solver.is_whole:
            return False
        self.at.decreases = []
        self._rebuild()
        return True

    def _begin(self) -> Course:
        """At the start values, or at those that the checkpoint of an earlier version had."""
        self.state.subito, last, final = bool(self.settings.isubit), self.state.last, Cuts.final(self.settings)
        self.stepper.move(self.stepper.constraints.feasible(self.stepper.values()))
        is_near = last is not None and (last.local_iterations, last.chicut) == (final.local_iterations, final.chicut)
        self.at = Course([final] if is_near else opening.first_ladder(self.loops), True)
        self.at.iteration = max((row.iteration or 0 for row in self.state.rows), default=0)
        self._loop(True)
        self.at.may_reopen = is_near or opening.cut_share(self.loops, self.loops.last.rejects) > 0
        return self.at

    def _loop(self, with_matrix: bool, likely_last: bool = False) -> None:
        self.stepper.add_row(self._row(with_matrix, 0, likely_last))

    def _row(self, with_matrix: bool, iteration: int, likely_last: bool = False) -> IterationRow:
        row = self.stepper.loop(self.at.ladder[0], with_matrix, iteration, likely_last)
        row.iteration = self.at.iteration
        self.at.moved *= not with_matrix
        return row

    def _iterate(self) -> bool:
        """One iteration; tells if it was the last."""
        at, stepper = self.at, self.stepper
        step = self._next_step()
        decrease = stepper.gain(step.correction)
        at.iteration += 1
        if at.iteration > 1:
            stepper.add_row()
        if self.state.subito:
            stepper.move(stepper.values() + step.correction)
            return True
        if decrease < -DECREASE_LIMIT:
            self.state.not_downhill = True
            return True
        if len(at.ladder) == 1 and decrease <= at.enough and self._matrix_is_current():
            return self._arrive()
        if len(at.ladder) == 1 and self._has_jumped(decrease):
            self._rebuild()
            return False
        at.decreases.append(decrease)
        if (cost := opening.cost(self.loops)) < at.lowest[0] - self.unit or len(at.decreases) == 1:
            at.lowest = (cost, len(at.decreases))
        rejects, selection = self.loops.last.nrejec.sum(), self.loops.memory.selection
        if len(at.ladder) == 1:
            at.enough = self._enough()
            self._take(step, decrease, False)
            return self.loops.has_too_many_rejects() and self.loops.last.nrejec.sum() >= rejects and self._arrive()
        # Without the whole matrix, a step is only part of the way
        is_done = decrease < 1e-3 * self.loops.last.fvalue or len(at.decreases) >= MOST_ITERATIONS
        descends = self.solver.is_whole or is_done
        is_exact = self._matrix_is_current()
        if self._take(step, decrease, descends) and descends and is_exact:
            self._skip_rungs(selection)
        return False

    def _has_jumped(self, decrease: float) -> bool:
        """Whether a record has flipped that holds a direction almost alone. Then the step would be far too long."""
        earlier = self.at.decreases[-1:] if self.solver.is_whole and not self.loops.memory.same_records else []
        return any(decrease > max(JUMP * last, NEAR**2 * self.unit) for last in earlier)

    def _skip_rungs(self, selection: int) -> None:
        """In least squares, the records of an exact step have the same minimum under any cut."""
        ladder = self.at.ladder
        while len(ladder) > 1 and ladder[0].local_iterations == 1 and self.loops.memory.selection == selection:
            del ladder[0]
            self._loop(False)

    def _next_step(self) -> Step:
        at, found = self.at, []
        ungained = UNGAINED if at.iteration else FIRST_UNGAINED * (len(at.ladder) > 1 and not self.state.subito)

        def solved(rest: Floats) -> Floats:
            found.append(self.stepper.solve(rest, len(at.ladder), ungained))
            return found[0].correction

        return Step(two_loops(at.pairs, self.stepper.gradient, solved), found[0].steps, found[0].stop)

    def _matrix_is_current(self, further: float = 0.0) -> bool:
        """Whether it is that of the present records and weights, also `further` σ from here."""
        memory, cuts = self.loops.memory, self.at.ladder[0]
        assert memory.matrix_cuts is not None
        is_plain = cuts.local_iterations == memory.matrix_cuts.local_iterations == 1
        same_weights = is_plain or (memory.matrix_cuts == cuts and self.at.moved + further <= NEAR)
        return not self.solver.is_whole or (memory.same_records and same_weights)

    def _take(self, step: Step, decrease: float, descends: bool) -> bool:
        """Step, and run the data loop there, on the next rung if it `descends`. Tells if the step was good."""
        at, stepper, length = self.at, self.stepper, math.sqrt(max(decrease, 0.0) / self.unit)
        start, gradient, ladder, cost = stepper.values(), stepper.gradient, at.ladder, opening.cost(self.loops)
        was_current, is_last, selection = self._matrix_is_current(), at.enough > NOISE, self.loops.memory.selection
        renews = at.iteration < self.settings.matrit or (is_last and not self._matrix_is_current(length))
        renews |= descends and not self.solver.is_whole
        search = None if renews or descends else self._new_search(decrease)
        at.ladder, at.moved = ladder[descends:], at.moved + length
        stepper.follow(step, search, lambda first: self._row(renews, at.iteration * first, is_last))
        if stepper.moved_since_loop:  # the line search went back, to where g is not known
            stepper.move(self.loops.memory.values[stepper.variable])
        # Beside the change that a new cut makes, the fall of g along a short step tells nothing
        if self.solver.is_whole and decrease > (NEAR**2 if descends else NOISE):
            flipped = self.loops.memory.selection != selection
            ratio = self._learn(stepper.values() - start, gradient, decrease, flipped, renews)
            ratio = 1.0 if flipped and length <= NEAR else ratio  # nor does it beside that of a record which flips
            # A step may overshoot beyond the cut of the very records that would pull back. Then only the cost tells.
            overshot = not ratio < STIFF or opening.cost(self.loops) > cost + decrease / 4 + UNEXPLAINED
            if not was_current and (overshot and length > NEAR if renews else overshot or ratio < SOFT):
                stepper.move(start if overshot else stepper.values())
                at.ladder, at.decreases = ladder, at.decreases[:-1]
                self._rebuild()
                return False
        if descends:
            at.decreases, at.pairs = [], []
        return True

    def _rebuild(self) -> None:
        self.at.pairs, self.at.enough = [], NOISE
        self._loop(True)

    def _learn(self, moved: Floats, before: Floats, decrease: float, flipped: bool, renewed: bool) -> float:
        """Keep the pair of a step from where g was `before`. Returns the true over the predicted fall along it."""
        force, fall = map(self.stepper.constraints.project_force, (before, before - self.stepper.gradient))
        predicted = force * (moved @ force / decrease)
        ratio = float(moved @ fall / (moved @ predicted))
        if ratio < SOFT:  # M. J. D. Powell's damping keeps the pair's curvature positive
            share = (1 - SOFT) / (1 - ratio)
            fall = share * fall + (1 - share) * predicted
        # What is far from the prediction may tell of the old matrix or of other records, and not of chi2 as it is now
        pairs = [] if renewed else self.at.pairs
        is_sound = SOFT <= ratio < STIFF or not (flipped or renewed)
        self.at.pairs = [*pairs, (moved, fall)][-MOST_PAIRS:] if is_sound else pairs
        return ratio

    def _new_search(self, decrease: float) -> LineSearch | None:
        if self.solver.is_whole or self.settings.lsearch <= 0 or decrease <= NOISE:
            return None
        return LineSearch(decrease, self.settings.method.slope_ratio, self.settings.method.search_points[1])

    def _enough(self) -> float:
        """If the latest step may be the last: the D that the next solve may find."""
        decreases, whole = self.at.decreases, self.solver.is_whole
        if len(decreases) >= max(self.settings.mitera, MOST_ITERATIONS if whole else MOST_APPROXIMATE):
            return math.inf
        if not whole:  # it expects little of each step long before it has converged
            return math.inf if decreases[-1] + left_to_gain(decreases) <= self.limit else NOISE
        if decreases[-1] <= self.limit:
            return max(min(self.limit, MOST_LEFT * self.unit), 2 * NOISE)
        stalled = len(decreases) >= self.at.lowest[1] + PATIENCE
        stalled = stalled and min(decreases[-PATIENCE:]) > 2 / 3 * min(decreases[:-PATIENCE])
        return 2 * max(decreases[-PATIENCE:]) if stalled else NOISE

    def _arrive(self) -> bool:
        """At the end of a descent. Tells if the fit is over."""
        at, stepper, cost = self.at, self.stepper, opening.cost(self.loops)
        if at.may_reopen and isinstance(self.solver, WholeSolver) and opening.starves(self.loops, self.solver):
            stepper.report.note("The rejected records would hold some direction far better, so the cuts open again.")
            at.ladder, at.rival = opening.whole_ladder(self.loops), (stepper.values(), cost)
        elif at.rival is not None and at.rival[1] < cost - self.unit:
            stepper.report.note("That has led to no better minimum, so the fit returns to the first.")
            stepper.move(at.rival[0])
            at.rival, at.unmasked = None, at.unmasked and -1
        elif not (math.isfinite(cost) and self._unmask(cost)):
            return True
        at.may_reopen, at.decreases = False, []
        self._rebuild()
        return False

    def _unmask(self, cost: float) -> bool:
        """Move away from a masked record, if there is one."""
        at, stepper, cuts = self.at, self.stepper, self.at.ladder[0]
        if not (cuts.chicut > 0 and at.unmasked >= 0 and isinstance(self.solver, WholeSolver)):
            return False
        if (found := masked_record(self.loops, self.solver, cuts, at.unmasked > 0)) is None:
            return False
        if at.unmasked == MOST_UNMASKED:
            stepper.report.warn(
                "masked_record",
                f"{describe(found, self.loops)} After {at.unmasked} others of that kind it stays in, so values may be "
                "off and errors may be too small. Add tracks that hold the same parameters, or fix those.",
            )
            return False
        stepper.report.note(f"{describe(found, self.loops)} So the fit moves to where it would be without it.")
        at.rival, at.unmasked = (stepper.values(), cost), at.unmasked + 1
        stepper.move(stepper.values() + found.step)
        return True
