"""A pass that multiplies by the matrix of the accepted records without building it; see trials.py.

In the terms of loopbf.pyx, a record is fitted and judged as in a data loop. Then, for several columns y at a time:

    Y = y − X Γ⁻¹XᵀW y        image += u GᵀW Y

With y = G d the image is C d. With the residuals for y it is g, and with noise of the variance 1/W a sample of g. The
kernels are in csrc/lanes_trial.h. Each thread has sums of its own and takes its chunks in a fixed order.
"""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t, uintptr_t
from libc.string cimport memset

from ..algebra.products cimport SIDES
from ..mpdef cimport mix_bits
from .chunk cimport MOST_BLOCKS, ChunkHead, Fitted, InstructionSet, Lanes, Pack, Tried, open_pack
from .cuts cimport Fate, Limits, judge
from .lanes cimport Fits, LaneArrays, lane_kernels, next_lanes, record_of, weights_of
from .layout cimport Layout
from .workarrays cimport WorkArrays

from ..mpdalc import aligned_zeros
from .trials import Moment, TrialSums, survey_of_file

WIDEST = MOST_BLOCKS * SIDES  # directions in a pass
SUMS_BYTES = 1 << 30  # of all threads; beyond that, fewer work


cdef enum:  # the columns of a file's survey, after its SIDES scores
    SEEN = SIDES
    STATED = SIDES + 1
    COUNTED = SIDES + 2  # the accepted records, and then the lost ones


cdef struct Counted:  # of an id
    int32_t latest  # record, from 1
    int32_t records[2]  # accepted, lost


cdef struct Slot:  # a thread, with its latest chunk
    const ChunkHead* chunk
    int64_t file, first_record
    double weight
    Lanes* lanes
    int32_t* rows  # by id
    double* values
    uint8_t* moving
    Counted* counted
    int64_t* counts  # by row, as in a file's survey
    Tried tried


cdef inline unsigned moving_lanes(const Fits* fits, const uint8_t* moving) noexcept nogil:
    """A bit for each record that some direction moves."""
    cdef unsigned found = 0, everyone = (1 << fits.count) - 1
    cdef int64_t j, lane
    for j in range(fits.pack.globals):
        for lane in range(fits.count):
            found |= moving[fits.pack.ids[j * fits.pack.lanes + fits.first + lane]] << lane
        if found == everyone:
            break
    return found


cdef inline void count_record(const Fitted* record, bint is_lost, Counted* counted) noexcept nogil:
    cdef const Pack* pack = record.pack
    cdef int64_t lane = record.first + record.lane, j
    cdef int32_t number = pack.records[lane] + 1
    cdef Counted* label
    for j in range(pack.globals):
        label = counted + pack.ids[j * pack.lanes + lane]
        label.records[is_lost] += label.latest != number
        label.latest = number


