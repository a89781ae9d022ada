"""The data loop: fit every record of a batch of chunks, cut, and add up what it gives.

A chunk is one task with sums of its own. They are added in the order of the chunks, so the
result does not depend on which thread took which.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, fabs, isfinite, log10, sqrtf
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uintptr_t
from libc.string cimport memcpy, memset

from ..mpdef cimport count_up, count_up_32
from ..readc cimport LOCALS_LIMIT
from .chunk cimport (
    CAUCHY,
    HUBER,
    LEAST_SQUARES,
    TALLY_BINS,
    TALLY_ROW,
    ChunkHead,
    Fitted,
    InstructionSet,
    Kernels,
    Lanes,
    Moments,
    Pack,
    Tally,
    open_pack,
)
from .lanes cimport lane_kernels
from .layout cimport Layout
from .mupdat cimport MatrixUpdate

from ..matrix import aligned_zeros
from .loopsums import LoopSums, best_extremes, total_moments


cdef extern from *:
    """
    #ifdef _OPENMP
    #define PEDE_OPENMP 1
    #else
    #define PEDE_OPENMP 0
    #endif
    static const float CHI2_PER_NDF[30] = {
        9.0000f, 5.9146f, 4.7184f, 4.0628f, 3.6410f, 3.3436f, 3.1209f, 2.9468f, 2.8063f, 2.6902f,
        2.5922f, 2.5082f, 2.4352f, 2.3711f, 2.3143f, 2.2635f, 2.2178f, 2.1764f, 2.1386f, 2.1040f,
        2.0722f, 2.0428f, 2.0155f, 1.9901f, 1.9665f, 1.9443f, 1.9235f, 1.9040f, 1.8855f, 1.8681f};
    """
    bint PEDE_OPENMP
    const float* CHI2_PER_NDF


cdef enum:  # the fate of a record
    SKIPPED = -2
    ACCEPTED = -1
    RANK_DEFICIT, NO_FREEDOM, HUGE, LARGE


cdef enum:  # these four follow loopsums.py
    RESIDUALS, LOCAL_RESIDUALS, PULLS, LOCAL_PULLS, CHI2, FRACTION, HISTOGRAMS

cdef enum:
    LARGEST_RESIDUAL, LARGEST_CHI2, FIRST_DEFICIT

cdef enum:
    TOO_FEW_EQUATIONS = -1
    NOT_FINITE = -2
    ILL_CONDITIONED = -3
    CAUSES = LOCALS_LIMIT + 4


cdef struct Sums:
    double fvalue, ndf, accepted, accepted_chi2, accepted_ndf
    double rejects[4]
    double extremes[3][2]
    Moments moments[6]
    double padding[9]


cdef struct Task:
    const ChunkHead* chunk
    double weight
    int64_t first_record  # global records before the chunk's frame
    int32_t* indices  # by id
    double* gradient
    Sums* sums
    int slot, next_pack


cdef struct Workspace:
    Lanes lanes
    double* values  # by id
    int32_t* variables
    int64_t* chi2_spectrum
    Tally tallies[6]
    Py_ssize_t next_task
    char padding[64]


cdef enum:
    IDS = 65536
    WIDE_ENVELOPE = 4096  # larger local matrices take the narrow kernels, to stay in cache


cpdef float chi2_limit(int ndf) noexcept nogil:
    """The chi2 that 0.27 % of good records exceed, by the Fortran's approximation and in its precision."""
    cdef float root
    if ndf < 1:
        return 0
    if ndf <= 30:
        return <float>ndf * CHI2_PER_NDF[ndf - 1]
    root = <float>2.782170 + sqrtf(<float>(2 * ndf - 1))
    return <float>ndf * (root * root / <float>(2 * ndf))


def features():
    """The instruction set in use, and whether the build has OpenMP."""
    return lane_kernels().name.decode(), PEDE_OPENMP


