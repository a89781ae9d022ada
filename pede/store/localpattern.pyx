"""Order the local parameters of a pattern so that the envelope of its matrix is small.

Uncoupled sets of band parameters are kept apart. Each is followed by the border parameters that touch no other set, as
those of one track at a vertex do, and the rest of the border goes last.
One envelope factorisation then serves full, band and bordered-band fits alike.
"""

from libc.stdint cimport int32_t
from libc.string cimport memcmp, memset

from .chunk cimport Pack, PatternHead, open_pattern
from .cuts cimport Cause


cdef int32_t unused_index(const int32_t* key, int32_t length, int32_t nalc, int32_t* used) noexcept nogil:
    cdef int32_t i, highest = min(nalc, length + 1)
    memset(used, 0, 4 * (highest + 1))
    for i in range(length):
        if 0 < key[i] <= highest:
            used[key[i]] = 1
    for i in range(1, highest + 1):
        if not used[i]:
            return i
    return 0


cdef bint cheapest_band(const int32_t* borders, Shape* shape) noexcept nogil:
    """Pick the half-width m with the least cost 6(n − b)(m + b + 1)² + 2b³, if that is below n³."""
    cdef double n = shape.nalc, b, cost, least = n * n * n
    cdef int32_t m, border = 0
    cdef bint found = False
    for m in range(shape.nalc - 2, -1, -1):
        border = max(border, borders[m + 1])
        b = border
        cost = 6 * (n - b) * (m + b + 1) * (m + b + 1) + 2 * b * b * b
        if cost < least:
            least, found = cost, True
            shape.border, shape.band = border, m
    return found


cdef void find_border(const int32_t* key, int32_t length, Shape* shape, int32_t* scratch) noexcept nogil:
    cdef int32_t n = shape.nalc, before = 0, start = 0, end, a, b, low, high
    cdef int32_t* upper = scratch  # by distance: the border that takes in every pair so far apart
    cdef int32_t* lower = scratch + n
    memset(scratch, 0, 8 * n)
    for end in range(length):
        if key[end] > 0:
            continue
        if not (end - start == start - before - 1 and memcmp(key + before, key + start, 4 * (end - start)) == 0):
            for a in range(start, end):
                for b in range(start, a):
                    low, high = min(key[a], key[b]), max(key[a], key[b])
                    upper[high - low] = max(upper[high - low], low)
                    lower[high - low] = max(lower[high - low], n + 1 - high)
        before, start = start, end + 1
    if cheapest_band(upper, shape):
        shape.form = UPPER_LEFT
    elif cheapest_band(lower, shape):
        shape.form = LOWER_RIGHT


cdef inline int32_t root_of(int32_t* parent, int32_t i) noexcept nogil:
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i


cdef void choose_rows(const int32_t* key, int32_t length, const Shape* shape, int32_t* row_of,
                      int32_t* scratch) noexcept nogil:
    """row_of[index]: set by set, each in its own order."""
    cdef int32_t n = shape.nalc, i, one, other = 0, rows = 0, start = 0
    cdef int32_t low = 1 + (shape.border if shape.form == UPPER_LEFT else 0)
    cdef int32_t high = low + n - shape.border - 1
    cdef int32_t* parent = scratch
    cdef int32_t* place = scratch + n + 1
    for i in range(n + 1):
        parent[i], place[i + 1] = i, 0
    for i in range(length):
        if key[i] <= 0:
            other = 0
        elif low <= key[i] <= high:
            one = root_of(parent, key[i])
            if other:
                parent[max(one, other)] = min(one, other)
            other = min(one, other) if other else one
    for i in range(1, n + 1):  # row_of is the set for now: that of its root, 0 for none, n + 1 for several
        row_of[i] = root_of(parent, i) if low <= i <= high else 0
    other = 0
    for i in range(length if shape.border else 0):
        if low <= key[i] <= high:
            other = row_of[key[i]]
        elif key[i] <= 0:
            for one in range(start, i if other else start):
                if not low <= key[one] <= high and row_of[key[one]] != other:
                    row_of[key[one]] = n + 1 if row_of[key[one]] else other
            start, other = i + 1, 0
    for i in range(1, n + 1):
        row_of[i] = row_of[i] or n + 1
        place[row_of[i]] += 1
    for i in range(1, n + 2):
        place[i], rows = rows, rows + place[i]
    for other in range(n):  # the band first, then the border
        i = (low - 1 + other) % n + 1
        one = row_of[i]
        row_of[i] = place[one]
        place[one] += 1


