"""The step: the minimum of the linearised objective within the bounds and, if asked, the box.

It heads for the Gauss-Newton point, fixes the first variable that meets a limit, goes on with the others,
and releases a fixed variable when the gradient points inwards. A free slack variable follows its constraint
(the paper's eq. 16), which then drops out, so the system is m by m however many constraints there are (eq. 17).
"""

from libc.math cimport INFINITY
from libc.string cimport memcpy, memset

from .event cimport Event, Scratch, normal, residual
from .triangle cimport add_row, clear, drop, minimum, row_times, unit_row
from .vectors cimport add_multiple, clip, copy, dot


cdef void factor_terms(const Event* e, const double* values, double* triangle, double* row) noexcept nogil:
    cdef Py_ssize_t j
    clear(triangle, e.m)
    for j in range(e.n):
        copy(row, e.jacobian + j * e.m, e.m)
        row[e.m] = residual(e, values, j)
        add_row(triangle, e.m, row, 1.0)


cdef inline bint add_free_part(const Event* e, Scratch* s, const double* row, double miss, double w) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(e.m):
        s.row[i] = 0 if e.side[i] else row[i]
    s.row[e.m] = miss
    return add_row(s.face, e.m, s.row, w)


cdef inline double gap(const Event* e, const Scratch* s, const double* values, Py_ssize_t r) noexcept nogil:
    """The linearised constraint less its slack variable, at s.point."""
    return values[e.n + r] - s.point[e.m + r] + dot(normal(e, r), s.point, e.m)


cdef bint add_secants(const Event* e, Scratch* s, double sign) noexcept nogil:
    cdef Py_ssize_t j
    cdef const double* u
    for j in range(e.secant_count):
        u = e.secants + j * (e.m + 1)
        if sign * u[e.m] > 0 and not add_free_part(e, s, u, dot(u, s.point, e.m), u[e.m]):
            return False
    return True


cdef inline void start_face(const Event* e, Scratch* s, const double* triangle) noexcept nogil:
    """The triangle of the terms about s.point, without the fixed parameters."""
    cdef Py_ssize_t i, m = e.m
    memcpy(s.face, triangle, m * (m + 1) * sizeof(double))
    if dot(s.point, s.point, m) != 0:  # most faces are the first of their step
        for i in range(m):
            s.face[i * (m + 1) + m] += row_times(triangle, m, i, s.point)
    for i in range(m):
        if e.side[i]:
            drop(s.face, m, i, s.row)


cdef void build_face(
    const Event* e, Scratch* s, const double* triangle, const double* values, bint curved
) noexcept nogil:
    """Factor the problem of the free parameters about s.point, but for the negative part of S."""
    cdef Py_ssize_t i, r, m = e.m
    start_face(e, s, triangle)
    copy(s.norms, e.norms, m)
    for r in range(e.k):
        if e.side[m + r]:
            add_free_part(e, s, normal(e, r), gap(e, s, values, r), e.penalty * e.weights[r])
            for i in range(m):
                s.norms[i] += e.weights[r] * normal(e, r)[i] ** 2
    for i in range(m if e.damping > 0 else 0):
        memset(s.row, 0, m * sizeof(double))
        s.row[i] = 1
        add_free_part(e, s, s.row, s.point[i], e.damping / e.box[i] ** 2)
    if curved:
        add_secants(e, s, 1)


cdef inline bint factor_face(
    const Event* e, Scratch* s, const double* triangle, const double* values, bint curved
) noexcept nogil:
    """False if S leaves the face without a minimum."""
    cdef Py_ssize_t i
    build_face(e, s, triangle, values, curved)
    for i in range(e.m):
        if 0 < s.face[i * (e.m + 2)] <= e.rank_tolerance ** 2 * s.norms[i]:
            drop(s.face, e.m, i, s.row)  # it depends on those before it, so it stays where it is
    return not curved or add_secants(e, s, -1)


cdef inline void start_inside(Event* e, Scratch* s, const double* values, bint boxed) noexcept nogil:
    cdef Py_ssize_t i
    cdef double reach
    for i in range(e.m + e.k):
        if i < e.m:
            reach = e.box[i] if boxed else INFINITY
            s.low[i], s.high[i] = max(e.lower[i] - e.x[i], -reach), min(e.upper[i] - e.x[i], reach)
            s.point[i] = 0
        else:
            s.low[i], s.high[i] = e.lower[i], e.upper[i]
            s.point[i] = clip(values[e.n + i - e.m], s.low[i], s.high[i])
        e.side[i] = -1 if s.point[i] == s.low[i] else 1 if s.point[i] == s.high[i] else 0


