"""The growing penalty factor T, and Richardson's extrapolation to T = ∞.

The minimum moves as  x(T) = x∞ + a/T + b/T² + …,  so with T growing tenfold each move is a tenth of the last.
"""

from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy, memmove

from .event cimport Event, Scratch, normal, rounding_error
from .triangle cimport squared_length
from .vectors cimport clip, dot


cdef enum:
    MAX_REWEIGHINGS = 20  # each one changes the objective, so they must end


cdef inline double formal_weight(const Event* e, Py_ssize_t r) noexcept nogil:
    """1/σᵣ², with  σᵣ² = Σ (∂cᵣ/∂xᵢ)² / Zᵢᵢ.  A parameter that the data hardly measure has its size as its error."""
    cdef double variance = 0
    cdef Py_ssize_t i
    for i in range(e.m):
        variance += normal(e, r)[i] ** 2 / (e.norms[i] + (e.first_scale / max(fabs(e.x[i]), e.first_box[i])) ** 2)
    return 1 / variance if 1e-200 < variance < 1e200 else e.weights[r]


cdef void start_penalty(Event* e) noexcept nogil:
    cdef Py_ssize_t r
    e.penalty = 100.0 * e.n / e.k if e.k else 0
    for r in range(e.k):
        e.weights[r] = 1  # stays if the gradient vanishes
        e.weights[r] = formal_weight(e, r)


cdef void reweigh(Event* e) noexcept nogil:
    """Renew the weights that are far off at the present point."""
    cdef Py_ssize_t r
    cdef double weight
    cdef bint changed = False
    if e.reweighings == MAX_REWEIGHINGS:
        return
    for r in range(e.k):
        weight = formal_weight(e, r)
        if not 0.1 * weight < e.weights[r] < 10 * weight:
            e.weights[r], changed = weight, True
    if changed:
        e.reweighings += 1
        e.fresh_stages, e.least_distance = 0, INFINITY


cdef double violation_noise(const Event* e) noexcept nogil:
    """The violation that rounding alone can cause."""
    cdef double total = 0
    cdef Py_ssize_t r
    for r in range(e.k):
        if e.side[e.m + r]:
            total += e.weights[r] * rounding_error(e, e.n + r) ** 2
    return total


cdef double predicted_violation(const Event* e) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t r
    for r in range(e.k):
        total += (e.multipliers[r] / e.penalty) ** 2 / e.weights[r]
    return total


cdef void record_stage(Event* e) noexcept nogil:
    """e.trial is the minimum for the present T."""
    memmove(e.path, e.path + e.m, 2 * e.m * sizeof(double))
    memcpy(e.path + 2 * e.m, e.trial, e.m * sizeof(double))
    e.stages += 1
    e.fresh_stages += 1


cdef bint extrapolate(Event* e, Scratch* s, double tolerance) noexcept nogil:
    """Put x∞ in e.trial, if the estimates from the last two pairs of minima agree to `tolerance` σ."""
    cdef Py_ssize_t i, r, m = e.m
    cdef double* earlier = e.path
    cdef double* middle = e.path + m
    cdef double* latest = e.path + 2 * m
    cdef double disagreement
    for i in range(m):
        # A pair gives  x∞ ≈ x(10T) + (x(10T) − x(T)) / 9.
        s.move[i] = (10 * (latest[i] - middle[i]) - (middle[i] - earlier[i])) / 9
    disagreement = squared_length(e.triangle, m, s.move)
    for r in range(e.k):
        if e.side[m + r]:
            disagreement += e.weights[r] * dot(normal(e, r), s.move, m) ** 2
    if not disagreement <= tolerance ** 2:
        return False
    for i in range(m):
        if not e.side[i]:
            # The two estimates together remove b/T² as well.
            e.trial[i] = clip(latest[i] + (latest[i] - middle[i]) / 9 + s.move[i] / 99, e.lower[i], e.upper[i])
    return True
