"""`pede report` on our own runs, and on folders in the manner of the Fortran."""

import os
import re
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pede import cli
from pede.command import report
from pede.fit import advice
from pede.mpdef import PedeError
from pede.mphistab import Plot, histogram
from pede.output.hisfile import his_file
from pede.report import charts
from pede.report.advice import judge
from pede.report.files import file_quality
from pede.report.run import read_run

import twin
from jobs import make_job
from pages import MARKUP, Page, command, fortran, steps_of, write_file_plots


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    assert command(folder, "method diagonalization 3 0.01", "monitorpulls", "Comment", f"21 {MARKUP}") == 0
    return folder


def test_a_sound_run_has_every_section_in_order(sound):
    page = Page(sound)
    assert page.sections == ["convergence", "local", "residuals", "input", "corrections", "weak", "notes"]
    assert page.text.index("The fit ended normally") < page.text.index("What to do next") < page.text.index("Records")
    assert MARKUP in page.text and "part2.bin" in page.text and "Medians by label" in page.text


def test_what_is_read_is_what_the_fit_found(tmp_path):
    job = make_job("telescope", outliers=0.02)
    result = job.solve(job.files(tmp_path, 3), method=("diagonalization", 3, 0.01), chisqcut=(30, 6))
    result.write(tmp_path)
    run = read_run(tmp_path)
    assert (run.code, run.log.ndf, run.log.sizes["NREC"]) == (result.code, result.ndf, 300)
    assert run.log.ratio == pytest.approx(result.chi2 / result.ndf)
    assert run.loops[-1].chi2 == pytest.approx(result.chi2, rel=1e-4)
    assert [each.text for each in run.log.findings if each._is_warning] == result.warnings != []
    quality = file_quality(run)
    assert quality.records @ quality.rejected == pytest.approx(300 * run.rejected, rel=1e-5) and run.rejected > 0
    assert run.histograms(4)[0].counts.sum() == 300
    mode = run.modes[0]
    variance = mode.components @ result.covariance(mode.labels.tolist()) @ mode.components
    assert variance == pytest.approx(1 / mode.eigenvalue, rel=1e-5)
    np.testing.assert_allclose(run.solution.values, result.values, rtol=1e-4)


def test_our_abort_opens_with_its_own_message(tmp_path):
    assert command(tmp_path, "chisqcut 30 6", "scaleerrors 0.3") == 26
    page = Page(tmp_path)
    verdict = judge(read_run(tmp_path))
    assert verdict.level == "bad" and verdict.steps[0].text.startswith("Too many rejects") and len(verdict.steps) == 1
    assert "local" in page.sections and "corrections" not in page.sections


def test_an_input_check_is_no_result(tmp_path):
    assert command(tmp_path, "checkinput 2") == 0
    assert "checked, but not fitted" in Page(tmp_path).text
    assert read_run(tmp_path).result.statuses == {"variable": 18, "fixed-1": 6}


def test_steering_lines_do_not_pass_for_log_lines(tmp_path):
    command(tmp_path, "! METSOL = 9: mine", "! if expected dF < 77", options=["--set", "! METSOL = 8: typed"])
    log = read_run(tmp_path).log
    assert (log.method, log.limit) == ("inversion", 0.01)


def test_a_bad_file_is_named_as_text(tmp_path):
    job = make_job("telescope", 600)
    noisy = [[(value, sigma / 2, *rest) for value, sigma, *rest in record] for record in job.records[:100]]
    (tmp_path / f"a {MARKUP}.bin").write_bytes(twin.encode(noisy))
    folder = tmp_path / MARKUP
    job.solve([*job.files(tmp_path, 3), tmp_path / f"a {MARKUP}.bin"]).write(folder)
    assert f"than the others: {tmp_path}/a {MARKUP}.bin (" in Page(folder).text


