"""The advice on the matrix, the minimum and the steering is followed to the letter, and cures in one round."""

import re

import numpy as np
import pytest
from toys import SIGMA, arms, said, stack, telescope

import pede
from pede.fit import bestestimate
from pede.report import modes
from pede.report.run import read_run

import twin
from pages import Page

TOY = telescope(91, 6, 600)


def kinds(result):
    return {each.kind for each in result.findings if each.severity != "note"}


def to_fix(result):
    return [int(label) for label in re.findall(r"`fix (\d+)`", said(result))]


def with_lines(toy, folder, lines, method="inversion", **options):
    (folder / "steer.txt").write_text(f"{toy.write(folder / 'a.bin')}\n{lines}\n")
    return toy.solve(method, folder / "steer.txt", **options)


def blocks(folder, headings):
    found = re.split(r"(?m)^(?=! (?:Free|Mode))", (folder / "millepede-modes.txt").read_text())
    return "".join(block for block in found if re.match(f"! (?:{headings})", block))


@pytest.mark.parametrize("method", ["inversion", "sparsePARDISO", "sparseMINRES", "auto"])
@pytest.mark.parametrize(
    "toy", [TOY.but(fixed={}), stack(7).but(fixed={}), stack(7).but(fixed={}, constraints=[])], ids=["2", "held", "7"]
)
def test_the_fix_lines_cure_a_singular_matrix(toy, method):
    first = toy.solve(method)
    second = toy.solve(method, fixed=to_fix(first))
    assert len(to_fix(first)) == len(first.free_directions) > 1 and (first.code, second.code) == (3, 0)
    assert not second.warnings


@pytest.mark.parametrize("method", ["inversion", "auto"])
def test_many_free_directions_are_held_by_their_blocks(tmp_path, method):
    toy = arms(6)
    assert "`weakmodes 1`, and copy the `Free direction` blocks" in said(toy.solve(method))
    toy.solve(method, weakmodes=1).write(tmp_path)
    assert not with_lines(toy, tmp_path, blocks(tmp_path, "Free direction"), method).warnings


def test_directions_that_only_presigmas_hold():
    toy = TOY.but(fixed={})
    first = toy.solve("auto", presigma=0.1)
    assert "Only presigmas" in said(first) and "pulls to 0" in said(first)
    assert not toy.solve("auto", presigma=0.1, fixed=to_fix(first)).warnings
    assert not toy.solve("auto", presigma=0.1, regularisation=1).warnings


def test_a_group_with_a_rank_defect_of_two():
    hit = np.arange(6) == 2
    toy = TOY.with_parameter(7, hit).with_parameter(8, 2 * hit).with_parameter(9, 3 * hit).but(fixed={1: 0, 3: 0, 6: 0})
    options = {"presigma": 0.01, "checkparametergroups": True}
    assert "Without presigmas, the fit says which to fix" in said(toy.solve(**options))
    assert not toy.solve(fixed=to_fix(toy.solve()), **options).warnings


def nearly_free(shift):
    """Only a slight variation of the derivatives holds the shift and the shear. The shear is off by so many σ."""
    toy = telescope(35, 9, 600)
    toy = toy.but(g=1 + 1e-5 * np.random.default_rng(3).normal(size=toy.g.shape), fixed={})
    shear = toy.x[:, 1] / np.sqrt(toy.x[:, 1] @ toy.answer.matrix @ toy.x[:, 1])
    return toy.moved(toy.terms(shift * shear))


@pytest.mark.parametrize("method", ["inversion", "sparseMINRES", "auto"])
def test_nearly_free_modes_are_fixed_only_where_the_tracks_agree(method):
    first = nearly_free(0).solve(method)
    assert kinds(first) == {"nearly_free"} and len(to_fix(first)) == 2
    assert not nearly_free(0).solve(method, fixed=to_fix(first)).warnings
    moved = nearly_free(9).solve(method)
    assert not to_fix(moved) and 6 < float(re.search(r"has moved (\S+) sigma", said(moved))[1]) < 12


@pytest.mark.parametrize(("shift", "words"), [(0, "Constrain it"), (9, "do not hold it there")])
def test_the_page_tells_whether_to_hold_a_nearly_free_mode(tmp_path, shift, words):
    nearly_free(shift).but(fixed={1: 0.0}).solve(weakmodes=1).write(tmp_path)
    assert words in next(modes.nearly_free(read_run(tmp_path)))


