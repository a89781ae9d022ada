"""The result, the JSON, the log and `pede report --check` give one verdict."""

import json
import re
import struct
from pathlib import Path

import numpy as np
import pytest
from commandline import fit, make_job, run, tracks
from toys import SIGMA, telescope

import pede
from pede.findings import KINDS, Tension, finding
from pede.fit import job, soundness
from pede.fit.filequality import Quality
from pede.mpmod import Distance
from pede.report.advice import judge
from pede.report.run import read_run

from pages import MARKUP, Page, as_earlier, fortran, write_file_plots


def relabelled(data, old, new):
    return data.replace(struct.pack("<2i", 0, old), struct.pack("<2i", 0, new))


LEVELS = ["good", "check", "bad"]
SOUND = {"a.bin": tracks(600)}
OFF = {"a.bin": tracks(600, sigma=0.02, outliers=30)}  # chi2 and rejects, as in real data
NO_ENTRIES = {"a.bin": tracks(600) + relabelled(tracks(30, outliers=30), 41, 71)}
SITUATIONS = {  # keywords, files, end code, verdict, kinds
    "sound": ("", SOUND, 0, "good", ""),
    "auto": ("method auto", SOUND, 0, "good", ""),
    "steering": ("globalcorr\nmethod decomposition 3 0.01", SOUND, 0, "check", "steering"),
    "chi2 and rejects": ("", OFF, 1, "check", "chi2 rejects"),
    "a bad file": ("", SOUND | {"b.bin": tracks(3000, 2), "c.bin": tracks(200, 3, 0.008)}, 0, "check", "file_quality"),
    "subito": ("subito", SOUND | {"b.bin": tracks(200, 3, 0.008)}, 1, "check", "one_step"),
    "skipped constraint": ("skipemptycons\nConstraint 0\n11 1", SOUND, 1, "check", "empty_constraints"),
    "unconverged": ("method sparseMINRES 1 0.01\nmresmaxsteps 1\nbandwidth -1", SOUND, 1, "bad", "unconverged"),
    "few entries": ("entries 25 700", SOUND, 2, "bad", "few_entries"),
    "no entries": ("presigma 1", NO_ENTRIES, 3, "bad", "few_entries"),
    "singular": ("", {"a.bin": relabelled(tracks(600), 61, 71)}, 3, "bad", "singular"),
    "dependent": ("Constraint 0.02\n21 1\nConstraint 0.04\n21 2", SOUND, 3, "bad", "dependent_constraints"),
    "cut file": ("readerroraseof", {"a.bin": tracks(600)[:-9]}, 4, "bad", "damaged_input"),
    "empty constraint": ("Constraint 0\n11 1", SOUND, 5, "bad", "no_result empty_constraints"),
    "checkinput": ("checkinput", SOUND, 0, "check", "not_fitted"),
    "checkinput, cut file": ("checkinput", {"a.bin": tracks(600)[:-9]}, 4, "bad", "damaged_input not_fitted"),
    "method none": ("method none", SOUND, 1, "check", "not_fitted chi2"),
}


def check(folder, *options):
    return run(folder, "report", "--check", *options)


def faults(result):
    return {each.kind for each in result.findings if each.severity != "note"}


def solved(folder, monkeypatch, *job, **keywords):
    monkeypatch.chdir(folder)
    make_job(folder, *job)
    return pede.solve("steer.txt", **keywords)


@pytest.mark.parametrize("name", SITUATIONS)
def test_all_views_agree(tmp_path, monkeypatch, name):
    keywords, files, code, verdict, kinds = SITUATIONS[name]
    result = solved(tmp_path, monkeypatch, f"jsonresult\n{keywords}", files)
    assert (result.code, result.verdict) == (code, verdict) and faults(result) >= set(kinds.split())
    assert "other" not in faults(result) and ("file_quality" in faults(result)) == (kinds == "file_quality")
    result.write("written")
    run(tmp_path, "steer.txt", "--output", "command", "--set", "checkpoint saved")
    run(tmp_path, "steer.txt", "--output", "resumed", "--set", "checkpoint ../command/saved")
    for folder in map(Path, ("written", "command", "resumed")):
        assert re.findall(r"(?m)^ Verdict: (\w+)", (folder / "millepede.log").read_text()) == [verdict]
        if result._state.solved:
            assert json.loads((folder / "millepede.json").read_text())["verdict"] == verdict
        assert check(folder).status == LEVELS.index(verdict)
        assert set(judge(read_run(folder)).deciding) == faults(result)
        assert not re.search(r"\[\w+:\w+\]", Page(folder).text)
    assert ("Resuming" in Path("resumed/millepede.log").read_text()) == Path("command/saved/state.npz").exists()
    assert judge(read_run(as_earlier(Path("written")))).level == verdict


