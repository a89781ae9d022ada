"""LOOPBF, the data loop: fit every record, cut, and add up what it gives.

A record is a set of measurements m with errors σ. They depend on its own, local parameters q and on the global ones p:

    m = X q + G p + noise

X has the local derivatives and G the global ones, a row for each measurement. W = diag(ω/σ²) has the weights, with
ω = 1 in least squares and less for an outlier that is down-weighted. At the current p the local fit is

    Γ = XᵀW X        q = Γ⁻¹XᵀW (m − G p)        r = m − G p − X q

It is repeated for each local iteration, with the ω of the residuals before. Eliminating q from the normal equations
of both q and p leaves C d = g for the step d of p. A record that passes the cuts adds, with its file's weight u,

    g += u GᵀW r        C += u (GᵀW G − B Γ⁻¹ Bᵀ)        B = GᵀW X

W is that of the last local iteration in all of them, so that XᵀW r = 0 and g has no part along what the local
parameters absorb. The Fortran's g takes fresh Huber weights from r instead; it is summed too, for its path. A matrix
loop also sums the diagonal of GᵀW G, the scale against which an element of C is small.

The local fits are in csrc/lanes_fit.h, the cuts in cuts.pyx, and the update of C in mupdat.pyx.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t, uintptr_t
from libc.string cimport memset

from ..mpdef cimport count_up, prefetch_bytes
from .chunk cimport (
    HUBER_GRADIENT,
    LEAST_SQUARES,
    NOTHING,
    SQUARES,
    ChunkHead,
    Fitted,
    InstructionSet,
    Lanes,
    Pack,
    open_pack,
    real_at,
)
from .chunksums cimport ChunkSums, Sums, add_record
from .cuts cimport Fate, Limits, Verdict, has_chi2, judge
from .details cimport Details
from .lanes cimport Fits, LaneArrays, lane_kernels, next_lanes, weights_of
from .layout cimport Layout
from .leverage cimport Leverage
from .mupdat cimport MatrixUpdate
from .observer cimport Booked, Observer
from .workarrays cimport WorkArrays

from .loopsums import LoopSums


cdef enum:
    MOST_PARTS = 8  # of the sums over the chunks; each has arrays of its own
    APART = 16  # numbers between the arrays of two chunks, so that threads share no cache line


cdef struct LabelSums:  # as the gradient kernel adds them
    double gradient, second


cdef struct Task:  # one chunk
    const ChunkHead* chunk
    int64_t number  # in the batch
    double weight
    int64_t first_record  # global records before the chunk's frame
    int32_t* indices  # by id
    LabelSums* sums
    LabelSums* squares
    int slot, next_pack


cdef struct Workspace:  # of one thread
    Lanes* lanes
    double* values  # by id
    int32_t* variables
    Py_ssize_t next_task
    char padding[64]


cdef inline const char* pack_end(const Pack* pack) noexcept nogil:
    return pack.global_derivatives + <int64_t>pack.globals * pack.lanes * pack.real_size


cdef class DataLoop(WorkArrays):
    """One loop with the given request. Call `run` for each batch of chunks, then `sums`.

    With `matrix`, accepted records are added to it. With `details`, they are only described there.
    """

    cdef Layout layout
    cdef MatrixUpdate update
    cdef Observer observer
    cdef Details details
    cdef Leverage leverage
    cdef ChunkSums totals
    cdef InstructionSet kernels
    cdef int threads, iterations, most_packs
    cdef Limits limits
    cdef double exact_fraction
    cdef double scales[2]
    cdef const double[::1] values
    cdef bint observe_only
    cdef double[:, :, ::1] by_label  # part, index, and gradient, the Fortran's gradient or squares
    cdef int second
    cdef int64_t[::1] unused_entries
    cdef Workspace* spaces
    cdef object request, lane_arrays

    def __init__(self, Layout layout, request, int threads, matrix=None, Details details=None):
        cuts = request.cuts
        self.layout, self.threads, self.kernels = layout, threads, lane_kernels()
        self.request, self.values = request, np.append(request.values, 1.0)
        self.iterations, self.scales = cuts.local_iterations, cuts.dscerr
        self.limits = Limits(cuts.chicut, cuts.chhuge, cuts.dwcut, cuts.cndlmx, cuts.spares_weightless)
        self.observe_only, self.most_packs = request.observe_only, request.most_packs
        self.observer, self.details = Observer(request, threads), details
        self.leverage = None if request.directions is None else Leverage(request, threads)
        self.totals = ChunkSums(len(request.weights), threads)
        self.update = None if matrix is None else MatrixUpdate(matrix, layout.modules, threads)
        self.exact_fraction = -1 if self.observer.fractions or details is not None else self.limits.dwcut or INFINITY
        self.by_label = np.zeros((min(threads, MOST_PARTS), layout.ntgb + 1, 3))
        self.second = HUBER_GRADIENT if self.iterations > 1 else NOTHING if matrix is None else SQUARES
        self.unused_entries = np.zeros(layout.ntgb + 1, np.int64)
        self.spaces = <Workspace*>self.array("spaces", threads * sizeof(Workspace))
        self.lane_arrays = [LaneArrays() for _ in range(threads)]

    def run(self, chunks, files, firsts):
        """Add a batch: for each chunk its file (from 0) and the records of that file before its frame."""
        cdef Py_ssize_t count = len(chunks), i, part, parts = self.by_label.shape[0]
        cdef Task* tasks = self.make_tasks(chunks, files, firsts)
        self.make_room(tasks, count)
        self.totals.begin_batch(count)
        if self.update is not None:
            self.run_in_rounds(tasks, count, [len(chunk) for chunk in chunks])
        else:
            for i in prange(count, nogil=True, num_threads=self.threads, schedule="dynamic"):
                self.advance(tasks + i, threadid())
        for part in prange(parts, nogil=True, num_threads=self.threads, schedule="static", chunksize=1):
            for i in range(count):  # in the order of the chunks, whichever thread took which
                if i % parts == part:
                    self.collect(tasks + i, &self.by_label[part, 0, 0])
        self.totals.end_batch(files)

    def sums(self):
        if self.update is not None:
            self.update.finish()
        ntgb, totals = self.layout.ntgb, self.totals
        bins, monitor = self.observer.filled()
        return LoopSums(
            *np.sum(self.by_label, axis=0)[:ntgb].T.copy(),
            np.asarray(self.unused_entries)[:ntgb], totals.by_file, totals.deficits, totals.spectra.sum(axis=0),
            totals.extremes, bins, totals.moments, monitor, *(() if self.leverage is None else self.leverage.found()),
        )

    cdef void collect(self, const Task* task, double* by_label) noexcept nogil:
        cdef bint huber = self.second == HUBER_GRADIENT, squares = self.update is not None
        cdef double weight = task.weight
        cdef double* sums
        cdef int32_t id
        for id in range(task.chunk.ids):
            sums = by_label + 3 * <int64_t>task.indices[id]
            sums[0] += weight * task.sums[id].gradient
            sums[1] += weight * (task.sums[id].second if huber else task.sums[id].gradient)
            if squares:
                sums[2] += weight * task.squares[id].second

    cdef Task* make_tasks(self, chunks, files, firsts) except NULL:
        cdef const double[::1] weights = self.request.weights[files]
        cdef const int64_t[::1] first_records = self.request.first_records[files] + firsts
        cdef Py_ssize_t count = len(chunks), i, ids = 0
        cdef Task* tasks = <Task*>self.array("tasks", count * sizeof(Task))
        for i in range(count):
            tasks[i] = Task(<const ChunkHead*><uintptr_t>chunks[i].ctypes.data, i, weights[i], first_records[i], NULL,
                            NULL, NULL, 0, 0)
            ids += tasks[i].chunk.ids + APART
        cdef int32_t* indices = <int32_t*>self.array("indices", ids * sizeof(int32_t))
        cdef LabelSums* sums = <LabelSums*>self.array("sums", ids * sizeof(LabelSums))
        cdef LabelSums* squares = sums
        if self.update is not None and self.second != SQUARES:
            squares = <LabelSums*>self.array("squares", ids * sizeof(LabelSums))
        for i in range(count):
            ids -= tasks[i].chunk.ids + APART
            tasks[i].indices, tasks[i].sums, tasks[i].squares = indices + ids, sums + ids, squares + ids
        return tasks

    cdef make_room(self, const Task* tasks, Py_ssize_t count):
        """Make the work arrays of all threads large enough for these chunks."""
        cdef ChunkHead largest = tasks[0].chunk[0]
        cdef LaneArrays arrays
        cdef Py_ssize_t i
        for i in range(count):
            largest.ids = max(largest.ids, tasks[i].chunk.ids)
            largest.max_equations = max(largest.max_equations, tasks[i].chunk.max_equations)
            largest.max_derivatives = max(largest.max_derivatives, tasks[i].chunk.max_derivatives)
            largest.max_envelope = max(largest.max_envelope, tasks[i].chunk.max_envelope)
            largest.max_locals = max(largest.max_locals, tasks[i].chunk.max_locals)
        if self.leverage is not None:
            self.leverage.make_room(&largest)
        for i, arrays in enumerate(self.lane_arrays):
            arrays.make_room(&largest)
            self.spaces[i].lanes = &arrays.lanes
            self.spaces[i].values = <double*>arrays.array("values", largest.ids * sizeof(double))
            self.spaces[i].variables = <int32_t*>arrays.array("variables", largest.ids * sizeof(int32_t))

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
            if busy:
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
        cdef Sums sums = self.totals.of(task.number, slot)
        cdef Pack pack
        cdef Fits fits = Fits(&pack, NULL, space.lanes, 0, 0, task.first_record, task.indices)
        cdef int id, index
        if task.next_pack == 0:
            self.layout.look_up(task.chunk, task.indices)
            memset(task.sums, 0, task.chunk.ids * sizeof(LabelSums))
            if task.squares != task.sums:
                memset(task.squares, 0, task.chunk.ids * sizeof(LabelSums))
            for id in range(task.chunk.ids):
                space.values[id] = self.values[task.indices[id]]
            for id in range(task.chunk.ids if self.update is not None else 0):
                space.variables[id] = self.layout.variable_index[task.indices[id]]
            if self.leverage is not None:
                self.leverage.open_chunk(slot, task.chunk.ids, task.indices)
        for index in range(task.next_pack, min(task.chunk.packs, self.most_packs)):
            open_pack(task.chunk, index, &pack)
            fits.first = fits.count = 0
            while next_lanes(&fits, &self.kernels):
                if self.leverage is None or self.leverage.may_matter(&fits, slot, task.weight):
                    self.fit_locally(&fits, slot, &sums)
                    if not self.observe_only:
                        self.add_accepted(&fits, slot, task, self.select(&fits, slot, &sums, task.weight))
            if self.update is not None and self.update.is_full(slot):
                task.next_pack = index + 1
                return False
        return True

    cdef void fit_locally(self, const Fits* fits, int slot, const Sums* sums) noexcept nogil:
        cdef int iteration
        cdef const char* end
        if not fits.pack.locals:
            return
        fits.kernels.load(fits.pack, fits.first, self.spaces[slot].values, self.scales, fits.work)
        if not fits.first:  # the next pack follows, and is mostly as long
            end = pack_end(fits.pack)
            prefetch_bytes(end, end - <const char*>fits.pack.records)
        fits.kernels.fit(fits.pack, LEAST_SQUARES, fits.work)
        self.observer.observe(slot, sums.moments, fits)
        if not self.observe_only:
            for iteration in range(2, self.iterations + 1):
                fits.kernels.fit(fits.pack, weights_of(iteration), fits.work)
            fits.kernels.score(fits.pack, weights_of(self.iterations), self.exact_fraction, fits.work)

    cdef unsigned select(self, const Fits* fits, int slot, const Sums* sums, double weight) noexcept nogil:
        """Cut and count the records. Returns a bit for each lane that is accepted."""
        cdef const Pack* pack = fits.pack
        cdef unsigned accepted = 0
        cdef Verdict verdict
        cdef int64_t lane, j, at
        for lane in range(fits.count):
            verdict = judge(fits, lane, &self.limits)
            add_record(sums, fits, lane, &verdict, weight)
            if self.observer.fractions and has_chi2(&verdict):
                self.observer.count(slot, Booked.FRACTION, sums.moments, fits.work.fraction[lane])
            if self.details is not None:
                self.details.add_record(fits, lane, &verdict)
            if verdict.fate == Fate.ACCEPTED:
                accepted |= 1 << lane
                continue
            for j in range(pack.globals):
                at = j * pack.lanes + fits.first + lane
                if real_at(pack.global_derivatives, at, pack.real_size) != 0:
                    count_up(&self.unused_entries[fits.indices[pack.ids[at]]])
        if self.details is not None:
            self.details.add_measurements(fits, self.iterations, self.scales)
            return 0
        return accepted

    cdef void add_accepted(self, const Fits* fits, int slot, const Task* task, unsigned accepted) noexcept nogil:
        """Their share of g, and of C."""
        cdef int lane
        if not accepted:
            return
        fits.kernels.gradient(fits.pack, fits.first, self.second, accepted, fits.work, &task.sums.gradient)
        if task.squares != task.sums:
            fits.kernels.gradient(fits.pack, fits.first, SQUARES, accepted, fits.work, &task.squares.gradient)
        for lane in range(fits.count if self.update is not None else 0):
            if accepted >> lane & 1:
                self.update.add(slot, Fitted(fits.pack, fits.work, fits.kernels.width, fits.first, lane,
                                             self.spaces[slot].variables, task.weight))
        if self.leverage is not None:
            self.leverage.test(fits, slot, accepted, task.weight)