def test_a_survey_cures_a_nearly_free_mode_that_has_moved():
    toy = nearly_free(9)
    assert "a `Measurement` from a survey" in said(toy.solve())
    assert not toy.solve(measurements=[(toy.truth[label], SIGMA, {label: 1.0}) for label in (1, 9)]).warnings


def test_only_the_weak_modes_that_agree_with_the_start_values_are_held(tmp_path):
    toy = stack(62, per_module=200, shift=0.0)
    toy = toy.moved(toy.terms(9 * toy.solve().weak_modes(2).vectors[1]))
    free = toy.solve(weakmodes=3)
    free.write(tmp_path)
    note = next(each.text for each in free.findings if "may be held" in each.text)
    held, size = re.search(r"held there: ([\d, ]+)\..*`tensions`.*: 2 \((\S+) sigma\)", note).groups()
    assert held == "1, 3" and float(size) == pytest.approx(9, abs=3) and free.verdict == "good"
    assert note.replace("`", "") in Page(tmp_path).text.replace("`", "")
    chosen, whole = blocks(tmp_path, "|".join(f"Mode {n}:" for n in held.split(", "))), blocks(tmp_path, "Mode")
    assert (
        with_lines(toy, tmp_path, chosen).chi2 - free.chi2
        < 2 * 3**2
        < with_lines(toy, tmp_path, whole).chi2 - free.chi2
    )


def test_a_nearly_free_mode_that_was_pushed_is_not_called_measured():
    result = nearly_free(0).with_outliers(0.03, 6).solve(outlierdownweighting=4, weakmodes=2, hugecut=1e30)
    text = " ".join(each.text for each in result.findings)
    assert "do not tell which may be held" in text and not re.search("have measured|do not hold|scaleerrors", text)
    cured = nearly_free(0).with_outliers(0.03, 6).solve(outlierdownweighting=4, fixed=to_fix(result))
    assert kinds(cured) == {"chi2"} and "outliers" in said(cured)


@pytest.fixture
def flipping(tmp_path):
    """While it is accepted, the first hit pulls so far that the second loses weight, and `dwfractioncut` takes it."""
    local, calm = [(1, 1.0)], [(0.0, 1.0, [(1, 1.0)], [])]
    record = [(20.0, 1.0, local, [(1, 10.0)]), (-1.25, 1.0, local, [(1, 2.0)]), *20 * calm]
    others = [[((-1.0) ** n * 2**0.5, 1.0, local, [(1, 1e-3)]), *calm] for n in range(300)]
    (tmp_path / "a.bin").write_bytes(twin.encode([record, *others], "double"))

    def solve(method, lines="dwfractioncut 0.038"):
        steering = f"{tmp_path}/a.bin\noutlierdownweighting 3\ntrueminimum\nMeasurement 0 0.2\n1 1\n{lines}\n"
        (tmp_path / "steer.txt").write_text(steering)
        return pede.solve(tmp_path / "steer.txt", method=(method, 3, 0.01))

    return solve


@pytest.mark.parametrize("method", ["sparseMINRES", "auto"])
def test_a_fit_that_stopped_short_because_a_record_flips(flipping, method):
    first = flipping(method)
    block = "\n".join(re.search(r"`(Measurement \S+ \S+)` with the line `(\d+ 1)`", said(first)).groups())
    held = flipping(method, f"dwfractioncut 0.038\n{block}")
    assert "unconverged" in kinds(first) - kinds(held) and held[1].value == pytest.approx(first[1].value, abs=0.02)
    assert "Leave out `dwfractioncut`" in said(first) and "unconverged" not in kinds(flipping(method, ""))


def test_a_fit_that_stopped_short_for_want_of_iterations(monkeypatch):
    monkeypatch.setattr(bestestimate, "MOST_ITERATIONS", 1)
    toy, options = TOY.with_outliers(0.1, 30), {"outlierdownweighting": 4, "hugecut": 1e6}
    text = said(toy.solve(("auto", 1, 0.01), **options))
    iterations = int(re.search(r"stopped short.*Allow (\d+) iterations", text)[1])
    assert "scaleerrors" not in text and "unconverged" not in kinds(toy.solve(("auto", iterations, 0.01), **options))


