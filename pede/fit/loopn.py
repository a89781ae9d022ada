"""LOOPN: one data loop, from the request to the totals, with all its book-keeping."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..algebra.matrix import Matrix
from ..algebra.nullspace import ABSORBED, FREE
from ..events import Reporter
from ..mpdalc import offsets
from ..mpdef import Counts, Floats
from ..mphistab import Histogram, Plot
from ..mpmod import LoopTotals, Monitor, Settings, TraceRequest
from ..store.chunksums import Extreme
from ..store.counts import RecordCounts
from ..store.cuts import Cause, Fate
from ..store.layout import Layout
from ..store.loopsums import Cuts, LoopRequest, LoopSums, MonitorRequest
from ..store.passes import Store
from ..store.trials import Losses
from ..wording import counted, first_few
from . import diagnoses, histograms, rejects
from .priors import Priors


@dataclass
class LoopMemory:
    """What later loops, and the closing diagnoses, need of earlier ones."""

    values: Floats  # at which the latest loop was run
    extremes: Floats  # value and record by Extreme, in the loop of iteration 2, for `printrecord`
    deficits: Counts  # of the latest loop
    first_deficit: int
    fewest_accepted: Counts  # by variable parameter, over all loops
    observed: int  # the latest loop that has histograms
    closing_histograms: list[Histogram | Plot]  # those of that loop, if it is not one of the first two
    gradient: Floats  # g of the latest loop, as the iteration takes it
    true_gradient: Floats | None = None  # the same with one set of weights
    selection: int = 0  # equal for loops that reject the same records
    limit: float = FREE  # of the null space
    label_records: Counts | None = None  # by total index
    label_losses: Floats | None = None  # those that the latest loop did not accept; 0 if the label is folded
    # Of the latest matrix
    raw_diagonal: Floats | None = None
    matrix_values: Floats | None = None
    matrix_cuts: Cuts | None = None
    matrix_selection: int = 0

    @property
    def same_records(self) -> bool:
        return self.selection == self.matrix_selection


class DataLoops:
    def __init__(
        self, settings: Settings, store: Store, layout: Layout, counts: RecordCounts, priors: Priors, report: Reporter
    ) -> None:
        self.settings = settings
        self.store = store
        self.layout = layout
        self.counts = counts
        self.priors = priors
        self.report = report
        self.state = report.state
        self.weights = np.array([file.weight for file in settings.files], float)
        self.mean_weights = np.array([file.mean_weight for file in self.state.files])
        self.first_records = offsets(np.array([file.records for file in self.state.files]))[:-1]
        self.entries = counts.by_label["entries"]
        self.peaks = counts.by_label["peak"][layout.variable]
        self.memory = LoopMemory(
            self.state.parameters.values.copy(), np.zeros((len(Extreme), 2)), np.zeros(0, np.int64), 0,
            self.entries[layout.variable], 0, [], np.zeros(0),
        )  # fmt: skip
        self.losses_by_file: list[Losses] = []  # if the test of the assumptions has counted them
        self.first_labels = store.first_labels(layout) if settings.imonit else np.zeros((layout.ntgb, 2))

    @property
    def last(self) -> LoopTotals:
        assert self.state.last is not None
        return self.state.last

    @property
    def weight_range(self) -> tuple[float, float]:
        """Of files and priors. The covariance of g lies between C times these."""
        weights = np.append(self.weights * self.mean_weights, [1.0] * bool(self.priors.diagonal.any()))
        return float(weights.min()), float(weights.max())

    def run(self, cuts: Cuts, matrix: Matrix | None, iteration: int, likely_last: bool = False) -> LoopTotals:
        """The next data loop at the current values. The totals become `state.last`.

        `iteration` is its number in the table if it is the first loop after a solve, else 0.
        """
        state, settings, memory = self.state, self.settings, self.memory
        state.nloopn += 1
        memory.values = state.parameters.values.copy()
        monitored = settings.imonit < 0 or (settings.imonit & 1 and state.nloopn == 1)
        request = self._request(cuts, state.nloopn <= 2 or likely_last, bool(monitored))
        stage = f"{'data' if matrix is None else 'matrix'} loop {state.nloopn}"
        sums = self.store.loop(self.layout, request, matrix, partial(self.report.progress, stage))
        self._keep_observations(request, sums)
        self._select_traces(request, sums, iteration)
        memory.deficits, memory.first_deficit = sums.deficits, int(sums.extremes[Extreme.FIRST_DEFICIT]["record"])

        totals = self._totals(sums, cuts)
        self._count_accepted(sums, matrix is not None)
        memory.label_records = self.counts.by_label["records"]
        memory.label_losses = rejects.lost_records(self.counts, sums.unused_entries)
        of_priors = self.priors.add_to_sums(memory.values, totals)
        memory.true_gradient = sums.gradient[self.layout.variable] + of_priors
        fortran_gradient = sums.fortran_gradient[self.layout.variable] + of_priors
        memory.gradient = memory.true_gradient if settings.true_minimum else fortran_gradient
        memory.selection = int(sums.by_file["selection"].sum())
        state.last, state.first = totals, state.first or totals
        # On its way, the best estimate need only fear failures that no other values would cure
        if settings.method.storage != "none" and (not settings.true_minimum or self.has_too_many_rejects(Fate.HUGE)):
            self.require_records()
        if matrix is not None:
            if settings.ichkpg:
                diagnoses.check_parameter_groups(matrix, self.report)
            self.complete(matrix, sums, cuts)
        return totals

    def has_too_many_rejects(self, classes: int = 4) -> bool:
        return bool(rejects.MOST_REJECTS * self.last.nrejec[:classes].sum() > self.state.nrec)

    def require_records(self) -> None:
        if self.has_too_many_rejects():
            raise diagnoses.too_many_rejects(self.settings, self.state, self.memory)

    def aside(
        self, stage: str, cuts: Cuts, matrix: Matrix | None = None, shift: Floats | None = None,
        directions: Floats | None = None,
    ) -> LoopSums:  # fmt: skip
        """A loop that is not one of the iteration, at the current values plus `shift`. Its gradient has the priors."""
        values, variable = self.state.parameters.values.copy(), self.layout.variable
        values[variable] += 0.0 if shift is None else shift
        request = LoopRequest(values, cuts, self.weights, self.first_records)
        if directions is not None:
            rows = np.zeros((directions.shape[1], len(values)))
            rows[:, variable] = directions.T
            request = replace(request, directions=rows, heaviest=self.weight_range[1])
        sums = self.store.loop(self.layout, request, matrix, partial(self.report.progress, stage))
        sums.gradient[variable] += self.priors.add_to_sums(values, LoopTotals())
        return sums

    def recount(self, chicut: float) -> None:
        """Count the accepted entries of the latest loop again. It was one of the Fortran's path."""
        cuts = Cuts.of(self.settings, max(self.settings.lhuber, 1) if self.state.nloopn > 1 else 1, chicut)
        request = self._request(cuts, False, False)
        sums = self.store.loop(self.layout, request, None, partial(self.report.progress, "counting"))
        self._count_accepted(sums, False)

    def complete(self, matrix: Matrix, sums: LoopSums, cuts: Cuts) -> None:
        """Make the sums of the records the matrix of the fit."""
        memory, squares = self.memory, sums.squares[self.layout.variable]
        absorbed = np.flatnonzero(
            (np.abs(matrix.diagonal()) <= max(ABSORBED, memory.limit) * squares) & (squares > 0) & np.isfinite(squares)
        )
        if len(absorbed):  # their rows are nothing but rounding
            matrix.clear(absorbed)
            squares[absorbed] = 0.0
            self._name_absorbed(absorbed[self.priors.diagonal[absorbed] == 0])
        self.priors.add_to_matrix(matrix)
        matrix.mirror()
        memory.raw_diagonal, memory.matrix_cuts = self.priors.raw_diagonal(squares), cuts
        memory.matrix_values = self.state.parameters.values.copy()
        memory.matrix_selection = int(sums.by_file["selection"].sum())

    def _name_absorbed(self, indices: Counts) -> None:
        if len(labels := self.layout.labels[self.layout.variable][indices]):
            self.report.note(
                f"The local fits absorb all effect of {counted(len(labels), 'parameter')}: labels "
                f"{first_few(labels, shown=20)}. The records say nothing about such a parameter."
            )

    def observe_last(self) -> None:
        """Histograms and monitor of the last loop, unless that loop has already filled them."""
        state, imonit = self.state, self.settings.imonit
        monitored = imonit > 0 and bool(imonit & 2) and all(done.loop != state.nloopn for done in state.monitors)
        if monitored or self.memory.observed != state.nloopn:
            request = replace(
                self._request(Cuts.of(self.settings, 1, 0.0), self.memory.observed != state.nloopn, monitored),
                observe_only=True,
            )
            sums = self.store.loop(self.layout, request, None, partial(self.report.progress, "histograms"))
            self._keep_observations(request, sums)
        state.histograms += self.memory.closing_histograms

    def _request(self, cuts: Cuts, with_histograms: bool, with_monitor: bool) -> LoopRequest:
        settings, number = self.settings, self.state.nloopn
        request = LoopRequest(self.memory.values, cuts, self.weights, self.first_records)
        if with_histograms:
            wanted = histograms.histogram_request(settings, self.state, self.store, self.layout, request, number)
            request = replace(request, histograms=wanted)
        if with_monitor:
            counts, sigmas = self.first_labels[self.first_labels[:, 0] > 0].T
            rows = (np.cumsum(self.first_labels[:, 0] > 0) - 1).astype(np.int32)
            with np.errstate(divide="ignore"):
                scales = None if settings.imonmd else counts / sigmas
            request = replace(request, monitor=MonitorRequest(rows, scales, (len(counts), settings.measbins)))
        return request

    def _keep_observations(self, request: LoopRequest, sums: LoopSums) -> None:
        state, number = self.state, self.state.nloopn
        if request.histograms:
            made = histograms.of_loop(request.histograms, sums, number, self.counts)
            self.memory.observed = number
            if number <= 2:
                state.histograms += made
            else:
                self.memory.closing_histograms = made
        if request.monitor:
            used = self.first_labels[:, 0] > 0
            counts, sigmas = self.first_labels[used].T
            bins = sums.monitor * (number <= self.settings.lfitnp)
            state.monitors.append(Monitor(number, self.layout.labels[used], sigmas / counts, bins))

    def _select_traces(self, request: LoopRequest, sums: LoopSums, iteration: int) -> None:
        """`printrecord` shows records in iterations 1 and 3; those chosen by a minus sign are found in 2."""
        settings = self.settings
        if iteration == 2:
            self.memory.extremes = np.column_stack([sums.extremes["value"], sums.extremes["record"]])
        if iteration not in (1, 3) or not (settings.nrecpr or settings.nrecp2):
            return
        found = self.memory.extremes[:, 1].astype(int).tolist()
        chosen = {
            settings.nrecpr if settings.nrecpr >= 0 else found[Extreme.LARGEST_RESIDUAL],
            settings.nrecp2 if settings.nrecp2 >= 0 else found[Extreme.LARGEST_CHI2],
            found[Extreme.FIRST_DEFICIT],
        }
        cuts, records = request.cuts, sum(file.records for file in self.state.files)
        self.state.traces += [
            TraceRequest(self.state.nloopn, record, request.values, cuts.local_iterations, cuts.chicut)
            for record in sorted(chosen)
            if 0 < record <= records
        ]

    def _totals(self, sums: LoopSums, cuts: Cuts) -> LoopTotals:
        by_file = sums.by_file
        not_finite, ill = sums.deficits[[Cause.NOT_FINITE, Cause.ILL_CONDITIONED]].tolist()
        typical, tail = diagnoses.typical_ratio(sums)
        return LoopTotals(
            fvalue=float(by_file["fvalue"].sum()),
            ndfsum=int(by_file["ndf"].sum()),
            sumndf=float((self.weights * self.mean_weights * by_file["ndf"]).sum()),
            rejects=by_file["rejects"],
            accepted=by_file["accepted"],
            accepted_chi2=by_file["accepted_chi2"],
            accepted_squares=by_file["accepted_squares"],
            accepted_ndf=by_file["accepted_ndf"],
            typical_ratio=typical,
            tail=tail,
            local_iterations=cuts.local_iterations,
            chicut=cuts.chicut,
            failed_fits=(not_finite, int(sums.deficits.sum()) - not_finite - ill, ill),
        )

    def _count_accepted(self, sums: LoopSums, builds_matrix: bool) -> None:
        state, variable = self.state, self.layout.variable
        state.parameters.accepted = (self.entries - sums.unused_entries) * variable
        accepted = state.parameters.accepted[variable]
        if self.settings.true_minimum:  # which is judged by its last loop alone
            self.memory.fewest_accepted, state.nalow, state.nxlow, state.ndefec, builds_matrix = accepted, 0, 0, 0, True
        self.memory.fewest_accepted = np.minimum(self.memory.fewest_accepted, accepted)
        low = int((accepted < self.settings.mreqena).sum())
        state.nalow += low
        if builds_matrix:
            state.nxlow = max(state.nxlow, low)
            state.ndefec = max(state.ndefec, int((accepted == 0).sum()) * (not self.settings.true_minimum))
