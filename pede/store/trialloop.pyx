"""A pass that multiplies by the matrix of the accepted records without building it; see trials.py.

In the terms of loopbf.pyx, a record is fitted and judged as in a data loop. Then, for SIDES columns y at a time:

    Y = y − X Γ⁻¹XᵀW y        image += u GᵀW Y

With y = G d the image is C d. With the residuals for y it is g, and with noise of the variance 1/W a sample of g.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int32_t, int64_t, uint64_t, uintptr_t
from libc.string cimport memset

from ..algebra.products cimport SIDES
from ..mpdef cimport mix_bits
from .chunk cimport CAUCHY, CELL, ChunkHead, Fitted, InstructionSet, Lanes, Pack, open_pack, real_at
from .cuts cimport Fate, Limits, judge
from .lanes cimport Fits, LaneArrays, include_sizes, lane_kernels, next_lanes, record_of, weights_of
from .layout cimport Layout
from .workarrays cimport WorkArrays

from .trials import TrialSums, survey_of_file

TABLE_BYTES = 64 << 20  # of the sums of the chunks that are worked on together


cdef enum:  # as `Moment`
    SCORE, CURVATURE, WEIGHTED_ENERGY, WEIGHTED_CURVATURE, SCORE_SQUARED, SCORE_ENERGY, ENERGY_SQUARED, MOMENTS


cdef enum:  # of the arrays of a file's survey, after the SIDES scores
    SEEN = SIDES
    STATED = SIDES + 1


cdef struct Task:  # one chunk
    const ChunkHead* chunk
    int64_t file, first_record
    double weight
    int32_t* indices  # by id
    double* table  # by block of columns and id: SIDES images. In a survey, the second block has their squares.
    double* moments  # by block, Moment and column


cdef struct Workspace:  # of one thread
    Lanes* lanes
    double* values  # by id
    double* columns  # like a table: the directions, or in a survey the images of one record
    double* y  # by equation
    double* q  # by local parameter


cdef inline void add_times(double* target, double factor, const double* source) noexcept nogil:
    cdef double held[SIDES]  # so that the compiler need not fear an overlap
    cdef int a
    for a in range(SIDES):
        held[a] = factor * source[a]
    for a in range(SIDES):
        target[a] += held[a]


cdef bint shift_measurements(const Fitted* record, const double* columns, double* y) noexcept nogil:
    """y = G d / σ. Tells if any is not 0."""
    cdef const Pack* pack = record.pack
    cdef int64_t lanes = pack.lanes, at = record.first + record.lane, j = 0, e, a
    cdef double total[SIDES]
    cdef double inverse_sigma
    cdef bint moved = False
    for e in range(pack.equations):
        for a in range(SIDES):
            total[a] = 0
        while j < pack.global_ends[e]:
            add_times(total, real_at(pack.global_derivatives, at, pack.real_size), columns + SIDES * pack.ids[at])
            j, at = j + 1, at + lanes
        inverse_sigma = record.work.inverse_sigma[e * record.width + record.lane]
        for a in range(SIDES):
            y[SIDES * e + a] = inverse_sigma * total[a]
            moved |= total[a] != 0
    return moved


cdef void draw_noise(const Fitted* record, uint64_t seed, double* y) noexcept nogil:
    """Random signs serve as well as normal numbers, since each label sums many."""
    cdef int64_t e, a
    cdef double size
    for e in range(record.pack.equations):
        seed = mix_bits(seed + 1)
        size = 1 / sqrt(record.work.omega[e * record.width + record.lane])
        for a in range(SIDES):
            y[SIDES * e + a] = size * (2 * <int>(seed >> a & 1) - 1)
        y[SIDES * e] = record.work.z[e * record.width + record.lane]


cdef void add_images(const Fitted* record, const double* y, double* table) noexcept nogil:
    cdef const Pack* pack = record.pack
    cdef int64_t lanes = pack.lanes, at = record.first + record.lane, j = 0, e, a
    cdef double weighted[SIDES]
    cdef double weight
    for e in range(pack.equations):
        a = e * record.width + record.lane
        weight = record.work.omega[a] * record.work.inverse_sigma[a]
        for a in range(SIDES):
            weighted[a] = weight * y[SIDES * e + a]
        while j < pack.global_ends[e]:
            add_times(table + SIDES * pack.ids[at], real_at(pack.global_derivatives, at, pack.real_size), weighted)
            j, at = j + 1, at + lanes


cdef void add_squares(const Fitted* record, double* own, double* sums, double* squares) noexcept nogil:
    """Move the record's `own` images to the sums. A label that comes again finds zeros."""
    cdef const Pack* pack = record.pack
    cdef int64_t j, a, row
    cdef double held[SIDES]
    for j in range(pack.globals):
        row = SIDES * pack.ids[j * pack.lanes + record.first + record.lane]
        for a in range(SIDES):
            held[a], own[row + a] = own[row + a], 0
        for a in range(SIDES):
            sums[row + a] += held[a]
        for a in range(SIDES):
            squares[row + a] += held[a] * held[a]


