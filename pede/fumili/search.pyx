"""The course of one fit. It never calls the model: it leaves a point in e.trial, `judge` is handed the values
there, and if it wants to move, `accept` is handed the derivatives too.
"""

from libc.float cimport DBL_EPSILON, FLT_EPSILON
from libc.math cimport INFINITY, fabs, fmax, sqrt
from libc.string cimport memcpy, memset

from .box cimport adapt_box, box_share, shorten_insensitive_sides, shrink_box, start_box
from .boxstep cimport factor_terms, find_step
from .covariance cimport finish
from .event cimport (
    Event,
    Phase,
    Precision,
    Scratch,
    Status,
    Tolerances,
    column_norm,
    excess,
    normal,
    objective_noise,
    reduction,
    residual,
    violation,
)
from .penalty cimport extrapolate, predicted_violation, record_stage, reweigh, start_penalty, violation_noise
from .secant cimport learn_curvature, secant_curvature
from .triangle cimport add_row, clear, row_times, squared_length
from .vectors cimport all_finite, clip, copy, dot


cdef enum:
    MAX_STALLS = 4  # trials in a row that bring nothing measurable
    MAX_CORRECTIONS = 2
    MAX_STAGES = 16  # of T


cdef double scatter(const Event* e) noexcept nogil:
    """The root mean square of the residuals: about 1 if they were divided by their errors."""
    return 1.0 if e.likelihood else sqrt(dot(e.values, e.values, e.n) / e.n)


cdef inline double sigma_scale(const Event* e) noexcept nogil:
    """Residuals far below 1 mean overrated errors, and a stop rule that trusted them would stop anywhere."""
    return clip(scatter(e), 1e-8 * e.first_scale, 1)


cdef inline double step_length(const Event* e) noexcept nogil:
    """√(dᵀZd), which is at least |dᵢ|/σᵢ for every parameter."""
    cdef double total = squared_length(e.triangle, e.m, e.step), now
    cdef Py_ssize_t r
    for r in range(e.k):
        now = e.penalty * e.weights[r] * excess(e, r, e.values[e.n + r])
        total += (e.multipliers[r] - now) ** 2 / (e.penalty * e.weights[r])
    return sqrt(total)


cdef inline double predicted_reduction(
    const Event* e, const double* triangle, const double* values, bint curved
) noexcept nogil:
    """By e.step, for the model linearised about `values`."""
    cdef double along, total = e.penalty * (violation(e, values) - predicted_violation(e))
    cdef Py_ssize_t i
    for i in range(e.m):
        along = row_times(triangle, e.m, i, e.step)
        total -= triangle[i * (e.m + 2)] * along * (along + 2 * triangle[i * (e.m + 1) + e.m])
    return 0.5 * (total - secant_curvature(e, e.step) if curved else total)


cdef inline void set_trial(Event* e) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(e.m):
        # x + (bound − x) may miss the bound by rounding.
        if e.step[i] <= e.lower[i] - e.x[i]:
            e.trial[i] = e.lower[i]
        elif e.step[i] >= e.upper[i] - e.x[i]:
            e.trial[i] = e.upper[i]
        else:
            e.trial[i] = clip(e.x[i] + e.step[i], e.lower[i], e.upper[i])


cdef inline double free_gradient(const Event* e) noexcept nogil:
    """The largest |∂Φ/∂xᵢ| of the parameters that no bound holds."""
    cdef Py_ssize_t i, j, r
    cdef double slope, largest = 0
    for i in range(e.m):
        slope = 0
        for j in range(e.n):
            slope += residual(e, e.values, j) * e.jacobian[j * e.m + i]
        for r in range(e.k):
            slope += e.multipliers[r] * normal(e, r)[i]
        if e.x[i] != (e.lower[i] if slope > 0 else e.upper[i]):
            largest = max(largest, fabs(slope))
    return largest


