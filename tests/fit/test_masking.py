"""An outlier in a record that holds a direction almost alone, against the dense fit without that record."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from toys import SIGMA, beam

from pede.fit import masking
from pede.store.loopsums import Cuts
from pede.store.reading import ReadOptions
from pede.store.standalone import stored

CUT = {"chisqcut": (100, 6), "trueminimum": True, "estimateerrors": True}


def steep(seed, miss, tracks=2000):
    """The last track has 94 % of what is known about the places of the planes. One of its hits is `miss` σ off."""
    toy = beam(seed, tracks, 6, 0.0)
    g, y = toy.g.copy(), toy.y.copy()
    g[tracks:, :, 1] = np.array([0.1, -0.1, 0.1, -0.1, 0.1, 1.0])[:, None]
    y[-1, 2] += miss * SIGMA
    return toy.but(g=g, y=y)


def notes(result):
    return " ".join(result._state.notes)


@pytest.fixture(params=["all directions", "a few"])
def reach(request, monkeypatch):
    if request.param == "a few":
        monkeypatch.setattr(masking, "MOST_FITS", 0)


@pytest.mark.parametrize("method", ["auto", "inversion", "sparsePARDISO", "sparseMINRES"])
@pytest.mark.parametrize("iterations", [0, 3])
def test_a_masked_outlier_is_rejected(reach, method, iterations):
    toy, rng = steep(0, 35), np.random.default_rng(0)
    toy = toy.with_parameter(0, rng.normal(size=toy.y.shape))
    toy.lab[..., -1] = rng.integers(101, 121, toy.y.shape)  # too many to test them all
    result = toy.solve(method, outlierdownweighting=iterations, **CUT)
    right = toy[:-1].true_minimum(iterations or 1, 1)
    assert toy.local_fits(toy.answer.values)[3][-1] < toy.chi2_limit < 20 * right.distance(toy.answer.values)
    assert right.distance(result.values) < 0.5 and not result.warnings
    assert_allclose(result.errors, right.errors, rtol=0.03)


@pytest.mark.parametrize("seed", range(4))
def test_a_good_record_stays_although_it_would_fail_from_outside(seed):
    toy = steep(seed, 0)
    assert toy.local_fits(toy[:-1].answer.values)[3][-1] > toy.chi2_limit
    result = toy.solve("auto", **CUT)
    assert "bent" not in notes(result)
    assert_allclose(result.errors, toy.true_minimum(1, 1).errors, rtol=0.01)


def test_a_good_record_of_a_light_file_stays(tmp_path):
    """The fit bends to it less, so its chi2 and what it costs the others are both larger than without weights."""
    for seed in range(12):
        toy = steep(seed, 0)
        files = [(toy[:2000].write(tmp_path / "beam.bin"), 16.0), toy[2000:].write(tmp_path / "rare.bin")]
        assert "bent" not in notes(toy.solve("auto", files, **CUT)), seed


def test_the_note_names_file_and_record(tmp_path):
    toy = steep(0, 35)
    files = [toy[:1990].write(tmp_path / "beam.bin"), toy[1990:].write(tmp_path / "rare.bin")]
    assert "rare.bin record 16. Its chi2 is" in notes(toy.solve("auto", files, **CUT))


def side_by_side(toys):
    fixed = {label + 100 * number: 0.0 for number, toy in enumerate(toys) for label in toy.fixed}
    y, g = (np.vstack([getattr(toy, name) for toy in toys]) for name in "yg")
    lab = np.vstack([toy.lab + 100 * number for number, toy in enumerate(toys)])
    return toys[0].but(y=y, g=g, lab=lab, fixed=fixed)


def test_all_of_several_masked_outliers_are_found(reach):
    """Together they hold twenty directions."""
    toys = [steep(seed, 35, 300) for seed in range(5)]
    result = side_by_side(toys).solve("auto", **CUT)
    assert_allclose(result.errors, np.concatenate([toy[:-1].true_minimum(1, 1).errors for toy in toys]), rtol=0.02)


def test_one_too_many_draws_a_warning(monkeypatch):
    monkeypatch.setattr("pede.fit.bestestimate.MOST_UNMASKED", 1)
    result = side_by_side([steep(0, 35), steep(1, 25)]).solve("auto", **CUT)
    assert "record 2006." in notes(result) and "record 4012." in result.warnings[0]


def test_more_tracks_of_its_kind_or_fixed_places_cure_a_masked_record(monkeypatch):
    monkeypatch.setattr("pede.fit.bestestimate.MOST_UNMASKED", 0)
    toy = steep(0, 35)
    more = toy[np.r_[:2006, [2005] * 20]]
    more = more.but(y=np.vstack([toy.y, more[2006:].shifts(toy.vector(toy.truth))]))
    held = toy.but(fixed=toy.fixed | dict.fromkeys([22, 32, 42, 52], 0.0))
    kinds = [{found.kind for found in each.solve("auto", **CUT).findings} for each in (toy, more, held)]
    assert ["masked_record" in each for each in kinds] == [True, False, False]


def test_among_constraints(reach):
    toy = side_by_side([steep(0, 35), *(steep(seed, 0, 300) for seed in (1, 2, 3))])
    toy = toy.but(constraints=[(0.0, {122: 1.0, 132: 1.0})])
    assert_allclose(toy.solve("auto", **CUT).errors[:12], steep(0, 35)[:-1].true_minimum(1, 1).errors, rtol=0.02)


def test_a_trial_that_ends_higher_is_taken_back_and_not_repeated(monkeypatch):
    def mistaken(*_):
        step = (toy[:-1].answer.values - toy.answer.values)[toy.free]
        return masking.MaskedRecord(1.0, len(toy.y), 0.0, 0.0, step)

    toy = steep(0, 0)
    monkeypatch.setattr("pede.fit.bestestimate.masked_record", mistaken)
    result = toy.solve("auto", **CUT)
    assert "returns to the first" in notes(result) and toy.true_minimum(1, 1).distance(result.values) < 0.2
    assert sum(row.work == "FMS" for row in result._state.rows) <= 6


@settings(max_examples=10)
@given(seed=st.integers(0, 2**32), iterations=st.sampled_from([1, 2, 4]), weight=st.sampled_from([1.0, 0.25]))
def test_the_kernel_against_the_dense_fit_without_the_record(seed, iterations, weight):
    toy = steep(seed, 60, 40)
    values, alone = toy.answer.values, toy[-1:]
    matrix, (own, pull) = toy.equations(values, iterations)[0], alone.equations(values, iterations)
    free = np.ix_(toy.free, toy.free)
    directions = np.zeros((toy.free.sum(), len(values)))
    directions[:, toy.free] = np.linalg.inv(np.linalg.cholesky(weight * matrix[free]))
    step = -np.linalg.solve((1.001 * matrix - own)[free], pull[toy.free])
    chi2 = alone.local_fits(values, iterations)[3][0]
    gain = -step @ pull[toy.free] / (1 if iterations == 1 else 0.8)
    with stored(alone.records, toy.labels, values, ReadOptions(1)) as held:
        request = held.request(Cuts(iterations, chicut=1.01 * chi2 / toy.chi2_limit))
        request = replace(request, directions=directions, weights=np.array([weight]), heaviest=weight)
        sums = held.store.loop(held.layout, request)
        none = held.store.loop(held.layout, replace(request, directions=0 * directions))
    found = sums.masked
    assert_allclose([found.record, found.chi2, found.whole], [1, chi2, chi2 + gain], rtol=1e-3)
    assert found.excess == pytest.approx(weight * (gain - 0.01 * chi2), rel=2e-3)
    assert_allclose((found.step @ directions)[toy.free], step, atol=0.01 * np.abs(step).max())
    assert (sums.leveraged, none.leveraged) == (1, 0)
    assert none.masked is None and sums.add(none).masked is found and none.add(sums).masked is found


@pytest.mark.parametrize("heavier", [2.0, 4.0])
def test_the_kernel_under_file_weights_against_the_residuals_from_outside(heavier):
    toy = steep(0, 90, 40)
    others, alone, free = toy[:-1], toy[-1:], np.ix_(toy.free, toy.free)
    outside = others.answer.values
    matrix, (own, pull) = others.equations(outside, 1)[0][free], alone.equations(outside, 1)
    own, pull = own[free], pull[toy.free]
    due = alone.local_fits(outside, 1)[3][0] - pull @ np.linalg.solve(matrix + own, pull)  # as without weights
    values, directions = outside.copy(), np.zeros((len(pull), len(outside)))
    values[toy.free] += np.linalg.solve(heavier * matrix + own, pull)
    directions[:, toy.free] = np.linalg.inv(np.linalg.cholesky(heavier * matrix + own))
    with stored(alone.records, toy.labels, values, ReadOptions(1)) as held:
        request = held.request(Cuts(1, chicut=1.01 * alone.local_fits(values, 1)[3][0] / toy.chi2_limit))
        found = held.store.loop(held.layout, replace(request, directions=directions, heaviest=heavier)).masked
    assert found.whole == pytest.approx(due, rel=0.01)
