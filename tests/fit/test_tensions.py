"""One cause gives one finding that names it, its remedy cures it, and chance gives none."""

import json
import re
import tracemalloc

import numpy as np
import pytest
from toys import SIGMA, module_label, said, stack, telescope, written

import pede
from pede.fit.tensions import search

TOY = stack(31, 6, 12, 2, 150)
MODULES = [module_label(layer, module) for layer in range(1, 5) for module in range(12)]
MOVED = module_label(2, 5)


@pytest.fixture(params=[search.EFFORT, 0], ids=["small", "as if large"])
def effort(request, monkeypatch):
    monkeypatch.setattr(search, "EFFORT", request.param)


def found(result):
    return [each for each in result.findings if each.kind == "tension"]


def asked(text):
    value, error = re.search(r"ask for (\S+) \+- ([\d.e-]+\d)", text).groups()
    return float(value), float(error)


def survey(toy, labels, sigma, seed=0, width=1.0):
    noise = np.random.default_rng(seed).normal(0, width * sigma, len(labels))
    return [(toy.truth[label] + off, sigma, {label: 1.0}) for label, off in zip(labels, noise.tolist(), strict=True)]


def in_files(toy, count):
    return toy.but(files=[(slice(number, None, count), 1.0) for number in range(count)])


def moved_in_file(toy, number, terms):
    y, tracks = toy.y.copy(), toy.files[number][0]
    y[tracks] += toy.shifts(toy.vector(terms))[tracks]
    return toy.but(y=y)


def test_a_blunder_in_a_survey_is_one_finding_with_the_right_value(effort):
    rows = survey(TOY, MODULES, 5e-4)
    rows[17] = (rows[17][0] + 0.03, *rows[17][1:])
    result = in_files(TOY, 3).but(measurements=rows).solve("auto")
    (finding,) = found(result)
    value, error = asked(finding.text)
    assert sum(abs(each.pull) > 5 for each in result.tensions) > 1  # it drags others along
    assert finding.labels == (MODULES[17],) and "argument measurements, item 17" in finding.text
    assert abs(value - TOY.truth[MODULES[17]]) < 3 * error < 0.005
    assert TOY.but(measurements=rows[:17] + rows[18:]).solve("auto").verdict == "good"


def test_a_small_cause_is_found_beside_a_huge_one(effort):
    rows = survey(TOY, MODULES, 5e-4)
    for place, off in (3, 0.3), (40, 0.012):
        rows[place] = (rows[place][0] + off, *rows[place][1:])
    (finding,) = found(TOY.but(measurements=rows).solve("auto", hugecut=1e30))
    assert finding.labels == (MODULES[3], MODULES[40])


def test_causes_of_two_kinds_are_two_findings(effort):
    label = module_label(4, 1, 1)
    toy = moved_in_file(in_files(TOY, 3), 1, {MOVED: 0.02})
    findings = found(toy.but(fixed=toy.fixed | {label: toy.truth[label] + 0.01}).solve("auto"))
    assert sorted(each.labels for each in findings) == [(MOVED,), (label,)]


@pytest.mark.parametrize("options", [{}, {"outlierdownweighting": 4}, {"chisqcut": (30, 6), "outlierdownweighting": 2}])
@pytest.mark.parametrize("method", ["auto", "inversion"])
@pytest.mark.parametrize("off", [0.8, 3.0])
def test_a_fixed_value_that_is_wrong(method, options, off):
    label = module_label(2, 5, 1)
    toy = TOY.but(fixed=TOY.fixed | {label: TOY.truth[label] + off * SIGMA})
    (finding,) = found(toy.solve(method, tensions=True, **options))
    value, error = asked(finding.text)
    assert finding.labels == (label,) and abs(value - TOY.truth[label]) < 3 * error
    assert not found(toy.but(fixed=TOY.fixed | {label: value}).solve(method, tensions=True, **options))


def test_a_survey_that_is_too_sure_of_itself(effort):
    labels = [label for label in TOY.truth if label > 100]
    rows = survey(TOY, labels, 0.003, width=2.0)
    (finding,) = found(TOY.but(measurements=rows).solve("auto"))
    assert "measurements disagree with the rest as a whole" in finding.text
    assert TOY.but(measurements=[(value, 0.006, terms) for value, _, terms in rows]).solve("auto").verdict == "good"


def test_priors_that_are_too_tight(effort):
    toy = TOY.but(presigmas={label: 1e-3 for label in TOY.truth if label > 100})
    (finding,) = found(toy.solve("auto"))
    assert "priors" in finding.text and "enlarge" in finding.text
    assert toy.but(presigmas=dict.fromkeys(toy.presigmas, 3e-3)).solve("auto").verdict == "good"


