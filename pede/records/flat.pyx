"""Between binary records and the flat arrays of `Records`: reals, ints, and the start of each record."""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memcpy

from ..readc cimport Equation, Fault, Record, open_record, split_record
from .misread cimport blame


def encode(reals, const int32_t[::1] ints, const int64_t[::1] starts, bint fortran):
    """The bytes of the records, in the precision of `reals`."""
    cdef const uint8_t[::1] source = reals.view(np.uint8)
    cdef int64_t width = reals.itemsize, count = starts.shape[0] - 1, r, entries
    data = np.empty(count * (12 if fortran else 4) + ints.shape[0] * (width + 4), np.uint8)
    cdef uint8_t[::1] view = data
    cdef int32_t* word = <int32_t*>&view[0]
    cdef int32_t size
    with nogil:
        for r in range(count):
            entries = starts[r + 1] - starts[r]
            size = <int32_t>(4 + entries * (width + 4))
            if fortran:
                word[0] = word[1 + size // 4] = size
            word[fortran] = <int32_t>(-2 * entries if width == 8 else 2 * entries)
            memcpy(word + fortran + 1, &source[width * starts[r]], width * entries)
            memcpy(word + fortran + size // 4 - entries, &ints[starts[r]], 4 * entries)
            word += size // 4 + 2 * fortran
    return data


def decode(const uint8_t[::1] data, const int64_t[::1] offsets):
    """Reals, ints and starts of the records at `offsets`. The reals are double if those of any record are."""
    cdef int64_t count = offsets.shape[0], r, i
    cdef bint is_double = False
    cdef Record record
    starts = np.zeros(count + 1, np.int64)
    cdef int64_t[::1] start = starts
    for r in range(count):
        record = open_record(&data[offsets[r]])
        start[r + 1] = start[r] + record.entries
        is_double |= record.is_double
    reals, ints = np.empty(start[count], np.float64 if is_double else np.float32), np.empty(start[count], np.int32)
    cdef uint8_t[::1] real_bytes = reals.view(np.uint8)
    cdef int32_t[::1] int_view = ints
    cdef int64_t width = reals.itemsize
    with nogil:
        for r in range(count):
            record = open_record(&data[offsets[r]])
            memcpy(&int_view[start[r]], record.ints, 4 * record.entries)
            if record.is_double == is_double:
                memcpy(&real_bytes[width * start[r]], record.reals, width * record.entries)
            else:
                for i in range(record.entries):
                    (<double*>&real_bytes[0])[start[r] + i] = (<const float*>record.reals)[i]
    return reals, ints, starts


def split(reals, const int32_t[::1] ints, const int64_t[::1] starts, bint keep):
    """The fault of each record and its number of measurements; with `keep`, also where those lie.

    That is one row per measurement: the positions of its value, its sigma and its end within the record.
    """
    cdef const uint8_t[::1] source = reals.view(np.uint8)
    cdef int64_t width = reals.itemsize, count = starts.shape[0] - 1, used = 0, r
    room = ints.shape[0] if keep else np.diff(starts).max(initial=0)
    faults, sizes = np.empty(count, np.uint8), np.zeros(count, np.int64)
    places = np.empty((room // 2 + 1, 3), np.int32)
    cdef uint8_t[::1] fault = faults
    cdef int64_t[::1] size = sizes
    cdef int32_t[:, ::1] place = places
    cdef int32_t found = 0, oddities = 0
    cdef Record record
    with nogil:
        for r in range(count):
            record = Record(<int32_t>(starts[r + 1] - starts[r]), width == 8, &source[width * starts[r]],
                            &ints[starts[r]])
            fault[r] = blame(&record, split_record(&record, <Equation*>&place[used, 0], &found, &oddities))
            if fault[r] == Fault.SOUND:
                size[r] = found
                used += found * keep
    return faults, sizes, places[:used]
