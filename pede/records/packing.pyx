"""Turn measurements into the entries of records, by the rules of the Mille writer."""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t

from ..readc cimport LOCALS_LIMIT, RECORD_LIMIT


cdef struct Derivatives:
    const char* values
    const char* indices  # NULL for 1, 2, 3, ...
    int64_t count, value_step, index_step


cdef struct Entries:
    double* reals
    int32_t* ints
    int64_t used
    int64_t bad_labels  # derivatives left out for a label <= 0
    int64_t bad_locals  # derivatives whose local index is out of range
    bint write_zero


cdef inline bint is_missing(double sigma) noexcept nogil:
    """NaN is no such mark: it is stored, so that the fit names the record."""
    return sigma <= 0 or sigma == INFINITY


cdef inline double value_at(const Derivatives* row, int64_t i) noexcept nogil:
    return (<const double*>(row.values + i * row.value_step))[0]


cdef inline int32_t index_at(const Derivatives* row, int64_t i) noexcept nogil:
    return (<const int32_t*>(row.indices + i * row.index_step))[0] if row.indices else <int32_t>(i + 1)


cdef inline void put(Entries* out, double real, int32_t integer) noexcept nogil:
    out.reals[out.used], out.ints[out.used] = real, integer
    out.used += 1


cdef inline void put_local(Entries* out, double derivative, int32_t index) noexcept nogil:
    """Keep the local indices strictly rising, as the Fortran needs them. The value's 0 ends the search."""
    cdef int64_t place = out.used, i
    while out.ints[place - 1] > index:
        place -= 1
    if out.ints[place - 1] == index:
        out.reals[place - 1] += derivative
        return
    for i in range(out.used, place, -1):
        out.reals[i], out.ints[i] = out.reals[i - 1], out.ints[i - 1]
    out.reals[place], out.ints[place] = derivative, index
    out.used += 1


cdef inline void put_measurement(Entries* out, double rmeas, double sigma, const Derivatives* derlc,
                                 const Derivatives* dergl) noexcept nogil:
    cdef int64_t i
    cdef int32_t index
    cdef double derivative
    put(out, rmeas, 0)
    for i in range(derlc.count):
        derivative, index = value_at(derlc, i), index_at(derlc, i)
        if index <= 0 or index > LOCALS_LIMIT:
            out.bad_locals += derivative != 0
        elif derivative != 0 or out.write_zero:
            put_local(out, derivative, index)
    put(out, sigma, 0)
    for i in range(dergl.count):
        derivative, index = value_at(dergl, i), index_at(dergl, i)
        if index <= 0:
            out.bad_labels += derivative != 0
        elif derivative != 0 or out.write_zero:
            put(out, derivative, index)


cdef inline int64_t most_stored(const Derivatives* row, bint write_zero) noexcept nogil:
    cdef int64_t i, count = 0
    for i in range(row.count):
        count += write_zero or value_at(row, i) != 0
    return count


cdef check_locals(const Entries* out):
    if out.bad_locals:
        raise ValueError(f"Local indices run from 1 to {LOCALS_LIMIT}, but {out.bad_locals} non-zero derivatives in "
                         "derlc have an index outside that range")


cdef check_length(int64_t entries):
    if entries > RECORD_LIMIT:
        raise ValueError(f"A record of {entries} entries is above the limit of {RECORD_LIMIT}. One record is one track")


cdef inline Derivatives row_of(const double[:, :, :] values, const int32_t[:, :, :] indices, int64_t a,
                               int64_t b) noexcept nogil:
    return Derivatives(<const char*>&values[a, b, 0], <const char*>&indices[a, b, 0], values.shape[2],
                       values.strides[2], indices.strides[2])