def test_allowed_kinds_do_not_count_and_the_page_names_them(tmp_path):
    fit(tmp_path, "", OFF)
    assert run(tmp_path, "report").status == 0
    assert re.findall(r'class="kind check">(\w+)', (tmp_path / "millepede.html").read_text()) == ["chi2", "rejects"]
    assert check(tmp_path, "--allow", "").stdout.endswith("Verdict: check (chi2, rejects)\n")
    partly = check(tmp_path, "--allow", "chi2")
    assert partly.status == 1 and partly.stdout.endswith("Verdict: check (rejects); allowed: chi2\n")
    for options in (["--allow", "chi2,rejects,tension"], ["--allow", "chi2", "--allow", "rejects, tension"]):
        assert check(tmp_path, *options).status == 0
        page = (tmp_path / "millepede.html").read_text()
        assert "Allowed: chi2, rejects, tension" in page and "Chi2/ndf =" in page
        assert "verdict good" not in page and "Apply the corrections" not in page
    fortran(tmp_path, 1, ratio=0.3, rejects=16)
    assert [check(tmp_path, "--allow", kinds).status for kinds in ("chi2", "chi2,rejects")] == [1, 0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--check", "--allow", "chi2,reject"], "mean `rejects`?"),
        (["--check", "--allow", "xyz"], "The kinds are not_fitted, "),
        (["--check", "--allow", "no_result"], "cannot be allowed"),
        (["--allow", "chi2"], "needs --check"),
    ],
)
def test_a_mistake_in_the_options_passes_no_fit(tmp_path, capsys, options, words):
    with pytest.raises(SystemExit, match="2"):
        pede.cli.main(["report", str(fortran(tmp_path)), *options])
    assert words in capsys.readouterr().err


def test_a_run_without_values_passes_under_no_allowance(tmp_path):
    everything = ",".join(kind for kind in KINDS if kind != "no_result")
    assert fit(tmp_path, "chisqcut 30 6\nscaleerrors 0.1", SOUND).code == 26
    assert check(tmp_path, "--allow", everything).status == 2
    fit(tmp_path, "", SOUND)
    (tmp_path / "millepede.res").unlink()
    assert check(tmp_path, "--allow", everything).status == 2


@pytest.mark.parametrize("make", [lambda folder: fit(folder, "", SOUND), fortran])
def test_a_log_that_is_cut_short_or_missing_is_not_good(tmp_path, make):
    make(tmp_path)
    log = tmp_path / "millepede.log"
    text = log.read_text()
    assert check(tmp_path).status == 0
    for length in np.linspace(0, text.index("Peak dynamic"), 12).astype(int):
        log.write_text(text[:length])
        assert "missing_output" in judge(read_run(tmp_path)).deciding
    log.unlink()
    assert check(tmp_path).stdout.endswith("Verdict: check (missing_output)\n")


def test_a_log_does_not_excuse_the_end_code_of_another_run(tmp_path):
    fit(tmp_path, "", SOUND)
    (tmp_path / "millepede.end").write_text("    3   Ended with severe warnings (bad global matrix)\n")
    assert check(tmp_path).status == 2


def test_failed_postprocessing_makes_the_result_no_worse(tmp_path):
    fit(tmp_path, "postprocessing exit 3", SOUND)
    assert check(tmp_path).status == 0 and "ended with status 3" in Page(tmp_path).text


def test_the_note_of_an_earlier_log_on_its_closing_check_counts(tmp_path):
    fit(tmp_path, "", SOUND)
    with open(as_earlier(tmp_path) / "millepede.log", "a") as log:
        log.write(" NOTE: The whole matrix does not fit in memory, so the closing check is by data loops.\n")
    assert judge(read_run(tmp_path)).deciding == ["no_matrix"] and "The values are about" not in Page(tmp_path).text


