"""Every fit says how far it is from the true minimum, and whether a direction is nearly free."""

import re
from functools import cache

import numpy as np
import pytest
from scipy.linalg import null_space
from toys import APPROXIMATE, EACH_KIND, EVERY_METHOD, SIGMA, beam, said, sample, stack, telescope, written

import pede
from pede.fit import closing
from pede.fit.distance import slope_of, true_step
from pede.fit.priors import Priors


@pytest.fixture(params=["matrix fits", "matrix does not fit"])
def room(request, monkeypatch):
    if request.param != "matrix fits":
        monkeypatch.setattr(closing, "memory_limit", lambda: 0)
    return request.param == "matrix fits"


@pytest.mark.parametrize("method", ["inversion", "decomposition", "diagonalization", "sparsePARDISO", "sparseMINRES"])
def test_the_figure_is_the_real_distance(tmp_path, method):
    toy = telescope(31, 8, 8000)
    toy.y[:70, 4] += 7.5 * SIGMA  # only the final cut takes these
    result = toy.solve((method, 1, 0.1), chisqcut=(30, 6), outlierfracwarnthreshold=5, jsonresult=True)
    pulls = np.abs(toy.true_minimum(cut=1).pulls(result.values))
    document, log = written(result, tmp_path)
    stated = document["distance_from_minimum"]
    assert pulls.max() > 2
    assert (stated["sigma"], stated["label"]) == (pytest.approx(pulls.max(), rel=0.03), toy.labels[pulls.argmax()])
    assert f"true minimum: {stated['sigma']:.3g} sigma, at label 5" in log
    assert result.code == 0 and re.search(rf"{stated['sigma']:.2g} sigma at label 5\b.*trueminimum", said(result))


def test_the_figure_above_2500_parameters(tmp_path):
    toy = sample("large")
    result = toy.solve(("lbfgs", 4, 0.1), jsonresult=True)
    distance = toy.answer.distance(result.values)
    assert distance > 1 and result.code == 1
    assert 0.8 < written(result, tmp_path)[0]["distance_from_minimum"]["sigma"] / distance < 1.2


@pytest.mark.parametrize("method", ["decomposition", "sparseMINRES"])
def test_without_errors_a_small_distance_is_the_root_of_the_chi2_left(tmp_path, method):
    toy = telescope(31, 8, 8000)
    toy.y[:4, 4] += 7.5 * SIGMA
    result = toy.solve((method, 1, 0.1), chisqcut=(30, 6), jsonresult=True)
    step = toy.step(result.values, 1, 1).values - result.values
    left = step @ toy.answer.matrix @ step
    assert 0.01 < left < 0.25
    stated = written(result, tmp_path)[0]["distance_from_minimum"]
    assert stated["label"] is None and [stated["sigma"], stated["chi2"]] == pytest.approx([left**0.5, left], rel=0.02)


@pytest.mark.parametrize("method", ["inversion", "sparseMINRES"])
def test_the_figure_if_the_matrix_owes_a_weak_mode_to_rejected_records(tmp_path, method):
    toy = beam(4, 2000, 60, 0.0, angled_noise=3.0)
    files = [toy.records[:2000], toy.records[2000:]]
    result = toy.solve((method, 5, 0.01), files, chisqcut=(0, 3), jsonresult=True)
    there = toy.step(result.values, 1, 1)
    for _ in range(10):
        there = toy.step(there.values, 1, 1)
    stated = written(result, tmp_path)[0]["distance_from_minimum"]["sigma"]
    assert stated == pytest.approx(toy.answer.distance(toy.answer.values + there.values - result.values), rel=0.15)


@pytest.mark.parametrize("options", [{"subito": True}, {"linesearch": 0}], ids=str)
def test_the_gradient_is_that_of_the_final_values_and_cuts(tmp_path, options):
    """After one step the last loop is at the start values; with `chisqcut 1` it has the final cut all the same."""
    toy = telescope(31, 8, 3000)
    result = toy.solve(("inversion", 1, 0.1), chisqcut=1, jsonresult=True, **options)
    stated = written(result, tmp_path)[0]["distance_from_minimum"]["sigma"]
    assert toy.answer.distance(toy.vector({})) > 5
    assert stated == pytest.approx(toy.step(result.values, 1, 1).distance(result.values), rel=0.02)