@pytest.mark.parametrize(
    ("changes", "level", "kinds", "words"),
    [
        ({}, "good", "", "Apply the corrections"),
        ({"code": 1, "ratio": 4.0}, "check", "chi2", "`scaleerrors 2`"),
        ({"code": 1, "ratio": 4.0, "extra": ' factor for "global" measurements 0.30E+01'}, "check", "chi2", "ors 6`"),
        ({"ratio": "0.85\n with correction for down-weighting 0.911"}, "good", "", "Apply"),
        ({"code": 1, "rejects": 50}, "check", "rejects", "5 % of the records"),
        ({"code": 1}, "check", "empty_constraints", "empty constraints"),
        ({"code": 1, "last": "0.48395E+04"}, "check", "off_minimum empty_constraints", "rose from 2839.7 to 4839.5"),
        ({"code": 1, "ratio": "*****"}, "check", "other", "Chi2/ndf is off, many"),
        ({"code": 2, "res": ["7 0.5 0.0 0.5 -3"]}, "bad", "few_entries", "too few accepted entries: 7"),
        ({"code": 3}, "bad", "singular", "or not positive definite"),
        ({"code": 3, "extra": " rank defect of the symmetric 9 -by- 9  matrix is 2"}, "bad", "singular", "2 direc"),
        ({"code": 3, "extra": " product matrix of constraints is 3  for 4"}, "bad", "dependent_constraints", "of 1"),
        ({"code": 4, "ratio": 4.0}, "bad", "damaged_input chi2", "data are missing"),
        ({"code": 5}, "bad", "no_result empty_constraints", "`skipemptycons`"),
        ({"expected": "0.50E+03"}, "check", "off_minimum", "had not settled"),
        ({"res": ["7 NaN 0.0 NaN"]}, "bad", "no_result", "not finite: 7"),
        ({"res": ["7 0.5 0.0 0.5 -0.2"]}, "check", "errors", "negative variance: 7"),
        ({"res": ["7 0.5"]}, "bad", "no_result missing_output", "millepede.res, line 2"),
        ({"code": 18, "ending": "Aborted, read error(s) for binary file      1"}, "bad", "no_result", "at a.bin"),
        ({"code": -1}, "bad", "no_result", "still running"),
        ({"code": 33}, "bad", "no_result", "standard output"),
        ({"code": 1, "ratio": 4.0, "extra": " Verdict: good"}, "check", "chi2", "`scaleerrors 2`"),
    ],
)
def test_findings_from_the_numbers_of_the_fortran(tmp_path, changes, level, kinds, words):
    Page(fortran(tmp_path, **changes))
    verdict = judge(read_run(tmp_path))
    assert (verdict.level, verdict.deciding) == (level, kinds.split()) and words in steps_of(tmp_path)


def test_the_fortran_numbers_its_own_format_first(tmp_path):
    rows = ["  1  text             c.txt", "  2  C_binary         a b.bin", "  3  Fortran_binary   f.dat"]
    (tmp_path / "millepede.log").write_text("\n".join([" Text and data files:", *rows, "  "]))
    assert read_run(tmp_path).log.binaries == ["f.dat", "a b.bin"]


def test_errors_after_elimination_by_the_fortran_carry_a_caution(tmp_path):
    assert "wrong errors" not in Page(fortran(tmp_path)).text
    assert "wrong errors" in Page(fortran(tmp_path, extra=" NCGB = 2 = \n Constraints handled by elimination")).text


def test_too_many_rejects_in_the_fortran(tmp_path):
    chi2 = histogram(4, "chi2", np.linspace(4, 14, 1001), (0, 30))
    (fortran(tmp_path, 26) / "millepede.his").write_bytes(his_file([chi2]))
    assert "`scaleerrors 3`" in steps_of(tmp_path)


def write_chi2(folder, chi2, top, version=2, plots=()):
    """The histograms of records with 10 degrees of freedom."""
    records = histogram(4, "chi2", chi2, (0, top))
    records.version = version
    (folder / "millepede.his").write_bytes(his_file([records, histogram(5, "ndf", np.full(9, 10), (8, 12)), *plots]))
    return steps_of(folder)


@pytest.mark.parametrize("top", [12, 480])
def test_the_median_tells_noise_hits_from_small_sigmas(tmp_path, top):
    """The wide bins of a first alignment do not resolve the median."""
    chi2 = np.random.default_rng(1).chisquare(10, 5000) / 10
    fortran(tmp_path, 1, ratio=2.25, rejects=100)

    def steps(values, width):
        return write_chi2(tmp_path, values, top, plots=[Plot(5, "pulls", 5, np.array([[9, 0, 9, width]] * 2))])

    noisy = steps(np.append(chi2, np.full(600, 11.0)), 1.03)
    assert "outliers, not the sigmas" in noisy and not re.search(r"scaleerrors \d", noisy)
    small = steps(2.25 * chi2, 1.5)
    assert "`scaleerrors 1.5`" in small and "outliers" not in small


def test_a_first_alignment_hears_of_the_cuts_first(tmp_path):
    (fortran(tmp_path, 26) / "millepede.log").write_text(" ($Id: 0 $)\n NREC = 99 = number of records\n")
    steps = write_chi2(tmp_path, np.linspace(500, 700, 99), 800, version=0)
    assert advice.FAR_OFF in steps and steps.index("chisqcut") < steps.index("scaleerrors")
    assert "The Fortran lacks `method auto`" in steps
    steps = write_chi2(tmp_path, np.linspace(0.5, 1.5, 99), 3, version=0)
    assert advice.FAILED_LOCAL_FITS in steps and "scaleerrors" not in steps


@pytest.mark.parametrize(("extra", "cause"), [("", "one step."), (" --> enforcing SUBITO mode", "its rank defect.")])
def test_one_step_is_not_blamed_on_a_keyword_that_nobody_set(tmp_path, extra, cause):
    log = fortran(tmp_path, extra=extra) / "millepede.log"
    log.write_text(re.sub(r"(?m)^  [12]  [23] .*\n", "", log.read_text()))
    text = Page(tmp_path).text
    assert cause in text and "subito" not in text.lower()


