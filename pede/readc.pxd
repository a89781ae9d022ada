from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memcpy


cdef enum:
    RECORD_LIMIT = 1 << 24  # entries in a record
    LOCALS_LIMIT = 20000
    LABELS_LIMIT = 65535  # different ones in a record, and in a chunk, whose ids have 16 bits


cpdef enum Fault:
    SOUND = 0
    BROKEN = 1
    NOT_A_NUMBER = 2
    NEGATIVE_LABEL = 3
    NEGATIVE_LOCAL = 4
    TOO_MANY_LOCALS = 5
    TOO_MANY_LABELS = 6
    TOO_LONG = 7
    BAD_MARKER = 8
    ZERO_LABEL = 9  # see records/misread.pyx


cdef enum:  # bits for what is odd in a sound record
    WITHOUT_LOCALS = 1  # a measurement has no local derivative
    FALSE_MARKER = 2  # such a one has a sigma of 0, or reads as special data that Mille would not write


cdef struct Record:
    int32_t entries
    bint is_double
    const uint8_t* reals  # doubles are aligned to four bytes only
    const int32_t* ints


cdef struct Equation:
    # Positions in the record. Local derivatives lie between value and sigma, global ones between sigma and end.
    int32_t value, sigma, end


cdef inline Record open_record(const uint8_t* length_word) noexcept nogil:
    cdef Record record
    cdef int32_t words = (<const int32_t*>length_word)[0]
    record.is_double = words < 0
    record.entries = (-words if words < 0 else words) // 2
    record.reals = length_word + 4
    record.ints = <const int32_t*>(record.reals + <int64_t>record.entries * (8 if record.is_double else 4))
    return record


cdef inline double real_of(const Record* record, int64_t entry) noexcept nogil:
    cdef double value
    if not record.is_double:
        return (<const float*>record.reals)[entry]
    memcpy(&value, record.reals + 8 * entry, 8)
    return value


cdef Fault split_record(const Record* record, Equation* equations, int32_t* count, int32_t* oddities) noexcept nogil
