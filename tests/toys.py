"""Toy detectors as arrays, and their right answers by dense algebra that shares nothing with the package."""

import json
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np
from scipy import linalg

import pede

import twin

SIGMA = 0.01
DIRECT = ["inversion", "diagonalization", "decomposition", "fullLAPACK", "unpackedLAPACK", "sparsePARDISO"]
MINRES = ["sparseMINRES", "fullMINRES", "sparseMINRES-QLP", "fullMINRES-QLP"]
APPROXIMATE = ["lbfgs", "HIP", "bandcholesky"]
EVERY_METHOD = [*DIRECT, *MINRES, *APPROXIMATE, "auto"]
EACH_KIND = ["inversion", "diagonalization", "sparsePARDISO", "sparseMINRES", "lbfgs", "auto"]


def converging(method):
    """A `method` line that lets it reach the minimum."""
    return (method, 500, 1e-6) if method in APPROXIMATE else (method, 5, 1e-4)


@dataclass(frozen=True, eq=False)
class Toy:
    """Arrays by track and hit: y, the local derivatives x, the global ones g and their labels `lab`."""

    y: np.ndarray
    x: np.ndarray
    g: np.ndarray
    lab: np.ndarray
    truth: dict
    fixed: dict = field(default_factory=dict)  # label: value
    constraints: tuple = ()
    measurements: tuple = ()
    presigmas: dict = field(default_factory=dict)  # as a penalty
    files: tuple = ((slice(None), 1.0),)  # the tracks of each, and its weight

    but = replace

    def __getitem__(self, tracks):
        return self.but(y=self.y[tracks], g=self.g[tracks], lab=self.lab[tracks])

    @cached_property
    def labels(self):
        return np.unique(self.lab[self.g != 0])

    @cached_property
    def free(self):
        return ~np.isin(self.labels, list(self.fixed))

    @cached_property
    def records(self):
        return pede.Records.from_arrays(self.x, self.g, self.lab, self.y, SIGMA)

    def vector(self, terms):
        return np.array([terms.get(label, 0.0) for label in self.labels.tolist()])

    def terms(self, vector):
        return {label: factor for label, factor in zip(self.labels.tolist(), vector.tolist(), strict=True) if factor}

    def write(self, path):
        with pede.Mille(path, double=True) as out:
            out.write(self.records)
        return path

    def keywords(self, method="inversion", **changes):
        lines = {label: (0.0, presigma) for label, presigma in self.presigmas.items()}
        return {
            "method": converging(method) if isinstance(method, str) else method,
            "parameters": lines | {label: (value, -1.0) for label, value in self.fixed.items()},
            "constraints": self.constraints,
            "measurements": self.measurements,
            "regularisation": bool(self.presigmas),
            "entries": (1, 1),
        } | changes

    def solve(self, method="inversion", source=None, **changes):
        own = [(self.records[tracks], weight) for tracks, weight in self.files] if len(self.files) > 1 else self.records
        return pede.solve(own if source is None else source, **self.keywords(method, **changes))

    def with_parameter(self, label, derivatives):
        more = np.broadcast_to(derivatives, self.y.shape)[..., None]
        return self.but(g=np.dstack([self.g, more]), lab=np.dstack([self.lab, np.full(more.shape, label)]))

    def shifts(self, values):
        """Of each hit."""
        return (self.g * values[self.places]).sum(axis=2)

    @cached_property
    def places(self):
        return np.searchsorted(self.labels, self.lab).clip(max=len(self.labels) - 1)

    def moved(self, terms):
        truth = {label: value + terms.get(label, 0.0) for label, value in self.truth.items()}
        return self.but(y=self.y + self.shifts(self.vector(terms)), truth=truth)

    def with_outliers(self, share, size, seed=0):
        rng = np.random.default_rng([seed, 99])
        return self.but(y=self.y + (rng.random(self.y.shape) < share) * rng.normal(0, size * SIGMA, self.y.shape))

    def in_units(self, units):
        """The same job for parameters that are `units` times smaller."""

        def scaled(forms):
            return [(*head, self.terms(self.vector(terms) * units)) for *head, terms in forms]

        unit = self.terms(units)
        return self.but(
            g=self.g * units[self.places],
            constraints=scaled(self.constraints),
            measurements=scaled(self.measurements),
            fixed={label: value / unit[label] for label, value in self.fixed.items()},
            presigmas={label: value / unit[label] for label, value in self.presigmas.items()},
        )

    def local_fits(self, values, iterations=1):
        """By track: the residuals over sigma, the weights of the last fit, its projector 1 − H, and chi2."""
        y = (self.y - self.shifts(values)) / SIGMA
        z = np.zeros_like(y)
        for iteration in range(1, iterations + 1):
            weights = twin.weight_and_chi2(z, iteration)[0]
            weighted = self.x.T * weights[:, None]
            projector = np.eye(len(self.x)) - self.x @ np.linalg.solve(weighted @ self.x, weighted)
            z = np.einsum("tij,tj->ti", projector, y)
        return z, weights, projector, twin.weight_and_chi2(z, iterations)[1].sum(axis=1)

    @property
    def chi2_limit(self):
        return twin.chi2_limit(self.x.shape[0] - self.x.shape[1])

    def equations(self, values, iterations=1, cut=np.inf, power=1):
        """C and g with one set of weights, over all labels and with the priors. File weights count to this power."""
        z, weights, projector, chi2 = self.local_fits(values, iterations)
        for tracks, weight in self.files:
            weights[tracks] *= weight**power
        weights, size, g = weights * (chi2 <= cut * self.chi2_limit)[:, None], len(values), self.g / SIGMA
        products = np.einsum("tia,tij,tjb->tiajb", g, weights[..., None] * projector, g)
        cells = self.places[..., None, None] * size + self.places[:, None, None]
        matrix = np.bincount(cells.ravel(), products.ravel(), size * size).reshape(size, size)
        gradient = np.bincount(self.places.ravel(), (g * (weights * z)[..., None]).ravel(), size)
        for value, sigma, terms in [*self.measurements, *((0, s, {n: 1}) for n, s in self.presigmas.items())]:
            row = self.vector(terms) / sigma
            matrix += np.outer(row, row)
            gradient += row * (value / sigma - row @ values)
        return matrix, gradient

    def step(self, values, iterations=1, cut=np.inf):
        """One exact step from `values`."""
        matrix, gradient = self.equations(values, iterations, cut)
        held = [*self.constraints, *((value, {label: 1.0}) for label, value in self.fixed.items())]
        scales = np.maximum(matrix.diagonal(), 1.0) ** -0.5
        rows = np.array([self.vector(terms) for _, terms in held]).reshape(-1, len(values))
        lengths = np.linalg.norm(rows * scales, axis=1)
        missing, rows = ([value for value, _ in held] - rows @ values) / lengths, rows * scales / lengths[:, None]
        # V = G − G Aᵀ (A G Aᵀ)⁻¹ A G, with G = (C + AᵀA)⁻¹
        factor = linalg.cholesky(matrix * scales * scales[:, None] + rows.T @ rows, check_finite=False)
        inverse = linalg.lapack.dpotri(factor)[0]
        inverse += np.triu(inverse, 1).T
        onto = np.linalg.solve(rows @ inverse @ rows.T, rows @ inverse).T
        scales *= self.free
        covariance = (inverse - onto @ (rows @ inverse)) * scales * scales[:, None]
        there = values + covariance @ gradient + scales * (onto @ missing)
        if len(self.files) > 1:
            covariance = covariance @ self.equations(values, iterations, cut, 2)[0] @ covariance
        return Answer(there, covariance, matrix)

    def gauged(self, values, iterations=1, cut=np.inf):
        """With a constraint against movement along each free direction, weighted by Σ w g². And those, as rows."""
        _, weights, _, chi2 = self.local_fits(values, iterations)
        weights = weights * (chi2 <= cut * self.chi2_limit)[:, None]
        for tracks, weight in self.files:
            weights[tracks] *= weight
        roots = np.sqrt(np.bincount(self.places.ravel(), (weights[..., None] * (self.g / SIGMA) ** 2).ravel()))
        held = [*(terms for _, terms in self.constraints), *({label: 1.0} for label in self.fixed)]
        rows = np.array([self.vector(terms) / roots for terms in held]).reshape(-1, len(roots))
        rows /= np.linalg.norm(rows, axis=1)[:, None]
        free = linalg.null_space(
            self.equations(values, iterations, cut)[0] / roots / roots[:, None] + rows.T @ rows, 1e-11
        )
        return self.but(
            constraints=[*self.constraints, *((0.0, self.terms(u * roots)) for u in free.T)]
        ), free.T / roots

    @cached_property
    def answer(self):
        """Of plain least squares."""
        return self.step(self.vector(self.fixed))

    def true_minimum(self, iterations=1, cut=np.inf):
        """Where the gradient under these weights and this cut vanishes, as found from the truth."""
        found = self.step(self.vector(self.truth | self.fixed), iterations, cut)
        for _ in range(100):
            before, found = found, self.step(found.values, iterations, cut)
            if found.distance(before.values) < 1e-3:
                return found
        raise AssertionError("the reference has not converged")


