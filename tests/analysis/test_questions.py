"""Errors, weak modes and residuals against dense algebra, under hierarchy constraints, fixed parameters and priors."""

from functools import cache
from itertools import islice

import numpy as np
import pytest
from scipy.sparse.linalg import eigsh
from scipy.spatial.transform import Rotation
from toys import DIRECT, MINRES, SIGMA, module_label, planes, rms, said, sample, stack, telescope, written

import pede
from pede.analysis import errors
from pede.solvers import preconditioner, probe

CASES = [
    *(("small", method) for method in [*DIRECT, *MINRES, "auto"]),
    ("large", "sparseMINRES"),
    ("large", "sparsePARDISO"),
]


@cache
def fitted(size, method):
    return sample(size), sample(size).solve(method)


@cache
def weakest(size, count=7):
    """The strengths: V diag(C) u = u / strength."""
    answer = sample(size).answer
    roots = np.sqrt(answer.matrix.diagonal())
    return np.sort(1 / eigsh(answer.covariance * roots * roots[:, None], count, v0=roots)[0])


@pytest.mark.parametrize(("size", "method"), CASES)
def test_weak_modes(size, method):
    toy, result = fitted(size, method)
    modes, answer = result.weak_modes(7), toy.answer
    vectors = modes.vectors
    np.testing.assert_allclose(modes.strengths, weakest(size), rtol=1e-3)
    np.testing.assert_allclose(vectors @ answer.matrix @ vectors.T, np.eye(7), atol=1e-3)
    missing = vectors - modes.strengths[:, None] * (vectors * answer.matrix.diagonal()) @ answer.covariance
    assert np.einsum("ki,ki->k", missing @ answer.matrix, missing).max() < 1e-3
    assert not vectors[:, ~toy.free].any()
    assert np.abs(vectors @ np.transpose([toy.vector(terms) for _, terms in toy.constraints])).max() < 1e-9 * SIGMA


@pytest.mark.parametrize("method", ["inversion", "sparseMINRES"])
def test_the_significances_of_all_modes_add_up_to_the_fall_of_chi2(method):
    toy = stack(61)
    modes, values = toy.solve(method).weak_modes(1000), toy.answer.values
    assert len(modes.strengths) == toy.free.sum() - len(toy.constraints)
    assert (modes.significances**2).sum() == pytest.approx(values @ toy.answer.matrix @ values, rel=1e-5)
    assert toy.answer.distance(modes.significances @ modes.vectors) < 1e-3


@pytest.mark.parametrize(("size", "method"), [("small", "inversion"), ("large", "sparseMINRES")])
def test_weak_modes_do_not_depend_on_units(size, method):
    toy = sample(size)
    other = toy.in_units(10 ** np.random.default_rng(1).uniform(-6, 6, len(toy.labels)))
    np.testing.assert_allclose(other.solve(method).weak_modes(7).strengths, weakest(size), rtol=1e-3)


@pytest.mark.parametrize("method", ["inversion", "sparseMINRES", "lbfgs"])
def test_the_file_of_modes_holds_them(tmp_path, method):
    toy = stack(62)
    start = toy.keywords()["parameters"] | {2: (0.004, 0.0), module_label(1, 2, 1): (-0.002, 0.0)}
    toy.solve(method, weakmodes=3, parameters=start).write(tmp_path)
    toy.write(tmp_path / "a.bin")
    (tmp_path / "steer.txt").write_text(f"{tmp_path}/a.bin\n{tmp_path}/millepede-modes.txt\n")
    held = toy.solve(source=tmp_path / "steer.txt", parameters=start)
    modes = toy.solve(parameters=start).weak_modes(5)
    assert held.ndf == toy.solve().ndf + 3 and modes.significances[:3].max() > 1
    assert toy.answer.distance(held.values + modes.significances[:3] @ modes.vectors[:3]) < 0.02
    np.testing.assert_allclose(held.weak_modes(2).strengths, modes.strengths[3:], rtol=1e-3)


@pytest.mark.parametrize(("size", "method"), CASES)
def test_the_error_of_a_sum(size, method):
    toy, result = fitted(size, method)
    for factors in np.random.default_rng(2).normal(size=len(toy.labels)), toy.vector({2: 1, 4: -1, 1: 5}):
        expected = np.sqrt(factors @ toy.answer.covariance @ factors)
        assert result.error_of(toy.terms(factors)) == pytest.approx(expected, rel=1e-3)
    assert result.error_of({1: 1.0}) == result.error_of({}) == 0
    assert result.error_of(toy.constraints[2][1]) < 1e-6 * SIGMA


