"""Parse and print the lines of a CSV Mille file: a length word, then a line `integer real` for each entry."""

import numpy as np

from cpython.conversion cimport PyOS_double_to_string
from cpython.mem cimport PyMem_Free
from libc.math cimport INFINITY, NAN
from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint8_t, uint64_t
from libc.stdio cimport snprintf
from libc.stdlib cimport strtod
from libc.string cimport memchr, memcpy

from ..readc cimport RECORD_LIMIT


cdef extern from "<strings.h>" nogil:
    int strncasecmp(const char* one, const char* other, size_t count)


cdef enum:
    DIGITS_KEPT = 40
    LINE_ROOM = 40  # 11 for the integer, 24 for the real


cdef struct Line:
    const uint8_t* at
    const uint8_t* end


cdef inline bint is_digit(const Line* line) noexcept nogil:
    return line.at < line.end and c'0' <= line.at[0] <= c'9'


cdef inline bint take(Line* line, uint8_t character) noexcept nogil:
    cdef bint found = line.at < line.end and line.at[0] == character
    line.at += found
    return found


cdef inline bint take_minus(Line* line) noexcept nogil:
    return not take(line, c'+') and take(line, c'-')


cdef inline bint at_end(Line* line) noexcept nogil:
    """Skip blanks, and tell if nothing but a comment follows."""
    while line.at < line.end and (line.at[0] == c' ' or c'\t' <= line.at[0] <= c'\r'):
        line.at += 1
    return line.at == line.end or line.at[0] == c'#' or line.at[0] == c'!'


cdef bint take_integer(Line* line, int64_t* value) noexcept nogil:
    """Numbers beyond 40 bits come out as 2**40."""
    cdef bint negative = take_minus(line), found = is_digit(line)
    cdef int64_t size = 0
    while is_digit(line):
        size = min(10 * size + line.at[0] - c'0', <int64_t>1 << 40)
        line.at += 1
    value[0] = -size if negative else size
    return found


cdef bint take_word(Line* line, const char* word, int64_t length) noexcept nogil:
    cdef bint found = line.end - line.at >= length and strncasecmp(<const char*>line.at, word, length) == 0
    line.at += length * found
    return found


cdef double scaled(char* digits, int count, int64_t exponent) noexcept nogil:
    """digits · 10**exponent, correctly rounded."""
    cdef uint64_t whole = 0
    cdef double power = 1
    cdef int i, _
    if count > 15 or not -22 <= exponent <= 22:
        snprintf(digits + count, 24, "e%lld", <long long>exponent)  # with no decimal point, the locale has no say
        return strtod(digits, NULL)
    for i in range(count):
        whole = 10 * whole + digits[i] - c'0'
    for _ in range(<int>max(exponent, -exponent)):
        power *= 10
    return whole / power if exponent < 0 else whole * power  # both are exact, so there is one rounding


cdef bint take_real(Line* line, double* value) noexcept nogil:
    cdef char digits[DIGITS_KEPT + 24]
    cdef double sign = -1 if take_minus(line) else 1
    cdef bint fraction = False, found = False
    cdef int64_t exponent = 0, given = 0
    cdef int count = 0
    while True:
        while is_digit(line):
            found = True
            exponent += (count == DIGITS_KEPT) - fraction
            if count < DIGITS_KEPT and (count or line.at[0] != c'0'):
                digits[count] = line.at[0]
                count += 1
            line.at += 1
        if fraction or not take(line, c'.'):
            break
        fraction = True
    if not found:
        value[0] = sign * INFINITY if take_word(line, "infinity", 8) or take_word(line, "inf", 3) else NAN
        return not fraction and (value[0] == value[0] or take_word(line, "nan", 3))
    if (take_word(line, "e", 1) or take_word(line, "d", 1)) and not take_integer(line, &given):
        return False
    value[0] = sign * scaled(digits, count, exponent + given) if count else sign * 0.0
    return True