cdef inline double loosest_tolerance(const Event* e) noexcept nogil:
    """In σ. The step, the gradient and the root of the fall of the cost all shrink like e.distance."""
    cdef const Tolerances* given = e.tolerances
    cdef double cost = 0, allowed = 0
    cdef Py_ssize_t j
    if given.xtol > 0:
        allowed = e.distance * given.xtol * (given.xtol + sqrt(dot(e.x, e.x, e.m))) / sqrt(dot(e.step, e.step, e.m))
    if given.gtol > 0:
        allowed = fmax(allowed, e.distance * given.gtol / free_gradient(e))
    if given.ftol > 0:
        for j in range(e.n):
            cost += e.values[j] if e.likelihood else 0.5 * e.values[j] ** 2
        allowed = fmax(allowed, sqrt(2 * given.ftol * fabs(cost)))
    allowed /= sigma_scale(e)
    # The constraints are met to e.eps, and these tolerances say nothing about them.
    return fmax(given.eps, min(allowed, 0.01) if e.k and allowed > 0 else allowed)


cdef inline void raise_penalty(Event* e) noexcept nogil:
    if e.stages >= MAX_STAGES:
        e.status = Status.NOT_FINITE if e.met_nan else Status.INFEASIBLE
    else:
        e.penalty *= 10
        e.phase, e.stalls, e.least_distance = Phase.SEARCHING, 0, INFINITY


cdef inline bint is_last_stage(Event* e, Scratch* s) noexcept nogil:
    """With the minimum for this T in e.trial: can the minimum for T = ∞ be put there?"""
    cdef double before = e.last_violation, scale = sigma_scale(e)
    record_stage(e)
    e.last_violation = predicted_violation(e)
    if e.last_violation <= (1e-6 * e.eps * scale) ** 2 + violation_noise(e):
        return True
    if e.fresh_stages < 3 or e.last_violation > 0.25 * before:
        return False
    return extrapolate(e, s, max(0.01 * e.eps * scale, 1e-8 * scatter(e)))


cdef inline Status why_stuck(const Event* e) noexcept nogil:
    if e.met_nan:
        return Status.NOT_FINITE
    return Status.INFEASIBLE if violation(e, e.values) > (0.1 * scatter(e)) ** 2 else Status.NO_PROGRESS


cdef inline bint plan_stage(Event* e, Scratch* s) noexcept nogil:
    """Choose the next trial point for the present T. True if that is the minimum."""
    # Extrapolation needs minima that are much finer than the moves between them.
    cdef double unit = sigma_scale(e) * (1e-3 if e.k else 1), plain
    cdef bint curved
    e.damping = 0
    curved = find_step(e, s, e.triangle, e.values, False, False)
    e.distance = plain = step_length(e)
    if e.curved:
        curved = find_step(e, s, e.triangle, e.values, False, True)
        e.distance = step_length(e)
    if e.tolerances.xtol + e.tolerances.ftol + e.tolerances.gtol > 0:
        e.eps = loosest_tolerance(e)
    if e.distance < 0.9 * e.least_distance:
        e.least_distance, e.stalls = e.distance, 0
    if e.distance <= e.eps * unit and plain <= 10 * e.eps * unit:
        e.pending_status = Status.TOLERANCE if e.eps > e.tolerances.eps else Status.CONVERGED
        if e.k == 0:
            e.noise = objective_noise(e)  # to judge the last step
        return True
    e.noise = objective_noise(e)
    if e.stalls >= MAX_STALLS:
        e.pending_status = Status.ROUNDING
        if e.distance <= max(1e-3 * scatter(e), sqrt(2 * e.noise)):
            return True
        e.status = why_stuck(e)
    if not (all_finite(e.step, e.m) and box_share(e) <= 1):
        curved = find_step(e, s, e.triangle, e.values, True, e.curved)
        # Left alone, poorly determined parameters would run to the corners of the box for next to no gain.
        e.damping = 0.003 * max(predicted_reduction(e, e.triangle, e.values, curved), 0) / e.m
        curved = find_step(e, s, e.triangle, e.values, True, curved)
    e.predicted, e.corrections = predicted_reduction(e, e.triangle, e.values, curved), 0
    return False


