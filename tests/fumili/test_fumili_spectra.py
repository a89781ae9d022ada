"""Fits to spectra as people write them: in float32, from an amplitude of 0, and with no signal in the data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

from pede.fumili import least_squares, least_squares_batch

X = np.linspace(0, 10, 60)


def peak(x, height, place, width, background, lifetime):
    return height * np.exp(-0.5 * ((x - place) / width) ** 2) + background * np.exp(-x / lifetime)


def resonance(x, height, place, width, background, slope):
    return height / (1 + ((x - place) / width) ** 2) + background + slope * x


def wave(x, height, frequency, phase, background):
    return height * np.sin(frequency * x + phase) + background


# The model, the truth, and the start of all but the height
CASES = [
    (peak, [80, 5, 0.4, 100, 4], [4.8, 0.6, 50, 3]),
    (peak, [80, 5, 0.4, 100, 4], [5.3, 0.5, 150, 5]),
    (resonance, [80, 5, 0.4, 50, 2], [4.7, 0.6, 30, 0]),
    (wave, [30, 2, 0.5, 100], [1.95, 0.3, 80]),
]


def fit_toys(model, truth, start, real="f8", returned="f8"):
    def pulls(p, y):
        return (model(X.astype(real), *p.astype(real).T[..., None]) - y) / y**0.5

    counts = np.random.default_rng(7).poisson(model(X, *truth), (20, 60)).astype(returned)
    return least_squares_batch(pulls, np.tile(start, (20, 1)), args=(counts,))


def assert_same_fits(fits, expected):
    errors = np.sqrt(expected.cov.diagonal(axis1=-2, axis2=-1))
    assert np.all(fits.success)
    assert_allclose((fits.x - expected.x) / errors, 0, atol=0.05)
    assert_allclose(np.sqrt(fits.cov.diagonal(axis1=-2, axis2=-1)), errors, rtol=0.01)


@pytest.mark.parametrize("height", [0, 1e-6, 0.1, 1])
@pytest.mark.parametrize(("model", "truth", "start"), CASES)
def test_a_start_with_next_to_no_amplitude(model, truth, start, height):
    assert_same_fits(fit_toys(model, truth, [height, *start]), fit_toys(model, truth, truth))


@pytest.mark.parametrize("returned", ["f4", "f8"])
@pytest.mark.parametrize("height", [0, 40])
@pytest.mark.parametrize(("model", "truth", "start"), CASES)
def test_a_model_in_float32(model, truth, start, height, returned):
    assert_same_fits(fit_toys(model, truth, [height, *start], "f4", returned), fit_toys(model, truth, truth))


def test_float32_with_derivatives_and_precise_data():
    design = 2000 * np.vander(X / 10, 3)
    data = design @ [30, 20, 100] + np.random.default_rng(0).normal(size=60)
    fit = least_squares(lambda p: (design @ p).astype("f4") - data, [1, 1, 50], lambda p: design, eps=1e-12)
    assert fit.status == 2
    assert_allclose(fit.x, np.linalg.lstsq(design, data, rcond=None)[0], atol=1e-4)


@pytest.mark.parametrize(("terms", "constraint"), [("f4", "f8"), ("f8", "f4"), ("f4", "f4")])
def test_float32_with_constraints(terms, constraint):
    """Hock and Schittkowski's problem 14."""
    ellipse = NonlinearConstraint(lambda x: x.astype(constraint) ** 2 @ [0.25, 1], -np.inf, 1)
    constraints = [LinearConstraint([1, -2], -1, -1), ellipse]
    fit = least_squares(lambda x: x.astype(terms) - [2, 1], [2, 2], constraints=constraints)
    assert fit.success
    assert_allclose(fit.x, [(7**0.5 - 1) / 2, (7**0.5 + 1) / 4], atol=1e-4)


def test_an_amplitude_on_its_bound_leaves_the_errors_of_the_background():
    counts = peak(X, -5, 5, 0.4, 100, 4)
    fit = least_squares(lambda p: peak(X, *p) - counts, [0, 5, 0.4, 90, 4], bounds=(0, np.inf))
    background = least_squares(lambda p: peak(X, 0, 5, 0.4, *p) - counts, [90, 4])
    assert (fit.status, fit.x[0]) == (-2, 0)
    assert "x[1], x[2]." in fit.message
    assert_allclose(fit.cov.diagonal()[:3], [0, np.inf, np.inf])
    assert_allclose(fit.cov[3:, 3:], background.cov, rtol=1e-3)


def test_a_bound_on_which_the_derivative_is_infinite():
    fit = least_squares(
        lambda p: np.array([np.sqrt(p[0]) + 1, (p[1] - 3) / 0.5]),
        [1, 1],
        lambda p: np.diag([0.5 / np.sqrt(p[0]), 2]),
        bounds=(0, np.inf),
    )
    assert fit.success
    assert_allclose(fit.x, [0, 3])
    assert_allclose(fit.cov, np.diag([0, 0.25]))
