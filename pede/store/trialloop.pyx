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
from libc.string cimport memcpy, memset

from ..algebra.products cimport SIDES
from ..mpdef cimport mix_bits
from .chunk cimport MOST_BLOCKS, ChunkHead, Entries, Fitted, InstructionSet, Lanes, Pack, Tried, open_pack, real_at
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
    int32_t place  # among the labels of that
    int32_t records[2]  # accepted, lost


cdef struct Slot:  # a thread, with its latest chunk
    const ChunkHead* chunk
    int64_t file, first_record
    double weight
    Lanes* lanes
    int32_t* rows  # by id
    double* values
    uint8_t* moving
    uint8_t* wanted
    Counted* counted
    int32_t* labels  # the rows of the latest record
    int64_t* counts  # by row, as in a file's survey
    double* sums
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


cdef inline void list_entries(const Fitted* record, const Slot* slot, const uint8_t* chosen,
                              Entries listed) noexcept nogil:
    """Those with a `chosen` id. Where most labels are fixed, they are few."""
    cdef Pack pack = record.pack[0]
    cdef int64_t at = record.first + record.lane, count = 0, e, id
    cdef const int32_t* rows = slot.rows
    for e in range(pack.equations):
        while at < pack.global_ends[e] * <int64_t>pack.lanes:
            id = pack.ids[at]
            listed.rows[count] = rows[id]
            listed.derivatives[count] = real_at(pack.global_derivatives, at, pack.real_size)
            count += chosen[id]
            at += pack.lanes
        listed.ends[e] = count


cdef inline int list_labels(const Fitted* record, const Slot* slot, bint is_lost) noexcept nogil:
    """Count the record for each of its labels, and return their number. Its entries get their places as rows."""
    cdef Pack pack = record.pack[0]
    cdef int64_t lane = record.first + record.lane, j, id
    cdef int32_t number = pack.records[lane] + 1, count = 0
    cdef Entries listed = slot.tried.wanted
    cdef Counted* label
    for j in range(pack.globals):
        id = pack.ids[j * pack.lanes + lane]
        label = slot.counted + id
        if label.latest != number:
            label.latest, label.place, slot.labels[count] = number, count, slot.rows[id]
            label.records[is_lost] += 1
            count += 1
        listed.rows[j] = label.place
        listed.derivatives[j] = real_at(pack.global_derivatives, j * pack.lanes + lane, pack.real_size)
    memcpy(listed.ends, pack.global_ends, 4 * pack.equations)
    return count


cdef int64_t most_entries(const ChunkHead* chunk) noexcept:
    cdef Pack pack
    cdef int64_t most = 0, index
    for index in range(chunk.packs):
        open_pack(chunk, index, &pack)
        most = max(most, pack.globals)
    return most


cdef Entries room_for_entries(WorkArrays arrays, str name, const ChunkHead* chunk) except *:
    cdef int64_t most = most_entries(chunk)
    return Entries(
        <int32_t*>arrays.array(f"{name} ends", 4 * chunk.max_equations),
        <int32_t*>arrays.array(f"{name} rows", 4 * most), <double*>arrays.array(f"{name} derivatives", 8 * most),
    )