def test_a_file_in_which_everything_is_a_little_off(effort):
    toy, rng = in_files(TOY, 4), np.random.default_rng(1)
    toy = moved_in_file(toy, 2, {label: 0.004 * rng.choice([-1, 1]) for label in TOY.truth if label > 100})
    result = toy.solve("auto")
    (finding,) = found(result)
    assert "labels of <records 3> disagree" in finding.text
    assert toy.but(files=toy.files[:2] + toy.files[3:]).solve("auto").verdict == "good"


def test_two_files_that_ask_for_different_shifts():
    toy = moved_in_file(in_files(telescope(32, tracks=2000), 2), 1, {4: 0.02})
    result = toy.solve("auto")
    (finding,) = found(result)
    assert finding.labels == (4,) and "<records 1>" in finding.text and "<records 2>" in finding.text
    assert abs(asked(finding.text)[0]) == pytest.approx(0.02, abs=0.002) and "`scaleerrors" not in said(result)
    lab = toy.lab.copy()
    lab[1::2, 3] = 44
    assert toy.but(lab=lab).solve("auto").verdict == "good"


def test_a_fixed_plane_that_moved_in_one_file():
    toy = moved_in_file(in_files(telescope(33, tracks=3000), 5), 3, {1: 0.01})
    (finding,) = found(toy.solve("auto"))
    assert finding.labels == (1,) and "Label 1 in <records 4>" in finding.text


def test_what_the_data_cannot_tell_apart_is_named_together():
    toy = telescope(34, tracks=2000)
    (finding,) = found(toy.but(fixed=toy.fixed | {4: toy.truth[4] + 0.005}).solve("auto"))
    assert finding.labels[0] == 4 and set(finding.labels) == {1, 4, 7}


def test_many_wrong_constraints_are_one_finding(effort):
    wrong = [(0.01 * (-1) ** number, {label: 1.0}) for number, label in enumerate(MODULES[::2])]
    toy = in_files(TOY, 3).but(constraints=[*TOY.constraints, *wrong])
    (finding,) = found(toy.solve("auto"))
    assert "many constraints" in finding.text


def test_a_held_mode_that_has_moved_is_blamed_and_not_the_hierarchy(tmp_path, effort):
    modes = TOY.solve("auto").weak_modes(4)
    truth = TOY.vector(TOY.truth)
    held = [(row @ truth + 9.0 * (number == 1), TOY.terms(row)) for number, row in enumerate(modes._factors)]
    (finding,) = found(TOY.but(constraints=[*TOY.constraints, *held]).solve("auto"))
    assert f"item {len(TOY.constraints) + 1})" in finding.text.partition("is off by")[0]


@pytest.mark.parametrize(
    ("lines", "place"),
    [
        ("Parameter\n3 0 0\n4 0 -1", "steer.txt line 7"),
        ("fix 4", "`fix 4`"),
        ("fix 4 40 36", "`fix 4 40 36`"),
        ("fixunlisted\nParameter\n2 0 0\n3 0 0\n5 0 0\n6 0 0", "`fixunlisted`"),
        ("Constraint 0\n4 1", "steer.txt line 5"),
        ("\nMeasurement 0 1e-4\n4 1", "steer.txt line 6"),
        ("regularisation\nParameter\n4 0 1e-4", "steer.txt line 7"),
    ],
)
def test_it_says_where_the_assumption_stands(tmp_path, monkeypatch, lines, place):
    monkeypatch.chdir(tmp_path)
    telescope(35).moved({4: 0.02}).write("a.bin")
    (tmp_path / "steer.txt").write_text(f"a.bin\nmethod auto\nfix 1 7 6\njsonresult\n{lines}\n")
    result = pede.solve("steer.txt")
    (finding,) = found(result)
    document, log = written(result, tmp_path)
    assert f"label 4 ({place})" in finding.text and (result.code, result.verdict) == (1, "check")
    assert document["tensions"] == [vars(each) for each in result.tensions] and "The largest tensions" in log
    assert json.loads(json.dumps(vars(finding))) in document["findings"]


def test_a_label_that_the_entries_cut_holds_is_named_so():
    toy = telescope(36, tracks=1000)
    rare = toy.with_parameter(77, np.outer(np.arange(1000) < 20, np.arange(7) == 3)).moved({77: 3 * SIGMA})
    (finding,) = found(rare.solve("auto", entries=25))
    assert finding.labels == (77,) and "lower `entries`" in finding.text
    assert rare.solve("auto", entries=20).verdict == "good"


