"""The box on the step: a region around x in which the model is nearly linear."""

from libc.math cimport fabs, sqrt

from .event cimport Event, column_norm
from .triangle cimport squared_length
from .vectors cimport clip, copy


cdef double box_share(const Event* e) noexcept nogil:
    """1 if the step ends on the surface of the box."""
    cdef double share = 0
    cdef Py_ssize_t i
    for i in range(e.m):
        share = max(share, fabs(e.step[i]) / e.box[i])
    return share


cdef inline void scale_box(Event* e) noexcept nogil:
    """As in SciPy's dogbox: a cube in x / x_scale that reaches from x to zero."""
    cdef Py_ssize_t i
    cdef double radius = 0
    for i in range(e.m):
        e.box[i] = e.x_scale[i] if e.x_scale[i] > 0 else 1 / sqrt(e.norms[i]) if e.norms[i] > 0 else 1
        radius = max(radius, fabs(e.x[i]) / e.box[i])
    for i in range(e.m):
        e.box[i] *= radius if radius > 0 else 1


cdef double explaining_change(const Event* e, Py_ssize_t i, double scatter) noexcept nogil:
    """The change of parameter i that would move the terms by as much as they scatter."""
    return scatter * sqrt(e.n / e.norms[i])


cdef void start_box(Event* e, double scatter) noexcept nogil:
    """A side goes by the size of its parameter or, near zero, by the change that could explain the residuals."""
    cdef Py_ssize_t i
    if e.x_scale != NULL:
        scale_box(e)
    else:
        for i in range(e.m):
            e.box[i] = max(0.4 * fabs(e.x[i]), min(0.4, explaining_change(e, i, scatter)))
    copy(e.first_box, e.box, e.m)


cdef void shrink_box(Event* e, double share_of_step) noexcept nogil:
    cdef double factor = share_of_step * clip(box_share(e), 1e-3, 1)
    cdef Py_ssize_t i
    for i in range(e.m):
        e.box[i] *= factor


cdef void adapt_box(Event* e) noexcept nogil:
    """Lengthen the sides that held back a good step; shorten those that the steps bounce between."""
    cdef double length = squared_length(e.triangle, e.m, e.step)
    cdef Py_ssize_t i
    if e.ratio < 0.25:
        shrink_box(e, 0.5)
    else:
        for i in range(e.m):
            if fabs(e.step[i]) > 0.9 * e.box[i]:
                if e.step[i] * e.last_step[i] < 0:
                    e.box[i] *= 0.5
                elif e.ratio > 0.75:
                    e.box[i] *= 8 if fabs(e.ratio - 1) < 1e-3 else 2
            elif e.box[i] < e.first_box[i] and e.box[i] ** 2 * e.norms[i] < 1e-4 * length:
                e.box[i] *= 2  # too short to matter, so no step would ever press on it
    copy(e.last_step, e.step, e.m)


cdef bint shorten_insensitive_sides(Event* e, const double* jacobian) noexcept nogil:
    """Did a parameter run to where the model no longer feels it, as in exp(−xt)? There is no way back from there."""
    cdef Py_ssize_t i
    cdef bint found = False
    for i in range(e.m):
        if fabs(e.step[i]) > 0.5 * e.box[i] and e.lower[i] < e.trial[i] < e.upper[i]:
            if column_norm(e, jacobian, i) < 1e-4 * e.norms[i]:
                e.box[i], found = 0.25 * fabs(e.step[i]), True
    return found