def readings(values, factors):
    """Of sums of the parameters 1, 2, ...; a second measurement gives each record a local fit."""
    first = np.array([1.0, 0.0])
    derivatives, labels = first[:, None] * np.array(factors, float)[:, None], np.arange(len(factors[0])) + 1
    return pede.Records.from_arrays(
        1 - first[:, None], derivatives, np.tile(labels, (2, 1)), np.outer(values, first), 1.0
    )


def test_the_gradient_is_that_of_the_final_cuts_although_nothing_has_moved(tmp_path):
    """The readings cancel, until the final cut takes the last."""
    result = pede.solve(readings([-0.125] * 32 + [4.0], [[1]] * 33), chisqcut=(30, 6), subito=True, jsonresult=True)
    stated = written(result, tmp_path)[0]["distance_from_minimum"]["sigma"]
    assert result[1].value == 0 and stated == pytest.approx(0.125 * 32**0.5, rel=0.04)


def test_the_figure_if_pairentries_has_thinned_the_matrix(tmp_path):
    """One step with that matrix shows 0.7 σ."""
    toy = stack(76, 8, 20, per_module=150, shift=3 * SIGMA).but(presigmas={2: SIGMA, 3: SIGMA, 4: SIGMA})
    result = toy.solve(("sparseMINRES", 3, 0.01), pairentries=25, estimateerrors=True, jsonresult=True)
    stated = written(result, tmp_path)[0]["distance_from_minimum"]["sigma"]
    assert stated == pytest.approx(toy.answer.distance(result.values), rel=0.05) and "true minimum" in said(result)


def test_minres_names_an_indefinite_matrix():
    """Without the one record that ties the labels 1 and 3, their matrix has a negative direction."""
    records = readings(np.ones(7), [[10, 10, 10], *2 * [[1, -1, 0], [0, -1, 1], [1, 0.1, 0]]])
    keywords = {"method": "sparseMINRES", "entries": (1, 1)}
    assert "along the labels (components) 2 (+1), 3 (-0.72)" in said(pede.solve(records, pairentries=2, **keywords))
    assert "not positive definite" not in said(pede.solve(records, **keywords))


@pytest.mark.parametrize("method", ["inversion", "sparseMINRES"])
@pytest.mark.parametrize(("iterations", "slope"), [(0, 1.0), (2, 0.82), (4, 0.70)])
def test_the_true_step_solves_its_equation(method, iterations, slope):
    toy = sample("small")
    result = toy.solve(method, regularisation=False, presigma=2e-3, outlierdownweighting=iterations)
    priors = Priors(result._settings, result._state.parameters)
    records = toy.but(measurements=(), presigmas={}).equations(toy.vector({}))[0]
    measured = toy.but(presigmas={}).equations(toy.vector({}))[0] - records
    allowed = null_space([toy.vector(terms)[toy.free] for _, terms in toy.constraints])
    curvature = allowed.T @ (slope * records + measured)[np.ix_(toy.free, toy.free)] @ allowed
    gradient = np.random.default_rng(1).normal(size=toy.free.sum())
    found = true_step(result._state.covariance, priors, slope_of(iterations), gradient)
    expected = allowed @ np.linalg.solve(curvature, allowed.T @ gradient)
    np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


@cache
def down_weighted():
    toy = stack(2, 5, 20, 3, 40).with_outliers(0.02, 10, 2)
    return toy, toy.true_minimum(4)


@pytest.mark.parametrize("method", ["inversion", "sparseMINRES"])
def test_the_figure_under_down_weighting(tmp_path, method):
    toy, answer = down_weighted()
    result = toy.solve((method, 1, 0.1), outlierdownweighting=4, hugecut=1e6, jsonresult=True)
    stated = written(result, tmp_path)[0]["distance_from_minimum"]["sigma"]
    assert 0.65 < stated / answer.distance(result.values) < 1.3 and "trueminimum" in said(result)


