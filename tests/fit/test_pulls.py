"""The square of a tension's pull is the chi2 that a refit without that assumption gains."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from toys import EVERY_METHOD, SIGMA, module_label, sample, stack, telescope, with_everything

import pede
from pede.fit.tensions import search

KINDS = ["constraint", "measurement", "prior", "fixed", "file"]
SPLIT = 999


def in_files(toy, weights=(1.0, 1.0, 1.0)):
    return toy.but(files=[(slice(number, None, len(weights)), weight) for number, weight in enumerate(weights)])


def strained(toy):
    """A `stack` with assumptions of every kind, of which its hierarchy constraints are more than a gauge."""
    held = {label: toy.truth[label] for label in (2, module_label(3, 2), module_label(0, 3, 1))}
    return in_files(toy.but(fixed=toy.fixed | held, constraints=[(0.0, terms) for _, terms in toy.constraints]))


def without(toy, tension):
    def less(items):
        return [item for place, item in enumerate(items) if place != tension.index]

    def others(by_label):
        return {label: value for label, value in by_label.items() if label != tension.label}

    if tension.kind == "file":
        derivatives, tracks = np.zeros(toy.y.shape), toy.files[tension.index][0]
        derivatives[tracks] = (toy.g * (toy.lab == tension.label)).sum(axis=2)[tracks]
        return toy.with_parameter(SPLIT, derivatives)
    return {
        "constraint": lambda: toy.but(constraints=less(toy.constraints)),
        "measurement": lambda: toy.but(measurements=less(toy.measurements)),
        "prior": lambda: toy.but(presigmas=others(toy.presigmas)),
        "fixed": lambda: toy.but(fixed=others(toy.fixed)),
    }[tension.kind]()


def gain(toy, tension, result, **options):
    refit = without(toy, tension).solve("inversion", trueminimum=True, **options)
    return np.sqrt(max(result.chi2 - refit.chi2, 0.0))


def of_kind(result, kind, count=8):
    return [each for each in result.tensions if each.kind == kind][:count]


SMALL = strained(with_everything(stack(21, 5, 6, 2)))


@cache
def refitted():
    result = SMALL.solve("auto")
    return {(each.kind, each.index, each.label): gain(SMALL, each, result) for each in result.tensions}


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in EVERY_METHOD),
        {"method": "sparseMINRES", "bandwidth": -1},
        {"method": "inversion", "withmultipliers": True},
        {"method": "inversion", "subito": True},
    ],
    ids=str,
)
def test_each_kind_in_every_method(options):
    result = SMALL.solve(tensions=True, **options)
    sizes = [abs(each.pull) for each in result.tensions]
    assert np.all(np.diff(sizes) < 1e-6)
    for kind in KINDS:
        best = sorted((pull for key, pull in refitted().items() if key[0] == kind), reverse=True)[:8]
        assert best[0] > 0.1
        for each, pull in zip(of_kind(result, kind), best, strict=True):
            assert abs(each.pull) == pytest.approx(pull, abs=0.01)
            assert abs(each.pull) == pytest.approx(refitted()[kind, each.index, each.label], abs=0.01)


@pytest.mark.parametrize(("method", "effort"), [("sparseMINRES", 0), ("sparsePARDISO", search.EFFORT)])
def test_above_2500_parameters(monkeypatch, method, effort):
    monkeypatch.setattr(search, "EFFORT", effort)
    toy = strained(sample("large"))
    result = toy.solve(method, tensions=True)
    assert (~result.fixed).sum() > 2500
    for kind in KINDS:
        worst = of_kind(result, kind)[0]
        refit = without(toy, worst).solve("sparsePARDISO")
        assert abs(worst.pull) == pytest.approx(np.sqrt(result.chi2 - refit.chi2), rel=0.01)


@given(seed=st.integers(0, 10**6), kind=st.sampled_from(KINDS))
def test_random_detectors_in_any_units(seed, kind):
    toy = strained(with_everything(stack(seed, 5, 4, 2, 30)))
    result = toy.solve("auto")
    worst = of_kind(result, kind)[0]
    scaled = toy.in_units(10 ** np.random.default_rng(seed).uniform(-4, 4, len(toy.labels))).solve("auto")
    assert abs(worst.pull) == pytest.approx(gain(toy, worst, result), abs=2e-3)
    assert of_kind(scaled, kind)[0].pull == pytest.approx(worst.pull, abs=2e-3)


def test_a_positive_pull_asks_for_a_larger_value():
    toy = telescope(22, tracks=2000)
    low = {label: toy.truth[label] - 0.003 for label in (3, 4)}
    cases = {
        "constraint": toy.but(constraints=[(low[3], {3: 1.0})]),
        "measurement": toy.but(measurements=[(low[3], 1e-4, {3: 1.0})]),
        "fixed": toy.but(fixed=toy.fixed | {3: low[3]}),
        "prior": toy.moved({3: 0.02}).but(presigmas={3: 1e-3}),
    }
    for kind, case in cases.items():
        assert [each.pull > 5 for each in of_kind(case.solve("auto"), kind) if each.label == 3] == [True]


def test_the_index_counts_the_blocks_that_have_no_effect():
    toy = telescope(23).but(
        constraints=[(0.0, {1: 1.0}), (0.01, {3: 1.0})], measurements=[(0.0, 0.0, {2: 1.0}), (0.01, 1e-3, {5: 1.0})]
    )
    result = toy.solve("auto", skipemptycons=True)
    assert [(each.index, each.label) for kind in KINDS[:2] for each in of_kind(result, kind)] == [(1, 3), (1, 5)]


def test_under_file_weights():
    toy = in_files(SMALL, (0.5, 4.0, 1.0))
    result = toy.solve("auto")
    for kind in "constraint", "prior", "fixed", "file":  # a measurement less would change the mean weight
        worst = of_kind(result, kind)[0]
        assert abs(worst.pull) == pytest.approx(gain(toy, worst, result), rel=0.01)


@pytest.mark.parametrize("options", [{}, {"bandwidth": -1}], ids=str)
def test_presigmas_that_only_damp_are_no_assumption(options):
    toy = SMALL.but(presigmas={})
    damped = toy.solve(("sparseMINRES", 1, 0.0), tensions=True, presigma=0.1 * SIGMA, **options)
    best = toy.solve("auto")
    assert not of_kind(damped, "prior") and np.abs((damped.values - best.values)[~best.fixed]).max() > 0.1 * SIGMA
    for kind in "constraint", "measurement", "fixed", "file":
        assert of_kind(damped, kind)[0].pull == pytest.approx(of_kind(best, kind)[0].pull, rel=0.01)


@pytest.mark.parametrize("method", ["auto", "inversion"])
@pytest.mark.parametrize("iterations", [2, 4])
def test_under_down_weighting(method, iterations):
    toy = telescope(24, tracks=6000).with_outliers(0.02, 15)
    toy, options = toy.but(fixed=toy.fixed | {4: toy.truth[4] + 0.002}), {"outlierdownweighting": iterations}
    (worst,) = (each for each in toy.solve(method, tensions=True, **options).tensions if each.label == 4)
    assert abs(worst.pull) == pytest.approx(gain(toy, worst, toy.solve("auto", **options), **options), rel=0.1)


@pytest.mark.parametrize("options", [{}, {"bandwidth": -1}], ids=str)
def test_a_tight_measurement_is_a_constraint(options):
    toy = telescope(25)
    hard, soft = (
        toy.but(**held).solve("sparseMINRES", tensions=True, **options).tensions
        for held in ({"constraints": [(0.01, {3: 1.0})]}, {"measurements": [(0.01, 1e-9, {3: 1.0})]})
    )
    assert soft[0].kind == "measurement" and soft[0].pull == pytest.approx(hard[0].pull, rel=1e-3)


@pytest.mark.parametrize("saved", [(0,), (0, 1, 2)])
def test_on_saved_equations(tmp_path, saved):
    sources = [SMALL.records[tracks] for tracks, _ in SMALL.files]
    for number in saved:
        start = {module_label(2, number): (0.01, 0.0)}
        pede.solve(sources[number], method="none", parameters=start, saveequations=tmp_path / f"{number}.sums")
        sources[number] = tmp_path / f"{number}.sums"
    found, expected = SMALL.solve("auto", sources), SMALL.solve("auto")
    for kind in KINDS:
        pulls = [[each.pull for each in of_kind(result, kind)] for result in (found, expected)]
        np.testing.assert_allclose(*np.abs(pulls), atol=1e-3)


def test_each_instruction_set_and_thread_count(instruction_set):
    found = SMALL.solve("auto", threads=2).tensions
    assert found == SMALL.solve("auto", threads=2).tensions
    for each in found[:20]:
        assert abs(each.pull) == pytest.approx(refitted()[each.kind, each.index, each.label], abs=1e-3)