@pytest.mark.parametrize("method", [*DIRECT, *MINRES])
def test_errors_are_exact_where_that_is_cheap(tmp_path, method):
    toy = sample("small")
    result = toy.solve(method, estimateerrors=True, jsonresult=True)
    np.testing.assert_allclose(result.errors, toy.answer.errors, rtol=1e-6)
    assert not written(result, tmp_path)[0]["errors_are_estimates"]


@pytest.fixture
def tiny_clusters(monkeypatch):
    """So that a small job leaves something to sample."""
    monkeypatch.setattr(preconditioner, "CLUSTER_SIZE", 1)


def test_clusters_are_exact_also_without_a_preconditioner():
    toy = stack(64, 12, 1, 3).but(constraints=(), fixed=dict.fromkeys([*range(1, 13)], 0.0))
    toy = toy.but(presigmas=dict.fromkeys(toy.labels[toy.free].tolist(), SIGMA))
    result = toy.solve("sparseMINRES", estimateerrors=8, bandwidth=-1)
    np.testing.assert_allclose(result.errors, toy.answer.errors, rtol=2e-3)


@pytest.mark.parametrize(("options", "limit"), [({}, 0.07), ({"estimateerrors": 8}, 0.2), ({"bandwidth": -1}, 0.1)])
def test_estimated_errors_are_as_good_as_stated(tmp_path, request, options, limit):
    toy = sample("small" if "bandwidth" in options else "large")
    if "bandwidth" in options:
        request.getfixturevalue("tiny_clusters")
    result = toy.solve("sparseMINRES", jsonresult=True, **{"estimateerrors": True} | options)
    document, log = written(result, tmp_path)
    off = result.errors[toy.free] / toy.answer.errors[toy.free] - 1
    assert rms(off) < limit and abs(off.mean()) < limit / 3 and not result.errors[~toy.free].any()
    assert document["errors_are_estimates"] and document["error_accuracy"] == pytest.approx(
        rms(off), rel=0.25 if "bandwidth" in options else 0.1
    )
    assert f"good to {document['error_accuracy']:.1%}" in log and not result.warnings


def test_samples_may_take_more_steps_than_there_are_parameters(monkeypatch, tiny_clusters):
    monkeypatch.setattr(probe, "KEPT_STEPS", 0)  # as in a large job, the probe cannot lift all that is weak
    rng, count = np.random.default_rng(1), 60
    g = rng.normal(size=(100, 6, count)) * np.logspace(0, -3, count) @ np.linalg.qr(rng.normal(size=(count, count)))[0]
    toy = planes(1, np.arange(6.0), 100).but(g=g, lab=np.broadcast_to(np.arange(1, count + 1), g.shape))
    monkeypatch.setattr(errors, "MODE_STEPS", 1)
    result = toy.solve("sparseMINRES", bandwidth=-1, estimateerrors=64, threads=1)
    assert (result.errors / toy.answer.errors).mean() == pytest.approx(1, abs=0.08) and not result.warnings


def test_lanczos_vectors_keep_the_constraints_when_they_run_out_of_directions(monkeypatch, tiny_clusters):
    """They are all rounding then. Outside the constraints they can have any length, and errors would be NaN."""
    toy, samplers, samples = stack(0, 6, 4, 1), [], errors.Sampler.samples
    monkeypatch.setattr(errors.Sampler, "samples", lambda self: samplers.append(self) or samples(self))
    result = toy.solve("sparseMINRES", bandwidth=-1, estimateerrors=8)
    np.testing.assert_allclose(result.errors, toy.answer.errors, rtol=0.3)
    for vector, _, _ in islice(samplers[0]._lanczos(), 100):
        assert np.abs(samplers[0].solver.space.constraints.rows.times(vector)).max() <= 1e-9 * np.abs(vector).max()
    samplers[0].start[:, 0] = 0.0
    assert not samples(samplers[0])[0][:, 0].any()


@pytest.mark.parametrize("count", [1, 2, 3, 16])
def test_nothing_is_sampled_if_the_weak_modes_are_all_there_is(count, tiny_clusters):
    toy = telescope(1, count + 2)
    result = toy.solve("sparseMINRES", bandwidth=-1, estimateerrors=True)
    np.testing.assert_allclose(result.errors, toy.answer.errors, rtol=1e-9)