cdef void plan(Event* e, Scratch* s) noexcept nogil:
    cdef bint at_minimum
    while e.status == Status.RUNNING:
        at_minimum = plan_stage(e, s)
        set_trial(e)
        if not all_finite(e.trial, e.m):
            e.status = Status.NOT_FINITE
        elif not at_minimum:
            return
        elif e.k == 0 or is_last_stage(e, s):
            e.phase = Phase.FINISHING
            return
        else:
            raise_penalty(e)


cdef inline void reject(Event* e, Scratch* s, bint met_nan) noexcept nogil:
    """Stay at x, and try again with a smaller box or, if the extrapolation was no good, a larger T."""
    e.met_nan |= met_nan
    if e.precision == Precision.ASSUMED and e.phase != Phase.STARTING and not met_nan:
        if e.predicted <= e.noise * (FLT_EPSILON / DBL_EPSILON) or e.phase == Phase.FINISHING:
            e.precision = Precision.DOUBTED
    if e.phase == Phase.STARTING:
        e.status = Status.NOT_FINITE if e.newton else Status.BAD_START
    elif e.phase == Phase.FINISHING and e.k == 0:
        finish(e, s)
    elif e.phase == Phase.FINISHING:
        raise_penalty(e)
    else:
        shrink_box(e, 0.25)
        e.stalls += e.predicted <= e.noise
    plan(e, s)


cdef inline bint correct_step(Event* e, Scratch* s, const double* values) noexcept nogil:
    """Follow a curved valley: step again from x, with the model shifted by what its linearisation just missed."""
    cdef Py_ssize_t j
    cdef bint curved
    for j in range(e.n + e.k):
        s.shifted[j] = values[j] - dot(e.jacobian + j * e.m, e.step, e.m)
    if e.likelihood:
        memcpy(s.shifted, e.values, e.n * sizeof(double))
        copy(s.shifted_triangle, e.triangle, e.m * (e.m + 1))
    else:
        factor_terms(e, s.shifted, s.shifted_triangle, s.row)
    copy(s.saved, e.step, e.m)
    copy(s.saved + e.m, e.multipliers, e.k)
    curved = find_step(e, s, s.shifted_triangle, s.shifted, True, e.curved)
    if reduction(e, s.shifted) + predicted_reduction(e, s.shifted_triangle, s.shifted, curved) > 0.75 * e.predicted:
        e.corrections += 1
        set_trial(e)
        return True
    copy(e.step, s.saved, e.m)
    copy(e.multipliers, s.saved + e.m, e.k)
    return False


cdef inline bint is_good_start(const Event* e) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(e.m + e.k):
        if not (e.lower[i] <= e.x[i] <= e.upper[i] if i < e.m else e.lower[i] <= e.upper[i]):
            return False
    return all_finite(e.x, e.m)


cdef inline bint is_good_end(const Event* e, const double* values) noexcept nogil:
    if e.k == 0:
        return reduction(e, values) >= -e.noise
    return violation(e, values) <= max(e.eps * sigma_scale(e), 1e-7 * scatter(e)) ** 2 + 100 * violation_noise(e)


cdef bint judge(Event* e, Scratch* s, const double* values) noexcept nogil:
    """Whether to move to the trial point. If not, the fit has ended or has a new trial point."""
    cdef bint good
    if not all_finite(values, e.n + e.k):
        reject(e, s, True)
        return False
    if e.phase == Phase.SEARCHING:
        e.gain = reduction(e, values)
        # The noise lets steps through whose gain the objective is too coarse to show.
        e.ratio = (e.gain + e.noise) / (max(e.predicted, 0) + e.noise)
        if e.ratio < 0.5 and e.corrections < MAX_CORRECTIONS and correct_step(e, s, values):
            return False
        good = e.ratio > 0.01
    else:
        good = is_good_start(e) if e.phase == Phase.STARTING else is_good_end(e, values)
    if not good:
        reject(e, s, False)
    return good


