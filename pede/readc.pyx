"""Find the records in a block of bytes, and the measurements in a record."""

import numpy as np

from libc.math cimport floor
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

MAX_ENTRIES = RECORD_LIMIT
MAX_LOCALS = LOCALS_LIMIT
MAX_LABELS = LABELS_LIMIT


def find_records(const uint8_t[::1] data, bint fortran, int64_t most):
    """Locate up to `most` complete records at the start of `data`, which is aligned to four bytes.

    Returns the offsets of their length words, the bytes that they fill, the size of the next record
    if that is cut off (else 0) and the fault of the next record if it cannot be framed.
    """
    cdef int64_t size = data.shape[0], at = 0, count = 0, wanted = 0, entries, length
    cdef int64_t skip = 4 if fortran else 0
    cdef const uint8_t* base = &data[0] if size else NULL
    cdef Fault fault = SOUND
    cdef int32_t words
    found = np.empty(min(most, size // 4), np.int64)
    cdef int64_t[::1] offsets = found
    with nogil:
        while count < most and at + skip + 4 <= size:
            words = (<const int32_t*>(base + at + skip))[0]
            entries = (-<int64_t>words if words < 0 else words) // 2
            length = 4 + entries * (12 if words < 0 else 8)
            if entries > RECORD_LIMIT:
                fault = TOO_LONG
            elif fortran and (<const int32_t*>(base + at))[0] != length:
                fault = BAD_MARKER
            elif at + length + 2 * skip > size:
                wanted = length + 2 * skip
            elif fortran and (<const int32_t*>(base + at + 4 + length))[0] != length:
                fault = BAD_MARKER
            if fault != SOUND or wanted:
                break
            offsets[count] = at + skip
            count += 1
            at += length + 2 * skip
    return found[:count].copy(), at, wanted, fault


cdef bint has_nan(const Record* record) noexcept nogil:
    # On the bits, because compilers vectorise that
    cdef const uint32_t* singles = <const uint32_t*>record.reals
    cdef uint64_t bits, found = 0
    cdef uint32_t over = 0
    cdef int64_t i
    if not record.is_double:
        for i in range(record.entries):
            over |= <uint32_t>0x7F800000 - (singles[i] & <uint32_t>0x7FFFFFFF)
        return over >> 31
    for i in range(record.entries):
        memcpy(&bits, record.reals + 8 * i, 8)
        found |= 0x7FF0000000000000ULL - (bits & 0x7FFFFFFFFFFFFFFFULL)
    return found >> 63


cdef Fault split_record(const Record* record, Equation* equations, int32_t* count, int32_t* oddities) noexcept nogil:
    """Check a record and list its measurements; `equations` needs room for half its entries."""
    cdef const int32_t* ints = record.ints
    cdef int32_t entries = record.entries, i = 1, found = 0, value, sigma
    cdef uint32_t largest_local = 0
    cdef int32_t label_signs = 0
    cdef double special
    oddities[0] = 0
    if entries == 0:
        return BROKEN
    if has_nan(record):
        return NOT_A_NUMBER
    while i < entries:
        while i < entries and ints[i] != 0:
            i += 1
        value = i
        i += 1
        while i < entries and ints[i] != 0:
            largest_local = max(largest_local, <uint32_t>ints[i])
            i += 1
        if i >= entries:
            return BROKEN
        sigma = i
        i += 1
        if sigma == value + 1:
            if real_of(record, sigma) < 0:
                special = floor(0.5 - real_of(record, sigma))
                if special > entries - i:
                    return BROKEN
                if real_of(record, value) != 0 or special != -real_of(record, sigma):
                    oddities[0] |= FALSE_MARKER
                i += <int32_t>special
                continue
            oddities[0] |= WITHOUT_LOCALS if real_of(record, sigma) > 0 else FALSE_MARKER
        while i < entries and ints[i] != 0:
            label_signs |= ints[i]
            i += 1
        equations[found] = Equation(value, sigma, i)
        found += 1
    count[0] = found
    if label_signs < 0:
        return NEGATIVE_LABEL
    if largest_local > LOCALS_LIMIT:
        return NEGATIVE_LOCAL if largest_local >> 31 else TOO_MANY_LOCALS
    return SOUND
