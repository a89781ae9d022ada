"""FUMILI without constraints: the stop rule, likelihoods, derivatives, failures and bad input."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

from pede.fumili import least_squares

TIMES = np.linspace(0, 4, 30)
COUNTS = 50 * np.exp(-TIMES / 1.5) + np.random.default_rng(0).normal(size=30)


def decay(x):
    return x[0] * np.exp(-TIMES / x[1]) - COUNTS


def decay_derivatives(x):
    return np.exp(-TIMES / x[1])[:, None] * np.column_stack([np.ones(30), x[0] * TIMES / x[1] ** 2])


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(0, 2**32), st.integers(1, 12))
def test_linear_problem_against_numpy(seed, m):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-5, 6, m)
    a, b = rng.normal(size=(m + 3, m)), rng.normal(size=m + 3)
    fit = least_squares(lambda x: a @ (x * units) - b, np.zeros(m), lambda x: a * units)
    assert fit.success
    assert_allclose(fit.x * units, np.linalg.lstsq(a, b, rcond=None)[0], atol=1e-10)
    assert_allclose(fit.cov * np.outer(units, units), np.linalg.inv(a.T @ a), atol=1e-10)


def test_the_result_describes_its_own_point():
    calls = []
    fit = least_squares(lambda x: calls.append(x) or decay(x), [10, 1], decay_derivatives)
    assert isinstance(fit, optimize.OptimizeResult)
    assert (fit.success, fit.status, fit.nfev) == (True, 1, len(calls))
    assert_array_equal(fit.fun, decay(fit.x))
    assert_array_equal(fit.jac, decay_derivatives(fit.x))
    assert fit.cost == pytest.approx(0.5 * fit.fun @ fit.fun)
    assert_allclose(fit.cov, np.linalg.inv(fit.jac.T @ fit.jac))
    assert "cov" in repr(fit)


def test_eps_is_in_standard_deviations():
    exact = optimize.least_squares(decay, [50, 1.5], decay_derivatives, xtol=1e-15, ftol=1e-15, gtol=1e-15).x
    fits = {eps: least_squares(decay, [10, 1], decay_derivatives, eps=eps) for eps in (1, 0.01, 1e-6)}
    for eps, fit in fits.items():
        assert np.all(np.abs(fit.x - exact) < eps * np.sqrt(fit.cov.diagonal()))
    assert fits[1].nfev < fits[1e-6].nfev


def test_tiny_residuals_do_not_pass_for_convergence():
    assert_allclose(least_squares(lambda x: 1e-20 * decay(x), [10, 1]).x, least_squares(decay, [10, 1]).x, rtol=1e-5)


def test_an_eps_beyond_the_arithmetic_is_reported():
    fit = least_squares(decay, [10, 1], eps=1e-30)
    assert (fit.success, fit.status) == (True, 2)


def test_large_residuals_converge_quickly():
    """Brown and Dennis's function, on which plain Gauss-Newton takes hundreds of steps."""
    t = np.arange(1, 21) / 5
    fit = least_squares(
        lambda x: (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2, [25, 5, -5, -1]
    )
    assert fit.success
    assert fit.nfev < 40
    assert 2 * fit.cost == pytest.approx(85822.2, abs=0.05)


def test_extra_arguments_and_a_model_that_reuses_its_arrays():
    out = np.empty(2)

    def fun(x, target, *, scale):
        x -= target
        return np.multiply(x, scale, out=out)

    assert_allclose(least_squares(fun, [0, 0], args=([1, 2],), kwargs={"scale": 3}).x, [1, 2])


@pytest.mark.parametrize(
    ("fun", "x", "slope"),
    [
        (lambda x: np.exp(1e9 * x), 1e-9, 1e9 * np.e),  # a small parameter that matters
        (lambda x: np.exp(x) + 5, 1e-13, 1),  # one that is small by chance
        (lambda x: np.expm1(x) + 1 - 1, 1e-10, 1),  # with the rounding hidden
        (lambda x: np.sin(x - 1e6) + 2, 1e6, 1),  # a narrow feature far from zero
    ],
)
def test_numerical_derivatives_find_their_step(fun, x, slope):
    assert least_squares(fun, x, max_nfev=1).jac.item() == pytest.approx(slope, rel=1e-4)


SAMPLE = np.random.default_rng(2).normal(3, 2, 2000)


def gaussian_nll(x):
    return 0.5 * ((SAMPLE - x[0]) / x[1]) ** 2 + np.log(x[1])


@pytest.mark.parametrize("x0", [(0, 1), (-20, 0.1), (50, 100)])
def test_likelihood(x0):
    fit = least_squares(gaussian_nll, x0, objective="nll", eps=1e-5)
    assert fit.success
    assert_allclose(fit.x, [SAMPLE.mean(), SAMPLE.std()], rtol=1e-6)
    assert fit.cost == pytest.approx(gaussian_nll(fit.x).sum())
    assert_allclose(fit.cov, np.diag(SAMPLE.var() / np.array([2000, 4000])), rtol=1e-5, atol=1e-8)


def test_likelihood_with_a_constraint():
    """The most likely probabilities that add up to 1 are the frequencies."""
    throws = np.repeat([0, 1, 2], [10, 30, 60])
    total = LinearConstraint([1, 1, 1], 1, 1)
    fit = least_squares(lambda p: -np.log(p[throws]), [0.5] * 3, None, (0, 1), total, objective="nll")
    p = np.array([0.1, 0.3, 0.6])
    assert fit.success
    assert_allclose(fit.x, p, atol=1e-6)
    assert_allclose(fit.cov, (np.diag(p) - np.outer(p, p)) / 100, atol=1e-7)


def test_a_likelihood_without_a_maximum_fails():
    assert not least_squares(lambda x: np.log(x) * [1, 2], 1.0, objective="nll").success


def test_nan_on_the_way_is_stepped_around():
    seen = []
    fit = least_squares(lambda x: seen.append(x[0]) or np.sqrt(x) - 0.01, 4.0, lambda x: 0.5 / np.sqrt(x))
    assert min(seen) < 0
    assert fit.success
    assert_allclose(fit.x, 1e-4)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("where", ["fun", "jac"])
def test_a_wall_of_nan_before_the_minimum(where, bad):
    functions = {"fun": lambda x: x - 3, "jac": np.ones_like}
    sound = functions[where]
    functions[where] = lambda x: np.where(x < 2, sound(x), bad)
    fit = least_squares(x0=0.0, **functions)
    assert (fit.success, fit.status) == (False, -4)
    assert 1.99 < fit.x[0] < 2
    assert np.isnan(fit.cov).all()


@pytest.mark.parametrize("analytic", [False, True])
def test_parameters_that_only_occur_together(analytic):
    def jac(x):
        return decay_derivatives([x[0] * x[1], x[2]])[:, [0, 0, 1]] * [x[1], x[0], 1]

    fit = least_squares(lambda x: decay([x[0] * x[1], x[2]]), [3, 4, 1], jac if analytic else None)
    assert (fit.success, fit.status) == (False, -2)
    assert "x[0], x[1]." in fit.message
    plain = least_squares(decay, [10, 1])
    assert fit.cost == pytest.approx(plain.cost)
    assert_allclose(fit.cov.diagonal(), [np.inf, np.inf, plain.cov[1, 1]], rtol=1e-3)


def test_an_unused_parameter_is_named_and_can_be_fixed():
    fit = least_squares(lambda x: decay(x[1:]), [7, 10, 1])
    assert (fit.status, fit.x[0], fit.cov[0, 0]) == (-2, 7, np.inf)
    assert "x[0]" in fit.message
    assert least_squares(lambda x: decay(x[1:]), [7, 10, 1], bounds=([7, 0, 0], [7, 99, 99])).success


def test_fewer_residuals_than_parameters():
    assert least_squares(lambda x: x.sum() - 1, [1, 2]).status == -2


@pytest.mark.parametrize("factors", [(-1, -1), (1, -1), (-1, 1)])
def test_wrong_derivatives_are_no_success(factors):
    fit = least_squares(decay, [10, 1], lambda x: decay_derivatives(x) * factors)
    assert (fit.success, fit.status) == (False, -1)


def test_an_exception_in_the_model_reaches_the_caller():
    with pytest.raises(KeyError):
        least_squares(lambda x: {}["missing"], 1.0)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"fun": None}, TypeError, "fun must be callable"),
        ({"fun": lambda x: None}, ValueError, "not None"),
        ({"fun": lambda x: x * 1j}, ValueError, "real numbers"),
        ({"fun": lambda x: []}, ValueError, "n > 0"),
        ({"fun": lambda x: np.ones((3, 2))}, ValueError, r"shape \(3, 2\)"),
        ({"fun": lambda x: np.ones(3 if x[0] == 10 else 4)}, ValueError, r"shape \(4,\)"),
        ({"fun": lambda x: x * np.nan}, ValueError, "not finite at x0"),
        ({"x0": []}, ValueError, "x0 must be"),
        ({"x0": [[10, 1]]}, ValueError, "x0 must be"),
        ({"x0": [np.nan, 1]}, ValueError, "x0 must be"),
        ({"x0": ["a", "b"]}, ValueError, "x0 must be"),
        ({"jac": "exact"}, ValueError, "Jacobian of fun must be"),
        ({"jac": lambda x: decay_derivatives(x).T}, ValueError, r"\(30, 2\) is needed"),
        ({"jac": lambda x: decay_derivatives(x) * np.inf}, ValueError, "not finite at x0"),
        ({"bounds": (0, 5)}, ValueError, r"x0\[0\] = 10.0 is outside"),
        ({"bounds": (20, 0)}, ValueError, "allow no value"),
        ({"bounds": (0, np.nan)}, ValueError, "allow no value"),
        ({"bounds": ([0, 0, 0], 20)}, ValueError, "do not suit 2"),
        ({"bounds": 3}, ValueError, "bounds must be"),
        ({"constraints": decay}, TypeError, r"constraints\[0\] must be"),
        ({"constraints": {"type": "less", "fun": sum}}, ValueError, "'eq' or 'ineq'"),
        ({"constraints": LinearConstraint([1, 1, 1], 0, 1)}, ValueError, "2 columns"),
        ({"constraints": NonlinearConstraint(sum, 1, 0)}, ValueError, "allow no value"),
        ({"constraints": NonlinearConstraint(sum, [0, 0], 1)}, ValueError, "do not suit 1"),
        ({"constraints": NonlinearConstraint(sum, 0, 1, keep_feasible=True)}, ValueError, "keep_feasible"),
        ({"objective": "likelihood"}, ValueError, "'chi2' or 'nll'"),
        ({"eps": 0}, ValueError, "eps must be"),
        ({"xtol": -1}, ValueError, "xtol must be"),
        ({"gtol": "tight"}, ValueError, "gtol must be"),
        ({"x_scale": [1, 0]}, ValueError, "x_scale must be"),
        ({"x_scale": [1, 1, 1]}, ValueError, "one or 2 positive"),
        ({"x_scale": "auto"}, ValueError, "x_scale must be"),
        ({"loss": "tukey"}, ValueError, "loss must be"),
        ({"loss": lambda z: z}, ValueError, r"shape \(3, 30\)"),
        ({"loss": "huber", "objective": "nll"}, ValueError, "loss applies to residuals"),
        ({"f_scale": 0}, ValueError, "f_scale must be"),
        ({"callback": 3}, TypeError, "callback must be callable"),
        ({"max_nfev": 0}, ValueError, "max_nfev must be"),
    ],
)
def test_bad_input(arguments, error, words):
    with pytest.raises(error, match=words):
        least_squares(**{"fun": decay, "x0": [10, 1], **arguments})