def test_loops_beyond_the_width_of_their_column_are_read(tmp_path):
    row = "****** 0.28397E+04 0.47E+05                3  1           2.0       0  00000 F"
    (tmp_path / "millepede.log").write_text("\n".join([row] * 3))
    assert [(loop.number, loop.expected) for loop in read_run(tmp_path).loops] == [(1, 47e3), (2, 47e3), (3, 47e3)]


def test_a_free_mode_is_named(tmp_path):
    (fortran(tmp_path) / "millepede.log").unlink()
    modes = [" Eigenvector 2 with eigenvalue 1.0E-009", "  1 0.6000000  2 -0.8000000  -1 0.9", " "]
    modes += [" Eigenvector 1 with eigenvalue 1000000.0", "  1 0.8000000  2 0.6000000"]
    (tmp_path / "millepede.eve").write_text("\n".join(modes))
    assert "mode 2, led by labels 2 (−0.80), 1 (0.60). " in Page(tmp_path).text


def test_files_of_an_earlier_run_are_left_out(tmp_path, sound):
    shutil.copytree(sound, tmp_path, dirs_exist_ok=True)
    os.utime(tmp_path / "millepede.mon", (0, 0))
    run = read_run(fortran(tmp_path))
    assert run.solution and not run.modes and not run.medians
    (fortran(tmp_path, 13) / "millepede.log").write_text(" ($Id: 0 $)\n")
    assert Page(tmp_path).sections == ["notes"]


@pytest.mark.parametrize("suffix", ["end", "log", "res", "his", "eve", "mon"])
def test_one_file_alone_or_cut_short_makes_a_page(tmp_path, sound, suffix):
    data = (sound / f"millepede.{suffix}").read_bytes()
    for length in np.linspace(0, len(data), 6).astype(int):
        (tmp_path / f"millepede.{suffix}").write_bytes(data[:length])
        assert "The fit ended normally" not in Page(tmp_path).text


@given(st.integers(0, 2**32), st.sampled_from(["NaN", "Infinity", "-Infinity", "*****", "0", "-1", "1E+300", "1E-320"]))
def test_strange_numbers_break_no_page(tmp_path, sound, seed, word):
    rng = np.random.default_rng(seed)
    share = rng.choice([0.01, 0.2, 1.0])
    for path in sound.glob("millepede.[lrhem][oeiv][gsen]"):
        text = re.sub(r"-?\d+\.\d+(E.\d+)?", lambda m: word if rng.random() < share else m[0], path.read_text())
        (tmp_path / path.name).write_text(text)
    assert "What to do next" in Page(tmp_path).text


def test_a_large_job_makes_a_small_page_that_shows_its_outliers(tmp_path):
    rng = np.random.default_rng(1)
    values = rng.normal(0, 1e-3, 100_000)
    values[54_321] = 0.75
    res = [f"{100_000_001 + k} {value:.4E} 0.0 {value:.4E} 0.1E-02" for k, value in enumerate(values)]
    fortran(tmp_path, names=[f"run{k}.bin" for k in range(1, 3001)], res=res)
    records = rng.integers(20, 2000, 3000)
    rejected = rng.binomial(records, 0.005) / records
    chi2 = rng.chisquare(10 * records) / (10 * records)
    records[[1233, 2344]], rejected[1233], chi2[2344] = 1000, 0.2, 2.0
    write_file_plots(tmp_path, records, rejected, chi2)
    page = Page(tmp_path)
    assert len(page.source) < 300_000 and "100054322" in page.text
    assert re.search(r"Check 2 files .* than the others: run1234.bin \(20.0% rejects.*\), run2345.bin \(", page.text)


@given(st.lists(st.floats(), max_size=4), st.sampled_from([charts.linear, charts.logarithmic]))
def test_axes_hold_their_values_and_have_distinct_ticks(values, kind):
    axis = kind("", values)
    shown = [value for value in charts.finite(values) if value > 1e-100 or not axis.logarithmic]
    assert np.all(np.abs(axis.place([*shown, *axis.ticks]) - 0.5) <= 0.5 + 1e-6)
    assert 2 <= len(set(axis.ticks.values())) == len(axis.ticks) <= 7


def test_a_folder_without_output_is_refused(tmp_path):
    for folder, message in ((tmp_path, "holds no millepede"), (tmp_path / "none", "is not a folder")):
        with pytest.raises(PedeError, match=message):
            report.main([str(folder)])
    assert not list(tmp_path.iterdir())


def test_the_page_can_go_elsewhere_and_a_failure_is_reported(tmp_path, sound, monkeypatch):
    monkeypatch.chdir(sound)
    assert cli.main(["report", "-o", str(tmp_path / "mine.html")]) == 0
    assert cli.main(["report", "-o", str(tmp_path / "none" / "mine.html")]) == 41
    assert [path.name for path in tmp_path.iterdir()] == ["mine.html"]
