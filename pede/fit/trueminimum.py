"""The iteration of `trueminimum` and `method auto`. It differs from the Fortran's in five ways.

- g has the weights of the last local fit (see loopbf.pyx), so down-weighting pushes no weak mode.
- It ends when a step that was found under the final cut is below the limit, or when the steps no longer shrink.
- Under down-weighting chi2 is less curved than C says. BFGS pairs on top of the solver learn that, in place of a line
  search.
- Presigmas that only damp do not make it stop short (damping.py), and it does not move along free directions.
- Errors come from a matrix with the final selection and weights.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ..algebra.constraints import Constraints
from ..algebra.quasinewton import two_loops
from ..algebra.sparserows import Rows
from ..linesrch import LineSearch
from ..mpdef import Floats
from ..mpmod import DECREASE_LIMIT
from ..resources import blas_threads
from ..solvers.approximate import left_to_gain
from ..solvers.protocol import Step, WholeSolver
from ..store.loopsums import Cuts
from . import damping
from .opening import first_opening, next_opening
from .xloopn import FIRST_SLACK, NOISE, Iteration

MOST_ITERATIONS = 50  # under the final cut, unless the `method` line allows more; typical fits take 2 to 8
MOST_APPROXIMATE = 1000  # the same for the methods without the whole matrix
PATIENCE = 5  # iterations in which D must fall by a third; else records are flipping in and out of the cut
SLACK = 0.03  # of a later decrease. The weights change by more than this between two iterations.
MEMORY = 10  # pairs
LEAST_CURVATURE = 0.2  # of the expected one; M. J. D. Powell's value for damping a pair
STALE_ERRORS, STALE_STEPS = 0.02, 0.5  # change of a parameter's accepted entries for which C is built again


class TrueMinimum(Iteration):
    def run(self) -> None:
        super().run()
        free = self.solver.problem.free_directions
        if self.solver.defect_ends_run and len(free):  # such a solver holds one parameter of each instead
            gauge = Constraints(Rows.from_dense(free * self.solver.gross), np.zeros(len(free)), self.solver.gross)
            start = self.constraints.feasible(self.state.parameters.start[self.variable])
            self.move(start + gauge.project(self.values() - start))

    def _iterate(self) -> bool:
        at, final = self.at, Cuts.final(self.settings)
        first = not at.iteration
        if first:
            at.opening = first_opening(self.loops, self._cuts())
            self._matrix_loop(self._cuts())
        start, gradient, before = self.values(), at.gradient, self._latest_cuts()
        self.solver.slack = 0.0 if self.state.subito else SLACK if not first else FIRST_SLACK * (before != final)
        step = self._next_step(gradient, start)
        self._close_solve(step, first)
        if at.decrease < -NOISE and self.constraints.are_met(start):
            self.state.not_downhill = at.decrease < -DECREASE_LIMIT
            if self.state.not_downhill or before == final:
                return True
        at.decreases += [at.decrease] * (before == final and self.constraints.are_met(start))
        self.move(start + step.correction)
        if self.state.subito:
            return True
        was_open = at.opening > 1
        if was_open:
            at.opened, at.cut_is_due = at.iteration, False
            at.opening = next_opening(self.loops, self._cuts(closed=True), at.opening)
        self._tighten_cut()
        # While the cuts are open, each step brings in records that the matrix lacks
        rebuild = was_open or at.iteration < self.settings.matrit or (before == final and self._is_stale())
        same = before == self._cuts()
        self._evaluate(
            start, step, self._new_search() if same and not rebuild and at.decrease > NOISE else None, rebuild
        )
        if not np.array_equal(self.values(), self.loops.memory.values[self.variable]):
            self.move(self.loops.memory.values[self.variable])  # the line search went back, where g is not known
        self._learn(start, gradient, step, same)
        return self._may_stop()

    def _cuts(self, closed: bool = False) -> Cuts:
        """The first loop with closed cuts has no down-weighting, as on the Fortran's path."""
        at = self.at
        cuts = Cuts.of(self.settings, max(self.settings.lhuber, 1) if at.iteration > at.opened else 1, at.chicut)
        return cuts if closed or at.opening == 1 else cuts.opened(at.opening)

    def _latest_cuts(self) -> Cuts | None:
        last = self.state.last
        assert last is not None
        return None if self.at.opening > 1 else Cuts.of(self.settings, last.local_iterations, last.chicut)

    def _next_step(self, gradient: Floats, start: Floats) -> Step:
        found: list[Step] = []

        def solved(rest: Floats) -> Floats:
            found.append(self._solve(rest, start))
            return found[0].correction

        correction = two_loops(self.at.pairs, gradient, solved)
        solver, weights, at = self.solver, self.loops.priors.damping, self.at
        # A small step may only be a damped one
        small = self._gain(gradient, correction) <= self.settings.decrease_limit or len(at.decreases) >= PATIENCE
        if isinstance(solver, WholeSolver) and self.constraints.are_met(start) and (small or at.undamped):
            with blas_threads(solver.problem.threads):
                at.undamped = at.undamped or damping.is_damped(solver, weights, found[0].correction, SLACK)
                if at.undamped:
                    correction = two_loops(at.pairs, gradient, partial(damping.undamped_step, solver, weights))
        return Step(correction, found[0].steps, found[0].stop)

    def _learn(self, start: Floats, gradient: Floats, step: Step, same_cuts: bool) -> None:
        at, moved = self.at, self.values() - start
        if not same_cuts or at.decrease <= NOISE or not self.solver.is_whole:
            return
        if not self.constraints.are_met(start):
            self.move(self.constraints.feasible(self.values()))
            return
        force, fall = self.constraints.project_force(gradient), self.constraints.project_force(gradient - at.gradient)
        expected = force * (moved @ force / at.decrease)  # the fall that the step's own model foresaw
        curvature, foreseen = moved @ fall, moved @ expected
        if curvature < LEAST_CURVATURE * foreseen:
            share = (1 - LEAST_CURVATURE) * foreseen / (foreseen - curvature)
            fall = share * fall + (1 - share) * expected
        if foreseen > 0:
            at.pairs = [*at.pairs, (moved, fall)][-MEMORY:]

    def _new_search(self) -> LineSearch | None:
        if not self.solver.is_whole:
            return super()._new_search()
        # Only where the step hardly lowered the slope, or overshot as far again
        return (
            LineSearch(self.at.decrease, 0.9, 1)
            if self.at.decrease > self.settings.decrease_limit and self.settings.lsearch > 0
            else None
        )

    def _is_stale(self) -> bool:
        memory, errors = self.loops.memory, self.solver.gives_errors()
        assert memory.in_matrix is not None
        if self.at.rebuilt:
            return False
        change = np.abs(self.state.parameters.accepted - memory.in_matrix) / np.maximum(memory.in_matrix, 1)
        self.at.rebuilt = bool(
            change.max() > (STALE_ERRORS if errors else STALE_STEPS) or (errors and self.settings.lhuber)
        )
        return self.at.rebuilt

    def _may_stop(self) -> bool:
        decreases = self.at.decreases
        if not decreases:
            return False
        if not self.solver.is_whole:  # it expects little of each step long before it has converged
            converged = (
                decreases[-1] <= NOISE or decreases[-1] + left_to_gain(decreases) <= self.settings.decrease_limit
            )
            return converged or len(decreases) >= max(self.settings.mitera, MOST_APPROXIMATE)
        stalled = len(decreases) > PATIENCE and min(decreases[-PATIENCE:]) > 2 / 3 * min(decreases[:-PATIENCE])
        return (
            decreases[-1] <= self.settings.decrease_limit
            or stalled
            or len(decreases) >= max(self.settings.mitera, MOST_ITERATIONS)
        )

    def stopped_short(self) -> bool:
        return (
            not self.state.subito and bool(self.at.decreases) and self.at.decreases[-1] > self.settings.decrease_limit
        )