def pack_tracks(const double[:, :, :] derlc, const int32_t[:, :, :] local_indices, const double[:, :, :] dergl,
                const int32_t[:, :, :] labels, const double[:, :] rmeas, const double[:, :] sigma,
                const int64_t[::1] counts, bint write_zero):
    """Reals, ints and starts, and the number of derivatives left out for their label.

    The first two axes of all arrays agree and list the measurements; track t has the next counts[t] of them.
    """
    cdef int64_t room = counts.shape[0] + 1, records = 0, longest = 0, a, b, track, _
    cdef Derivatives local_row, global_row
    with nogil:
        for a in range(sigma.shape[0]):
            for b in range(sigma.shape[1]):
                if not is_missing(sigma[a, b]):
                    local_row, global_row = row_of(derlc, local_indices, a, b), row_of(dergl, labels, a, b)
                    room += 2 + most_stored(&local_row, write_zero) + most_stored(&global_row, write_zero)
    reals, ints, starts = np.empty(room), np.empty(room, np.int32), np.zeros(counts.shape[0] + 1, np.int64)
    cdef double[::1] real_view = reals
    cdef int32_t[::1] int_view = ints
    cdef int64_t[::1] start = starts
    cdef Entries out = Entries(&real_view[0], &int_view[0], 0, 0, 0, write_zero)
    a = b = 0
    with nogil:
        for track in range(counts.shape[0]):
            put(&out, 0, 0)
            for _ in range(counts[track]):
                if not is_missing(sigma[a, b]):
                    local_row, global_row = row_of(derlc, local_indices, a, b), row_of(dergl, labels, a, b)
                    put_measurement(&out, rmeas[a, b], sigma[a, b], &local_row, &global_row)
                b += 1
                if b == sigma.shape[1]:
                    a, b = a + 1, 0
            if out.used == start[records] + 1:  # only the header
                out.used -= 1
            else:
                longest = max(longest, out.used - start[records])
                records += 1
                start[records] = out.used
    check_locals(&out)
    check_length(longest)
    return reals[:out.used], ints[:out.used], starts[:records + 1], out.bad_labels


cdef class Collector:
    """Gathers records one measurement at a time: some that are finished, then the open one."""

    cdef Entries out
    cdef object reals, ints
    cdef list starts
    cdef readonly int64_t finished  # entries

    def __init__(self, bint write_zero):
        self.out.write_zero = write_zero
        self.reals, self.ints, self.starts = np.empty(0), np.empty(0, np.int32), [0]

    @property
    def is_open(self):
        return self.out.used > self.finished

    cdef make_room(self, int64_t entries):
        """For so many more entries, in an open record."""
        cdef double[::1] reals
        cdef int32_t[::1] ints
        cdef int64_t needed = self.out.used + entries + 1
        check_length(needed - self.finished)
        if needed > len(self.ints):
            reals, ints = self.reals, self.ints = np.resize(self.reals, 2 * needed), np.resize(self.ints, 2 * needed)
            self.out.reals, self.out.ints = &reals[0], &ints[0]
        if self.out.used == self.finished:
            put(&self.out, 0, 0)

    def add_measurement(self, const double[:] derlc, const double[:] dergl, const int32_t[:] labels, double rmeas,
                        double sigma):
        """Returns the number of derivatives left out for their label. `labels` is as long as `dergl`."""
        cdef Derivatives local_row = Derivatives(<const char*>&derlc[0], NULL, derlc.shape[0], derlc.strides[0], 0)
        cdef Derivatives global_row = Derivatives(<const char*>&dergl[0], <const char*>&labels[0], dergl.shape[0],
                                                  dergl.strides[0], labels.strides[0])
        cdef int64_t before = self.out.used
        if is_missing(sigma):
            return 0
        self.make_room(2 + derlc.shape[0] + dergl.shape[0])
        self.out.bad_labels = self.out.bad_locals = 0
        put_measurement(&self.out, rmeas, sigma, &local_row, &global_row)
        if self.out.bad_locals:
            self.out.used = before
        check_locals(&self.out)
        return self.out.bad_labels

    def add_special(self, const double[:] reals, const int32_t[:] ints):
        cdef int64_t i, count = reals.shape[0]
        if count:
            self.make_room(2 + count)
            put(&self.out, 0, 0)
            put(&self.out, -count, 0)
            for i in range(count):
                put(&self.out, reals[i], ints[i])

    def end(self):
        if self.is_open:
            self.finished = self.out.used
            self.starts.append(self.finished)

    def kill(self):
        self.out.used = self.finished

    def take(self):
        """Remove the finished records, and give their reals, ints and starts."""
        done, rest = self.finished, self.out.used - self.finished
        taken = self.reals[:done].copy(), self.ints[:done].copy(), np.array(self.starts, np.int64)
        self.reals[:rest], self.ints[:rest] = self.reals[done:done + rest], self.ints[done:done + rest]
        self.starts, self.finished, self.out.used = [0], 0, rest
        return taken