cdef inline void start(Event* e) noexcept nogil:
    cdef double rms = scatter(e)
    e.first_scale = rms if 0 < rms < 1 else 1
    start_box(e, max(rms, e.first_scale))
    start_penalty(e)
    e.phase, e.least_distance = Phase.SEARCHING, INFINITY


cdef void restart(Event* e) noexcept nogil:
    """Go on from x by Newton's method."""
    if not (e.status > 0 or e.status == Status.SINGULAR):
        memset(e.multipliers, 0, e.k * sizeof(double))
    copy(e.trial, e.x, e.m)
    memset(e.last_step, 0, e.m * sizeof(double))
    e.phase, e.status, e.newton, e.met_nan = Phase.STARTING, Status.RUNNING, True, False
    e.stages = e.fresh_stages = e.reweighings = e.stalls = 0


cdef void take_precision(Event* e, Scratch* s, double terms, double constraints) noexcept nogil:
    cdef bint coarser = terms > e.term_precision or constraints > e.constraint_precision
    e.precision, e.term_precision, e.constraint_precision = Precision.MEASURED, terms, constraints
    if coarser and e.phase == Phase.SEARCHING:
        if not e.newton:
            e.secant_count, e.curved = 0, False  # S may have learnt the rounding
        e.stalls = 0
        plan(e, s)


cdef void take_jacobian(Event* e, Scratch* s) noexcept nogil:
    """Z = JᵀJ"""
    cdef Py_ssize_t i
    factor_terms(e, e.values, e.triangle, s.row)
    for i in range(e.m):
        e.norms[i] = column_norm(e, e.jacobian, i)


cdef inline void take_hessian(Event* e, Scratch* s, const Hessian* hessian) noexcept nogil:
    """Z = Σ |w| u uᵀ, and S takes the negative part away twice: constraints may yet leave a minimum."""
    cdef Py_ssize_t i, j, m = e.m
    cdef double* secant
    clear(e.triangle, m)
    memset(e.norms, 0, m * sizeof(double))
    e.secant_count = 0
    for j in range(m):
        copy(s.row, hessian.axes + j * m, m)
        for i in range(m):
            e.norms[i] += s.row[i] ** 2
        if hessian.curvatures[j] < 0:
            secant = e.secants + e.secant_count * (m + 1)
            copy(secant, s.row, m)
            secant[m] = 2 * hessian.curvatures[j]
            e.secant_count += 1
        s.row[m] = hessian.slopes[j] / fabs(hessian.curvatures[j])
        add_row(e.triangle, m, s.row, fabs(hessian.curvatures[j]))
    e.curved = e.secant_count > 0


cdef bint accept(
    Event* e, Scratch* s, const double* values, const double* jacobian, const Hessian* hessian
) noexcept nogil:
    """Move to the trial point unless its derivatives object, and return whether x is there. `hessian` is for Newton."""
    if not all_finite(jacobian, (e.n + e.k) * e.m) or (e.newton and not all_finite(hessian.curvatures, e.m)):
        reject(e, s, True)
        return False
    if e.phase == Phase.SEARCHING:
        if not e.newton and shorten_insensitive_sides(e, jacobian):
            plan(e, s)
            return False
        if e.gain > e.noise:
            if not e.newton:
                learn_curvature(e, s, values, jacobian)
            e.stalls, e.met_nan = 0, False
        else:
            e.stalls += 1
        adapt_box(e)
    copy(e.x, e.trial, e.m)
    memcpy(e.values, values, (e.n + e.k) * sizeof(double))
    memcpy(e.jacobian, jacobian, (e.n + e.k) * e.m * sizeof(double))
    if e.newton:
        take_hessian(e, s, hessian)
    else:
        take_jacobian(e, s)
    if e.phase == Phase.FINISHING:
        finish(e, s)
    elif e.phase == Phase.STARTING:
        start(e)
    else:
        reweigh(e)
    plan(e, s)
    return True
