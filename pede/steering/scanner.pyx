"""Split a text into lines and convert the regular ones, so that Python sees only the few others.

A regular line is one optional word of letters, then numbers in the usual spelling, then optional names and a comment.
On such a line this gives what `mptext.read_numbers` gives.
"""

from cpython.conversion cimport PyOS_string_to_double
from libc.stdint cimport int64_t
from libc.string cimport memchr, memcpy

import numpy as np

# What leads a line; from 0 on, the index of its word
cpdef enum Lead:
    NUMBERS = -1
    NAMED_NUMBERS = -2  # three or more numbers and then any text, which a Parameter line ignores
    IRREGULAR = -3

cdef enum:
    LONGEST_NUMBER = 63
    MOST_WORDS = 256


cdef inline bint is_digit(char c) noexcept:
    return c'0' <= c <= c'9'


cdef inline bint is_letter(char c) noexcept:
    return c'a' <= (c | 32) <= c'z'


cdef inline bint is_exponent(char c) noexcept:
    return (c | 32) == c'e' or (c | 32) == c'd'


cdef inline bint ends_content(char c) noexcept:
    return c == c'\n' or c == c'!' or c == c'%' or c == 0


cdef inline char before(const char* at) noexcept:
    return (at - 1)[0]


cdef inline const char* after_blanks(const char* at) noexcept:
    while at[0] == c' ' or at[0] == c'\t':
        at += 1
    return at


cdef inline const char* after_digits(const char* at) noexcept:
    while is_digit(at[0]):
        at += 1
    return at


cdef const char* after_number(const char* start, double* value) except? NULL:
    """NULL if no number begins at `start`."""
    cdef char copy[LONGEST_NUMBER + 1]
    cdef const char* at = start + (start[0] == c'-' or start[0] == c'+')
    cdef const char* digits
    cdef Py_ssize_t exponent = 0
    if not is_digit(at[at[0] == c'.']):
        return NULL
    at = after_digits(at)
    if at[0] == c'.':
        at = after_digits(at + 1)
    if is_exponent(at[0]):
        exponent = at - start
        digits = at + 1 + (at[1] == c'-' or at[1] == c'+')
        if not is_digit(digits[0]):
            return NULL
        at = after_digits(digits)
    if at - start > LONGEST_NUMBER:
        return NULL
    memcpy(copy, start, at - start)
    copy[at - start] = 0
    if exponent:
        copy[exponent] = c'e'
    value[0] = PyOS_string_to_double(copy, NULL, NULL)
    return at


cdef bint is_only_names(const char* at) noexcept:
    """Whether the rest of the line is words like `module_7`. A file name, `nan` and `inf` are not."""
    cdef const char* word
    while is_letter(at[0]):
        word = at
        while is_letter(at[0]) or is_digit(at[0]) or at[0] == c'_':
            at += 1
        if at - word in (3, 8) and (word[0] | 32) in (c'n', c'i'):
            return False
        at = after_blanks(at)
    return ends_content(at[0])


cdef Lead read_row(const char* at, bint has_word, double* values, int64_t* count) except *:
    """Convert the numbers up to the end of the line."""
    cdef const char* end
    cdef bint spaced = has_word, bare_comma = False
    while not ends_content(at[0]):
        end = after_number(at, values + count[0])
        if end == NULL:
            if count[0] < 2 or has_word or bare_comma or before(at) != c' ' and before(at) != c'\t':
                return IRREGULAR
            if not is_letter(at[0]) or is_exponent(at[0]) and not is_letter(at[1]):
                return IRREGULAR
            return NUMBERS if is_only_names(at) else NAMED_NUMBERS if count[0] >= 3 else IRREGULAR
        count[0] += 1
        at = after_blanks(end)
        if at[0] == c',' or at[0] == c';':
            at = after_blanks(at + 1)
        if ends_content(at[0]):
            break
        if at == end or before(at) == c',' and (at > end + 1 or at[0] == c'0' and is_digit(at[1])):
            return IRREGULAR
        bare_comma |= before(at) == c','
        spaced |= before(at) != c','
    return IRREGULAR if bare_comma and spaced else NUMBERS  # it may be a decimal comma


def scan(bytes text):
    """For each line with content: its number, offset, lead and count of values. Then all values, and the words."""
    cdef const char* begin = text
    cdef const char* last = begin + len(text)
    cdef const char* line = begin
    cdef const char* at
    cdef const char* word
    cdef int64_t number = 0, rows = 0, filled = 0, count, lead
    cdef dict words = {}
    table_array = np.empty((4, text.count(b"\n") + 1), np.int64)
    cdef int64_t[:, ::1] table = table_array
    values_array = np.empty(1024)
    cdef double[::1] values = values_array
    cdef const char* end
    while line < last:
        end = <const char*>memchr(line, c'\n', last - line)
        end = last if end == NULL else end
        number += 1
        word = at = after_blanks(line)
        if line[0] != c'*' and not ends_content(at[0]):
            if filled + (end - line) >= values.shape[0]:
                values_array = np.resize(values_array, 2 * (filled + (end - line)))
                values = values_array
            while is_letter(at[0]):
                at += 1
            count, lead = 0, IRREGULAR
            if at == word or at < after_blanks(at) or ends_content(at[0]):
                lead = read_row(after_blanks(at), at > word, &values[filled], &count)
            if at > word and lead == NUMBERS:
                lead = words.setdefault(word[:at - word], len(words)) if len(words) < MOST_WORDS else IRREGULAR
            table[0, rows], table[1, rows], table[2, rows], table[3, rows] = number, line - begin, lead, count
            rows += 1
            filled += count
        line = end + 1
    return table_array[:, :rows], values_array[:filled], [key.decode() for key in words]