cdef inline void count_value(const Tally* tally, Moments* moments, double value) noexcept nogil:
    cdef double place = (value - tally.low) * tally.bins_per_unit + 1
    tally.bins[<int>min(max(place, 0.0), TALLY_BINS + 1.0)] += 1
    if 1 <= place < TALLY_BINS + 1:
        moments.sum += value
        moments.squares += value * value
    moments.smallest, moments.largest = min(moments.smallest, value), max(moments.largest, value)


cdef inline void keep_extreme(double* extreme, double value, int64_t record) noexcept nogil:
    if value > extreme[0]:
        extreme[0], extreme[1] = value, record


cdef double band_condition(const Pack* pack, const double* factor, int width) noexcept nogil:
    """log10 of the ratio of the largest to the smallest pivot of the band part."""
    cdef double smallest = INFINITY, largest = 0, inverse
    cdef int64_t i
    for i in range(pack.band_locals):
        inverse = factor[(pack.rows[i] + i) * width]
        smallest, largest = min(smallest, inverse), max(largest, inverse)
    return log10(largest / smallest)


cdef class DataLoop:
    """One loop with the given request. Call `run` for each batch of chunks, then `sums`.

    With `matrix`, accepted records are added to it. With `details`, row r - 1 gets the fate of
    record r (-2 skipped, -1 accepted, else its class of reject), its chi2, ndf and local parameters.
    """

    cdef Layout layout
    cdef MatrixUpdate update
    cdef const InstructionSet* kernels
    cdef int threads, iterations, last_kind, most_packs
    cdef float chicut, chhuge, dwcut
    cdef double cndlmx, exact_fraction
    cdef double scales[2]
    cdef const double[::1] values, monitor_scales
    cdef const int32_t[::1] monitor_rows
    cdef bint builds_matrix, histograms, pulls, fractions, monitors, monitors_residuals, observe_only, has_details
    cdef int64_t slice_records, slices
    cdef double[::1] gradient
    cdef int64_t[::1] unused_entries, deficits
    cdef int32_t[:, ::1] monitor
    cdef double[:, ::1] details
    cdef Workspace* spaces
    cdef object request, storage, lane_storage, lane_sizes, bins, spectra, by_file, extremes, moments

    def __init__(self, Layout layout, request, int threads, matrix=None, details=None):
        cuts, histograms, monitor = request.cuts, request.histograms, request.monitor
        self.layout, self.threads, self.kernels = layout, threads, lane_kernels()
        self.request, self.values = request, np.append(request.values, 0.0)
        self.iterations = cuts.local_iterations
        self.chicut, self.chhuge, self.dwcut = cuts.chicut, cuts.chhuge, cuts.dwcut
        self.last_kind = LEAST_SQUARES if self.iterations < 2 else HUBER if self.iterations < 4 else CAUCHY
        self.scales, self.cndlmx = cuts.dscerr, cuts.cndlmx
        self.observe_only, self.most_packs = request.observe_only, request.most_packs
        self.histograms, self.monitors = histograms is not None, monitor is not None
        if self.histograms:
            self.pulls, self.fractions = histograms.pulls, histograms.fractions
            self.slice_records, self.slices = histograms.slice_records, histograms.slices
        self.exact_fraction = -1 if self.fractions else self.dwcut if self.dwcut else INFINITY
        self.monitor = np.zeros(monitor.shape if self.monitors else (0, 1), np.int32)
        if self.monitors:
            self.monitor_rows, self.monitors_residuals = monitor.rows, monitor.scales is not None
            if self.monitors_residuals:
                self.monitor_scales = monitor.scales
        self.builds_matrix, self.has_details = matrix is not None, details is not None
        if self.builds_matrix:
            self.update = MatrixUpdate(matrix, threads)
        if self.has_details:
            self.details = details
        self.gradient = np.zeros(layout.ntgb + 1)
        self.unused_entries = np.zeros(layout.ntgb + 1, np.int64)
        self.deficits = np.zeros(CAUSES, np.int64)
        self.by_file = np.zeros((len(request.weights), 9))
        self.extremes = np.array([[-np.inf, 0]] * 3)
        self.moments = np.array([[0, 0, np.inf, -np.inf]] * HISTOGRAMS)
        self.lane_sizes = np.zeros(11, np.int64)
        self.make_workspaces(histograms)

    cdef make_workspaces(self, histograms):
        cdef uint8_t[::1] raw = np.zeros(self.threads * sizeof(Workspace), np.uint8)
        cdef double[:, ::1] values = np.empty((self.threads, min(IDS, self.layout.ntgb + 1) + 8))
        cdef int32_t[:, ::1] variables = np.empty((self.threads, values.shape[1] + 8), np.int32)
        cdef int64_t[:, ::1] spectra = np.zeros((self.threads, 4096), np.int64)
        cdef int64_t[:, :, :, ::1] bins = np.zeros((self.threads, HISTOGRAMS, self.slices, TALLY_ROW), np.int64)
        cdef int thread, kind
        self.storage, self.spectra, self.bins = (raw, values, variables), np.asarray(spectra), np.asarray(bins)
        self.spaces = <Workspace*>&raw[0]
        for thread in range(self.threads):
            self.spaces[thread].values, self.spaces[thread].variables = &values[thread, 0], &variables[thread, 0]
            self.spaces[thread].chi2_spectrum = &spectra[thread, 0]
            for kind in range(HISTOGRAMS if self.histograms else 0):
                low, high = histograms.limits[kind]
                self.spaces[thread].tallies[kind] = Tally(low, TALLY_BINS / (high - low), &bins[thread, kind, 0, 0])

    cdef fit_lanes_to(self, const Task* tasks, Py_ssize_t count):
        """Make the work arrays of the lanes large enough for these chunks."""
        cdef int64_t equations = 1, derivatives = 1, envelope = 1, locals = 1, i, thread, at
        cdef double[::1] block
        cdef double** arrays
        for i in range(count):
            equations = max(equations, tasks[i].chunk.max_equations)
            derivatives = max(derivatives, tasks[i].chunk.max_derivatives)
            envelope = max(envelope, tasks[i].chunk.max_envelope)
            locals = max(locals, tasks[i].chunk.max_locals)
        envelope = max(min(envelope, WIDE_ENVELOPE), (envelope + 1) // 2)
        inverse = envelope if self.pulls or self.monitors else 1
        sizes = 8 * np.array([equations] * 5 + [derivatives, envelope, inverse] + [locals] * 3)  # as in Lanes
        if (sizes <= self.lane_sizes).all():
            return
        self.lane_sizes = sizes = np.maximum(sizes, self.lane_sizes)
        self.lane_storage = [aligned_zeros(sizes.sum() + sizes[9]) for _ in range(self.threads)]
        for thread in range(self.threads):
            block, at = self.lane_storage[thread], 0
            arrays = &self.spaces[thread].lanes.inverse_sigma
            for i in range(11):
                arrays[i] = &block[at]
                at += sizes[i]
            self.spaces[thread].lanes.column = <int32_t*>&block[at]

    def run(self, chunks, files, firsts):
        """Add a batch: for each chunk its file (from 0) and the records of that file before its frame."""
        cdef const double[::1] weights = self.request.weights[files]
        cdef const int64_t[::1] first_records = self.request.first_records[files] + firsts
        cdef Py_ssize_t count = len(chunks), i, id, ids = 0
        cdef uint8_t[::1] raw = np.zeros(count * sizeof(Task), np.uint8)
        cdef Task* tasks = <Task*>&raw[0]
        sums = np.zeros((count, sizeof(Sums) // 8))
        extremes, moments = sums[:, 9:15].reshape(count, 3, 2), sums[:, 15:39].reshape(count, HISTOGRAMS, 4)
        extremes[:, :, 0], moments[:, :, 2], moments[:, :, 3] = -np.inf, np.inf, -np.inf
        cdef double[:, ::1] rows = sums
        for i in range(count):
            tasks[i].chunk = <const ChunkHead*><uintptr_t>chunks[i].ctypes.data
            tasks[i].weight, tasks[i].first_record, tasks[i].sums = weights[i], first_records[i], <Sums*>&rows[i, 0]
            ids += tasks[i].chunk.ids + 16
        cdef int32_t[::1] indices = np.empty(ids, np.int32)
        cdef double[::1] gradients = np.empty(ids)
        for i in range(count):
            ids -= tasks[i].chunk.ids + 16
            tasks[i].indices, tasks[i].gradient = &indices[ids], &gradients[ids]
        self.fit_lanes_to(tasks, count)
        if self.builds_matrix:
            self.run_in_rounds(tasks, count, [len(chunk) for chunk in chunks])
        else:
            for i in prange(count, nogil=True, num_threads=self.threads, schedule="dynamic"):
                self.advance(tasks + i, threadid())
        with nogil:
            for i in range(count):
                for id in range(tasks[i].chunk.ids):
                    self.gradient[tasks[i].indices[id]] += tasks[i].weight * tasks[i].gradient[id]
        np.add.at(self.by_file, files, sums[:, :9])
        self.extremes = best_extremes(np.concatenate([self.extremes[None], extremes]))
        self.moments = total_moments(np.concatenate([self.moments[None], moments]))

    def sums(self):
        if self.builds_matrix:
            self.update.finish()
        ntgb = self.layout.ntgb
        return LoopSums(
            np.asarray(self.gradient)[:ntgb], np.asarray(self.unused_entries)[:ntgb], self.by_file,
            np.asarray(self.deficits), self.spectra.sum(axis=0), self.extremes, self.bins.sum(axis=0), self.moments,
            np.asarray(self.monitor),
        )

    cdef run_in_rounds(self, Task* tasks, Py_ssize_t count, sizes):
        """Each thread has its own list of chunks, and stops whenever its write cache is full."""
        cdef int slot, busy = 1
        cdef Py_ssize_t i
        loads = [0] * self.threads
        for i in sorted(range(count), key=sizes.__getitem__, reverse=True):
            tasks[i].slot = loads.index(min(loads))
            loads[tasks[i].slot] += sizes[i]
        for slot in range(self.threads):
            self.spaces[slot].next_task = 0
        while busy:
            busy = 0
            for slot in prange(self.threads, nogil=True, num_threads=self.threads, schedule="static", chunksize=1):
                busy += self.fill_cache(tasks, count, slot)
            self.update.flush()
            PyErr_CheckSignals()

    cdef int fill_cache(self, Task* tasks, Py_ssize_t count, int slot) noexcept nogil:
        """Returns 1 if the slot has records left."""
        cdef Workspace* space = self.spaces + slot
        while space.next_task < count:
            if tasks[space.next_task].slot == slot and not self.advance(tasks + space.next_task, slot):
                return 1
            space.next_task += 1
        return 0

    cdef bint advance(self, Task* task, int slot) noexcept nogil:
        """Fit the packs of a chunk until it is done (true) or the write cache is full."""
        cdef Workspace* space = self.spaces + slot
        cdef const Kernels* kernels
        cdef Pack pack
        cdef int id, lane, index
        if task.next_pack == 0:
            self.layout.look_up(task.chunk, task.indices)
            memset(task.gradient, 0, 8 * task.chunk.ids)
            for id in range(task.chunk.ids):
                space.values[id] = self.values[task.indices[id]]
            for id in range(task.chunk.ids if self.builds_matrix else 0):
                space.variables[id] = self.layout.variable_index[task.indices[id]]
        for index in range(task.next_pack, min(task.chunk.packs, self.most_packs)):
            open_pack(task.chunk, index, &pack)
            lane = 0
            while lane < pack.lanes:
                kernels = self.kernels.narrow
                if pack.lanes - lane > kernels.width and pack.envelope <= WIDE_ENVELOPE:
                    kernels = self.kernels.wide
                self.fit_lanes(task, slot, &pack, lane, kernels)
                lane += kernels.width
            if self.builds_matrix and self.update.is_full(slot):
                task.next_pack = index + 1
                return False
        return True

    cdef void fit_lanes(self, Task* task, int slot, const Pack* pack, int first, const Kernels* kernels) noexcept nogil:
        """Everything for the records of a pack from lane `first` on, as many as the kernels take at once."""
        cdef Workspace* space = self.spaces + slot
        cdef Lanes* work = &space.lanes
        cdef int lanes = min(kernels.width, pack.lanes - first), lane, iteration, fate
        cdef unsigned accepted = 0
        if pack.locals:
            kernels.load(pack, first, space.values, self.scales, work)
            kernels.fit(pack, LEAST_SQUARES, work)
            if self.histograms or self.monitors:
                self.observe(task, space, pack, first, kernels)
        if self.observe_only:
            return
        if pack.locals:
            for iteration in range(2, self.iterations + 1):
                kernels.fit(pack, HUBER if iteration < 4 else CAUCHY, work)
            kernels.score(pack, self.last_kind, self.exact_fraction, work)
        for lane in range(lanes):
            fate = self.judge(task, space, pack, first, lane, kernels.width)
            if fate == ACCEPTED:
                accepted |= 1 << lane
            else:
                self.set_aside(task, pack, first + lane, fate)
            if self.has_details:
                self.describe(task, pack, work, first, lane, kernels.width, fate)
        if accepted:
            kernels.gradient(pack, first, self.last_kind, accepted, work, task.gradient)
        for lane in range(lanes if self.builds_matrix else 0):
            if accepted >> lane & 1:
                self.update.add(slot, Fitted(pack, work, kernels.width, first, lane, space.variables, task.weight))

    cdef inline int deficit(self, const Pack* pack, const Lanes* work, int lane, int width) noexcept nogil:
        """Why the fit in `lane` failed: an undetermined local index or a negative cause. 0 if it did not."""
        cdef int64_t e
        if not pack.locals:
            return pack.undetermined
        if work.failed[lane]:
            for e in range(pack.derivatives):
                if not isfinite(work.x[e * width + lane]):
                    return NOT_FINITE
            return pack.order[<int>work.failed[lane] - 1]
        if not isfinite(work.chi2[lane]):
            return NOT_FINITE
        if self.cndlmx < 100 and pack.band_locals and band_condition(pack, work.factor + lane, width) > self.cndlmx:
            return ILL_CONDITIONED
        return 0

    cdef inline int judge(self, Task* task, Workspace* space, const Pack* pack, int first, int lane,
                          int width) noexcept nogil:
        """Apply the cuts to one record, add it to the sums and return its fate."""
        cdef const Lanes* work = &space.lanes
        cdef Sums* sums = task.sums
        cdef int64_t record = task.first_record + pack.records[first + lane] + 1
        cdef int ndf = pack.equations - pack.locals, cause = self.deficit(pack, work, lane, width)
        cdef double chi2 = work.chi2[lane]
        cdef float limit, reduced
        cdef uint32_t bits
        if cause:
            count_up(&self.deficits[cause if cause > 0 else CAUSES + cause])
            keep_extreme(sums.extremes[FIRST_DEFICIT], -record, record)
            return RANK_DEFICIT
        if not pack.locals:
            return SKIPPED
        if ndf <= 0:
            return NO_FREEDOM
        limit, reduced = chi2_limit(ndf), fabs(chi2) / ndf
        memcpy(&bits, &reduced, 4)
        space.chi2_spectrum[bits >> 19] += 1
        keep_extreme(sums.extremes[LARGEST_CHI2], reduced, record)
        keep_extreme(sums.extremes[LARGEST_RESIDUAL], work.largest[lane], record)
        if self.fractions:
            count_value(space.tallies + FRACTION, sums.moments + FRACTION, work.fraction[lane])
        if self.chicut >= 0 and chi2 > self.chhuge * limit:
            return HUGE
        sums.ndf += ndf
        if self.chicut > 0 and chi2 > self.chicut * limit:
            sums.fvalue += task.weight * (self.chicut * limit)
            return LARGE
        if self.dwcut != 0 and <float>work.fraction[lane] > self.dwcut:
            sums.fvalue += task.weight * chi2
            return LARGE
        sums.fvalue += task.weight * work.huber[lane]
        sums.accepted += 1
        sums.accepted_chi2 += chi2 / ndf
        sums.accepted_ndf += ndf
        return ACCEPTED

    cdef void set_aside(self, Task* task, const Pack* pack, int lane, int fate) noexcept nogil:
        cdef int64_t j
        if fate != SKIPPED:
            task.sums.rejects[fate] += 1
        for j in range(pack.globals):
            count_up(&self.unused_entries[task.indices[pack.ids[j * pack.lanes + lane]]])

    cdef void describe(self, const Task* task, const Pack* pack, const Lanes* work, int first, int lane, int width,
                       int fate) noexcept nogil:
        cdef double* row = &self.details[task.first_record + pack.records[first + lane], 0]
        cdef int64_t i
        row[0] = fate
        if fate != SKIPPED and fate != RANK_DEFICIT:
            row[1], row[2] = work.chi2[lane], pack.equations - pack.locals
            for i in range(pack.locals):
                row[2 + pack.order[i]] = work.q[i * width + lane]

    cdef void observe(self, Task* task, Workspace* space, const Pack* pack, int first,
                      const Kernels* kernels) noexcept nogil:
        """Histograms and monitor, from the first local iteration and before any cut."""
        cdef Lanes* work = &space.lanes
        cdef Moments* moments = task.sums.moments
        cdef int ndf = pack.equations - pack.locals, lane
        cdef int32_t slices[8]
        cdef int32_t whole[8]
        if ndf <= 0:
            return
        kernels.score(pack, LEAST_SQUARES, INFINITY, work)
        for lane in range(kernels.width):
            slices[lane] = whole[lane] = -1
            if first + lane < pack.lanes and not self.deficit(pack, work, lane, kernels.width):
                whole[lane] = 0
                if self.histograms:
                    slices[lane] = min((task.first_record + pack.records[first + lane]) // self.slice_records,
                                       self.slices - 1)
                    count_value(space.tallies + CHI2, moments + CHI2, work.chi2[lane] / ndf)
        if self.pulls or self.monitors:
            kernels.pulls(pack, work)
        if self.histograms:
            kernels.tally(pack, work.z, True, slices, space.tallies + RESIDUALS, moments + RESIDUALS)
            kernels.tally(pack, work.z, False, whole, space.tallies + LOCAL_RESIDUALS, moments + LOCAL_RESIDUALS)
        if self.pulls:
            kernels.tally(pack, work.pull, True, slices, space.tallies + PULLS, moments + PULLS)
            kernels.tally(pack, work.pull, False, whole, space.tallies + LOCAL_PULLS, moments + LOCAL_PULLS)
        for lane in range(kernels.width if self.monitors else 0):
            if whole[lane] == 0:
                self.monitor_record(task, pack, work, first, lane, kernels.width)

    cdef void monitor_record(self, const Task* task, const Pack* pack, const Lanes* work, int first, int lane,
                             int width) noexcept nogil:
        cdef int64_t e, row, start, bins = self.monitor.shape[1]
        cdef double value
        for e in range(pack.equations):
            value = work.pull[e * width + lane]
            if not pack.has_globals[e] or value != value:
                continue
            start = pack.global_ends[e - 1] if e else 0
            row = self.monitor_rows[task.indices[pack.ids[start * pack.lanes + first + lane]]]
            if self.monitors_residuals:
                value *= self.monitor_scales[row] / work.inverse_sigma[e * width + lane]
            if value == value:  # bin j, from 1, starts at 0.1 (j - bins/2)
                count_up_32(&self.monitor[row, <int64_t>min(max(10 * value + 0.5 * bins, 1.0), <double>bins) - 1])