def test_a_down_weighted_fit_just_beyond_one_sigma_draws_a_warning():
    toy, answer = down_weighted()
    result = toy.solve(("inversion", 5, 0.01), outlierdownweighting=4, hugecut=1e6)
    assert 1 < answer.distance(result.values) < 1.5 and "trueminimum" in said(result)


@pytest.mark.parametrize("method", ["inversion", "sparseMINRES"])
def test_a_pushed_weak_mode_is_named(tmp_path, method):
    toy = telescope(32, 7, 2000).with_outliers(0.03, 6)
    toy = toy.with_parameter(77, 1.0).but(measurements=[(0.0, 0.02, {77: 1.0})])
    result = toy.solve((method, 5, 0.01), outlierdownweighting=4, jsonresult=True)
    stated = written(result, tmp_path)[0]["distance_from_minimum"]
    assert abs(result[77].value) > 0.02
    assert (stated["sigma"], stated["label"]) == (pytest.approx(abs(result[77].value) / 0.02, rel=0.05), 77)


@pytest.mark.parametrize("method", EVERY_METHOD)
def test_a_sound_fit_draws_no_warning(tmp_path, method):
    toy = sample("small")
    result = toy.solve(method, jsonresult=True)
    document = written(result, tmp_path)[0]
    assert toy.answer.distance(result.values) < 0.02
    assert (result.code, result.warnings, document["converged"]) == (0, [], True)
    assert document["distance_from_minimum"]["sigma"] < 0.05


