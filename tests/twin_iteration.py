"""The whole iteration in plain NumPy: the yardstick for the driver. It shares no code with the package.

It follows the Fortran's rules, and docs/departures.md where those go wrong. Every solve is exact, so a method only sets
the constants of the line search. The matrix must be regular, and the constraints independent.

    F   the chi2 sum        g   -1/2 dF/dp       C   the matrix
    d   the step, C d = g   D   d·g, the expected decrease of F
"""

import itertools
from collections import Counter
from dataclasses import dataclass

import numpy as np

import twin

# By method: the slope ratio that ends a search, and the least points of the first search and of later ones
SEARCHES = {"diagonalization": (0.5, 2, 3), "MINRES": (0.1, 3, 4), "other": (0.5, 1, 3)}
GOING_ON = -1  # the code of a search that needs another point
ROUNDING = 1e-8  # a smaller D moves nothing by more than 1e-4 sigma, and rounding may decide what is done with it


def single(x):
    return float(np.float32(x))


@dataclass
class Steering:
    """The keywords of `pede.solve` that the twin knows, each with all its numbers."""

    method: tuple
    parameters: dict | None = None
    constraints: tuple = ()
    measurements: tuple = ()
    entries: tuple = (25, 10)
    chisqcut: tuple | None = None
    hugecut: float = 50.0
    outlierdownweighting: int = 0
    dwfractioncut: float = 0.0
    scaleerrors: tuple = (1.0, 1.0)
    presigma: float = 0.0
    regularisation: float | None = None
    pairentries: int = 1
    matiter: int = 0
    linesearch: int = 2
    subito: bool = False
    nofeasiblestart: bool = False
    withmultipliers: bool = False  # the same mathematics

    def first_cuts(self):
        """The cut factors of the first loop and after the first solve."""
        if self.chisqcut is None:
            return 0.0, 0.0
        first, second = map(single, self.chisqcut)
        return (-1.0, max(second, 1.0)) if first < 1 else (first, min(max(second, 1.0), first))


@dataclass
class Loop:
    """One data loop: its sums, and what the iteration table says of it."""

    iteration: int
    cut: float
    builds_matrix: bool
    fvalue: float = 0.0
    ndf: int = 0
    weighted_ndf: float = 0.0
    rejects: np.ndarray = 0  # by class
    gradient: np.ndarray = 0.0
    expected: float | None = None  # D, in the first loop after a solve
    cosine: float | None = None  # of d and g, in the first loop of a search
    step: float | None = None  # these three in every loop of a search
    slope_ratio: float | None = None
    search_code: int | None = None


class TooManyRejects(Exception):
    pass


def next_point(points, decrease, ratio, least):
    """The code of a search with these (step, slope) points, and the step to try next."""
    step, slope = points[-1]
    if len(points) >= least and abs(slope) <= ratio * decrease:
        return 1, step
    if len(points) == 10:
        return 2, step
    pair = points[-2:]
    if rising := [point for point in points if point[1] >= 0]:
        falling = [point for point in points if point[1] <= 0]
        pair = [min(side, key=lambda point: abs(point[1])) for side in (falling, rising)]
    (a, slope_a), (b, slope_b) = pair
    zero = a - slope_a * (b - a) / (slope_b - slope_a) if slope_a != slope_b else np.inf if slope else step
    if abs(min(zero, 10.0) - step) < 0.001:
        return 3 if zero > 10 else 4, step
    return GOING_ON, min(zero, 10.0)


