"""The arguments that FUMILI shares with SciPy's least_squares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from pede.fumili import least_squares, least_squares_batch

TIMES = np.linspace(0, 4, 30)
COUNTS = 50 * np.exp(-TIMES / 1.5) + np.random.default_rng(0).normal(size=(3, 30))
SPOILT = COUNTS + 25 * (np.arange(30) % 7 == 3)
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


def decay(x, counts=COUNTS[0]):
    return x[..., :1] * np.exp(-TIMES / x[..., 1:]) - counts


def offset_cauchy(z):
    return np.array([np.log(1 + z) + 2, 1 / (1 + z), -1 / (1 + z) ** 2])


@pytest.mark.parametrize("loss", ["linear", "huber", "soft_l1", "cauchy", "arctan", offset_cauchy])
def test_losses(loss):
    options = {"loss": loss, "f_scale": 2.5, **TIGHT}
    fits = least_squares_batch(decay, np.tile([45, 1.3], (3, 1)), args=(SPOILT,), **options)
    for i, counts in enumerate(SPOILT):
        fit = least_squares(decay, [45, 1.3], args=(counts,), **options)
        twin = optimize.least_squares(decay, [45, 1.3], "3-point", args=(counts,), **options)
        assert fit.success
        for name in ("x", "cost", "fun", "jac"):
            assert_allclose(fit[name], twin[name], rtol=1e-5, atol=1e-5, err_msg=name)
            assert_array_equal(fits[name][i], fit[name])
        assert_allclose(fit.cov, np.linalg.inv(twin.jac.T @ twin.jac), rtol=1e-5)


def test_a_loss_spares_the_constraints():
    total = optimize.LinearConstraint([1, 10], 70, 70)
    fit = least_squares(decay, [45, 1.3], constraints=total, args=(SPOILT[0],), loss="soft_l1")
    twin = optimize.least_squares(lambda t: decay(np.r_[70 - 10 * t, t], SPOILT[0]), 1.3, loss="soft_l1", **TIGHT)
    assert_allclose(fit.x, np.r_[70 - 10 * twin.x, twin.x], rtol=1e-6)
    assert fit.cov[1, 1] == pytest.approx(1 / (twin.jac**2).sum(), rel=1e-4)


@pytest.mark.parametrize("name", ["xtol", "ftol", "gtol"])
def test_each_tolerance_stops_the_fit_at_the_first_point_that_meets_it(name):
    def measure(x, following):
        there = least_squares(decay, x, max_nfev=1)
        step = np.linalg.lstsq(there.jac, -there.fun, rcond=None)[0]
        return {
            "xtol": np.linalg.norm(following - x) / np.linalg.norm(x),
            "ftol": 0.5 * np.sum((there.jac @ step) ** 2) / there.cost,
            "gtol": np.abs(there.jac.T @ there.fun).max(),
        }[name]

    lengths = []
    for limit in (1e-2, 1e-7):
        path = []
        fit = least_squares(decay, [10, 1], callback=path.append, **{name: limit})
        assert (fit.success, fit.status) == (True, 3)
        assert measure(*path[-2:]) < limit < measure(*path[-3:-1])  # the last step is taken
        lengths.append(len(path))
    assert lengths[0] < lengths[1]


def test_a_tolerance_turns_off_the_default_eps_only():
    default, tight = least_squares(decay, [10, 1]), least_squares(decay, [10, 1], xtol=1e-10)
    assert default.nfev == least_squares(decay, [10, 1], xtol=1e-10, eps=0.01).nfev < tight.nfev


def test_gtol_ignores_a_parameter_on_its_bound():
    fit = least_squares(decay, [10, 1], bounds=(0, [40, 9]), gtol=1e-3)
    assert (fit.status, fit.x[0]) == (3, 40)


@pytest.mark.parametrize("name", ["xtol", "ftol", "gtol"])
def test_a_loose_tolerance_does_not_loosen_the_constraints(name):
    circle = optimize.NonlinearConstraint(lambda x: x @ x, 1, 1)
    fit = least_squares(lambda x: x - [3, 4], [1, 0], constraints=circle, **{name: 0.5})
    assert fit.success
    assert_allclose(fit.x, [0.6, 0.8], atol=1e-4)


@pytest.mark.parametrize(("x_scale", "step"), [(1, [2, 2]), ([1, 100], [1, 100]), ("jac", [1, 8])])
def test_x_scale_shapes_the_first_step(x_scale, step):
    path = []
    fit = least_squares(lambda x: (x - 1e4) * [8, 1], [1, 2], x_scale=x_scale, callback=path.append)
    assert_allclose(path[0] - [1, 2], step)
    assert_allclose(fit.x, 1e4)


def test_the_callback_sees_each_step():
    states = []
    fit = least_squares(
        decay, [10, 1], loss="soft_l1", callback=lambda intermediate_result: states.append(intermediate_result)
    )
    assert [state.nit for state in states] == list(range(1, len(states) + 1))
    assert np.all(np.diff([state.cost for state in states]) <= 0)
    assert_array_equal(states[1].fun, decay(states[1].x))
    for name in ("x", "fun", "cost", "nfev"):
        assert_array_equal(states[-1][name], fit[name])


@pytest.mark.parametrize("objective", ["chi2", "nll"])
def test_the_callback_can_stop_the_fit(objective):
    path = []

    def callback(x):
        path.append(x)
        if len(path) == 2:
            raise StopIteration

    fit = least_squares(lambda x: decay(x) ** 2, [10, 1], callback=callback, objective=objective)
    assert (fit.success, fit.status, len(path)) == (False, -7, 2)
    assert_array_equal(fit.x, path[-1])


def test_stopping_a_batch_keeps_the_events_that_have_ended():
    def callback(intermediate_result):
        assert intermediate_result.x.shape == (2, 2)
        if intermediate_result.nit.max() == 2:
            raise StopIteration

    x0 = [least_squares(decay, [10, 1]).x, [10, 1]]
    assert least_squares_batch(decay, x0, args=(COUNTS[:2],), callback=callback).status.tolist() == [1, -7]