def sagging():
    """A smooth deformation, which a method that looks at one module at a time is slow to find."""
    toy = stack(33, 5, 40, 1, 150)
    waves = np.sin(2 * np.pi * (toy.labels % 100_000 // 10) / 40) * (toy.labels > 100_000)
    return toy.moved(toy.terms(0.03 * waves))


@pytest.mark.parametrize("method", APPROXIMATE)
@pytest.mark.parametrize("line", [(3, 0.1), (500, 30.0)], ids=["few iterations", "high limit"])
def test_an_unconverged_fit_does_not_end_normally(tmp_path, room, method, line):
    toy = sagging()
    result = toy.solve((method, *line), jsonresult=True)
    document, off = written(result, tmp_path)[0], result.values - toy.answer.values
    distance, combined = toy.answer.distance(result.values), np.sqrt(off @ toy.answer.matrix @ off)
    assert distance > 1
    assert result.code == 1 and "not converged" in said(result) and not document["converged"]
    stated = document["distance_from_minimum"]["sigma"]
    low, high = (0.98 * distance, 1.02 * distance) if room else (min(0.5 * combined, 10), 1.01 * combined)
    assert low < stated < high


@pytest.mark.parametrize("method", APPROXIMATE)
@pytest.mark.parametrize("options", [{}, {"trueminimum": True, "chisqcut": (30, 6), "outlierdownweighting": 3}])
def test_a_converged_fit_draws_no_warning(room, method, options):
    toy = stack(34, 5, 3, per_module=400)
    result = toy.solve(method, **options)
    assert toy.step(result.values, *((3, 1) if options else ())).distance(result.values) < 0.1
    assert (result.code, result.warnings) == (0, [])


@pytest.mark.parametrize("method", APPROXIMATE)
def test_trueminimum_outlasts_the_iterations_of_the_method_line(method):
    toy = stack(36, 5, 3, per_module=100, shift=0.01)
    assert toy.answer.distance(toy.solve((method, 2, 0.01)).values) > 1
    result = toy.solve((method, 2, 0.01), trueminimum=True)
    assert toy.answer.distance(result.values) < 0.3 and not result.warnings


def test_minres_that_runs_out_of_steps_does_not_end_normally():
    toy = sample("large")
    result = toy.solve(("sparseMINRES", 1, 0.1), mresmaxsteps=2)
    assert toy.answer.distance(result.values) > 1
    assert result.code > 0 and "mresmaxsteps" in said(result)


def nearly_free(toy, tilt):
    """Label 77 shears the detector, and only a variation `tilt` of its derivatives tells it from the tracks."""
    return toy.with_parameter(77, toy.x[:, 1] * (1 + tilt * np.random.default_rng(2).normal(size=toy.y.shape)))


@pytest.mark.parametrize(
    ("size", "method"), [*(("small", method) for method in EVERY_METHOD), ("large", "sparseMINRES")]
)
def test_a_nearly_free_direction_draws_a_warning(size, method):
    assert re.search(r"weak mode.*\b77\b", said(nearly_free(sample(size), 2e-5).solve(method)))


@pytest.mark.parametrize("method", EACH_KIND)
def test_a_forgotten_shear_that_is_only_nearly_free_draws_a_warning(method):
    toy = telescope(35, 9)
    toy = toy.but(g=1 + 1e-4 * np.random.default_rng(3).normal(size=toy.g.shape), fixed={1: 0.0})
    assert re.search(r"weak mode.*\b9\b", said(toy.solve(method)))


def test_the_warning_says_how_much_the_error_is_inflated():
    toy = nearly_free(sample("small"), 2e-5)
    alone = SIGMA / np.linalg.norm(toy.g[toy.lab == 77])
    stated = re.search(r"error of label 77 is ([\d,]+) times", said(toy.solve()))[1]
    assert float(stated.replace(",", "")) == pytest.approx(toy.answer.errors[toy.labels == 77][0] / alone, rel=0.05)


@pytest.mark.parametrize("method", EACH_KIND)
def test_a_weak_mode_that_a_prior_holds_draws_none(method):
    assert not nearly_free(sample("small"), 2e-5).but(presigmas={77: 1.0}).solve(method).warnings


@cache
def weakly_held():
    """A shift of all planes that only a measurement sees, far from its start. Its error is ten times a hit's."""
    toy = telescope(33, 6, 2000).but(fixed={1: 0.0})
    return toy.but(measurements=[(80 * SIGMA, 10 * SIGMA, {6: 1.0})])


@pytest.mark.parametrize("method", ["inversion", "sparseMINRES"])
@pytest.mark.parametrize("presigma", [0.3 * SIGMA, 3 * SIGMA])
def test_presigmas_that_damp_a_weak_mode(tmp_path, method, presigma):
    toy = weakly_held()
    result = toy.solve((method, 3, 0.01), presigma=presigma, jsonresult=True)
    stated = written(result, tmp_path)[0]["distance_from_minimum"]["sigma"]
    assert stated == pytest.approx(toy.answer.distance(result.values), rel=0.1) and stated > 2
    assert "presigmas damp" in said(result)
    best = toy.solve((method, 3, 0.01), presigma=presigma, trueminimum=True, estimateerrors=True)
    assert toy.answer.distance(best.values) < 1e-3 and not best.warnings
    np.testing.assert_allclose(best.errors, toy.answer.errors, rtol=1e-6)


@pytest.mark.parametrize("method", ["inversion", "sparseMINRES"])
@pytest.mark.parametrize("presigma", [30 * SIGMA, 3000 * SIGMA])
def test_presigmas_that_hold_a_free_direction_draw_no_warning(tmp_path, method, presigma):
    """In float32 the data seem to have a little to say about it."""
    toy = telescope(33, 6, 2000).but(fixed={})
    scales = np.random.default_rng(2).uniform(0.5, 1.5, (*toy.y.shape, 1))
    with pede.Mille(tmp_path / "a.bin") as out:
        out.write(
            pede.Records.from_arrays(
                toy.x * scales, toy.g * scales, toy.lab, toy.y * scales[..., 0], SIGMA * scales[..., 0]
            )
        )
    result = toy.solve(method, tmp_path / "a.bin", presigma=presigma)
    assert (result.code, result.warnings) == (0, []) and np.abs(result.values).max() < 0.2 * presigma


def test_a_tight_measurement_makes_no_mode_weak():
    toy = telescope(33, 6, 2000).but(fixed={1: 0.0})
    result = toy.but(measurements=[(0.0, 1e-5 * SIGMA, dict.fromkeys(range(2, 7), 1.0))]).solve()
    assert (result.code, result.warnings) == (0, [])