class Fit:
    """Fits `files`, a list of (records, weight). The attributes of `pede.Result` hold the outcome."""

    def __init__(self, files, **keywords):
        self.files, self.keywords, self.steering = files, keywords, Steering(**keywords)
        self.records = [record for records, _ in files for record in records]
        self.loops, self.searches = [], set()
        self.fewest_accepted, self.unseen, self.not_downhill = np.inf, False, False
        self.noisy_searches = set()  # iterations in which rounding decides whether and how the step is searched
        self.reproducible = True  # false if rounding may have changed the outcome
        self.set_up()
        try:
            self.iterate()
        except TooManyRejects:
            self.code = 26
        else:
            self.conclude()

    def set_up(self):
        steering, lines = self.steering, self.steering.parameters or {}
        entries = count_entries(self.records)
        forms = [terms for *_, terms in [*steering.constraints, *steering.measurements]]
        self.labels = np.array(sorted({*entries, *lines}.union(*forms)))
        self.values, presigmas = np.array([lines.get(label, (0.0, 0.0)) for label in self.labels], float).T.copy()
        self.fixed = (presigmas < 0) | np.array([entries[label] < steering.entries[0] for label in self.labels])
        self.free = np.flatnonzero(~self.fixed)
        variances = np.where(presigmas > 0, presigmas**2, single(single(steering.presigma) ** 2))[self.free]
        self.prior_weights = single(steering.regularisation or 1.0) / np.where(variances > 0, variances, np.inf)
        self.factors = np.array([self.row(terms) for _, terms in steering.constraints]).reshape(-1, len(self.labels))
        self.targets = np.array([value for value, _ in steering.constraints])

    def row(self, terms):
        return np.array([terms.get(label, 0.0) for label in self.labels])

    def stored_pairs(self):
        """The elements of C that `pairentries` keeps."""
        held = np.array([np.isin(self.labels, twin.labels_of([record])) for record in self.records], int)
        kept = (held.T @ held >= self.steering.pairentries) | np.eye(len(self.labels), dtype=bool)
        for *_, terms in self.steering.measurements:
            kept |= np.outer(self.row(terms), self.row(terms)) != 0
        return kept

    def data_loop(self, iteration, cut, builds_matrix=False):
        steering, loop, matrix, accepted = self.steering, Loop(iteration, cut, builds_matrix), 0.0, Counter()
        down_weighted = steering.outlierdownweighting and self.loops
        local_iterations = max(steering.outlierdownweighting, 2) if down_weighted else 1
        cuts = cut, max(steering.hugecut, 1.0), min(steering.dwfractioncut, 0.5)
        for records, weight in self.files:
            sums = twin.data_loop(records, self.labels, self.values, local_iterations, *cuts, steering.scaleerrors)
            loop.fvalue += single(weight) * sums.fvalue
            loop.gradient += single(weight) * sums.gradient
            matrix += single(weight) * sums.matrix
            loop.weighted_ndf += single(weight) * sums.ndf
            loop.ndf += sums.ndf
            loop.rejects += np.array(sums.rejects)
            accepted += count_entries(sums.accepted)
        fewest = min(accepted[label] for label in self.labels[self.free])
        self.fewest_accepted = min(self.fewest_accepted, fewest)
        self.unseen |= builds_matrix and fewest == 0
        for value, sigma, terms in steering.measurements:
            a, weight = self.row(terms), sigma**-2 if sigma > 0 else 0.0
            residual = value - a @ self.values
            loop.fvalue += weight * residual**2
            loop.gradient += weight * residual * a
            matrix += weight * np.outer(a, a)
            loop.ndf += 1
            loop.weighted_ndf += 1
        loop.gradient = loop.gradient[self.free]
        if steering.regularisation is not None:
            loop.fvalue += self.prior_weights @ self.values[self.free] ** 2
            loop.gradient -= self.prior_weights * self.values[self.free]
        if builds_matrix:
            matrix = matrix * self.stored_pairs() if steering.pairentries > 1 else matrix
            self.matrix = matrix[np.ix_(self.free, self.free)] + np.diag(self.prior_weights)
        self.loops.append(loop)
        if 3 * loop.rejects.sum() > len(self.records):
            raise TooManyRejects
        return loop

    def discrepancies(self):
        return self.targets - self.factors @ self.values

    def infeasible(self, tolerance):
        return len(self.targets) > 0 and np.sqrt(np.mean(self.discrepancies() ** 2)) >= tolerance

    def make_feasible(self, tolerance):
        """The shortest move onto the constraints. Returns whether one was made."""
        if moves := self.infeasible(tolerance):
            self.values[self.free] += np.linalg.pinv(self.factors[:, self.free]) @ self.discrepancies()
        return moves

    def solve(self, gradient, discrepancies):
        """The first rows of [[C, Aᵀ], [A, 0]]⁻¹ (g, e), for one right side or a column of each."""
        scale = np.abs(self.matrix.diagonal()).mean()  # balances the two blocks
        a = scale * self.factors[:, self.free]
        bordered = np.block([[self.matrix, a.T], [a, np.zeros((len(a), len(a)))]])
        return np.linalg.solve(bordered, np.concatenate([gradient, scale * discrepancies]))[: len(self.free)]

    def next_cut(self, solves):
        """The cut factor of the first loop after a solve."""
        last = self.loops[-1]
        if solves == 1 or not last.cut:
            return self.steering.first_cuts()[1]
        root = float(np.sqrt(np.float32(last.cut)))
        return root if root >= 1.5 and last.rejects.any() else 1.0

    def iterate(self):
        steering, (_, iterations, limit) = self.steering, self.steering.method
        if not steering.nofeasiblestart:
            self.make_feasible(1e-12)
        self.data_loop(0, steering.first_cuts()[0], builds_matrix=True)
        retrying = False
        for iteration in itertools.count(1):
            if retrying:
                self.data_loop(iteration, self.next_cut(iteration - 1), builds_matrix=True)
            elif 1 < iteration <= min(steering.matiter, iterations):
                self.data_loop(iteration, self.loops[-1].cut, builds_matrix=True)
            before = self.loops[-1]
            step = self.solve(before.gradient, self.discrepancies())
            decrease = step @ before.gradient
            if decrease < -ROUNDING and not self.infeasible(1e-6):  # a step onto the constraints may go uphill
                self.not_downhill, retrying = decrease <= -0.001 or retrying, True
                if self.not_downhill:
                    return
                continue
            retrying = False
            start = self.values[self.free]
            self.values[self.free] = start + step
            if steering.subito:
                return

            loop = self.data_loop(iteration, self.next_cut(iteration))
            loop.expected = decrease
            settled = single(decrease) <= single(limit)
            if abs(decrease - limit) < 1e-12 and iteration < iterations:
                self.reproducible = False  # with a limit of 0, the sign of the rounding ends the fit
            is_last = settled or (iteration >= iterations and iteration > 1)
            if steering.linesearch >= 3 or (before.cut < 2.25 and steering.linesearch >= (1 if is_last else 2)):
                if abs(decrease) < ROUNDING:
                    self.noisy_searches.add(iteration)
                lengths = np.linalg.norm(step), np.linalg.norm(before.gradient)
                if decrease > 16 * 2.0**-52 * max(lengths):
                    loop.cosine = decrease / np.prod(lengths)
                    self.search(loop, start, step, decrease)

            if not self.make_feasible(1e-6) and loop.cut <= 1 and (settled or iteration >= iterations):
                return

    def search(self, loop, start, step, decrease):
        """Look for the zero of the slope -g·d along `step`. The `loop` at the full step has been run."""
        name = self.steering.method[0]
        ratio, first, later = SEARCHES.get("MINRES" if "MINRES" in name else name, SEARCHES["other"])
        least = later if self.searches else first
        if self.noisy_searches and self.searches <= self.noisy_searches and decrease >= ROUNDING:
            self.reproducible = False  # it is open whether this search is the first
        self.searches.add(loop.iteration)
        points, length = [(0.0, -decrease)], 1.0
        while True:
            slope = -loop.gradient @ step
            if decrease >= ROUNDING and any(abs(slope - other) < 1e-9 * decrease < abs(slope) for _, other in points):
                self.reproducible = False  # a secant through equal slopes leads anywhere
            points.append((length, slope))
            loop.step, loop.slope_ratio = length, -slope / decrease
            loop.search_code, length = next_point(points, decrease, ratio, least)
            if loop.search_code != GOING_ON:
                break
            self.values[self.free] = start + length * step
            loop = self.data_loop(loop.iteration, loop.cut)
        best, _ = min(points, key=lambda point: abs(point[1]))
        self.values[self.free] = start + best * step
        if best == 0:
            loop.search_code = 5

    def conclude(self):
        last, count = self.loops[-1], len(self.free)
        variances = self.solve(np.eye(count), np.zeros((len(self.targets), count))).diagonal()
        self.errors = np.zeros(len(self.labels))
        self.errors[self.free] = np.sqrt(np.abs(variances))
        self.chi2 = last.fvalue / (last.weighted_ndf / last.ndf)
        self.ndf = last.ndf - (count - len(self.targets))
        self.rejects = last.rejects.sum()
        ratio = self.chi2 / self.ndf / (0.9326 if self.steering.outlierdownweighting and len(self.loops) > 1 else 1)
        if self.not_downhill or self.unseen:
            self.code = 3
        elif self.fewest_accepted < self.steering.entries[1]:
            self.code = 2
        else:
            self.code = int(not 90 <= nint(100 * ratio) <= 110 or nint(10000 * self.rejects / len(self.records)) > 100)


def nint(x):
    return int(x + 0.5)


def count_entries(records):
    return Counter(label for record in records for *_, glob in record for label, derivative in glob if derivative)