@pytest.mark.parametrize(
    ("scale", "share", "options"),
    [(1.0, 0, {}), (3.0, 0, {}), (1.0, 0.02, {}), (1.0, 0.1, {"outlierdownweighting": 4, "chisqcut": (30, 6)})],
)
def test_sound_jobs_draw_none(scale, share, options):
    """With wrong sigmas, with outliers that no cut takes, with file weights."""
    alarms = 0
    for seed in range(20):
        toy = stack(seed, 6, 8, 2, 60)
        clean = toy.shifts(toy.vector(toy.truth))
        toy = toy.but(y=clean + scale * (toy.y - clean)).with_outliers(share, 8, seed)
        labels = [label for label in toy.truth if label > 100]
        toy = toy.but(
            fixed=toy.fixed | {label: toy.truth[label] for label in labels[::4]},
            measurements=survey(toy, labels[1::4], 1e-3, seed),
            presigmas=dict.fromkeys(labels[3::4], 3e-3),
            files=[(slice(number, None, 3), weight) for number, weight in enumerate((1.0, 1.0, 1.0 + 9 * (seed % 2)))],
        )
        alarms += len(found(toy.solve("auto", **options)))
    assert alarms == 0


def test_hits_without_noise_draw_none():
    toy = in_files(TOY, 2).but(y=TOY.shifts(TOY.vector(TOY.truth)), measurements=survey(TOY, MODULES, 1e-3, width=0))
    assert max(abs(each.pull) for each in toy.solve("auto").tensions) < 1e-3


def test_without_the_keyword_the_verdict_says_so():
    toy = TOY.but(fixed=TOY.fixed | {MOVED + 1: 0.02})
    plain, tested = (toy.solve("inversion", tensions=asked) for asked in (False, True))
    assert (plain.verdict, plain.tensions, tested.verdict) == ("good", [], "check")
    assert ["untested" in [each.kind for each in result.findings] for result in (plain, tested)] == [True, False]
    np.testing.assert_allclose(tested.values, plain.values, atol=1e-10)


def test_memory_does_not_grow_with_files_times_labels():
    toy, peaks = stack(37, 5, 100, 4, 60), []
    for count in 2, 2, 200:
        sources = [toy.records[number::count] for number in range(count)]
        tracemalloc.start()
        toy.solve("sparsePARDISO", sources, tensions=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 8 * 200 * len(toy.labels)


def test_a_light_file_is_not_blamed_for_the_noise_of_a_heavy_one():
    toy = stack(38, 6, 30, 2, 300).but(files=[(slice(1000, None), 0.25), (slice(1000), 8.0)])
    assert not found(toy.solve("auto"))


@pytest.mark.parametrize("files", [6, 20])
def test_a_module_that_drifts_is_one_finding(files):
    toy = in_files(stack(39, 6, 3, 1, 2000), files)
    for number in range(files // 2, files):
        toy = moved_in_file(toy, number, {module_label(2, 1): 0.02})
    (finding,) = found(toy.solve("auto"))
    assert finding.labels == (module_label(2, 1),) and "differs between the files" in finding.text


def test_of_two_files_the_smaller_is_blamed():
    for tracks in [slice(40), slice(40, None)], [slice(40, None), slice(40)]:
        toy = telescope(40, tracks=3000).but(files=[(each, 1.0) for each in tracks])
        small = tracks.index(slice(40))
        (finding,) = found(moved_in_file(toy, small, {4: 0.03}).solve("auto"))
        assert finding.text.startswith(f"Tension: Label 4 in <records {small + 1}>")


def test_under_file_weights_the_text_has_the_true_significance():
    toy = TOY.but(measurements=[(TOY.truth[MOVED] + 0.03, 0.002, {MOVED: 1.0})])
    texts = [found(toy.solve("auto", [(toy.records, weight)]))[0].text for weight in (1.0, 100.0)]
    sigmas = [float(re.search(r"off by (\S+) sigma", text)[1]) for text in texts]
    assert sigmas[1] == pytest.approx(sigmas[0], rel=0.05)
    assert texts[1].count("(argument") == texts[0].count("(argument")  # no further rivals


def test_single_outliers_and_small_files_with_wrong_sigmas_draw_none():
    for seed in range(10):
        toy = stack(seed, 6, 3, 1, 100, shift=0.0)
        assert not found(in_files(toy.with_outliers(0.02, 10, seed), 30).solve("auto"))
        wide = toy.but(y=toy.y * np.where(np.arange(300) < 8, 3, 1)[:, None])
        assert not found(wide.but(files=[(slice(8), 1.0), (slice(8, None), 1.0)]).solve("auto"))


def test_a_fixed_value_that_is_wrong_in_all_files_is_named_beside_the_file_that_has_most_of_its_tracks():
    for seed in range(30):
        toy = telescope(seed, 7, 2050).but(files=[(slice(2000), 1.0), (slice(2000, None), 1.0)])
        fixed = {label: toy.truth[label] for label in (1, 2, 3, 5, 7)} | {4: toy.truth[4] + 0.5 * SIGMA}
        (finding,) = found(toy.but(fixed=fixed).solve("auto"))
        assert "fixed value of label 4" in finding.text
