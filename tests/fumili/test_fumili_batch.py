"""The batched FUMILI, the kinematic fit of the examples, and the examples in the documentation."""

import doctest
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from pede.fumili import api, least_squares, least_squares_batch

ROOT = Path(__file__).resolve().parents[2]
HITS = np.random.default_rng(0).normal(size=(40, 2)) + np.array([1.0, 0.5])


def pulls(x, hits):
    return (x - hits) / [0.1, 0.2]


def radius2(x, *_):
    return (x**2).sum(axis=-1)


def fit_ring(hits, x0=None, inner=1.0, **options):
    constraints = [NonlinearConstraint(radius2, inner, 2), LinearConstraint([1, -1], -np.inf, 1)]
    x0 = np.ones_like(hits) if x0 is None else x0
    if hits.ndim == 1:
        return least_squares(pulls, x0, None, (-1, 1.2), constraints, args=(hits,))
    return least_squares_batch(pulls, x0, None, (-1, 1.2), constraints, args=(hits,), **options)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_batch_gives_the_bits_of_single_fits(threads):
    fits = fit_ring(HITS, threads=threads)
    assert fits.success.all()
    assert len(set(fits.nfev)) > 3
    for i in range(0, len(HITS), 3):
        for name, value in fit_ring(HITS[i]).items():
            assert_array_equal(fits[name][i], value, name)


def test_bad_events_fail_alone():
    hits, x0, inner = HITS.copy(), np.ones_like(HITS), np.ones((40, 1))
    hits[0, 0], hits[1, 1], x0[2, 0], x0[3, 0], inner[4], inner[5] = np.nan, 1e200, np.nan, 7, np.nan, 3
    fits, clean = fit_ring(hits, x0, inner), fit_ring(HITS)
    assert fits.status[:6].tolist() == [-5] * 6
    assert not fits.success[:6].any()
    for name in clean:
        assert_array_equal(fits[name][6:], clean[name][6:], name)


def test_each_event_has_its_own_end():
    def fun(x, slope, wall):
        return np.where(x < wall, slope * (x - 3), np.nan)

    slope, wall, least = np.array([[1, 0, 1, 1], [9, 9, 2, 9], [0, 0, 0, 6]], float)[..., None]
    constraint = NonlinearConstraint(lambda x, *_: x, least - 1, np.inf)
    fits = least_squares_batch(fun, np.zeros((4, 1)), None, (-4, 4), constraint, args=(slope, wall))
    assert fits.status.tolist() == [1, -2, -4, -3]
    assert "singular" in fits.message[1]


def test_the_model_is_called_once_per_iteration_for_the_running_events():
    sizes = []

    def fun(x, target):
        sizes.append(len(x))
        return np.exp(x[:, 0]) - target

    targets = np.geomspace(1, 1e6, 50)
    fits = least_squares_batch(fun, np.zeros((50, 1)), lambda x, _: np.exp(x), args=(targets,))
    assert_allclose(fits.x[:, 0], np.log(targets), atol=1e-9)
    assert sizes == [(fits.nfev > i).sum() for i in range(fits.nfev.max())]


def test_likelihoods_in_a_batch():
    times = np.random.default_rng(3).exponential(2, (30, 50))
    fits = least_squares_batch(
        lambda tau, t: t / tau + np.log(tau), np.ones((30, 1)), args=(times,), objective="nll", eps=1e-6
    )
    assert_allclose(fits.x[:, 0], times.mean(axis=1), rtol=1e-6)


def test_no_events():
    fits = fit_ring(HITS[:0])
    assert (fits.x.shape, fits.cov.shape, fits.success.shape) == ((0, 2), (0, 2, 2), (0,))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"x0": [1, 1]}, r"shape \(events, parameters\)"),
        ({"args": (HITS[:5],)}, "a row for each of the 40 events"),
        ({"fun": lambda x, hits: HITS[:3]}, "pass their data in `args`"),
        ({"threads": 0}, "threads must be"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(ValueError, match=words):
        least_squares_batch(**{"fun": pulls, "x0": HITS, "args": (HITS,), **arguments})


@pytest.fixture(scope="module")
def example():
    example = SimpleNamespace(**runpy.run_path(str(ROOT / "docs" / "examples" / "kinematic_fit.py")))
    example.truth, example.hits = example.simulate(3000)
    example.fits = example.fit(example.hits)
    return example


def test_the_example_runs(example, capsys):
    example.main()
    assert capsys.readouterr().out.count("3000 of 3000 converged") == 2


def test_the_missing_mass_sharpens_the_momentum(example):
    free = example.fit(example.hits, constraints=())
    assert example.momentum_resolution(example.fits, example.truth) < 0.1 * example.momentum_resolution(
        free, example.truth
    )
    assert example.fits.maxcv.max() < 1e-9
    # An active inequality makes an error zero, so the pulls are taken far from the hodoscope's edges.
    central = np.all(np.abs(example.truth[:, :2]) < [0.18, 0.075], axis=1)
    errors = np.sqrt(example.fits.cov[central].diagonal(axis1=1, axis2=2))
    assert_allclose(((example.fits.x - example.truth)[central] / errors).std(axis=0), 1, atol=0.05)


def test_penalty_steps_shrink_tenfold(example):
    low, high = np.nanpercentile(example.shrinkage(example.fits), [5, 95], axis=0)
    assert np.all((low > 9.8) & (high < 10.2))


def test_the_kinematic_fit_agrees_with_slsqp(example):
    """SLSQP takes its own numerical derivatives, which checks the example's. Half the events lie on an edge."""
    values = example.CONSTRAINT.fun(example.fits.x, None)
    on_edge = (np.minimum(values - example.LOWER, example.UPPER - values)[:, 1:] < 1e-8).any(axis=1)
    assert on_edge.sum() >= 4
    constraints = [
        NonlinearConstraint(lambda u, i=i: 100 * example.deuteron(*u / 1e3)[i], 100 * low, 100 * high, "3-point")
        for i, (low, high) in enumerate(zip(example.LOWER, example.UPPER, strict=True))
    ]
    for i in [*np.flatnonzero(on_edge)[:4], *np.flatnonzero(~on_edge)[:4]]:
        twin = minimize(
            lambda u, i=i: 0.5 * (example.residuals(u / 1e3, example.hits[i]) ** 2).sum(),
            1e3 * example.truth[i],
            method="SLSQP",
            jac="3-point",
            constraints=constraints,
            tol=1e-11,
        )
        assert_allclose(example.fits.x[i], twin.x / 1e3, rtol=0, atol=1e-8)


def test_the_examples_in_the_documentation():
    for results in (doctest.testmod(api), doctest.testfile(str(ROOT / "docs" / "fumili.md"), module_relative=False)):
        assert results.attempted > 0
        assert results.failed == 0