@dataclass
class Answer:
    values: np.ndarray
    covariance: np.ndarray
    matrix: np.ndarray

    @property
    def errors(self):
        return np.sqrt(self.covariance.diagonal().clip(0))

    def pulls(self, values):
        return (values - self.values) / np.maximum(self.errors, 1e-6 * self.errors.max())

    def distance(self, values):
        return np.abs(self.pulls(values)).max()


def module_label(layer, module=0, kind=0):
    return 100_000 * (layer + 1) + 10 * module + kind + 1


def stack(seed, layers=5, width=4, kinds=2, per_module=60, shift=0.003):
    """Straight tracks through layers of `width` modules, each with an offset and `kinds` − 1 other parameters.

    The labels 1, 2, ... move whole layers, and constraints keep the mean offset of a layer's modules at 0. The outer
    layers are fixed.
    """
    rng, z, tracks = np.random.default_rng(seed), np.arange(layers), per_module * width
    slopes = rng.normal(0, 1 + width / 40, (tracks, 1))
    modules = np.floor(rng.uniform(0, width, (tracks, 1)) + slopes * z).astype(int) % width
    own = module_label(z[:, None], modules[..., None], np.arange(kinds))
    lab = np.dstack([np.broadcast_to(z + 1, modules.shape), own])
    g = np.where(np.arange(kinds + 1) < 2, 1.0, rng.normal(0.5, 1, lab.shape))
    true = rng.normal(0, shift, (layers, width, kinds))
    true[..., 0] -= true[..., 0].mean(axis=1, keepdims=True)
    truth = {module_label(*place): true[place] for place in np.ndindex(true.shape)}
    truth |= {layer + 1: rng.normal(0, shift) * (0 < layer < layers - 1) for layer in range(layers)}
    constraints = [(0.0, {module_label(layer, n): 1.0 for n in range(width)}) for layer in range(layers)]
    x = np.stack([np.ones(layers), z + 0.1 * np.sin(z)], axis=1)
    toy = Toy(rng.normal(0, SIGMA, modules.shape), x, g, lab, truth, {1: 0.0, layers: 0.0}, constraints)
    return toy.but(y=toy.y + toy.shifts(toy.vector(truth)))