cdef void add_moments(const Fitted* record, int kind, const double* y, double* moments) noexcept nogil:
    cdef double score[SIDES]
    cdef double energy[SIDES]
    cdef double curvature[SIDES]
    cdef double omega, pull, slope, u = record.weight
    cdef int64_t e, a
    for a in range(SIDES):
        score[a] = energy[a] = curvature[a] = 0
    for e in range(record.pack.equations):
        omega = record.work.omega[e * record.width + record.lane]
        pull = omega * record.work.z[e * record.width + record.lane]
        slope = omega * (2 * omega - 1) if kind == CAUCHY else omega == 1
        for a in range(SIDES):
            score[a] += pull * y[SIDES * e + a]
            energy[a] += omega * y[SIDES * e + a] * y[SIDES * e + a]
            curvature[a] += slope * y[SIDES * e + a] * y[SIDES * e + a]
    for a in range(SIDES):
        moments[SCORE * SIDES + a] += u * score[a]
        moments[CURVATURE * SIDES + a] += u * curvature[a]
        moments[WEIGHTED_ENERGY * SIDES + a] += u * u * energy[a]
        moments[WEIGHTED_CURVATURE * SIDES + a] += u * u * curvature[a]
        moments[SCORE_SQUARED * SIDES + a] += u * u * score[a] * score[a]
        moments[SCORE_ENERGY * SIDES + a] += u * u * score[a] * energy[a]
        moments[ENERGY_SQUARED * SIDES + a] += u * u * energy[a] * energy[a]