def test_the_same_run_gives_the_same_bits():
    first, second = (sample("large").solve(("sparseMINRES", 1, 0.1), estimateerrors=8, threads=2) for _ in range(2))
    assert np.array_equal(first.values, second.values) and np.array_equal(first.errors, second.errors)
    first, second = (sample("small").solve("sparseMINRES", bandwidth=-1).weak_modes(2) for _ in range(2))
    assert np.array_equal(first.vectors, second.vectors)


def test_vectors_that_are_too_many_to_keep_are_computed_again(monkeypatch, tiny_clusters):
    kept = sample("small").solve("sparseMINRES", estimateerrors=8, bandwidth=-1)
    monkeypatch.setattr(errors, "LANCZOS_BYTES", 0)
    lean = sample("small").solve("sparseMINRES", estimateerrors=8, bandwidth=-1)
    np.testing.assert_allclose(lean.errors, kept.errors, rtol=1e-4)


@pytest.mark.parametrize(
    "method",
    ["sparseMINRES", "inversion", "sparsePARDISO"],
)
def test_questions_to_a_fit_that_the_constraints_determine(method):
    toy = stack(63, 4, 2, 1)
    toy = toy.but(constraints=[(toy.truth[label], {label: 1.0}) for label in toy.labels[toy.free].tolist()])
    result = toy.solve(method, estimateerrors=True, weakmodes=2)
    np.testing.assert_allclose(result.values, toy.vector(toy.truth), atol=1e-12)
    assert max(*result.errors, result.error_of({2: 1})) < 1e-9 * SIGMA
    assert not len(result.weak_modes(2).strengths)


def without_hit(toy, values, iterations, hit):
    """By track: how far the fit of the other hits misses this one, and the variance of that fit over sigma²."""
    others = np.arange(len(toy.x)) != hit
    x, y = toy.x[others], toy.y - toy.shifts(values)
    weights = toy.but(x=x, y=y[:, others], g=toy.g[:, others], lab=toy.lab[:, others]).local_fits(
        0 * values, iterations
    )[1]
    inverses = np.linalg.inv(x.T * weights[:, None] @ x)
    fitted = np.einsum("a,tab,ib,ti->t", toy.x[hit], inverses, x, weights * y[:, others])
    return y[:, hit] - fitted, toy.x[hit] @ inverses @ toy.x[hit]


@pytest.mark.parametrize("iterations", [1, 3, 5])
def test_residuals_of_other_records(tmp_path, iterations):
    toy = sample("small").with_outliers(0.02, 10)
    result = toy[::2].solve("auto", chisqcut=(30, 6), outlierdownweighting=iterations * (iterations > 1))
    other = toy[1::2]
    found = result.residuals([other[:50].write(tmp_path / "a.bin"), other[50:].records])
    z, weights, _, chi2 = other.local_fits(result.values, iterations)
    misses, variances = np.transpose([without_hit(other, result.values, iterations, n) for n in range(5)], (1, 2, 0))
    assert np.array_equal(found.record, np.repeat(np.arange(len(z)), 5)) and (found.ndf == 3).all()
    assert np.array_equal(found.label, other.lab[..., 0].ravel()) and (found.sigma == SIGMA).all()
    np.testing.assert_allclose(found.residual, SIGMA * z.ravel(), atol=1e-10)
    np.testing.assert_allclose(found.unbiased, misses.ravel(), atol=1e-10)
    np.testing.assert_allclose(found.weight, weights.ravel(), rtol=1e-6)
    np.testing.assert_allclose(found.unbiased_sigma, SIGMA * np.sqrt(1 + variances).ravel(), rtol=1e-6)
    np.testing.assert_allclose(found.chi2, chi2, rtol=1e-6)
    assert np.array_equal(found.rejected, chi2 > toy.chi2_limit) and found.rejected.any()


def test_residuals_are_under_the_cuts_of_the_last_loop():
    """After one step, those are the first ones."""
    toy = sample("small").with_outliers(0.02, 10)
    result = toy.solve(chisqcut=(4, 2), outlierdownweighting=4, subito=True)
    found, chi2 = result.residuals(toy.records), toy.local_fits(result.values)[3]
    assert (found.weight == 1).all() and np.array_equal(found.rejected, chi2 > 4 * toy.chi2_limit)


