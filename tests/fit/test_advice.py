"""An ordinary mistake is named, and the advice cures it."""

import re

import pytest
from toys import SIGMA, said, stack, telescope

import pede

TOY = telescope(91, 8, 3000)
CUTS = {"plain": {}, "cut": {"chisqcut": (30, 6)}, "robust": {"chisqcut": (30, 6), "outlierdownweighting": 4}}


def advised_factor(text):
    return float(re.search(r"`scaleerrors ([\d.e+]+)", text)[1])


@pytest.mark.parametrize(
    ("changes", "place"),
    [
        ({"constraints": [(0.0, {2: 1.0, 33: 1.0}), (0.0, {3: 1.0, 33: 1.0, 44: 1.0})]}, "2 in Constraint blocks"),
        ({"measurements": [(0.0, 0.1, {2: 1.0, 33: 1.0, 44: 1.0})]}, "2 in Measurement blocks"),
        ({"parameters": {1: (0, -1), 8: (0, -1), 33: (0, -1), 44: (0.1, 0)}}, "2 in Parameter lines"),
        ({"fixed": [33, 44]}, "2 in `fixed`"),
    ],
)
def test_labels_that_no_record_has_are_named_once(changes, place):
    text = said(TOY[:300].solve(**changes))
    assert f"{place} (33, 44)" in text and len(re.findall(r"\b33\b", text)) == 1


def test_comments_and_earlier_results_may_have_other_labels():
    earlier = TOY[:300].with_parameter(77, TOY.x[:, 1] ** 2).solve(fixed=[77])
    assert not TOY.solve(parameters=earlier, comments={55: "removed"}).warnings


@pytest.mark.parametrize(
    ("cuts", "share", "size"),
    [
        *((cuts, *noise) for cuts in ("plain", "cut") for noise in [(0.005, 20), (0.02, 15), (0.03, 6)]),
        ("robust", 0.02, 15),
        ("robust", 0.005, 20),
        ("robust", 0.03, 6),
    ],
)
def test_noise_hits_are_not_blamed_on_the_sigmas(cuts, share, size):
    text = said(TOY.with_outliers(share, size).solve(**CUTS[cuts]))
    assert "outliers" in text and not re.search(r"scaleerrors \d", text)


@pytest.mark.parametrize(
    ("cuts", "factor"),
    [
        *((cuts, factor) for cuts in CUTS for factor in (0.5, 1.3, 1.6)),
        ("plain", 4),
        ("cut", 4),
        ("robust", 4),
    ],
)
def test_the_advised_factor_cures_wrong_sigmas(cuts, factor):
    toy, options = TOY.but(y=factor * TOY.y), CUTS[cuts]
    try:
        text = said(toy.solve(**options))
    except pede.PedeError as abort:
        text = str(abort)
    assert advised_factor(text) == pytest.approx(factor, rel=0.1)
    assert toy.solve(scaleerrors=advised_factor(text), **options).code == 0


def test_the_advised_factor_includes_the_present_one():
    assert advised_factor(said(TOY.solve(scaleerrors=2))) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("options", [CUTS["plain"], CUTS["cut"]])
@pytest.mark.parametrize("sigmas", [30, 3000])
def test_a_first_alignment_is_told_to_open_the_cut(options, sigmas):
    toy = stack(92, shift=sigmas * SIGMA, per_module=200)
    with pytest.raises(pede.PedeError) as abort:
        toy.solve(**options)
    first = str(abort.value).partition("scaleerrors")[0]
    assert "method auto" in first and "`chisqcut 0 30`" in first
    assert toy.solve(chisqcut=(0, 30)).code == 0


@pytest.mark.parametrize("method", ["inversion", "decomposition", "sparseMINRES"])
def test_subito_is_mentioned_only_if_it_was_set(method):
    singular = TOY[:300].but(fixed={1: 0.0}).solve(method)
    assert singular.code == 3 and "subito" not in said(singular)
    assert "subito" in said(TOY[:300].solve(method, subito=True))


def test_a_fit_under_trueminimum_is_not_told_to_add_it():
    toy = TOY.with_outliers(0.03, 8)
    text = said(toy.solve(trueminimum=True, subito=True, **CUTS["robust"]))
    assert "true minimum" in text and "`trueminimum`" not in text and "Fortran" not in text


def test_the_advice_for_noise_in_most_records_ends_the_fit():
    toy = TOY.with_outliers(0.1, 30)
    with pytest.raises(pede.PedeError) as abort:
        toy.solve("auto", **CUTS["robust"])
    assert "`hugecut 1e6`" in str(abort.value) and "use `method auto`" not in str(abort.value)
    assert toy.solve("auto", outlierdownweighting=4, hugecut=1e6).code <= 1


def test_a_tight_cut_on_the_down_weighting_is_named():
    with pytest.raises(pede.PedeError, match=r"`dwfractioncut 0\.01` rejects good records"):
        TOY.solve(outlierdownweighting=4, dwfractioncut=0.01)
