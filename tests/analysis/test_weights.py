"""Errors under file weights, and from a matrix that `pairentries` has thinned."""

import re
from functools import cache

import numpy as np
import pytest
from toys import SIGMA, rms, said, sample, stack, telescope, written

from pede.fit import loop2


@cache
def weighted(size="small"):
    """A tenth of the tracks, which cross only a part of the detector, count tenfold, and others a quarter."""
    toy = sample(size)
    toy, tenth = toy[np.argsort(toy.lab[:, 0, 1], kind="stable")], len(toy.y) // 10
    return toy.but(files=((slice(tenth), 10.0), (slice(tenth, 5 * tenth), 1.0), (slice(5 * tenth, None), 0.25)))


def test_the_reference_is_the_scatter_of_many_fits():
    files = ((slice(40), 10.0), (slice(40, None), 1.0))
    toys = [telescope(seed, 5).but(files=files) for seed in range(150)]
    pulls = [(toy.answer.pulls(toy.vector(toy.truth)))[toy.free] for toy in toys]
    assert rms(pulls) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("method", ["auto", "diagonalization", "sparsePARDISO", "sparseMINRES"])
def test_the_best_estimate_gives_the_true_scatter(method):
    toy, answer = weighted(), weighted().answer
    result = toy.solve(method, trueminimum=True, estimateerrors=True)
    assert answer.distance(result.values) < 1e-3 and "weight" not in said(result)
    np.testing.assert_allclose(result.errors, answer.errors, rtol=1e-6)
    np.testing.assert_allclose(result.covariance(toy.labels), answer.covariance, atol=1e-8 * SIGMA**2)
    factors = np.random.default_rng(1).normal(size=len(toy.labels))
    assert result.error_of(toy.terms(factors)) == pytest.approx(np.sqrt(factors @ answer.covariance @ factors))
    modes = result.weak_modes(3)
    np.testing.assert_allclose(np.diag(modes._factors @ answer.covariance @ modes._factors.T), 1, rtol=1e-3)
    np.testing.assert_allclose(np.diag(modes._factors @ modes.vectors.T), 1, rtol=1e-3)


def test_the_scatter_is_that_of_the_accepted_records_and_their_weights():
    toy = weighted().with_outliers(0.02, 10)
    result = toy.solve("auto", chisqcut=(30, 6), outlierdownweighting=4)
    np.testing.assert_allclose(result.errors, toy.step(result.values, 4, 1).errors, rtol=2e-3)


def test_sampled_errors_and_questions_above_2500_parameters(tmp_path):
    toy, answer = weighted("large"), weighted("large").answer
    result = toy.solve("sparseMINRES", trueminimum=True, estimateerrors=True, errlabels=[2], jsonresult=True)
    off, document = result.errors[toy.free] / answer.errors[toy.free] - 1, written(result, tmp_path)[0]
    assert rms(off) < 0.07 and abs(off.mean()) < 0.01 and document["error_accuracy"] == pytest.approx(rms(off), rel=0.2)
    assert [result.error_of({2: 1.0}), document["label_errors"]["2"]] == pytest.approx([answer.errors[1]] * 2, rel=1e-3)


@pytest.mark.parametrize("method", ["inversion", "sparseMINRES"])
def test_the_fortran_path_keeps_its_errors_and_names_the_worst(method):
    toy = weighted()
    result = toy.solve(method, estimateerrors=True)
    ratios = toy.answer.errors[toy.free] / result.errors[toy.free]
    worst = np.abs(np.log(ratios)).argmax()
    stated = re.search(r"that is ([\d.]+) times the error for label (\d+)", said(result))
    assert (float(stated[1]), int(stated[2])) == (pytest.approx(ratios[worst], rel=0.03), toy.labels[toy.free][worst])
    cured = toy.solve(method, estimateerrors=True, trueminimum=True)
    np.testing.assert_allclose(cured.errors, toy.answer.errors, rtol=1e-6)
    assert "file weights" not in said(cured)


@pytest.mark.parametrize(("weight", "warns"), [(1.4, False), (1.6, False), (3.0, True), (0.3, False), (0.0625, False)])
def test_it_warns_from_20_percent_on(weight, warns):
    toy = telescope(1).but(files=((slice(100), weight), (slice(100, None), 1.0)))
    result = toy.solve()
    assert (np.abs(np.log(toy.answer.errors[toy.free] / result.errors[toy.free])).max() > np.log(1.2)) == warns
    assert ("file weights" in said(result)) == warns


def test_it_warns_of_errors_that_are_too_large():
    result = telescope(1).but(files=((slice(100), 0.25), (slice(100, None), 0.25))).solve()
    assert "that is 0.5 times the error" in said(result)


def test_without_errors_the_warning_comes_with_the_first_question():
    result = weighted().solve("decomposition")
    assert "file weights" not in said(result)
    result.error_of({2: 1.0})
    assert "between 0.5 and 3.2 times" in said(result)


def test_without_room_for_a_second_matrix_the_range_is_named(monkeypatch):
    monkeypatch.setattr(loop2.MatrixPlanner, "room_beside", lambda *_: 0)
    assert "between 0.5 and 3.2 times" in said(weighted().solve("inversion", trueminimum=True))


def test_saved_equations_keep_the_scatter_of_one_weight(tmp_path):
    toy = weighted()
    (first, _), (second, _), (third, _) = toy.files
    toy.solve("none", [(toy.records[first], 2.0)], saveequations=tmp_path / "a.sums")
    result = toy.solve("auto", [(tmp_path / "a.sums", 5.0), toy.records[second], (toy.records[third], 0.25)])
    np.testing.assert_allclose(result.errors, toy.answer.errors, rtol=1e-6)
    assert "weights" not in said(result)
    toy.solve("none", saveequations=tmp_path / "mixed.sums")
    assert re.search(r"mixed\.sums may have been summed with several", said(toy.solve("auto", tmp_path / "mixed.sums")))


THINNED = stack(76, 5, 12).but(presigmas={2: SIGMA, 3: SIGMA, 4: SIGMA})


def test_the_best_estimate_keeps_the_whole_matrix_if_it_has_room():
    result = THINNED.solve("sparseMINRES", trueminimum=True, pairentries=3, estimateerrors=True)
    np.testing.assert_allclose(result.errors, THINNED.answer.errors, rtol=1e-6)
    assert not result.warnings


@pytest.mark.parametrize("best", [False, True])
def test_errors_from_a_thinned_matrix_are_named(monkeypatch, best):
    monkeypatch.setattr(loop2.MatrixPlanner, "room_beside", lambda *_: -1)
    result = THINNED.solve(("sparseMINRES", 30, 1e-4), trueminimum=best, pairentries=3, estimateerrors=True)
    assert THINNED.answer.distance(result.values) < 0.05 and "`pairentries` has left" in said(result)
    assert not np.allclose(result.errors, THINNED.answer.errors, rtol=1e-3)
    cured = THINNED.solve(("sparseMINRES", 30, 1e-4), trueminimum=True, estimateerrors=True)
    np.testing.assert_allclose(cured.errors, THINNED.answer.errors, rtol=1e-6)
