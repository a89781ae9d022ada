"""The covariance: Z⁻¹ of the free parameters, with the active constraints as good as exact."""

from libc.math cimport INFINITY, NAN
from libc.string cimport memset

from .boxstep cimport add_secants, build_face
from .event cimport Event, Scratch, Status
from .triangle cimport drop, invert, row_times


cdef inline void mark_undetermined(const Event* e, Scratch* s, Py_ssize_t last, double* marks) noexcept nogil:
    """Parameter `last` depends on those before it. Mark all that move in the free direction, U d = (0, …, 0, 1)."""
    cdef Py_ssize_t i
    cdef double* d = s.row
    memset(d, 0, e.m * sizeof(double))
    d[last] = marks[last] = 1
    for i in range(last - 1, -1, -1):
        d[i] = -row_times(s.face, e.m, i, d)
        # A share far above the error of the derivatives, and far below 1
        if d[i] ** 2 * s.norms[i] > 100 * e.rank_tolerance * s.norms[last]:
            marks[i] = 1


cdef void finish(Event* e, Scratch* s) noexcept nogil:
    """End the fit at x. A free direction leaves the errors of the parameters that have no part in it as they are."""
    cdef Py_ssize_t i, j, m = e.m
    cdef double penalty = e.penalty
    cdef double* undetermined = s.move
    memset(s.point, 0, (m + e.k) * sizeof(double))
    memset(undetermined, 0, m * sizeof(double))
    e.penalty, e.damping = 1e12, 0
    build_face(e, s, e.triangle, e.values, False)
    e.penalty, e.status = penalty, e.pending_status
    for i in range(m):
        if not e.side[i] and s.face[i * (m + 2)] <= e.rank_tolerance ** 2 * s.norms[i]:
            mark_undetermined(e, s, i, undetermined)
            drop(s.face, m, i, s.row)
            e.status = Status.SINGULAR
    if e.newton and not add_secants(e, s, -1):
        e.status = Status.NOT_A_MINIMUM
        return
    invert(s.face, m, e.covariance, s.row)
    for i in range(m):
        if undetermined[i]:
            for j in range(m):
                e.covariance[i * m + j] = e.covariance[j * m + i] = INFINITY if i == j else NAN
