"""The minimum and the errors of likelihoods whose Hessian is not the sum of the squared scores."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space
from scipy.optimize import LinearConstraint, NonlinearConstraint

from pede.fumili import least_squares, least_squares_batch

RNG = np.random.default_rng(5)
MASSES = np.r_[RNG.normal(5, 0.4, 100), RNG.uniform(0, 10, 500)]
CENTRES, COUNTS = np.linspace(0.1, 9.9, 50), np.histogram(MASSES, 50, (0, 10))[0]
START = [50, 300, 4.8, 0.6]


def density(p, x):
    return p[0] * np.exp(-0.5 * ((x - p[2]) / p[3]) ** 2) / (p[3] * (2 * np.pi) ** 0.5) + p[1] / 10


def extended(p, masses=MASSES):
    return np.append(-np.log(density(p, masses)), p[0] + p[1])


def binned(p, counts=COUNTS):
    expected = 0.2 * density(p, CENTRES)
    return expected - counts * np.log(expected)


def prior(value, mean, sigma):
    return 0.5 * ((value - mean) / sigma) ** 2


def scores(fun):
    """Exact derivatives, by complex steps."""
    return lambda p: np.transpose([fun(p + 1e-30j * unit).imag * 1e30 for unit in np.eye(len(p))])


def assert_minimum_and_errors(fit, fun, normals=None, tolerance=2e-3):
    """Within the plane that the `normals` leave."""
    assert fit.success, fit.message
    m, jac = len(fit.x), scores(fun)
    hessian = np.array([(jac(fit.x + h) - jac(fit.x - h)).sum(axis=0) / (2 * h.sum()) for h in 1e-6 * np.eye(m)])
    plane = np.eye(m) if normals is None else null_space(normals)
    cov = plane @ np.linalg.inv(plane.T @ hessian @ plane) @ plane.T
    gradient, errors = jac(fit.x).sum(axis=0), np.sqrt(cov.diagonal()) + 1e-6
    assert gradient @ cov @ gradient < (10 * tolerance) ** 2
    assert_allclose((fit.cov - cov) / np.outer(errors, errors), 0, atol=tolerance)


MODELS = {
    "extended": (extended, START),
    "extended, from yields of 1": (extended, [1, 1, 4.8, 0.6]),
    "binned": (binned, START),
    "binned, without fluctuations": (lambda p: binned(p, 0.2 * density([100, 500, 5, 0.4], CENTRES)), START),
    "a constraint term": (lambda p: np.append(extended(p), prior(p[2], 5, 0.003)), START),
    "a parameter with only a constraint term": (lambda p: np.append(binned(p), prior(p[4], 1, 0.1)), [*START, 1]),
    "an efficiency": (lambda p: np.append(binned([p[0] * p[4], *p[1:4]]), prior(p[4], 0.8, 0.1)), [*START, 1]),
    "summed by the user": (lambda p: extended(p).sum(keepdims=True), START),
}


@pytest.mark.parametrize("analytic", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_errors_come_from_the_hessian(name, analytic):
    fun, x0 = MODELS[name]
    assert_minimum_and_errors(least_squares(fun, x0, scores(fun) if analytic else None, objective="nll"), fun)


def test_a_large_yield():
    """Z is a million times the Hessian here, so its steps crawl and its stop rule is met anywhere."""
    fit = least_squares(lambda n: np.append(np.full(1000, -1e3 * np.log(n)), n), 1e3, objective="nll")
    assert fit.success
    assert_allclose([fit.x[0], fit.cov[0, 0]], 1e6, rtol=2e-5)


def test_in_float32():
    fit = least_squares(lambda p: extended(p.astype("f4"), MASSES.astype("f4")), START, objective="nll")
    assert_minimum_and_errors(fit, extended, tolerance=0.01)


@pytest.mark.parametrize("analytic", [False, True])
def test_with_a_bound_and_a_constraint(analytic):
    lower, calls = [0, 0, 0, 0.55], []
    constraints = [LinearConstraint([1, 1, 0, 0], 650, np.inf), LinearConstraint([0, 0, 1, 0], 0, 9)]
    fit = least_squares(
        lambda p: calls.append(p) or extended(p),
        START,
        scores(extended) if analytic else None,
        (lower, np.inf),
        constraints,
        objective="nll",
    )
    assert_minimum_and_errors(fit, extended, [[1, 1, 0, 0], [0, 0, 0, 1]])
    assert np.all(np.array(calls) >= lower)


def test_just_inside_a_bound():
    upper = least_squares(binned, START, objective="nll", eps=1e-6).x + 1e-5
    fit = least_squares(binned, 0.98 * upper, bounds=(0, upper), objective="nll", eps=1e-6)
    assert not fit.active_mask.any()
    assert_minimum_and_errors(fit, binned, tolerance=0.02)


@pytest.mark.parametrize("bowl", [0, -10])
def test_the_curvature_of_a_constraint_counts(bowl):
    """On the unit circle the cost is −50 cos(φ − φ₀) and a constant, though it has no minimum off it."""
    circle = NonlinearConstraint(lambda p: p @ p, 1, 1)
    fit = least_squares(lambda p: bowl * p**2 - p * [30, 40], [1, 0], constraints=circle, objective="nll")
    assert fit.success
    assert_allclose(fit.x, [0.6, 0.8], atol=1e-5)
    assert_allclose(fit.cov, np.outer([0.8, -0.6], [0.8, -0.6]) / 50, rtol=2e-3)


def test_a_yield_of_zero_leaves_the_error_of_the_other():
    masses = MASSES[np.abs(MASSES - 5) > 1]
    fit = least_squares(lambda p: extended(p, masses), [0, 300, 5, 0.4], bounds=(0, np.inf), objective="nll")
    assert fit.status == -2
    assert_allclose(fit.cov.diagonal(), [0, len(masses), np.inf, np.inf], rtol=2e-3)


def test_parameters_that_only_occur_together():
    fit = least_squares(lambda p: extended([p[0] * p[4], *p[1:4]]), [*START, 1.2], objective="nll")
    plain = least_squares(extended, START, objective="nll").cov.diagonal()
    assert fit.status == -2
    assert_allclose(fit.cov.diagonal(), [np.inf, *plain[1:], np.inf], rtol=0.01)


def test_a_saddle_point_is_no_success():
    fit = least_squares(lambda p: p**2 * [1, -1], [1, 0], lambda p: np.diag(p * [2, -2]), objective="nll")
    assert (fit.success, fit.status) == (False, -6)


def test_a_batch_gives_the_bits_of_single_fits():
    counts = np.random.default_rng(1).poisson(COUNTS, (6, 50)).astype(float)
    counts[2, 0] = np.nan

    def fun(p, counts):
        return binned(p.T[..., None], counts)

    fits = least_squares_batch(fun, np.tile(START, (6, 1)), bounds=(0, 1e3), args=(counts,), objective="nll")
    assert fits.status.tolist() == [1, 1, -5, 1, 1, 1]
    for i in (0, 5):
        single = least_squares(binned, START, bounds=(0, 1e3), args=(counts[i],), objective="nll")
        assert_minimum_and_errors(single, lambda p, i=i: binned(p, counts[i]))
        for name, value in single.items():
            assert_array_equal(fits[name][i], value, name)
