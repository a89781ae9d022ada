"""FUMILI with bounds and constraints, against SciPy and against known minima."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import inf, sin, sqrt
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, lsq_linear, minimize

from pede.fumili import least_squares


def equal(fun, value=0):
    return NonlinearConstraint(fun, value, value)


def positive(fun):
    return NonlinearConstraint(fun, 0, inf)


def rosenbrock(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def radius2(x):
    return x @ x


def towards(*target):
    return lambda x: x - target


def hs77(x):
    return np.array([x[0] - 1, x[0] - x[1], x[2] - 1, (x[3] - 1) ** 2, (x[4] - 1) ** 3])


def hs79(x):
    return np.array([x[0] - 1, x[0] - x[1], x[1] - x[2], (x[2] - x[3]) ** 2, (x[3] - x[4]) ** 2])


ROOT2 = sqrt(2)
# Name: residuals, start, bounds, constraints. The numbered ones are Hock and Schittkowski's.
PROBLEMS = {
    "bound": (rosenbrock, [-1.2, 1], Bounds([-2, -2], [0.5, 2]), []),
    "bound released": (rosenbrock, [-2, -2], Bounds(-2, 2), []),
    "corner": (towards(3, -3), [0, 0], Bounds(-1, 1), []),
    "inactive": (rosenbrock, [-1.2, 1], None, [NonlinearConstraint(radius2, -inf, 4)]),
    "active": (rosenbrock, [0, 0], None, [NonlinearConstraint(radius2, -inf, 1)]),
    "ring, inner edge": (towards(0.3, 0.1), [2, 2], None, [NonlinearConstraint(radius2, 1, 4)]),
    "ring, outer edge": (towards(3, 1), [0.1, 0.1], None, [NonlinearConstraint(radius2, 1, 4)]),
    "circle from afar": (towards(30, 40), [1, 0], None, [equal(radius2, 1)]),
    "circle from near its centre": (towards(0.03, 0.04), [1, 0], None, [equal(radius2, 1)]),
    "circle and bound": (towards(3, 4), [0, 0.1], Bounds(-1, [1, 0.5]), [equal(radius2, 1)]),
    "linear": (
        rosenbrock,
        [0.5, 0],
        Bounds([0, -0.5], [1, 2]),
        [LinearConstraint([1, 2], -inf, 1), LinearConstraint([2, 1], 1, 1)],
    ),
    "simplex": (towards(0.9, 0.6, -0.4), [0.3, 0.3, 0.3], Bounds(0, 1), [LinearConstraint([1, 1, 1], 1, 1)]),
    "dict": (towards(2, 1), [0, 0], None, [{"type": "ineq", "fun": lambda x, top: top - x @ x, "args": (2,)}]),
    "6": (lambda x: 1 - x[:1], [-1.2, 1], None, [equal(lambda x: 10 * (x[1] - x[0] ** 2))]),
    "14": (
        towards(2, 1),
        [2, 2],
        None,
        [LinearConstraint([1, -2], -1, -1), positive(lambda x: 1 - x[0] ** 2 / 4 - x[1] ** 2)],
    ),
    "15": (
        rosenbrock,
        [0.4, 3],
        Bounds(-inf, [0.5, inf]),
        [positive(lambda x: [x[0] * x[1] - 1, x[0] + x[1] ** 2])],
    ),
    "18": (lambda x: x * [0.1, 1], [2, 2], Bounds([2, 0], 50), [positive(lambda x: [x[0] * x[1] - 25, x @ x - 25])]),
    "22": (towards(2, 1), [2, 2], None, [positive(lambda x: [2 - x[0] - x[1], x[1] - x[0] ** 2])]),
    "23": (
        towards(0, 0),
        [3, 1],
        Bounds(-50, 50),
        [positive(lambda x: [x.sum() - 1, x @ x - 1, x**2 @ [9, 1] - 9, x[0] ** 2 - x[1], x[1] ** 2 - x[0]])],
    ),
    "42": (towards(1, 2, 3, 4), [1, 1, 1, 1], None, [equal(lambda x: [x[0], x[2:] @ x[2:]], 2)]),
    "60": (
        lambda x: np.array([x[0] - 1, x[0] - x[1], (x[1] - x[2]) ** 2]),
        [2, 2, 2],
        Bounds(-10, 10),
        [equal(lambda x: x[0] * (1 + x[1] ** 2) + x[2] ** 4, 4 + 3 * ROOT2)],
    ),
    "65": (
        lambda x: np.array([x[0] - x[1], (x[0] + x[1] - 10) / 3, x[2] - 5]),
        [-4.5, 4.5, 0],
        Bounds([-4.5, -4.5, -5], [4.5, 4.5, 5]),
        [NonlinearConstraint(radius2, -inf, 48)],
    ),
    "77": (
        hs77,
        [2] * 5,
        None,
        [
            equal(lambda x: x[0] ** 2 * x[3] + sin(x[3] - x[4]), 2 * ROOT2),
            equal(lambda x: x[1] + x[2] ** 4 * x[3] ** 2, 8 + ROOT2),
        ],
    ),
    "79": (
        hs79,
        [2] * 5,
        None,
        [
            equal(lambda x: x[0] + x[1] ** 2 + x[2] ** 3, 2 + 3 * ROOT2),
            equal(lambda x: [x[1] - x[2] ** 2 + x[3], x[0] * x[4]], [2 * ROOT2 - 2, 2]),
        ],
    ),
}


def slsqp(fun, x0, bounds, constraints):
    def cost(x):
        return 0.5 * fun(x) @ fun(x)

    options = {"ftol": 1e-15, "maxiter": 100}
    return minimize(cost, x0, method="SLSQP", jac="3-point", bounds=bounds, constraints=constraints, options=options).x


@pytest.mark.parametrize("name", PROBLEMS)
def test_agrees_with_slsqp(name):
    fun, x0, bounds, constraints = PROBLEMS[name]
    expected = slsqp(fun, x0, bounds, constraints)
    for eps in (0.01, 1e-6, 1e-12):
        fit = least_squares(fun, x0, bounds=bounds, constraints=constraints, eps=eps)
        assert fit.success, fit.message
        assert_allclose(fit.x, expected, rtol=0, atol=1e-6)
        assert fit.maxcv < 1e-7


@pytest.mark.parametrize("residual_unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("constraint_unit", [1e-9, 1e9])
@pytest.mark.parametrize("x_unit", [1e-6, 1e6])
def test_units_do_not_matter(residual_unit, constraint_unit, x_unit):
    circle = equal(lambda x: constraint_unit * radius2(x / x_unit), constraint_unit)
    fit = least_squares(lambda x: residual_unit * (x / x_unit - [3, 4]), [x_unit, x_unit], constraints=circle)
    assert fit.success
    assert_allclose(fit.x / x_unit, [0.6, 0.8], atol=1e-6)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(0, 2**32), st.integers(1, 7))
def test_linear_problem_in_bounds(seed, m):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(m + 2, m)), 3 * rng.normal(size=m + 2)
    bounds = (-rng.random(m), rng.random(m))
    fit = least_squares(lambda x: a @ x - b, bounds[0], lambda x: a, bounds, eps=1e-6)
    twin = lsq_linear(a, b, bounds, method="bvls", tol=1e-14)
    assert fit.success
    assert_allclose(fit.x, twin.x, atol=1e-9)
    assert_allclose(fit.active_mask, twin.active_mask)
    free = fit.active_mask == 0
    cov = np.zeros((m, m))
    cov[np.ix_(free, free)] = np.linalg.inv(a[:, free].T @ a[:, free])
    assert_allclose(fit.cov, cov, atol=1e-9)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(0, 2**32), st.integers(2, 5), st.integers(1, 20))
def test_many_more_inequalities_than_parameters(seed, m, k):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(m + 2, m)), 3 * rng.normal(size=m + 2)
    polytope = LinearConstraint(rng.normal(size=(k, m)), -rng.random(k), rng.random(k))
    fit = least_squares(lambda x: a @ x - b, rng.normal(size=m), constraints=polytope)
    assert fit.success
    assert_allclose(fit.x, slsqp(lambda x: a @ x - b, np.zeros(m), None, polytope), atol=1e-6)


def test_covariance_is_that_of_lagrange_multipliers():
    rng = np.random.default_rng(1)
    a, b, c = rng.normal(size=(9, 4)), rng.normal(size=9), rng.normal(size=(2, 4))
    constraints = [LinearConstraint(sparse.csr_array(c), 1, 1), LinearConstraint(np.ones(4), -99, 99)]
    fit = least_squares(lambda x: a @ x - b, np.zeros(4), constraints=constraints)
    inverse = np.linalg.inv(np.block([[a.T @ a, c.T], [c, np.zeros((2, 2))]]))
    assert_allclose(fit.x, (inverse @ np.r_[a.T @ b, 1, 1])[:4], atol=1e-8)
    assert_allclose(fit.cov, inverse[:4, :4], atol=1e-10)


def test_a_constraint_determines_an_unmeasured_parameter():
    fit = least_squares(lambda x: (x[:2] - [3, 4]) / 0.1, [1, 1, 1], constraints=equal(lambda x: x**2 @ [1, 1, -1]))
    assert fit.success
    assert_allclose(fit.x, [3, 4, 5], atol=1e-8)
    assert_allclose(fit.cov[2], [0.006, 0.008, 0.01], rtol=1e-6)


def test_a_constraint_given_twice():
    fit = least_squares(towards(3, 4), [1, 0], constraints=[equal(radius2, 1), equal(lambda x: sqrt(x @ x), 1)])
    assert fit.success
    assert_allclose(fit.x, [0.6, 0.8], atol=1e-6)
    assert_allclose(fit.cov, np.outer([0.8, -0.6], [0.8, -0.6]), atol=1e-5)


def test_a_start_where_the_constraint_is_flat():
    fit = least_squares(towards(3, 4), [0, 0], constraints=equal(radius2, 1))
    assert fit.success
    assert_allclose(fit.x, [0.6, 0.8], atol=1e-6)


@pytest.mark.parametrize(
    ("bounds", "constraints"),
    [
        (None, [LinearConstraint([1, 1], 1, 1), LinearConstraint([1, 1], 2, 2)]),
        (None, [LinearConstraint([1, 1], 1, 1), LinearConstraint([1, 1], 1.001, 2)]),
        (None, [NonlinearConstraint(radius2, -inf, 1), LinearConstraint([1, 0], 2, inf)]),
        (None, [equal(radius2, -1)]),
        (None, [equal(lambda x: 1.0)]),
        ((0, 1), [LinearConstraint([1, 1], 3, inf)]),
    ],
)
def test_constraints_that_cannot_be_met(bounds, constraints):
    fit = least_squares(towards(3, 4), [0.5, 0.5], bounds=bounds, constraints=constraints)
    assert (fit.success, fit.status) == (False, -3)
    assert fit.maxcv > 1e-4


def test_the_penalty_path_holds_the_minima_of_the_penalised_objective():
    """For  ½(x − 3)² + ½ T (x − 1)²/σ²  the minimum is 3 − 2/(1 + σ²/T)."""
    fit = least_squares(lambda x: (x - 3) * 1e4, 1.0, constraints=LinearConstraint([1], 1, 1))
    penalties = fit.penalty / np.array([100, 10, 1])
    assert_allclose(fit.penalty_path[:, 0] - 1, 2 / (1 + penalties), rtol=1e-6)
    assert abs(fit.x[0] - 1) < 1e-4 * (fit.penalty_path[2, 0] - 1)


def test_the_model_is_never_called_outside_the_bounds():
    lower, upper, calls = np.array([0.1, -1, 0.3, 1]), np.array([0.7, 1e-9, 0.3, 1 + 1e-9]), []

    def fun(x):
        calls.append(x)
        return np.r_[rosenbrock(x), x[2:] - 2]

    fit = least_squares(fun, lower, bounds=(lower, upper))
    assert fit.success
    assert np.all((lower <= calls) & (calls <= upper))
    assert fit.active_mask.tolist() == [0, 1, -1, 1]