def test_presigmas_that_damp_under_subito():
    toy, options = TOY.but(fixed={1: 0.0}, measurements=[(0.8, 0.1, {6: 1.0})]), {"presigma": 0.3 * SIGMA}
    assert re.search(
        "presigmas damp.*Run without `subito`, and add `trueminimum`", said(toy.solve(subito=True, **options))
    )
    assert not toy.solve(trueminimum=True, **options).warnings


def test_a_diverging_fit(tmp_path):
    toy = telescope(32, 7, 2000).with_outliers(0.03, 6).but(fixed={1: 0.0}, measurements=[(0, 0.2, {7: 1.0})])
    (first := toy.solve(outlierdownweighting=4, weakmodes=1)).write(tmp_path)
    text, page = said(first), Page(tmp_path).text
    assert "do not tell which may be held" in page and "have measured" not in page
    assert re.search("diverging.*add `trueminimum`", text) and not re.search("hold it|outliers", text)
    cured = toy.solve(outlierdownweighting=4, trueminimum=True)
    assert "off_minimum" not in kinds(cured) and abs(cured[7].value) < 0.02


def test_cuts_and_down_weighting_cure_the_bias_of_outliers():
    toy = telescope(91, 8, 2000)
    toy.y[:60, 3] += 25 * SIGMA
    first, second = toy.solve(), toy.solve(chisqcut=(30, 6), outlierdownweighting=4)
    assert "Use `chisqcut 30 6` and `outlierdownweighting 4`" in said(first)
    truth = toy.vector(toy.truth)
    assert np.abs(toy.answer.pulls(first.values) - toy.answer.pulls(truth)).max() > 20
    assert np.abs(toy.answer.pulls(second.values) - toy.answer.pulls(truth)).max() < 5


def test_a_run_from_the_result_judges_one_step():
    first = TOY.moved({3: 3 * SIGMA}).solve(subito=True)
    assert "Run again from the result" in said(first) and first.code == 1
    assert not TOY.moved({3: 3 * SIGMA}).solve(parameters=first).warnings


RARE = TOY.with_parameter(77, (np.arange(600)[:, None] < 15) & (np.arange(6) == 2))
NOISY = TOY.but(y=TOY.y + 9 * SIGMA * (np.arange(600)[:, None] < 4) * (np.arange(6) == 2))
REPEATED = [(TOY.truth[2], {2: 1.0})] * 2


@pytest.mark.parametrize(
    ("toy", "mistake", "words", "remedy"),
    [
        (RARE, {"entries": 25}, "lower `entries`", {"entries": 15}),
        (RARE, {"entries": (1, 20)}, "or fix these parameters", {"fixed": [77]}),
        (TOY, {"entries": 1000}, "Lower `entries`", {"entries": 600}),
        (TOY, {"constraints": REPEATED}, "Remove them", {"constraints": REPEATED[:1]}),
        (TOY, {"outlierdownweighting": 4, "dwfractioncut": 0.01}, "0.1 to 0.3 is usual", {"dwfractioncut": 0.2}),
        (NOISY, {"chisqcut": (30, 6), "subito": True, "trueminimum": True}, "without `subito`", {"subito": False}),
        (stack(3), {"method": "sparseMINRES", "bandwidth": -1, "mresmaxsteps": 2}, "`mresm", {"mresmaxsteps": 200}),
        (stack(3), {"method": ("HIP", 1, 0.1)}, "Allow more iterations", {"method": ("HIP", 500, 1e-4)}),
        (stack(3), {"method": ("HIP", 1, 0.1)}, "use `method auto`", {"method": "auto"}),
    ],
)
def test_a_remedy_without_numbers(toy, mistake, words, remedy):
    try:
        text = said(toy.solve(**mistake))
    except pede.PedeError as abort:
        text = str(abort)
    assert words in text and not toy.solve(**(mistake | remedy)).warnings


def test_force_iterates_despite_a_rank_defect():
    toy = TOY.but(fixed={1: 0.0})
    assert "Add `force`" in said(toy.solve()) and kinds(toy.solve(force=True)) == {"singular"}
