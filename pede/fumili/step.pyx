# distutils: extra_compile_args = -O1
"""Many independent fits, each advanced by one step at a time. A single fit is a batch of one."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.float cimport DBL_EPSILON
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, free

from .box cimport explaining_change
from .covariance cimport finish
from .event cimport Event, Phase, Precision, Scratch, Status, Tolerances
from .search cimport Hessian, accept, judge, plan, restart, scatter, take_jacobian, take_precision


cdef inline double* take(double** rest, Py_ssize_t size) noexcept:
    rest[0] += size
    return rest[0] - size


cdef double* first_of(array) except? NULL:
    cdef double[::1] flat = array.reshape(-1)
    return &flat[0]


cdef class Fits:
    """The states of the fits. `lower` and `upper` hold the limits of the parameters, then of the constraints."""

    cdef readonly object x, trial, values, jacobian, covariance, path, multipliers
    cdef object lower, upper, side, x_scale, event_memory, scratch_memory
    cdef Tolerances tolerances
    cdef Event* events
    cdef Scratch* scratch
    cdef Py_ssize_t count, n, k, m
    cdef int threads

    def __cinit__(self, x0, lower, upper, Py_ssize_t terms, bint likelihood, Tolerances tolerances, x_scale,
                  double rank_tolerance, int threads):
        self.tolerances = tolerances
        self.x_scale = None if x_scale is None else np.array(x_scale, float, order="C")
        self.x, self.trial = np.array(x0, float, order="C"), np.array(x0, float, order="C")
        self.count, self.m = self.x.shape
        self.n, self.k, self.threads = terms, lower.shape[1] - self.m, threads
        limits = (self.count, self.m + self.k)
        self.lower = np.array(np.broadcast_to(lower, limits), float, order="C")
        self.upper = np.array(np.broadcast_to(upper, limits), float, order="C")
        self.side = np.zeros(limits, np.int8)
        self.values = np.full((self.count, terms + self.k), np.nan)
        self.jacobian = np.full((self.count, terms + self.k, self.m), np.nan)
        self.covariance = np.full((self.count, self.m, self.m), np.nan)
        self.path = np.full((self.count, 3, self.m), np.nan)
        self.events = <Event*>calloc(self.count + 1, sizeof(Event))
        self.scratch = <Scratch*>calloc(threads, sizeof(Scratch))
        if self.events == NULL or self.scratch == NULL:
            raise MemoryError
        self.lay_out_events(likelihood, rank_tolerance)
        self.lay_out_scratch()

    def __dealloc__(self):
        free(self.events)
        free(self.scratch)

    cdef lay_out_events(self, bint likelihood, double rank_tolerance):
        cdef Py_ssize_t i, n = self.n, k = self.k, m = self.m
        cdef signed char[:, ::1] side = self.side
        cdef Event* e
        self.event_memory = np.zeros((self.count, (3 * m + 2) * (m + 1) + 5 * m + k))
        self.multipliers = np.zeros((self.count, k))
        cdef double* multipliers = first_of(self.multipliers)
        cdef double* x_scale = NULL if self.x_scale is None else first_of(self.x_scale)
        cdef double* rest = first_of(self.event_memory)
        cdef double* x = first_of(self.x)
        cdef double* trial = first_of(self.trial)
        cdef double* lower = first_of(self.lower)
        cdef double* upper = first_of(self.upper)
        cdef double* values = first_of(self.values)
        cdef double* jacobian = first_of(self.jacobian)
        cdef double* covariance = first_of(self.covariance)
        cdef double* path = first_of(self.path)
        for i in range(self.count):
            e = self.events + i
            e.n, e.k, e.m, e.likelihood, e.rank_tolerance = n, k, m, likelihood, rank_tolerance
            e.tolerances, e.eps = &self.tolerances, self.tolerances.eps
            e.precision, e.term_precision, e.constraint_precision = Precision.ASSUMED, DBL_EPSILON, DBL_EPSILON
            e.x_scale = NULL if x_scale == NULL else x_scale + i * m
            e.phase, e.status, e.side = Phase.STARTING, Status.RUNNING, &side[i, 0]
            e.x, e.trial, e.lower, e.upper = take(&x, m), take(&trial, m), take(&lower, m + k), take(&upper, m + k)
            e.values, e.jacobian = take(&values, n + k), take(&jacobian, (n + k) * m)
            e.covariance, e.path = take(&covariance, m * m), take(&path, 3 * m)
            e.triangle, e.secants = take(&rest, m * (m + 1)), take(&rest, (2 * m + 2) * (m + 1))
            e.norms, e.box, e.first_box, e.last_step = take(&rest, m), take(&rest, m), take(&rest, m), take(&rest, m)
            e.weights, e.step, e.multipliers = take(&rest, k), take(&rest, m), take(&multipliers, k)

    cdef lay_out_scratch(self):
        cdef Py_ssize_t i, m = self.m, size = self.m + self.k
        cdef Scratch* s
        cdef double* rest
        # 16 spare numbers keep the threads off each other's cache lines.
        self.scratch_memory = np.zeros((self.threads, (2 * m + 1) * (m + 1) + self.n + 7 * size + 16))
        for i in range(self.threads):
            s, rest = self.scratch + i, first_of(self.scratch_memory[i])
            s.face, s.shifted_triangle = take(&rest, m * (m + 1)), take(&rest, m * (m + 1))
            s.shifted, s.row, s.norms = take(&rest, self.n + self.k), take(&rest, m + 1), take(&rest, m)
            s.move, s.point, s.gradient = take(&rest, size), take(&rest, size), take(&rest, size)
            s.low, s.high, s.saved = take(&rest, size), take(&rest, size), take(&rest, size)

    def judge(self, const int64_t[::1] which, const double[:, ::1] values):
        """Take the model's values at the trial points of the fits `which`. Return which of them want to move."""
        cdef Py_ssize_t i
        wanted = np.zeros(which.shape[0], np.bool_)
        cdef unsigned char[::1] flags = wanted.view(np.uint8)
        for i in prange(which.shape[0], nogil=True, num_threads=self.threads, schedule="static"):
            flags[i] = judge(self.events + which[i], self.scratch + threadid(), &values[i, 0])
        return wanted

    def accept(self, const int64_t[::1] which, const double[:, ::1] values, const double[:, :, ::1] jacobian):
        """Move the fits `which` to their trial points, and choose the next ones. Return which did move."""
        cdef Py_ssize_t i
        moved = np.zeros(which.shape[0], np.bool_)
        cdef unsigned char[::1] flags = moved.view(np.uint8)
        for i in prange(which.shape[0], nogil=True, num_threads=self.threads, schedule="static"):
            flags[i] = accept(
                self.events + which[i], self.scratch + threadid(), &values[i, 0], &jacobian[i, 0, 0], NULL
            )
        return moved

    def sides(self, const int64_t[::1] which):
        """Of the boxes of the fits `which`: as they are, and as they would have to be to explain the residuals."""
        cdef Py_ssize_t i, j
        cdef Event* e
        cdef double[:, :, ::1] sides = np.empty((2, which.shape[0], self.m))
        cdef double rms
        for i in range(which.shape[0]):
            e = self.events + which[i]
            rms = scatter(e)
            for j in range(self.m):
                sides[0, i, j], sides[1, i, j] = e.box[j], explaining_change(e, j, rms)
        return np.asarray(sides)

    def set_sides(self, const int64_t[::1] which, const double[:, :] sides):
        """Choose the trial points of the fits `which` anew, in other boxes."""
        cdef Py_ssize_t i, j
        cdef Event* e
        for i in range(which.shape[0]):
            e = self.events + which[i]
            for j in range(self.m):
                e.box[j] = sides[i, j]
            if e.phase == Phase.SEARCHING:
                plan(e, self.scratch)

    def restart(self, const int64_t[::1] which, double rank_tolerance):
        """Let the fits `which` go on from where they are, with `accept_newton` in place of `accept`."""
        cdef Py_ssize_t i
        for i in range(which.shape[0]):
            restart(self.events + which[i])
            self.events[which[i]].rank_tolerance = rank_tolerance
        self.covariance[which] = self.path[which] = np.nan

    def accept_newton(self, const int64_t[::1] which, const double[:, ::1] values, const double[:, :, ::1] jacobian,
                      const double[:, :, ::1] axes, const double[:, ::1] curvatures, const double[:, ::1] slopes):
        """The last three are the members of `Hessian`, for each fit."""
        cdef Py_ssize_t i
        cdef Hessian hessian
        moved = np.zeros(which.shape[0], np.bool_)
        cdef unsigned char[::1] flags = moved.view(np.uint8)
        for i in range(which.shape[0]):
            hessian = Hessian(&axes[i, 0, 0], &curvatures[i, 0], &slopes[i, 0])
            flags[i] = accept(self.events + which[i], self.scratch, &values[i, 0], &jacobian[i, 0, 0], &hessian)
        return moved

    def doubting(self, const int64_t[::1] which):
        """Those of the fits `which` that want the precision of the model measured."""
        cdef Py_ssize_t i, count = 0
        cdef int64_t[::1] kept = np.empty(which.shape[0], np.int64)
        for i in range(which.shape[0]):
            kept[count] = which[i]
            count += self.events[which[i]].precision == Precision.DOUBTED
        return np.asarray(kept)[:count]

    def set_precision(self, const int64_t[::1] which, const double[:] terms, const double[:] constraints):
        cdef Py_ssize_t i
        for i in range(which.shape[0]):
            take_precision(self.events + which[i], self.scratch, terms[i], constraints[i])

    def renew_covariance(self):
        """After `jacobian` was changed, for the fits that have a covariance."""
        cdef Py_ssize_t i
        for i in range(self.count):
            if self.events[i].status > 0 or self.events[i].status == Status.SINGULAR:
                take_jacobian(self.events + i, self.scratch)
                finish(self.events + i, self.scratch)

    def running(self, const int64_t[::1] which):
        """Those of the fits `which` that have not ended."""
        cdef Py_ssize_t i, count = 0
        cdef int64_t[::1] kept = np.empty(which.shape[0], np.int64)
        for i in range(which.shape[0]):
            kept[count] = which[i]
            count += self.events[which[i]].status == Status.RUNNING
        return np.asarray(kept)[:count]

    def outcome(self):
        """The status and the last penalty factor of each fit. One that still runs is out of calls."""
        cdef Py_ssize_t i
        cdef int64_t[::1] status = np.empty(self.count, np.int64)
        cdef double[::1] penalty = np.empty(self.count)
        for i in range(self.count):
            status[i] = Status.OUT_OF_CALLS if self.events[i].status == Status.RUNNING else self.events[i].status
            penalty[i] = self.events[i].penalty
        return np.asarray(status), np.asarray(penalty)