def planes(seed, z, tracks=400, degree=1, shift=0.003):
    """One offset for each plane, with the labels 1, 2, ...; tracks are polynomials. Nothing is held."""
    rng, t = np.random.default_rng(seed), (z - z.mean()) / np.ptp(z)
    true = rng.normal(0, shift, len(z)) * np.r_[0, np.ones(len(z) - 2), 0]
    lab = np.broadcast_to(np.arange(1, len(z) + 1)[:, None], (tracks, len(z), 1))
    y = true + rng.normal(0, SIGMA, (tracks, len(z)))
    return Toy(y, t[:, None] ** np.arange(degree + 1), np.ones(lab.shape), lab, dict(enumerate(true.tolist(), 1)))


def telescope(seed, count=7, tracks=400):
    return planes(seed, np.arange(count) ** 1.1, tracks).but(fixed={1: 0.0, count: 0.0})


def beam(seed, tracks, angled, place=1.0, angled_noise=1.0, spread=2e-3):
    """Six planes, each with a shift (11, 21, ...) and a place along the beam (12, 22, ...).

    The last `angled` tracks see the places far better than the others, whose slopes have the `spread`.
    """
    rng, inner = np.random.default_rng(seed), np.array([0, 1, 1, 1, 1, 0.0])
    true = np.column_stack([inner * rng.normal(0, 2 * SIGMA, 6), inner * rng.normal(0, place, 6)])
    is_angled = np.arange(tracks + angled)[:, None] >= tracks
    slopes = rng.normal(size=is_angled.shape) * np.where(is_angled, 0.3, spread) + np.zeros(6)
    g, labels = np.dstack([np.ones(slopes.shape), slopes]), 10 * np.arange(1, 7)[:, None] + [1, 2]
    y = (g * true).sum(axis=2) + rng.normal(0, SIGMA, slopes.shape) * np.where(is_angled, angled_noise, 1.0)
    truth, fixed = dict(zip(labels.ravel().tolist(), true.ravel().tolist(), strict=True)), [11, 12, 61, 62]
    x = np.column_stack([np.ones(6), np.arange(6.0)])
    return Toy(y, x, g, np.broadcast_to(labels, g.shape), truth, dict.fromkeys(fixed, 0.0))


def arms(count, seed=0, width=3):
    """Detectors that share no track, and that can each shift and shear."""
    parts = [stack(seed + number, 5, width, 1) for number in range(count)]
    y, g = (np.concatenate([getattr(part, name) for part in parts]) for name in "yg")
    lab = np.concatenate([part.lab + 1_000_000 * number for number, part in enumerate(parts)])
    return Toy(y, parts[0].x, g[..., 1:], lab[..., 1:], {})


def with_everything(toy):
    """A `stack` with constraint values, a parameter fixed away from 0, a Measurement and presigmas."""
    return toy.but(
        constraints=[(1e-3 * (number - 1), terms) for number, (_, terms) in enumerate(toy.constraints)],
        fixed=toy.fixed | {module_label(1, 1): toy.truth[module_label(1, 1)]},
        measurements=[(toy.truth[2] - toy.truth[3], 5e-4, {2: 1.0, 3: -1.0})],
        presigmas={module_label(2, 0, 1): 2e-3, module_label(3, 1): 3e-3},
    )


@cache
def sample(size):
    """MINRES has one method up to 2,500 parameters, and another above."""
    shapes = {"small": (11, 5, 6, 2), "large": (12, 5, 170, 3, 40)}
    return with_everything(stack(*shapes[size]))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def said(result):
    return " ".join(result.warnings)


def written(result, folder):
    """The JSON of a fit with `jsonresult`, and its log with all white space as single blanks."""
    result.write(folder)
    return json.loads((folder / "millepede.json").read_text()), " ".join((folder / "millepede.log").read_text().split())