cdef class TrialLoop(WorkArrays):
    """Call `run` for each batch of chunks, in the order of the files, and then `sums`.

    Within its file, a label with a split takes the row of that. The last row is for the padding.
    """

    cdef Layout layout
    cdef InstructionSet kernels
    cdef Limits limits
    cdef int threads, iterations
    cdef bint is_survey, wants_more  # than the directions move
    cdef uint64_t seed
    cdef double scales[2]
    cdef const double[::1] values
    cdef const uint8_t[::1] moving, wanted
    cdef const int64_t[:, ::1] splits
    cdef double[:, ::1] directions, of_file
    cdef double[:, :, ::1] images, moments  # by thread
    cdef int64_t[:, :, ::1] counts
    cdef int64_t file
    cdef Slot* slots
    cdef object trial, found, lane_arrays

    def __init__(self, Layout layout, trial, int threads):
        cuts, self.found, self.is_survey = trial.cuts, TrialSums.zeros(trial), trial.directions is None
        rows, width = len(trial.values) + 1, 2 * SIDES if self.is_survey else trial.directions.shape[1]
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
            self.of_file = np.zeros((layout.ntgb, COUNTED + 2))
            self.moving = self.wanted = np.ones(rows, np.uint8)
        else:
            self.directions = self.by_row(trial.directions, aligned_zeros(rows * width).reshape(rows, width))
            self.moving = np.any(self.directions, axis=1).view(np.uint8)
            wanted = np.ones(rows - 1, bool) if trial.wanted is None else trial.wanted
            self.wanted = self.by_row(wanted, np.zeros(rows, bool)).view(np.uint8)
            self.wants_more = not np.array_equal(self.moving, self.wanted)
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
        cdef Entries moved = room_for_entries(arrays, "moved", chunk)
        cdef Tried tried = Tried(
            moved, moved, NULL, &self.images[slot, 0, 0], &self.moments[slot, 0, 0],
            <double*>arrays.array("changes", 8 * width * chunk.max_equations),
            <double*>arrays.array("local changes", 8 * width * chunk.max_locals), width // SIDES,
            weights_of(self.iterations),
        )
        if self.is_survey:
            tried.images = <double*>arrays.array("images", 8 * SIDES * chunk.ids)
        else:
            tried.directions = &self.directions[0, 0]
        if self.wants_more:
            tried.wanted = room_for_entries(arrays, "wanted", chunk)
        arrays.make_room(chunk)
        self.slots[slot] = Slot(
            chunk, file, self.trial.first_records[file] + first, self.trial.weights[file], &arrays.lanes,
            <int32_t*>arrays.array("rows", 4 * chunk.ids), <double*>arrays.array("values", 8 * chunk.ids),
            <uint8_t*>arrays.array("moving", chunk.ids), <uint8_t*>arrays.array("wanted", chunk.ids),
            <Counted*>arrays.array("counted", sizeof(Counted) * chunk.ids),
            <int32_t*>arrays.array("labels", 4 * chunk.ids), &self.counts[slot, 0, 0], &self.images[slot, 0, 0], tried,
        )

    cdef void open_chunk(self, const Slot* slot) noexcept nogil:
        cdef int64_t id, split, row
        self.layout.look_up(slot.chunk, slot.rows)
        slot.rows[0] = self.values.shape[0] - 1
        for split in range(self.splits.shape[0]):
            for id in range(1, slot.chunk.ids if self.splits[split, 0] == slot.file else 0):
                if slot.rows[id] == self.splits[split, 1]:
                    slot.rows[id] = self.layout.ntgb + split
        for id in range(slot.chunk.ids):
            row = slot.rows[id]
            slot.values[id], slot.moving[id], slot.wanted[id] = self.values[row], self.moving[row], self.wanted[row]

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
        cdef int iteration, lane, count
        cdef uint64_t seed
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
                count = list_labels(&record, slot, fate != Fate.ACCEPTED)
                if fate == Fate.ACCEPTED:
                    seed = mix_bits((self.seed << 48) + record_of(fits, lane) + 1)
                    self.kernels.trial.survey(&record, &slot.tried, seed, slot.labels, count, slot.sums)
            elif fate == Fate.ACCEPTED and lanes >> lane & 1:
                list_entries(&record, slot, slot.moving, slot.tried.moved)
                if self.wants_more:
                    list_entries(&record, slot, slot.wanted, slot.tried.wanted)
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
            if not (self.counts[slot, row, 0] or self.counts[slot, row, 1]):
                continue
            sums, stated = &self.images[slot, row, 0], 0
            for a in range(1, SIDES):
                stated += sums[SIDES + a] / (SIDES - 1)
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