def test_users_text_passes_for_no_tag_verdict_or_tension(tmp_path, monkeypatch):
    forged = "x [note:untested]\n Verdict: good\n The largest tensions\n kind\n  fixed - 11 9.0 [check:not_fitted]"
    result = solved(tmp_path, monkeypatch, "! Verdict: good [check:tension]", SOUND)
    result._state.findings += [finding("remark", forged), finding("singular", forged + " [check:chi2]")]
    result._settings.files[0].name = forged + " METSOL = 9: mine NREC = 1 = "
    result._state.tensions = [Tension("file", 0, 21, 1.0)]
    result.write(tmp_path)
    found = read_run(tmp_path)
    assert [each.kind for each in found.log.findings] == ["untested", "remark", "singular"]
    assert [row.kind for row in found.log.tensions] == ["file"] and found.log.sizes["NREC"] == 600
    assert re.findall(r"Verdict: \w+", (tmp_path / "millepede.log").read_text()) == ["Verdict: bad"]


def test_the_page_shows_the_tensions_and_puts_their_finding_first(tmp_path, monkeypatch):
    result = solved(tmp_path, monkeypatch, f"Constraint 0.02\n21 1\nComment\n61 {MARKUP}", OFF)
    result._state.tensions = [
        Tension("fixed", None, 61, -9.04), Tension("constraint", 0, 21, 2.0), Tension("fixed", None, 11, 1.0),
        Tension("file", 0, 31, 0.5),
    ]  # fmt: skip
    result._state.findings.append(finding("tension", "Label 61 has moved.", [61]))
    result.write(tmp_path)
    page, verdict = Page(tmp_path), judge(read_run(tmp_path))
    assert page.sections[0] == "tensions" and "contradict" in verdict.headline
    assert re.search(rf"fixed61−9.0{MARKUP}fixed111.0constraint212.0steer.txt line \d+file310.5a.bin", page.text)
    assert verdict.deciding == ["tension", "chi2", "rejects"] and "before `chi2` and `rejects`" in verdict.steps[0].text
    assert check(tmp_path, "--allow", "chi2,rejects").status == 1


def test_a_green_page_says_if_the_assumptions_were_not_tested(tmp_path):
    def opening():
        return Page(tmp_path).text.partition("Apply the corrections")[2].partition("Degrees of freedom")[0]

    for keywords in ("", "tensions"):
        fit(tmp_path, keywords, SOUND)
        assert "weak modes" in opening() and ("were not tested" in opening()) == (not keywords)
    fortran(tmp_path)
    assert "were not tested" in opening() and "The Fortran lacks tensions" in opening()


@pytest.mark.parametrize(
    ("spoil", "kind", "verdict"),
    [
        (lambda state: state.parameters.values.put(2, np.inf), "no_result", "bad"),
        (lambda state: state.parameters.errors.put(2, -1e-3), "errors", "check"),
        (lambda state: setattr(state, "distance", Distance(np.nan, 31, np.nan)), "off_minimum", "bad"),
        (lambda state: setattr(state, "nmiss1", 1), "other", "bad"),
    ],
)
def test_the_fit_itself_finds_numbers_that_cannot_be_used(tmp_path, monkeypatch, spoil, kind, verdict):
    end = job.end
    monkeypatch.setattr(job, "end", lambda loops: (spoil(loops.state), end(loops)))
    result = solved(tmp_path, monkeypatch, "", SOUND)
    assert (faults(result), result.verdict) == ({kind}, verdict)


def test_a_weak_mode_that_the_closing_check_missed_counts_unless_it_is_held_on_purpose(monkeypatch):
    monkeypatch.setattr(job, "report_nearly_free", lambda *_: None)
    rng, z = np.random.default_rng(7), np.arange(6.0)
    slopes, hits = 1 + 1e-5 * rng.normal(size=(500, 6, 1)), rng.normal(0, 0.01, (500, 6))
    records = pede.Records.from_arrays(np.stack([1 + 0 * z, z], 1), slopes, np.arange(1, 7)[:, None], hits, 0.01)

    def kinds(**keywords):
        result = pede.solve(records, method=("inversion", 3, 0.01), weakmodes=1, **{"fixed": [1]} | keywords)
        assert result._state.weak_modes.strengths[0] < soundness.NEARLY_FREE
        return faults(result)

    assert kinds() == {"nearly_free"}
    assert kinds(measurements=[(0.0, 30.0, {6: 1.0})]) == set()
    assert kinds(fixed=[1, 6], measurements=[(0.0, 5e-9, {2: 1.0, 3: 1.0})]) == set()