cdef class TrialLoop(WorkArrays):
    """Call `run` for each batch of chunks, in the order of the files, and then `sums`."""

    cdef Layout layout
    cdef InstructionSet kernels
    cdef Limits limits
    cdef int threads, iterations, blocks
    cdef bint is_survey
    cdef uint64_t seed
    cdef double scales[2]
    cdef const double[::1] values
    cdef const double[:, ::1] directions
    cdef const int64_t[:, ::1] splits
    cdef double[:, ::1] images, moments, of_file
    cdef int64_t[::1] touched  # the places of the labels of the open file
    cdef int64_t file, known
    cdef Workspace* spaces
    cdef object trial, found, lane_arrays

    def __init__(self, Layout layout, trial, int threads):
        cuts = trial.cuts
        self.layout, self.trial, self.threads, self.kernels = layout, trial, threads, lane_kernels()
        self.iterations, self.scales = cuts.local_iterations, cuts.dscerr
        self.limits = Limits(cuts.chicut, cuts.chhuge, cuts.dwcut, cuts.cndlmx, cuts.spares_weightless)
        self.values, self.splits, self.seed = trial.values, trial.splits, trial.seed
        self.is_survey, self.found = trial.directions is None, TrialSums.zeros(trial)
        self.images, self.moments = self.found.images, self.found.moments
        if self.is_survey:
            self.of_file, self.touched = np.zeros((layout.ntgb, SIDES + 2)), np.zeros(layout.ntgb, np.int64)
        else:
            self.directions = trial.directions
        self.blocks = 2 if self.is_survey else self.images.shape[1] // SIDES
        self.spaces = <Workspace*>self.array("spaces", threads * sizeof(Workspace))
        self.lane_arrays = [LaneArrays() for _ in range(threads)]

    def run(self, chunks, files, firsts):
        """As `DataLoop.run`."""
        cdef Py_ssize_t count = len(chunks), start = 0, end, i, ids
        cdef Task* tasks = <Task*>self.array("tasks", count * sizeof(Task))
        for i in range(count):
            tasks[i] = Task(<const ChunkHead*><uintptr_t>chunks[i].ctypes.data, files[i],
                            self.trial.first_records[files[i]] + firsts[i], self.trial.weights[files[i]], NULL, NULL,
                            NULL)
        while start < count:
            end, ids = start, 0
            while end < count and ((end - start) % self.threads or 8 * SIDES * self.blocks * ids < TABLE_BYTES):
                end, ids = end + 1, ids + tasks[end].chunk.ids
            self.make_room(tasks + start, end - start, ids)
            for i in prange(start, end, nogil=True, num_threads=self.threads, schedule="dynamic"):
                self.try_chunk(tasks + i, self.spaces + threadid())
            for i in range(start, end):  # in the order of the chunks, whichever thread took which
                if self.is_survey:
                    self.collect_survey(tasks + i)
                else:
                    self.collect_products(tasks + i)
            start = end

    def sums(self):
        self.close_file()
        return self.found

    cdef make_room(self, Task* tasks, Py_ssize_t count, int64_t ids):
        cdef ChunkHead largest = tasks[0].chunk[0]
        cdef int64_t width = SIDES * self.blocks, i
        cdef int32_t* indices = <int32_t*>self.array("indices", 4 * ids)
        cdef double* table = <double*>self.array("tables", 8 * width * (ids + MOMENTS * count))
        cdef LaneArrays arrays
        for i in range(count):
            tasks[i].indices, tasks[i].table, tasks[i].moments = indices, table, table + width * tasks[i].chunk.ids
            indices, table = indices + tasks[i].chunk.ids, tasks[i].moments + width * MOMENTS
            include_sizes(&largest, tasks[i].chunk)
        for i, arrays in enumerate(self.lane_arrays):
            arrays.make_room(&largest)
            self.spaces[i] = Workspace(
                &arrays.lanes, <double*>arrays.array("values", 8 * largest.ids),
                <double*>arrays.array("columns", 8 * width * largest.ids),
                <double*>arrays.array("changes", 8 * SIDES * largest.max_equations),
                <double*>arrays.array("local changes", 8 * SIDES * largest.max_locals),
            )

    cdef int64_t id_of_split(self, const Task* task, int64_t split) noexcept nogil:
        """0 if the chunk lacks it."""
        cdef int64_t id
        for id in range(1, task.chunk.ids if self.splits[split, 0] == task.file else 0):
            if task.indices[id] == self.splits[split, 1]:
                return id
        return 0

    cdef void take_row(self, const Task* task, Workspace* space, int64_t id, int64_t row) noexcept nogil:
        cdef int64_t block
        space.values[id] += self.values[row]
        for block in range(0 if self.is_survey else self.blocks):
            add_times(space.columns + SIDES * (block * task.chunk.ids + id), 1, &self.directions[row, SIDES * block])

    cdef void open_chunk(self, const Task* task, Workspace* space) noexcept nogil:
        cdef int64_t ids = task.chunk.ids, id, split
        self.layout.look_up(task.chunk, task.indices)
        memset(task.table, 0, 8 * SIDES * self.blocks * (ids + MOMENTS))
        memset(space.columns, 0, 8 * SIDES * (1 if self.is_survey else self.blocks) * ids)
        memset(space.values, 0, 8 * ids)
        space.values[0] = 1  # as in a data loop
        for id in range(1, ids):
            self.take_row(task, space, id, task.indices[id])
        for split in range(self.splits.shape[0]):
            id = self.id_of_split(task, split)
            if id:
                self.take_row(task, space, id, self.layout.ntgb + split)

    cdef void try_chunk(self, const Task* task, Workspace* space) noexcept nogil:
        cdef Pack pack
        cdef Fits fits = Fits(&pack, NULL, space.lanes, 0, 0, task.first_record, task.indices)
        cdef Fitted record
        cdef int index, iteration, lane
        self.open_chunk(task, space)
        for index in range(task.chunk.packs):
            open_pack(task.chunk, index, &pack)
            fits.first = fits.count = 0
            while pack.locals and next_lanes(&fits, &self.kernels):
                fits.kernels.load(&pack, fits.first, space.values, self.scales, fits.work)
                for iteration in range(1, self.iterations + 1):
                    fits.kernels.fit(&pack, weights_of(iteration), fits.work)
                fits.kernels.score(&pack, weights_of(self.iterations), self.limits.dwcut or INFINITY, fits.work)
                for lane in range(fits.count):
                    if judge(&fits, lane, &self.limits).fate == Fate.ACCEPTED:
                        record = Fitted(&pack, fits.work, fits.kernels.width, fits.first, lane, NULL, task.weight)
                        self.try_record(task, space, &record, record_of(&fits, lane))

    cdef void try_record(self, const Task* task, Workspace* space, const Fitted* record, int64_t number) noexcept nogil:
        cdef int64_t size = SIDES * task.chunk.ids, block
        if self.is_survey:
            draw_noise(record, mix_bits((self.seed << 48) + number + 1), space.y)
            self.fit_again(record, space.y, space.q)
            add_images(record, space.y, space.columns)
            add_squares(record, space.columns, task.table, task.table + size)
            return
        for block in range(self.blocks):
            if shift_measurements(record, space.columns + block * size, space.y):
                self.fit_again(record, space.y, space.q)
                add_images(record, space.y, task.table + block * size)
                add_moments(record, weights_of(self.iterations), space.y, task.moments + block * MOMENTS * SIDES)

    cdef void fit_again(self, const Fitted* record, double* y, double* q) noexcept nogil:
        """y becomes Y, by the factor that the record's fit has left."""
        cdef const Pack* pack = record.pack
        cdef const double* x = record.work.x + record.lane
        cdef int64_t width = record.width, e, a, k = 0
        cdef double held[SIDES]
        memset(q, 0, 8 * SIDES * pack.locals)
        for e in range(pack.equations):
            for a in range(SIDES):
                held[a] = record.work.omega[e * width + record.lane] * y[SIDES * e + a]
            while k < pack.local_ends[e]:
                add_times(q + SIDES * pack.columns[k], x[k * width], held)
                k += 1
        self.kernels.rows.solve(record, q, SIDES // CELL, SIDES, 0)
        k = 0
        for e in range(pack.equations):
            for a in range(SIDES):
                held[a] = y[SIDES * e + a]
            while k < pack.local_ends[e]:
                add_times(held, -x[k * width], q + SIDES * pack.columns[k])
                k += 1
            for a in range(SIDES):
                y[SIDES * e + a] = held[a]

    cdef void give_row(self, const Task* task, int64_t id, int64_t row) noexcept nogil:
        cdef int64_t block
        for block in range(self.blocks):
            add_times(&self.images[row, SIDES * block], task.weight, task.table + SIDES * (block * task.chunk.ids + id))

    cdef void collect_products(self, const Task* task) noexcept nogil:
        cdef int64_t id, split, block, moment
        for id in range(1, task.chunk.ids):
            self.give_row(task, id, task.indices[id])
        for split in range(self.splits.shape[0]):
            id = self.id_of_split(task, split)
            if id:
                self.give_row(task, id, self.layout.ntgb + split)
        for block in range(self.blocks):
            for moment in range(MOMENTS):
                add_times(&self.moments[moment, SIDES * block], 1, task.moments + SIDES * (block * MOMENTS + moment))

    cdef collect_survey(self, const Task* task):
        cdef int64_t id, a
        cdef const double* squares
        cdef double* row
        cdef double stated
        if task.file != self.file:
            self.close_file()
            self.file = task.file
        for id in range(1, task.chunk.ids):
            squares, row, stated = task.table + SIDES * (task.chunk.ids + id), &self.of_file[task.indices[id], 0], 0
            for a in range(1, SIDES):
                stated += task.weight * task.weight * squares[a] / (SIDES - 1)
            if not stated > 0:
                continue
            if row[STATED] == 0:
                self.touched[self.known] = task.indices[id]
                self.known += 1
            add_times(row, task.weight, task.table + SIDES * id)
            row[SEEN] += task.weight * task.weight * squares[0]
            row[STATED] += stated

    cdef close_file(self):
        if not self.known:
            return
        places, of_file = np.sort(self.touched[:self.known]), np.asarray(self.of_file)
        scores, variances = np.hsplit(of_file[places], [SIDES])
        of_file[places], self.known = 0, 0
        self.found.images[places] += scores
        self.found.variances[places] += variances
        if self.trial.kept:
            self.found.files.append(survey_of_file(self.trial, self.file, places, scores, variances))
