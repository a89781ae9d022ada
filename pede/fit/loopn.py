"""LOOPN: one data loop, from the request to the totals, with all its book-keeping."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..events import Reporter
from ..matrix import Matrix, offsets
from ..mpdef import Counts, Floats
from ..mphistab import Histogram, Plot
from ..mpmod import LoopTotals, Monitor, Settings, TraceRequest
from . import diagnoses, histograms, loopsums
from .census import ENTRIES, Census
from .layout import Layout
from .loopsums import Cuts, LoopRequest, LoopSums, MonitorRequest
from .priors import Priors
from .store import Passes


@dataclass
class LoopMemory:
    """What later loops, and the closing diagnoses, need of earlier ones."""

    values: Floats  # at which the latest loop was run
    extremes: Floats  # those of the loop of iteration 2, for `printrecord`
    deficits: Counts  # of the latest loop
    first_deficit: int
    fewest_accepted: Counts  # by variable parameter, over all loops
    observed: int  # the latest loop that has histograms
    closing_histograms: list[Histogram | Plot]  # those of that loop, if it is not one of the first two


class DataLoops:
    def __init__(
        self, settings: Settings, passes: Passes, layout: Layout, census: Census, priors: Priors, report: Reporter
    ) -> None:
        self.settings = settings
        self.passes = passes
        self.layout = layout
        self.census = census
        self.priors = priors
        self.report = report
        self.state = report.state
        self.weights = np.array([file.weight for file in settings.files], float)
        self.first_records = offsets(np.array([file.records for file in self.state.files]))[:-1]
        self.entries = census.by_label[:, ENTRIES].astype(np.int64)
        self.memory = LoopMemory(
            self.state.parameters.values.copy(), np.zeros((3, 2)), np.zeros(0, np.int64), 0,
            self.entries[layout.variable], 0, [],
        )  # fmt: skip
        self.first_labels = passes.first_labels(layout) if settings.imonit else np.zeros((layout.ntgb, 2))

    def run(self, chicut: float, matrix: Matrix | None, iteration: int, likely_last: bool = False) -> Floats:
        """The next data loop at the current values. Returns g; the totals become `state.last`.

        `iteration` is its number in the table if it is the first loop after a solve, else 0.
        """
        state, settings, memory = self.state, self.settings, self.memory
        state.nloopn += 1
        memory.values = state.parameters.values.copy()
        monitored = settings.imonit < 0 or (settings.imonit & 1 and state.nloopn == 1)
        request = self._request(chicut, state.nloopn <= 2 or likely_last, bool(monitored))
        stage = f"{'data' if matrix is None else 'matrix'} loop {state.nloopn}"
        sums = self.passes.loop(self.layout, request, matrix, partial(self.report.progress, stage))
        self._keep_observations(request, sums)
        self._select_traces(request, sums, iteration)
        memory.deficits, memory.first_deficit = sums.deficits, int(sums.extremes[loopsums.FIRST_DEFICIT, 1])

        gradient, totals = sums.gradient[self.layout.variable], self._totals(sums)
        self._count_accepted(sums, matrix is not None)
        self.priors.add_to_sums(memory.values, gradient, totals)
        state.last, state.first = totals, state.first or totals
        if 3 * totals.nrejec.sum() > state.nrec:
            raise diagnoses.too_many_rejects(settings, state, memory, sums.median_chi2())
        if matrix is not None:
            if settings.ichkpg:
                diagnoses.check_parameter_groups(matrix, self.report)
            self.priors.add_to_matrix(matrix)
            matrix.mirror()
        return gradient

    def observe_last(self) -> None:
        """Histograms and monitor of the last loop, unless that loop has already filled them."""
        state, imonit = self.state, self.settings.imonit
        monitored = imonit > 0 and bool(imonit & 2) and all(done.loop != state.nloopn for done in state.monitors)
        if monitored or self.memory.observed != state.nloopn:
            request = replace(self._request(0.0, self.memory.observed != state.nloopn, monitored), observe_only=True)
            sums = self.passes.loop(self.layout, request, None, partial(self.report.progress, "histograms"))
            self._keep_observations(request, sums)
        state.histograms += self.memory.closing_histograms

    def _request(self, chicut: float, with_histograms: bool, with_monitor: bool) -> LoopRequest:
        settings, number = self.settings, self.state.nloopn
        iterations = max(settings.lhuber, 1) if number > 1 else 1
        dwcut = settings.dwcut if settings.lhuber > 1 else 0.0
        cuts = Cuts(iterations, chicut, settings.chhuge, dwcut, settings.dscerr, settings.cndlmx)
        request = LoopRequest(self.memory.values, cuts, self.weights, self.first_records)
        if with_histograms:
            wanted = histograms.histogram_request(settings, self.state, self.passes, self.layout, request, number)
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
            made = histograms.of_loop(request.histograms, sums, number, self.census)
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
            self.memory.extremes = sums.extremes
        if iteration not in (1, 3) or not (settings.nrecpr or settings.nrecp2):
            return
        largest_residual, largest_chi2, first_deficit = self.memory.extremes[:, 1].astype(int).tolist()
        chosen = {
            settings.nrecpr if settings.nrecpr >= 0 else largest_residual,
            settings.nrecp2 if settings.nrecp2 >= 0 else largest_chi2,
            first_deficit,
        }
        cuts, records = request.cuts, sum(file.records for file in self.state.files)
        self.state.traces += [
            TraceRequest(self.state.nloopn, record, request.values, cuts.local_iterations, cuts.chicut)
            for record in sorted(chosen)
            if 0 < record <= records
        ]

    def _totals(self, sums: LoopSums) -> LoopTotals:
        by_file, whole = sums.by_file, np.minimum(sums.by_file, 2.0**62).astype(np.int64)
        return LoopTotals(
            fvalue=float(by_file[:, loopsums.FVALUE].sum()),
            ndfsum=int(whole[:, loopsums.NDF].sum()),
            sumndf=float((self.weights * by_file[:, loopsums.NDF]).sum()),
            rejects=whole[:, loopsums.REJECTS :],
            accepted=whole[:, loopsums.ACCEPTED],
            accepted_chi2=by_file[:, loopsums.ACCEPTED_CHI2],
            accepted_ndf=whole[:, loopsums.ACCEPTED_NDF],
        )

    def _count_accepted(self, sums: LoopSums, builds_matrix: bool) -> None:
        state, variable = self.state, self.layout.variable
        state.parameters.accepted = (self.entries - sums.unused_entries) * variable
        accepted = state.parameters.accepted[variable]
        self.memory.fewest_accepted = np.minimum(self.memory.fewest_accepted, accepted)
        low = int((accepted < self.settings.mreqena).sum())
        state.nalow += low
        if builds_matrix:
            state.nxlow = max(state.nxlow, low)
            state.ndefec = max(state.ndefec, int((accepted == 0).sum()))