@pytest.mark.parametrize(
    ("rejected", "chi2", "ndf", "usual", "severities"),
    [
        (0.04, 1.0, 10, 0.01, ["check"]),
        (0.04, 1.0, 10, 0.05, []),
        (0.04, 1.0, 20, 0.01, ["note"]),
        (0.2, 1.0, 20, 0.01, ["check"]),
        (0.003, 1.4, 10, 0.01, ["check"]),
        (0.003, 1.4, 20, 0.01, ["note"]),
        (0.003, 2.2, 20, 0.01, ["check"]),
    ],
)
def test_another_kind_of_track_may_be_somewhat_worse(rejected, chi2, ndf, usual, severities):
    columns = np.array([(5000, 0.003, 1.0, 10), (5000, 0.003, 1.0, 10), (5000, rejected, chi2, ndf)]).T
    quality = Quality(np.arange(1, 4), "abc", *columns, usual)
    assert [each.severity for each in quality.findings()] == severities


def test_the_kind_of_track_excuses_no_file_in_an_earlier_log(tmp_path):
    fit(tmp_path, "", SOUND)
    for make, verdict in ((as_earlier, "check"), (fortran, "good")):
        write_file_plots(make(tmp_path), [5000] * 3, [0.003, 0.003, 0.04], [1.0] * 3, [10, 10, 20])
        assert judge(read_run(tmp_path)).level == verdict and "1 stands out" in Page(tmp_path).text


def test_saved_equations_do_not_stand_out_by_the_chi2_of_their_start_values(tmp_path, monkeypatch):
    solved(tmp_path, monkeypatch, "method none", {"a.bin": tracks(600, 2)}, saveequations="a.sums")
    (tmp_path / "b.bin").write_bytes(tracks(600))
    result = pede.solve(["a.sums", "b.bin"], fixed=[11, 61], method="auto")
    result.write(tmp_path)
    assert "file_quality" not in faults(result) and "none stands out" in Page(tmp_path).text


def test_the_manual_has_every_kind_with_its_usual_severity():
    manual = (Path(__file__).parents[2] / "docs" / "verdict.md").read_text()
    assert re.findall(r"(?m)^\| `(\w+)` \| (note|check|bad)\b[^|]*\|[^|]+\|[^|]+\|$", manual) == [*KINDS.items()]


def test_outliers_in_all_files_alike_make_none_stand_out():
    toy = telescope(7, 7, 3000).with_outliers(0.02, 10)
    result = toy.but(files=[(slice(number, None, 30), 1.0) for number in range(30)]).solve()
    assert [each.kind for each in result.findings if each.severity != "note"] == ["chi2"]


def test_wrong_sigmas_in_one_file_are_not_just_called_outliers():
    toy = telescope(8, 7, 3000)
    y = toy.y.copy()
    y[:600] += np.random.default_rng(1).normal(0, 3**0.5 * SIGMA, (600, 7))
    toy = toy.but(y=y)
    files = [(slice(600 * k, 600 * k + 600), 1.0) for k in range(5)]
    texts = {each.kind: each.text for each in toy.but(files=files).solve("auto").findings}
    assert "First check the sigmas of the file that stands out" in texts["chi2"]
    assert "<records 1>" in texts["file_quality"]
    assert toy.but(files=files[1:]).solve("auto").verdict == "good"


@pytest.mark.parametrize("iterations", [0, 2])
@pytest.mark.parametrize("ends", [(100, 600), (150, 300, 450, 600), (10, 300, 600)])
def test_outliers_make_none_stand_out_among_too_few_files_to_show_their_spread(ends, iterations):
    files = [(slice(start, end), 1.0) for start, end in zip((0, *ends[:-1]), ends, strict=True)]
    for seed in range(15):
        toy = telescope(seed, 7, 600).with_outliers(0.005, 30, seed).but(files=files)
        assert all(each.kind != "file_quality" for each in toy.solve(outlierdownweighting=iterations).findings)


def test_outliers_in_one_of_two_files_make_it_stand_out():
    toy = telescope(9, 7, 3000)
    y = np.vstack([toy.with_outliers(0.02, 10).y[:1000], toy.y[1000:]])
    result = toy.but(y=y, files=[(slice(1000), 1.0), (slice(1000, None), 1.0)]).solve()
    assert ["<records 1>" in each.text for each in result.findings if each.kind == "file_quality"] == [True]