cdef inline int32_t insert_once(int32_t* values, int32_t count, int32_t value) noexcept nogil:
    """Put `value` into a rising list unless it is there; returns the new length."""
    cdef int32_t at = count, i
    while at and values[at - 1] > value:
        at -= 1
    if at and values[at - 1] == value:
        return count
    for i in range(count, at, -1):
        values[i] = values[i - 1]
    values[at] = value
    return count + 1


cdef bint list_columns(const int32_t* key, int32_t length, const int32_t* row_of, Pack* view, int32_t* slots,
                       int32_t* slot_of) noexcept nogil:
    """Fill the lists of the equations and the start of each row; tell if an index repeats."""
    cdef int32_t* columns = <int32_t*>view.columns
    cdef int32_t* first = <int32_t*>view.first
    cdef int32_t i, k, equation = 0, start = 0, done = 0, count = 0
    cdef bint repeats = False
    for i in range(length):
        if key[i] > 0:
            if view.locals:
                count = insert_once(columns + done, count, row_of[key[i]])
            continue
        for k in range(done, done + count):
            slot_of[columns[k]] = k
            first[columns[k]] = min(first[columns[k]], columns[done])
        if view.locals:
            repeats |= count < i - start
            for k in range(start, i):
                slots[k] = slot_of[row_of[key[k]]]
        done += count
        (<int32_t*>view.local_ends)[equation] = done
        (<int32_t*>view.has_globals)[equation] = key[i] == WITH_GLOBALS
        equation, start, count = equation + 1, i + 1, 0
    view.derivatives = done
    return repeats


cdef Shape analyse_pattern(const int32_t* key, int32_t length, PatternHead* pattern, int32_t* slots,
                           int32_t* scratch) noexcept nogil:
    """Write the pattern of `key`, and in `slots` the place of each of its local derivatives.

    A pattern that cannot have full rank keeps no local part. `scratch` holds 3·(nalc + 2) numbers.
    """
    cdef Shape shape = Shape(0, GENERAL, 0, 0, False)
    cdef int32_t i, equations = 0
    cdef int32_t* row_of = scratch
    cdef Pack view
    for i in range(length):
        shape.nalc = max(shape.nalc, key[i])
        equations += key[i] <= 0
    memset(pattern, 0, sizeof(PatternHead))
    pattern.equations = equations
    pattern.undetermined = unused_index(key, length, shape.nalc, scratch)
    if not pattern.undetermined and equations < shape.nalc:
        pattern.undetermined = Cause.TOO_FEW_EQUATIONS
    pattern.locals = 0 if pattern.undetermined else shape.nalc
    open_pattern(pattern, &view)
    if pattern.locals:
        scratch += shape.nalc + 1
        if shape.nalc > 5:
            find_border(key, length, &shape, scratch)
        choose_rows(key, length, &shape, row_of, scratch)
        pattern.band_locals = 0 if shape.form == GENERAL else shape.nalc - shape.border
        pattern.band_first = 1 + (shape.border if shape.form == UPPER_LEFT else 0)
    for i in range(pattern.locals):
        (<int32_t*>view.first)[i] = i
        (<int32_t*>view.order)[row_of[i + 1]] = i + 1
    shape.repeats = list_columns(key, length, row_of, &view, slots, scratch)
    pattern.derivatives = view.derivatives
    for i in range(pattern.locals):
        (<int32_t*>view.rows)[i] = pattern.envelope - view.first[i]
        pattern.envelope += i - view.first[i] + 1
    return shape