cdef inline Py_ssize_t move_to_limit(Event* e, Scratch* s, const double* values) noexcept nogil:
    """Go towards the minimum of the face. Return the variable that met a limit and is now fixed, or -1."""
    cdef Py_ssize_t i, r, blocker = -1
    cdef double share = 1, room
    minimum(s.face, e.m, s.move)
    for r in range(e.k):
        s.move[e.m + r] = 0 if e.side[e.m + r] else gap(e, s, values, r) + dot(normal(e, r), s.move, e.m)
    for i in range(e.m + e.k):
        if s.move[i] != 0:
            room = ((s.high[i] if s.move[i] > 0 else s.low[i]) - s.point[i]) / s.move[i]
            if room < share:
                share, blocker = room, i
    for i in range(e.m + e.k):
        s.point[i] = clip(s.point[i] + share * s.move[i], s.low[i], s.high[i])
    if blocker >= 0:
        e.side[blocker] = 1 if s.move[blocker] > 0 else -1
        s.point[blocker] = s.high[blocker] if s.move[blocker] > 0 else s.low[blocker]
    return blocker


cdef inline void find_gradient(
    const Event* e, Scratch* s, const double* triangle, const double* values, bint curved
) noexcept nogil:
    """Of the linearised objective at s.point, by the parameters and the slack variables."""
    cdef Py_ssize_t i, r, m = e.m
    cdef double pivot
    cdef const double* u
    memset(s.gradient, 0, (m + e.k) * sizeof(double))
    for i in range(m):
        pivot = unit_row(triangle, m, i, s.row)
        add_multiple(s.gradient, pivot * (s.row[m] + dot(s.row, s.point, m)), s.row, m)
        s.gradient[i] += e.damping * s.point[i] / e.box[i] ** 2
    for r in range(e.k):
        if e.side[m + r]:
            s.gradient[m + r] = -e.penalty * e.weights[r] * gap(e, s, values, r)
            add_multiple(s.gradient, -s.gradient[m + r], normal(e, r), m)
    for i in range(e.secant_count if curved else 0):
        u = e.secants + i * (m + 1)
        add_multiple(s.gradient, u[m] * dot(u, s.point, m), u, m)


cdef inline Py_ssize_t best_to_release(
    const Event* e, Scratch* s, const double* triangle, const double* values, bint curved
) noexcept nogil:
    """The fixed variable that gains most by leaving its limit, or -1."""
    cdef Py_ssize_t i, best = -1
    cdef double gain, most = 0
    cdef bint have_gradient = False
    for i in range(e.m + e.k):
        if not e.side[i] or s.low[i] == s.high[i]:
            continue
        if not have_gradient:
            find_gradient(e, s, triangle, values, curved)
            have_gradient = True
        if e.side[i] * s.gradient[i] > 0:
            gain = s.gradient[i] ** 2 / (s.norms[i] if i < e.m else e.penalty * e.weights[i - e.m])
            if gain > most:
                most, best = gain, i
    return best


cdef bint find_step(
    Event* e, Scratch* s, const double* triangle, const double* values, bint boxed, bint curved
) noexcept nogil:
    """Set e.step, e.side and e.multipliers. Return whether S was used: it is left out if Z + S has no minimum."""
    cdef Py_ssize_t r, blocker, released = -1
    cdef double left = 0
    start_inside(e, s, values, boxed)
    for _ in range(10 * (e.m + e.k)):
        if not factor_face(e, s, triangle, values, curved):
            return find_step(e, s, triangle, values, boxed, False)
        blocker = move_to_limit(e, s, values)
        if blocker >= 0:
            if blocker == released and s.point[blocker] == left:
                s.low[blocker] = s.high[blocker] = left  # rounding released it; do not go round in circles
            released = -1
            continue
        released = best_to_release(e, s, triangle, values, curved)
        if released < 0:
            break
        e.side[released], left = 0, s.point[released]
    copy(e.step, s.point, e.m)
    for r in range(e.k):
        e.multipliers[r] = e.penalty * e.weights[r] * gap(e, s, values, r) if e.side[e.m + r] else 0
    return curved
