"""Recognise two mistakes of a writer: it counts from 0, or its length word is not twice the number of entries.

Integers 0 are the only structure of a record. A label or local index 0 therefore puts values, sigmas, labels and local
indices in each other's places, and an even number of them even leaves a record that looks sound.
"""

import numpy as np

from libc.math cimport floor
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.stdlib cimport calloc, free

from ..readc cimport RECORD_LIMIT, WITHOUT_LOCALS, Equation, Fault, Record, open_record, real_of, split_record


cdef enum:
    MOST_ZEROS = 16  # among the labels of one measurement; it keeps the search linear
    WIDEST_GAP = 2  # in the local indices of a bad fit: a point of a broken line
    SAMPLE = 1000  # records


cdef int64_t special_end(const Record* record, int64_t at) noexcept nogil:
    """The end of the special data that begin here as Mille writes them, or 0."""
    if at + 1 >= record.entries or record.ints[at + 1] or real_of(record, at) != 0:
        return 0
    cdef double size = -real_of(record, at + 1)
    return at + 2 + <int64_t>size if 1 <= size <= record.entries - at - 2 and size == floor(size) else 0


cdef int64_t last_of_run(const int32_t* occurrences, int64_t entries, int least, int gap) noexcept nogil:
    """How far the numbers from 1 go on that occur at `least` so often, with no more than `gap` missing in a row."""
    cdef int64_t last = 0, number = 1
    while number <= min(entries, last + 1 + gap):
        if occurrences[number] >= least:
            last = number
        number += 1
    return last


cdef inline void reach(int32_t* costs, int64_t at, int32_t cost) noexcept nogil:
    if not costs[at] or cost < costs[at]:
        costs[at] = cost


cdef void pass_labels(const Record* record, int64_t sigma, int32_t cost, int32_t most_locals,
                      int32_t* costs) noexcept nogil:
    """Each 0 after this sigma may be the next value, or a label."""
    cdef const int32_t* ints = record.ints
    cdef int64_t i, latest = 0, zeros = 0
    for i in range(sigma + 1, record.entries):
        if ints[i] < 0:
            return
        if ints[i] == 0:
            reach(costs, i, cost + zeros)
            # Two zeros around what may be local indices are a measurement, however bad
            if zeros == MOST_ZEROS or (latest and 0 < ints[latest + 1] <= most_locals):
                return
            latest, zeros = i, zeros + 1
    reach(costs, record.entries, cost + zeros)


cdef int zeros_needed(const Record* record) noexcept nogil:
    """The fewest zeros that must be taken for labels or local indices to make the record regular; -1 if none will do.

    In a regular record each measurement has a positive sigma and rising local indices, which leave no gap. The first
    of them occurs elsewhere too, or else the measurement would determine nothing but a parameter of its own.
    """
    cdef const int32_t* ints = record.ints
    cdef int64_t entries = record.entries, value, sigma, end, i
    cdef int from_zero = -1, shift, needed
    # By entry: one more than the zeros needed for a measurement to begin there, or 0 if none can
    cdef int32_t* costs = <int32_t*>calloc(2 * (entries + 2), sizeof(int32_t))
    if costs == NULL:
        return -1
    cdef int32_t* occurrences = costs + entries + 2
    for i in range(1, entries):
        if 0 < ints[i] <= entries:
            occurrences[ints[i]] += 1
    cdef int64_t highest = last_of_run(occurrences, entries, 1, 0)
    cdef int64_t most_locals = last_of_run(occurrences, entries, 1, WIDEST_GAP)
    costs[1] = entries > 1
    for value in range(1, entries - 1):
        if not costs[value] or ints[value]:
            continue
        end = special_end(record, value)
        if end:
            reach(costs, end, costs[value])
            continue
        if from_zero < 0:  # the first measurement tells whether local indices may be 0
            from_zero = ints[value + 1] == 0
        for shift in range(2 if from_zero == 1 and ints[value + 1] == 0 else 1):
            sigma = value + 1 + shift
            if not shift and 0 < ints[sigma] <= highest and occurrences[ints[sigma]] < 2:
                continue
            while sigma < entries and ints[sigma - 1] < ints[sigma] <= highest:
                sigma += 1
            if value + 1 < sigma < entries and ints[sigma] == 0 and real_of(record, sigma) > 0:
                pass_labels(record, sigma, costs[value] + shift, most_locals, costs)
    needed = costs[entries] - 1
    free(costs)
    return needed


cdef Fault blame(const Record* record, Fault fault) noexcept nogil:
    """The fault of `split_record`, or the label 0 that explains it."""
    if (fault == Fault.BROKEN or fault == Fault.TOO_MANY_LOCALS) and zeros_needed(record) > 0:
        return Fault.ZERO_LABEL
    return fault


def counts_from_zero(explained, unexplained):
    """The verdict on irregular records that look sound. Among small labels, zeros explain up to 3/4 by chance."""
    return explained > 9 * unexplained


def first_misread(const uint8_t[::1] data, const int64_t[::1] offsets):
    """The position of the first record that looks sound but seems to have a label 0, judged by the leading records."""
    cdef int32_t[:, ::1] equations = np.empty((data.shape[0] // 16 + 1, 3), np.int32)
    cdef int32_t count = 0, oddities = 0, e
    cdef int needed
    cdef Record record
    explained, unexplained = [], 0
    for position in range(min(offsets.shape[0], SAMPLE)):
        record = open_record(&data[offsets[position]])
        if split_record(&record, <Equation*>&equations[0, 0], &count, &oddities) != Fault.SOUND or not count:
            continue
        for e in range(count):
            if real_of(&record, equations[e, 1]) < 0:
                oddities = 0
        needed = 0 if oddities == WITHOUT_LOCALS else zeros_needed(&record)
        explained += [position] * (needed > 0)
        unexplained += needed < 0
    return explained[0] if counts_from_zero(len(explained), unexplained) else None


cdef bint holds_measurements(const uint8_t[::1] data, int64_t start, int64_t entries, bint is_double):
    """Whether the bytes from `start` are the reals and integers of a record, but for labels 0."""
    cdef int64_t width = 8 if is_double else 4
    if not 0 < entries <= RECORD_LIMIT or start + entries * (width + 4) > data.shape[0]:
        return False
    cdef Record record = Record(entries, is_double, &data[start], <const int32_t*>&data[start + entries * width])
    cdef int32_t[:, ::1] equations = np.empty((entries // 2 + 1, 3), np.int32)
    cdef int32_t count = 0, oddities = 0
    cdef Fault fault = blame(&record, split_record(&record, <Equation*>&equations[0, 0], &count, &oddities))
    return fault == Fault.ZERO_LABEL or (fault == Fault.SOUND and count > 0)


def length_mistake(const uint8_t[::1] data):
    """With which length word the first record of a C or Fortran file would make sense, if not with its own."""
    if data.shape[0] < 8:
        return None
    cdef int64_t first = (<const int32_t*>&data[0])[0], second = (<const int32_t*>&data[0])[1]
    if first == 4 + 8 * second and holds_measurements(data, 8, second, False):
        return "entries"
    if holds_measurements(data, 4, abs(first) // 2, first < 0):
        return None
    readings = (
        ("entries", abs(first), first < 0), ("sign", abs(first) // 2, first > 0),
        ("bytes", abs(first) // 8, False), ("bytes", abs(first) // 12, True),
    )
    for name, entries, is_double in readings:
        if holds_measurements(data, 4, entries, is_double):
            return name
    return None
