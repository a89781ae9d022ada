# distutils: extra_compile_args = -O2 -fno-tree-vectorize
# Its loops are too short to gain from more.
"""Count the labels and records that one thread decodes, and give the labels of a chunk their ids."""

import numpy as np

from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t, uint16_t, uint32_t, uint64_t

from ..mpdef cimport LabelSlot, find_label, prefetch
from ..readc cimport LABELS_LIMIT, Equation, Record, real_of
from ..records.misread cimport zeros_needed
from .localpattern cimport GENERAL, UPPER_LEFT
from .patterns cimport Pattern
from .workarrays cimport WorkArrays


cdef enum:
    SPECTRUM = 1 << 19  # larger numbers are counted in the last place
    FOLDED = 0x7FFFFFFF  # as the latest chunk of a label, so that it never gets an id
    EXAMINED = 32  # irregular records in a chunk: enough to tell a habit of the writer


cdef int64_t last_serial = <int64_t>1 << 62
LAST_SERIAL = last_serial
cdef KnownLabel one_label
cdef Spectra one_place
cdef KnownLabel[:] label_view = <KnownLabel[:1]>&one_label
KNOWN_LABEL = np.asarray(label_view).dtype
LABEL_COUNTS = KNOWN_LABEL["counts"]
SPECTRA = np.asarray(<Spectra[:1]>&one_place).dtype