@pytest.mark.parametrize("iterations", [3, 4])
def test_unbiased_pulls_have_width_one_under_down_weighting(iterations):
    toy = planes(66, np.arange(6.0), 20_000).but(fixed={1: 0.0, 6: 0.0})
    found = toy.solve("auto", outlierdownweighting=iterations).residuals(toy.records)
    np.testing.assert_allclose((found.unbiased / found.unbiased_sigma).reshape(-1, 6).std(axis=0), 1, atol=0.025)


def test_residuals_take_labels_that_the_fit_lacks_as_zero():
    toy, result = fitted("small", "inversion")
    assert np.array_equal(*(result.residuals(each.records).residual for each in (toy, toy.with_parameter(77, 3.0))))


def test_method_none_judges_the_start_values():
    toy = stack(64, shift=0.03)
    fit = toy.solve("auto")
    for start, values in (None, 0 * fit.values), (fit, fit.values):
        judged = pede.solve(toy.records, method="none", parameters=start, chisqcut=(30, 6))
        chi2 = toy.local_fits(values)[3]
        assert np.array_equal(judged.values, values) and judged.rejects == (chi2 > toy.chi2_limit).sum()
        assert judged.chi2 == pytest.approx(np.minimum(chi2, toy.chi2_limit)[chi2 < 50 * toy.chi2_limit].sum())


def test_a_result_gives_its_values_and_its_fixed_set_to_the_next_fit():
    toy, first = fitted("small", "inversion")
    second = toy[:200].solve(parameters=first, fixed=[3], regularisation=False)
    expected = toy[:200].but(fixed=toy.fixed | {3: first[3].value}, presigmas={})
    assert np.array_equal(second.fixed, ~expected.free) and expected.answer.distance(second.values) < 1e-3
    assert np.array_equal(second.to_dict()["start"], first.values)


def test_fix(tmp_path):
    toy = stack(65)
    toy.write(tmp_path / "a.bin")
    lines = f"{tmp_path}/a.bin\nfix 1 5 4\nfix 300002 300032 10\nfix 3\nParameter\n3 0.002 0\n"
    (tmp_path / "steer.txt").write_text(lines)
    result = toy.solve(source=tmp_path / "steer.txt", parameters=None)
    expected = toy.but(fixed=dict.fromkeys([1, 5, 300002, 300012, 300022, 300032], 0.0) | {3: 0.002})
    assert np.array_equal(result.fixed, ~expected.free) and expected.answer.distance(result.values) < 1e-3
    assert "no label to fix for `fix 900 990 1`" in said(toy.solve(fix=(900, 990)))


@pytest.mark.parametrize("line", [(0.001, 0), (0, 0.1), (0, 0)], ids=str)
def test_fixunlisted(line):
    result = pede.solve(stack(65).records, parameters={2: line, 3: (0.002, 0), 4: (0, -1)}, fixunlisted=True)
    assert result.labels[~result.fixed].tolist() == [2, 3]


def test_a_result_by_label_and_by_column():
    toy, result = fitted("small", "inversion")
    columns = result.to_dict()
    assert tuple(result[2]) == (2, result.values[1], result.errors[1], False) and result[1].fixed
    assert np.array_equal(columns["label"], toy.labels) and np.array_equal(columns["error"], result.errors)
    assert 2 in result and 77 not in result
    with pytest.raises(KeyError, match="77"):
        result[77]
    with pytest.raises(KeyError, match="77"):
        result.error_of({77: 1.0})
    with pytest.raises(ValueError, match="lbfgs"):
        toy.solve("lbfgs").weak_modes(1)


def test_values_can_be_passed_to_scipy_and_changed():
    result = fitted("small", "inversion")[1]
    np.testing.assert_allclose(Rotation.from_rotvec(result.values[1:4]).as_rotvec(), result.values[1:4])
    result.values[1] = 9.0
    assert result[2].value != 9.0


@pytest.mark.parametrize("method", ["inversion", "sparseMINRES"])
def test_a_very_weak_mode_hides_no_others(method):
    toy = planes(41, np.arange(9.0) ** 1.3, degree=1)
    result = toy.solve(method, fixed=np.array([[1]]), measurements=[(0.0, 300 * SIGMA, {9: 1.0})], weakmodes=4)
    matrix = toy.equations(np.zeros(9))[0][1:, 1:]
    matrix[-1, -1] += (300 * SIGMA) ** -2
    scales = matrix.diagonal() ** -0.5
    expected = np.linalg.eigvalsh(matrix * scales * scales[:, None])[:4]
    assert expected[0] < 1e-7 * expected[1]
    np.testing.assert_allclose(result.weak_modes(4).strengths, expected, rtol=1e-3)
