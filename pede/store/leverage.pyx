"""The accepted record that passes the cut only because the fit has bent to it.

Let the columns of U be directions with UᵀC U = 1. A step U c changes the record's weighted residuals z by Y c. With the
weight u of its file, the record's part of the matrix is then u YᵀY, and at the minimum the others pull with u Yᵀz.
Without the record, the fit would move to

    (1 − u YᵀY) c = u Yᵀz

and the chi2 of the others would fall by u zᵀY c. So the record costs the fit its own chi2 plus zᵀY c. For a good one
that sum has the distribution which the cut assumes, whatever its leverage. Fewer directions can only give less.

Against others of a larger weight ρ u, the sum would come out too large. Along an eigenvector of u YᵀY with the value λ,
the record has the residual z/(1 − λ) from their fit, with the variance 1 + ρ λ/(1 − λ). So its due is

    z² + z² [λ/(1 − λ) − (ρ − 1)² λ/(1 + (ρ − 1) λ)] / ρ

where the second fraction is the first for the weight (1 − ρ) u. All others are taken to have the largest weight.

Y takes a local fit for each direction. In a large job nearly all records are spared that by a single fit, far along a
random mix of the directions. Its chi2 is about the leverage times the square of a normal number.
"""

import numpy as np

from libc.math cimport fabs, sqrt
from libc.stdint cimport int32_t, int64_t

from .chunk cimport LANES, LEAST_SQUARES, ChunkHead
from .cuts cimport chi2_limit
from .lanes cimport Fits, record_of

from ..algebra.noise import gaussian
from .loopsums import MaskedRecord

cdef double LEAST_LEVERAGE = 0.25  # the trace of u YᵀY. A record with less changes no error by 15 %.
cdef double NOTICED = 1e-3  # in that single fit. A leverage of 0.7 stays below it 3 times in 100.
cdef double FAR = 1e4  # σ, beside which the residuals themselves are nothing
cdef double CURVED = 0.8  # down-weighted chi2 has about this share of the curvature that C says
cdef double LEFT = 1e-3  # added to the 1, since a record may hold a direction all alone


cdef enum:
    RIGHT, STEP, REST, SEARCH, IMAGE, VECTORS  # of conjugate gradients


cdef enum:
    LEVERAGED, EXCESS, RECORD, OWN, WHOLE, FIGURES  # a count; then of the worst record, ahead of its c


cdef inline double dot(const double* one, const double* other, int64_t size) noexcept nogil:
    cdef double total = 0
    cdef int64_t j
    for j in range(size):
        total += one[j] * other[j]
    return total