cdef class TrialLoop(WorkArrays):
    """Call `run` for each batch of chunks, in the order of the files, and then `sums`.

    Within its file, a label with a split takes the row of that. The last row is for the padding.
    """

    cdef Layout layout
    cdef InstructionSet kernels
    cdef Limits limits
    cdef int threads, iterations
    cdef bint is_survey
    cdef uint64_t seed
    cdef double scales[2]
    cdef const double[::1] values
    cdef const uint8_t[::1] moving
    cdef const int64_t[:, ::1] splits
    cdef double[:, ::1] directions, of_file
    cdef double[:, :, ::1] images, moments  # by thread
    cdef int64_t[:, :, ::1] counts
    cdef int64_t file
    cdef Slot* slots
    cdef object trial, found, lane_arrays

    def __init__(self, Layout layout, trial, int threads):
        cuts, self.found, self.is_survey = trial.cuts, TrialSums.zeros(trial), trial.directions is None
        rows, width = len(trial.values) + 1, 3 * SIDES if self.is_survey else trial.directions.shape[1]
        if width % SIDES or not 0 < width <= WIDEST:
            raise ValueError(f"a trial cannot take {width} directions")
        self.layout, self.trial, self.kernels = layout, trial, lane_kernels()
        self.splits, self.seed = trial.splits, trial.seed
        self.threads = threads = max(1, min(threads, SUMS_BYTES // (8 * rows * width)))
        self.iterations, self.scales = cuts.local_iterations, cuts.dscerr
        self.limits = Limits(cuts.chicut, cuts.chhuge, cuts.dwcut, cuts.cndlmx, cuts.spares_weightless)
        self.values = self.by_row(trial.values, np.ones(rows))  # as in a data loop, the padding has the value 1
        self.images = aligned_zeros(threads * rows * width).reshape(threads, rows, width)
        self.moments = np.zeros((threads, len(Moment) + 1, width))  # the spare row keeps threads off one cache line
        self.counts = np.zeros((threads, rows if self.is_survey else 1, 2), np.int64)
        if self.is_survey:
            self.of_file, self.moving = np.zeros((layout.ntgb, COUNTED + 2)), np.ones(rows, np.uint8)
        else:
            self.directions = self.by_row(trial.directions, aligned_zeros(rows * width).reshape(rows, width))
            self.moving = np.any(self.directions, axis=1).view(np.uint8)
        self.slots = <Slot*>self.array("slots", threads * sizeof(Slot))
        self.lane_arrays = [LaneArrays() for _ in range(threads)]

    cdef by_row(self, given, rows):
        rows[:len(given)] = given
        rows[self.layout.ntgb:len(given)] += given[self.trial.splits[:, 1]]
        return rows

    def run(self, chunks, files, firsts):
        """As `DataLoop.run`."""
        cdef int count, slot
        for start in range(0, len(chunks), self.threads):
            count = min(self.threads, len(chunks) - start)
            if self.is_survey and any([self.slots[slot].file != files[start + slot] for slot in range(count)]):
                self.collect_surveys()
            for slot in range(count):
                self.take(slot, chunks[start + slot], files[start + slot], firsts[start + slot])
            for slot in prange(count, nogil=True, num_threads=self.threads, schedule="static", chunksize=1):
                self.try_chunk(self.slots + slot)

    def sums(self):
        if self.is_survey:
            self.collect_surveys()
            self.close_file()
            return self.found
        images, ntgb = self.found.images, self.layout.ntgb
        np.sum(np.asarray(self.images)[:, :len(images)], axis=0, out=images)
        np.add.at(images, self.trial.splits[:, 1], images[ntgb:].copy())
        self.found.moments += np.sum(self.moments, axis=0)[:len(Moment)]
        return self.found

    cdef take(self, int slot, data, int64_t file, int64_t first):
        cdef const ChunkHead* chunk = <const ChunkHead*><uintptr_t>data.ctypes.data
        cdef LaneArrays arrays = self.lane_arrays[slot]
        cdef int width = self.images.shape[2]
        cdef int32_t* rows = <int32_t*>arrays.array("rows", 4 * chunk.ids)
        cdef const double* directions = NULL
        if not self.is_survey:
            directions = &self.directions[0, 0]
        arrays.make_room(chunk)
        self.slots[slot] = Slot(
            chunk, file, self.trial.first_records[file] + first, self.trial.weights[file], &arrays.lanes, rows,
            <double*>arrays.array("values", 8 * chunk.ids), <uint8_t*>arrays.array("moving", chunk.ids),
            <Counted*>arrays.array("counted", sizeof(Counted) * chunk.ids), &self.counts[slot, 0, 0],
            Tried(rows, directions, &self.images[slot, 0, 0],
                  &self.moments[slot, 0, 0], <double*>arrays.array("changes", 8 * width * chunk.max_equations),
                  <double*>arrays.array("local changes", 8 * width * chunk.max_locals), width // SIDES,
                  weights_of(self.iterations)),
        )

    cdef void open_chunk(self, const Slot* slot) noexcept nogil:
        cdef int64_t id, split
        self.layout.look_up(slot.chunk, slot.rows)
        slot.rows[0] = self.values.shape[0] - 1
        for split in range(self.splits.shape[0]):
            for id in range(1, slot.chunk.ids if self.splits[split, 0] == slot.file else 0):
                if slot.rows[id] == self.splits[split, 1]:
                    slot.rows[id] = self.layout.ntgb + split
        for id in range(slot.chunk.ids):
            slot.values[id], slot.moving[id] = self.values[slot.rows[id]], self.moving[slot.rows[id]]

    cdef void try_chunk(self, const Slot* slot) noexcept nogil:
        cdef Pack pack
        cdef Fits fits = Fits(&pack, NULL, slot.lanes, 0, 0, slot.first_record, slot.rows)
        cdef int index, id
        self.open_chunk(slot)
        memset(slot.counted, 0, sizeof(Counted) * slot.chunk.ids)
        for index in range(slot.chunk.packs):
            open_pack(slot.chunk, index, &pack)
            fits.first = fits.count = 0
            while pack.locals and next_lanes(&fits, &self.kernels):
                self.try_lanes(slot, &fits, moving_lanes(&fits, slot.moving))
        for id in range(slot.chunk.ids if self.is_survey else 0):
            slot.counts[2 * slot.rows[id]] += slot.counted[id].records[0]
            slot.counts[2 * slot.rows[id] + 1] += slot.counted[id].records[1]

    cdef void try_lanes(self, const Slot* slot, const Fits* fits, unsigned lanes) noexcept nogil:
        cdef Fitted record
        cdef Fate fate
        cdef int iteration, lane
        if not lanes:
            return
        fits.kernels.load(fits.pack, fits.first, slot.values, self.scales, fits.work)
        for iteration in range(1, self.iterations + 1):
            fits.kernels.fit(fits.pack, weights_of(iteration), fits.work)
        fits.kernels.score(fits.pack, weights_of(self.iterations), self.limits.dwcut or INFINITY, fits.work)
        for lane in range(fits.count):
            fate = judge(fits, lane, &self.limits).fate
            record = Fitted(fits.pack, fits.work, fits.kernels.width, fits.first, lane, NULL, slot.weight)
            if self.is_survey and fate in (Fate.ACCEPTED, Fate.HUGE, Fate.LARGE):
                count_record(&record, fate != Fate.ACCEPTED, slot.counted)
            if fate != Fate.ACCEPTED or not lanes >> lane & 1:
                continue
            if self.is_survey:
                self.kernels.trial.survey(&record, &slot.tried, mix_bits((self.seed << 48) + record_of(fits, lane) + 1))
            else:
                self.kernels.trial.multiply(&record, &slot.tried)

    cdef collect_surveys(self):
        """Empty the sums of the threads into those of their files."""
        cdef int slot
        for file, slot in sorted([(self.slots[slot].file, slot) for slot in range(self.threads)]):
            if self.slots[slot].chunk == NULL:
                continue
            if file != self.file:
                self.close_file()
            self.file, self.slots[slot].chunk = file, NULL
            self.collect_survey(slot)

    cdef void collect_survey(self, int slot) noexcept nogil:
        cdef int64_t ntgb = self.layout.ntgb, row, a
        cdef double* sums
        cdef double* target
        cdef double stated
        for row in range(ntgb + self.splits.shape[0]):
            sums, stated = &self.images[slot, row, SIDES], 0
            for a in range(1, SIDES):
                stated += sums[SIDES + a] / (SIDES - 1)
            if not (self.counts[slot, row, 0] or self.counts[slot, row, 1]):
                continue
            target = &self.of_file[row if row < ntgb else self.splits[row - ntgb, 1], 0]
            for a in range(SIDES):
                target[a] += sums[a]
            target[SEEN] += sums[SIDES]
            target[STATED] += stated
            for a in range(2):
                target[COUNTED + a] += self.counts[slot, row, a]
                self.counts[slot, row, a] = 0
            memset(sums, 0, 2 * SIDES * sizeof(double))

    cdef close_file(self):
        of_file = np.asarray(self.of_file)
        places = np.flatnonzero(of_file[:, COUNTED] + of_file[:, COUNTED + 1])
        scores, variances, counts = np.hsplit(of_file[places], [SIDES, COUNTED])
        of_file[places] = 0
        self.found.images[places] += scores
        self.found.variances[places] += variances
        if self.trial.kept and len(places):
            found = survey_of_file(self.trial, self.file, places, scores, variances, counts.astype(np.int64))
            self.found.files.append(found)