cdef class Counter(WorkArrays):
    def __init__(self, folded):
        self.folded, self.folded_values = folded.labels, folded.values
        self.spectra = <Spectra*>self.array("spectra", SPECTRUM * sizeof(Spectra))
        self.chunk_labels = <int32_t*>self.array("chunk labels", 4 * (LABELS_LIMIT + 1))

    def found(self):
        """The fields of a RecordCounts, with the labels in order of appearance."""
        labels, by_label = np.zeros(0, np.int32), np.zeros(0, LABEL_COUNTS)
        if self.known:
            labels = self.arrays["labels"][:4 * self.known].view(np.int32)
            by_label = self.arrays["by index"][:self.known * sizeof(KnownLabel)].view(KNOWN_LABEL)["counts"]
        spectra = self.arrays["spectra"][:(self.widest + 1) * sizeof(Spectra)].view(SPECTRA)
        return labels.copy(), by_label.copy(), spectra.copy(), self.totals, self.maxima

    cdef make_room(self, int64_t entries):
        """For a chunk of so many entries."""
        cdef int64_t labels = self.known + min(entries, LABELS_LIMIT), size = sizeof(KnownLabel), i
        self.indices = <int32_t*>self.array("indices", 4 * entries)
        self.by_index = <KnownLabel*>self.array("by index", labels * size, self.known * size)
        self.labels = <int32_t*>self.array("labels", 4 * labels, 4 * self.known)
        if 3 * labels > <int64_t>2 << self.table_bits:
            self.table_bits = int(2 * labels).bit_length()
            self.arrays.pop("table", None)
            self.table = <LabelSlot*>self.array("table", sizeof(LabelSlot) << self.table_bits)
            for i in range(self.known):
                find_label(self.table, self.table_bits, self.labels[i])[0] = LabelSlot(self.labels[i], i)

    cdef void begin_chunk(self) noexcept nogil:
        self.chunk_number += 1
        self.ids, self.examined = 1, 0

    cdef bint too_many_labels(self, const Record* record, const Equation* equations, int32_t count) noexcept nogil:
        cdef int32_t* labels = self.indices
        cdef int64_t found = 0, e, i
        for e in range(count):
            for i in range(equations[e].sigma + 1, equations[e].end):
                labels[found] = record.ints[i]
                found += 1
        with gil:
            return len(np.unique(<int32_t[:found]>labels)) > LABELS_LIMIT

    cdef void enter(self, LabelSlot* slot, int32_t label) noexcept nogil:
        cdef int64_t low = 0, high = self.folded.shape[0], middle
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if self.folded[middle] < label else (low, middle)
        if low < self.folded.shape[0] and self.folded[low] == label:
            self.by_index[self.known].chunk, self.by_index[self.known].value = FOLDED, self.folded_values[low]
        slot[0] = LabelSlot(label, self.known)
        self.labels[self.known] = label
        self.known += 1

    cdef void index_labels(self, const Record* record, const Equation* equations, int32_t count) noexcept nogil:
        """Fill `indices`, and enter the labels that are new."""
        cdef int32_t* indices = self.indices
        cdef const int32_t* ints = record.ints
        cdef LabelSlot* table = self.table
        cdef LabelSlot* slot
        cdef int bits = self.table_bits
        cdef const int32_t* labels = self.labels
        cdef int64_t e, i, index = 0
        for e in range(count):
            for i in range(equations[e].sigma + 1, equations[e].end):
                index += 1  # the labels of a module were entered one after the other
                if index >= self.known or labels[index] != ints[i]:
                    slot = find_label(table, bits, ints[i])
                    if slot.label == 0:
                        self.enter(slot, ints[i])
                    index = slot.index
                indices[i] = index
                prefetch(self.by_index + index)

    cdef uint16_t* count_labels(self, const Record* record, const Equation* equations, int32_t count,
                                uint64_t record_hash, uint16_t* ids, Kept* kept) noexcept nogil:
        """Write the id of each label of the record to `ids`, and return the end of those."""
        self.index_labels(record, equations, count)
        cdef const int32_t* indices = self.indices
        cdef KnownLabel* by_index = self.by_index
        cdef uint32_t chunk = self.chunk_number
        cdef Record local = record[0]
        cdef KnownLabel* label
        cdef uint64_t equation_hash = record_hash
        cdef int64_t e, i, negative = 0, infinite = 0, terms
        cdef double inverse_sigma, derivative, size, shift
        for e in range(count):
            inverse_sigma = 1 / real_of(&local, equations[e].sigma)
            if inverse_sigma <= 0:
                negative += inverse_sigma < 0
                infinite += inverse_sigma == 0
            equation_hash = (equation_hash ^ (equation_hash >> 29)) * 0x9E3779B97F4A7C15ULL
            terms, shift = 0, 0
            for i in range(equations[e].sigma + 1, equations[e].end):
                label, derivative = by_index + indices[i], real_of(&local, i)
                if label.last_record != record_hash:
                    if label.last_record != record_hash ^ 1:
                        label.counts.record_signature += record_hash
                        if label.chunk < chunk:
                            label.chunk, label.id = chunk, self.ids
                            self.chunk_labels[self.ids] = local.ints[i]
                            self.ids += 1
                    if derivative == 0:
                        label.last_record = record_hash ^ 1
                    else:
                        label.last_record = record_hash
                        label.counts.records += 1
                        label.counts.counted_signature += record_hash
                ids[0] = label.id
                ids += 1
                terms += label.id != 0
                shift += derivative * label.value
                if derivative == 0:
                    label.counts.zeros += 1
                    continue
                size = fabs(derivative * inverse_sigma)
                if size > label.counts.peak and size < 1e100:  # a sigma of 0 says nothing
                    label.counts.peak = size
                label.counts.entries += 1
                label.counts.equation_signature += equation_hash
            kept[e] = Kept(terms + (shift != 0), shift)
        self.totals.negative_sigmas += negative
        self.totals.infinite_sigmas += infinite
        return ids

    cdef void count_irregular(self, const Record* record, uint64_t serial) noexcept nogil:
        if self.examined == EXAMINED:
            return
        self.examined += 1
        cdef int zeros = zeros_needed(record)
        self.totals.irregular += zeros < 0
        if zeros > 0:
            self.totals.misread += 1
            self.maxima.first_misread = max(self.maxima.first_misread, last_serial - <int64_t>serial)

    cdef void count_partly_local(self, uint64_t serial) noexcept nogil:
        self.totals.partly_local += 1
        self.maxima.first_partly_local = max(self.maxima.first_partly_local, last_serial - <int64_t>serial)

    cdef inline int64_t place_of(self, int64_t number) noexcept nogil:
        number = max(0, min(number, SPECTRUM - 1))
        self.widest = max(self.widest, number)
        return number

    cdef void count_record(self, const Record* record, const Pattern* pattern) noexcept nogil:
        self.totals.sound += 1
        self.totals.doubles += record.is_double
        self.totals.without_locals += pattern.shape.nalc == 0
        if pattern.shape.form == UPPER_LEFT:
            self.totals.upper_left += 1
        elif pattern.shape.form != GENERAL:
            self.totals.lower_right += 1
        self.maxima.locals = max(self.maxima.locals, pattern.shape.nalc)
        self.maxima.equations = max(self.maxima.equations, pattern.head.equations)
        self.maxima.border = max(self.maxima.border, pattern.shape.border)
        self.maxima.band = max(self.maxima.band, pattern.shape.band)
        self.spectra[self.place_of(record.entries)].length += 1
        self.spectra[self.place_of(record.ints[0])].dropped += 1
        if pattern.head.locals:
            self.spectra[self.place_of(pattern.head.locals)].locals += 1
            self.spectra[self.place_of(pattern.head.equations - pattern.head.locals)].ndf += 1
