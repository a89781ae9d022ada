"""An ordinary mistake is named, and the advice cures it."""

import re

import numpy as np
import pytest
from toys import SIGMA, said, stack, telescope

import pede
from pede.output.banner import banner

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


def bannered(result):
    return " ".join(banner(result._settings, result._state))


def uneven():
    """As real tracks: the sigmas are too large, and chi2 has a long tail."""
    spread = np.exp(np.random.default_rng(1).normal(0, 0.35, (len(TOY.y), 1)))
    return TOY.but(y=0.4 * spread * TOY.y)


@pytest.mark.parametrize("cuts", CUTS)
@pytest.mark.parametrize("toy", [TOY.but(y=0.5 * TOY.y).with_outliers(0.005, 6), uneven()], ids=["noise", "tail"])
def test_one_round_settles_the_factor_for_sigmas_that_are_too_large(cuts, toy):
    first = toy.solve(**CUTS[cuts])
    factor = advised_factor(said(first))
    assert float(re.search(r"by factor +(\S+)", bannered(first))[1]) == pytest.approx(factor, abs=0.006)
    second = toy.solve(scaleerrors=factor, **CUTS[cuts])
    assert second._state.last.typical_ratio == pytest.approx(1, abs=0.06)
    assert not re.search(r"scaleerrors \d|multiply", said(second) + bannered(second))


def test_the_rejects_that_the_factor_will_bring_are_foretold():
    text = said(uneven().solve(**CUTS["cut"]))
    second = uneven().solve(scaleerrors=advised_factor(text), **CUTS["cut"])
    assert int(re.search(r"About (\d+)% of the records", text)[1]) == pytest.approx(second.rejects / 30, abs=1.5)


def test_the_factor_allows_for_the_parameters_that_were_fitted():
    toy = stack(2, 5, 40, 3, 12)  # they use up 40 % of the degrees of freedom
    text = said(toy.but(y=0.5 * toy.y).solve(**CUTS["cut"]))
    assert advised_factor(text) == pytest.approx(0.5, rel=0.08)


def test_loose_measurements_are_not_blamed_on_the_sigmas_of_the_records():
    result = TOY[:300].solve(measurements=600 * [(0.0, 1.0, {2: 1.0})])
    assert "`Measurement` blocks, whose sigmas are too large" in said(result) and "multiply" not in bannered(result)


WRONG = TOY.but(constraints=[(TOY.truth[4] + 1.5 * SIGMA, {4: 1.0})])


def test_a_high_chi2_is_told_to_test_the_assumptions_before_it_scales():
    result = WRONG.solve()
    assert "`tensions`" in said(result).partition("`scaleerrors")[0] and "tensions" in bannered(result)
    assert "`tensions`" not in said(TOY.but(y=0.5 * TOY.y).solve())
    assert "`tensions`" not in said(TOY.but(y=1.3 * TOY.y).solve(tensions=True))
    with pytest.raises(pede.PedeError, match="Add `tensions` with it"):
        TOY.but(y=4 * TOY.y).solve(**CUTS["cut"])


@pytest.mark.parametrize("cuts", ["plain", "cut"])
def test_beside_a_tension_no_factor_is_given(cuts):
    result = TOY.but(constraints=[(TOY.truth[4] + 1.3 * SIGMA, {4: 1.0})]).solve(tensions=True, **CUTS[cuts])
    assert "Mend the tension first" in said(result)
    assert not re.search("scaleerrors|multiply|noise", said(result) + bannered(result))


def test_a_factor_below_1_hides_no_tension():
    toy = TOY.but(y=TOY.y / 2, constraints=[(TOY.truth[4] / 2 + 0.2 * SIGMA, {4: 1.0})])
    text = said(toy.solve(tensions=True))
    assert "Tension" in text and advised_factor(text) == pytest.approx(0.5, rel=0.05)


def test_saved_equations_are_not_told_to_scale(tmp_path):
    toy, path = TOY.but(y=0.5 * TOY.y), tmp_path / "a.sums"
    factor = advised_factor(said(toy.solve(saveequations=path)))
    result = toy.solve(source=path)
    assert "save them again" in said(result) and not re.search("scaleerrors|multiply", said(result) + bannered(result))
    toy.solve(saveequations=path, scaleerrors=factor)
    assert not toy.solve(source=path).warnings


def test_saved_equations_are_not_told_to_open_the_cuts(tmp_path):
    TOY.but(y=3 * TOY.y).solve("none", saveequations=tmp_path / "a.sums", **CUTS["cut"])
    with pytest.raises(pede.PedeError, match="in the job that saves them") as abort:
        TOY.solve(source=tmp_path / "a.sums")
    assert "chisqcut" not in str(abort.value)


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