cdef class Leverage:
    def __init__(self, request, int threads):
        self.count = count = len(request.directions)
        mixture = gaussian((count, 1), 1).T @ request.directions
        shifts = np.vstack([request.directions, 0 * request.values, FAR * mixture])
        self.points = np.column_stack([request.values + shifts, np.ones(len(shifts))])  # like the loop's `values`
        self.chicut, self.scales = request.cuts.chicut, request.cuts.dscerr
        self.heaviest = request.heaviest
        self.curvature = CURVED if request.cuts.local_iterations > 1 else 1.0
        self.worst, self.vectors = np.zeros((threads, FIGURES + count)), np.zeros((threads, VECTORS, count))

    def found(self):
        """The number of records with leverage, and the one that exceeds its limit by most, or None."""
        row = max(rows := np.asarray(self.worst), key=lambda row: (row[EXCESS], row[RECORD]))
        worst = MaskedRecord(row[EXCESS], int(row[RECORD]), row[OWN], row[WHOLE], row[FIGURES:])
        return int(rows[:, LEVERAGED].sum()), worst if worst.excess else None

    cdef make_room(self, const ChunkHead* largest):
        shape = (self.worst.shape[0], self.points.shape[0])
        self.values = np.empty((*shape, largest.ids + 1))
        self.residuals = np.empty((*shape, LANES * largest.max_equations + 1))
        self.roots = np.empty((shape[0], self.residuals.shape[2]))

    cdef void open_chunk(self, int slot, int ids, const int32_t* indices) noexcept nogil:
        cdef int64_t point, id
        for point in range(self.points.shape[0]):
            for id in range(ids):
                self.values[slot, point, id] = self.points[point, indices[id]]

    cdef bint may_matter(self, const Fits* fits, int slot, double weight) noexcept nogil:
        cdef int lane
        if not fits.pack.locals:
            return False
        self.refit(fits, slot, self.count + 1, False)
        for lane in range(fits.count):
            if weight * fits.work.plain[lane] > NOTICED * FAR * FAR:
                return True
        return False

    cdef void test(self, const Fits* fits, int slot, unsigned accepted, double weight) noexcept nogil:
        """The lanes that are `accepted`. It overwrites the fits."""
        cdef int64_t count = self.count, width = fits.kernels.width, point, e, lane
        cdef int64_t equations = fits.pack.equations
        cdef double limit = self.chicut * chi2_limit(equations - fits.pack.locals), whole
        cdef double ratio = self.heaviest / weight  # ρ
        cdef double chi2[LANES]
        cdef double leverage[LANES]
        cdef const double* z = &self.residuals[slot, count, 0]
        cdef double* changes
        cdef bint weighted = False
        for e in range(equations * width):
            self.roots[slot, e] = sqrt(fits.work.omega[e])
            weighted |= fits.work.omega[e] != 1
        for lane in range(width):
            chi2[lane], leverage[lane] = fits.work.chi2[lane], 0
        self.refit(fits, slot, count, weighted)
        for e in range(equations * width):
            self.residuals[slot, count, e] = fits.work.z[e]
        for point in range(count):
            self.refit(fits, slot, point, weighted)
            changes = &self.residuals[slot, point, 0]
            for e in range(equations * width):
                changes[e] = fits.work.z[e] - z[e]
            for e in range(equations):
                for lane in range(width):
                    leverage[lane] += weight * changes[e * width + lane] * changes[e * width + lane]
        for lane in range(fits.count):
            if not (accepted >> lane & 1 and leverage[lane] > LEAST_LEVERAGE):
                continue
            self.worst[slot, LEVERAGED] += 1
            if chi2[lane] < limit * (1 - leverage[lane]):  # in least squares the sum is at most chi2/(1 − leverage)
                continue
            whole = (ratio - 1) * self.gain(slot, equations, width, lane, (1 - ratio) * weight)
            whole += self.gain(slot, equations, width, lane, weight)
            whole = chi2[lane] + whole / ratio / self.curvature
            if weight * (whole - limit) > self.worst[slot, EXCESS]:
                self.worst[slot, EXCESS] = weight * (whole - limit)
                self.worst[slot, RECORD] = record_of(fits, lane) + 1
                self.worst[slot, OWN], self.worst[slot, WHOLE] = chi2[lane], whole
                for point in range(count):
                    self.worst[slot, FIGURES + point] = weight * self.vectors[slot, STEP, point]

    cdef void refit(self, const Fits* fits, int slot, int64_t point, bint weighted) noexcept nogil:
        """At other global values, with the same ω."""
        cdef int64_t width = fits.kernels.width, start = 0, e, k, lane
        cdef const double* roots
        fits.kernels.load(fits.pack, fits.first, &self.values[slot, point, 0], self.scales, fits.work)
        for e in range(fits.pack.equations if weighted else 0):
            roots = &self.roots[slot, e * width]
            for lane in range(width):
                fits.work.y[e * width + lane] *= roots[lane]
            for k in range(start, fits.pack.local_ends[e]):
                for lane in range(width):
                    fits.work.x[k * width + lane] *= roots[lane]
            start = fits.pack.local_ends[e]
        fits.kernels.fit(fits.pack, LEAST_SQUARES, fits.work)

    cdef double gain(self, int slot, int64_t equations, int64_t width, int lane, double weight) noexcept nogil:
        """zᵀY c by conjugate gradients. It leaves c/u in STEP."""
        cdef int64_t count = self.count, j, e, _turn
        cdef double* right = &self.vectors[slot, RIGHT, 0]
        cdef double* step = &self.vectors[slot, STEP, 0]
        cdef double* rest = &self.vectors[slot, REST, 0]
        cdef double* search = &self.vectors[slot, SEARCH, 0]
        cdef double* image = &self.vectors[slot, IMAGE, 0]
        cdef double before, after, change, energy
        for j in range(count):
            right[j] = step[j] = 0
            for e in range(equations):
                right[j] += self.residuals[slot, j, e * width + lane] * self.residuals[slot, count, e * width + lane]
            rest[j] = search[j] = right[j]
        after = dot(rest, rest, count)
        for _turn in range(equations):
            for j in range(count):
                image[j] = (1 + LEFT) * search[j]
            for e in range(equations):
                change = 0
                for j in range(count):
                    change += self.residuals[slot, j, e * width + lane] * search[j]
                for j in range(count):
                    image[j] -= weight * change * self.residuals[slot, j, e * width + lane]
            before, energy = after, dot(search, image, count)
            if not energy > 0:  # the ω have changed a little since C was built
                break
            for j in range(count):
                step[j] += before / energy * search[j]
                rest[j] -= before / energy * image[j]
            after = dot(rest, rest, count)
            if fabs(weight) * after < 0.01 * LEFT:  # which leaves less than 0.01
                break
            for j in range(count):
                search[j] = rest[j] + after / before * search[j]
        return weight * dot(right, step, count)