cdef class Parser:
    """Turns text into C records, block by block. A record may span blocks."""

    cdef readonly int64_t lines  # accepted so far
    cdef readonly int64_t missing  # entries that the open record still lacks
    cdef int64_t held
    cdef bint is_double
    cdef double[::1] reals
    cdef int32_t[::1] ints

    def __init__(self):
        self.reals, self.ints = np.empty(0), np.empty(0, np.int32)

    def parse(self, const uint8_t[::1] text):
        """The records that the whole lines of `text` complete, and the bytes used: fewer than all at a bad line."""
        cdef int64_t size = text.shape[0], used = 0, filled = 0
        cdef int64_t most = self.held + size // 4 + 1  # an entry takes three characters and a line end
        cdef Line line
        if most > self.ints.shape[0]:
            self.reals, self.ints = np.resize(self.reals, most + most // 2), np.resize(self.ints, most + most // 2)
        # The length word of a record takes two characters or more, and four bytes
        data = np.empty(12 * (most if self.missing <= most - self.held else 0) + 4 * size + 16, np.uint8)
        cdef uint8_t[::1] out = data
        cdef const uint8_t* after
        with nogil:
            while used < size:
                line.at = &text[used]
                after = <const uint8_t*>memchr(line.at, c'\n', size - used)
                line.end = after if after else &text[0] + size
                if not at_end(&line):
                    if not (self.take_entry(&line) if self.missing else self.take_length(&line)):
                        break
                    if not self.missing:
                        filled += self.write(&out[filled])
                self.lines += 1
                used = min(line.end - &text[0] + 1, size)
        return data[:filled], used

    cdef bint take_length(self, Line* line) noexcept nogil:
        cdef int64_t words = 0
        if not take_integer(line, &words) or not at_end(line) or max(words, -words) // 2 > RECORD_LIMIT:
            return False
        self.is_double, self.missing = words < 0, max(words, -words) // 2
        return True

    cdef bint take_entry(self, Line* line) noexcept nogil:
        cdef int64_t integer = 0
        if not take_integer(line, &integer) or not -<int64_t>INT32_MAX - 1 <= integer <= INT32_MAX:
            return False
        cdef const uint8_t* gap = line.at
        if at_end(line) or line.at == gap or not take_real(line, &self.reals[self.held]) or not at_end(line):
            return False
        self.ints[self.held] = <int32_t>integer
        self.held += 1
        self.missing -= 1
        return True

    cdef int64_t write(self, uint8_t* out) noexcept nogil:
        """All parsed digits count, so a record is single only if it says so and loses nothing by it."""
        cdef int64_t entries = self.held, width = 8 if self.is_double else 4, i
        for i in range(entries):
            if <float>self.reals[i] != self.reals[i]:
                width = 8
        (<int32_t*>out)[0] = <int32_t>(-2 * entries if width == 8 else 2 * entries)
        if width == 8:
            memcpy(out + 4, &self.reals[0], 8 * entries)
        else:
            for i in range(entries):
                (<float*>out)[1 + i] = <float>self.reals[i]
        memcpy(out + 4 + width * entries, &self.ints[0], 4 * entries)
        self.held = 0
        return 4 + (width + 4) * entries


def format_records(const double[::1] reals, const int32_t[::1] ints, const int64_t[::1] starts, bint is_double):
    """The text of some records, with as many digits as give the reals back exactly.

    The C++ Mille library skips as many characters after a length word as that word has. So the header entry opens
    with that many zeros; blanks would be stripped first.
    """
    text = np.empty(LINE_ROOM * (reals.shape[0] + starts.shape[0]), np.uint8)
    cdef uint8_t[::1] out = text
    cdef int64_t used = 0, r, i
    cdef int words, zeros, width
    cdef char* real
    for r in range(starts.shape[0] - 1):
        words = <int>(2 * (starts[r + 1] - starts[r]))
        zeros = snprintf(<char*>&out[used], LINE_ROOM, "%d\n", -words if is_double else words) - 1
        used += zeros + 1
        for i in range(starts[r], starts[r + 1]):
            real = PyOS_double_to_string(reals[i], c'r', 0, 0, NULL)
            width = zeros + snprintf(NULL, 0, "%d", ints[i]) if i == starts[r] else 0
            used += snprintf(<char*>&out[used], LINE_ROOM + zeros, "%0*d %s\n", width, ints[i], real)
            PyMem_Free(real)
    return text[:used]
