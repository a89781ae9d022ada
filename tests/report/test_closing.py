"""What the page makes of the closing check, weak modes, estimated errors and the medians by label."""

import json
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import pede
from pede import cli
from pede.mpmod import WeakModes
from pede.output.printout import weak_mode_table
from pede.output.resfile import modes_file
from pede.report.advice import judge
from pede.report.plotfiles import read_weak_modes
from pede.report.run import read_run

from pages import MARKUP, Page, as_earlier, command, fortran

LABELS = 10 * np.arange(1, 13) + 1
ENDS = {11: (0.0, -1.0), 121: (0.0, -1.0)}


def planes(tilt=0.0, outliers=0.0, shifts=0.0):
    """Twelve planes with an offset each. A tilt makes the shear weak instead of free."""
    rng, z = np.random.default_rng(7), np.arange(12.0)
    hits = rng.normal(shifts, 0.01, (1000, 12)) + (rng.random((1000, 12)) < outliers) * rng.normal(0, 0.05, (1000, 12))
    slopes = 1 + tilt * rng.normal(size=(1000, 12, 1))
    return pede.Records.from_arrays(np.stack([1 + 0 * z, z], 1), slopes, LABELS[:, None], hits, 0.01)


def strips(count):
    """Six layers of so many misplaced modules, the outer two in place."""
    rng, z = np.random.default_rng(2), np.arange(6.0)
    cells = (rng.integers(0, count, (30 * count, 1)) + rng.integers(0, 200, (30 * count, 6))) % count
    labels, inner = 1000 * np.arange(1, 7) + cells, 1.0 * (z % 5 > 0)
    hits = rng.normal(0.01 * inner * np.sin(cells / 9), 0.01)
    return pede.Records.from_arrays(np.stack([1 + 0 * z, z], 1), inner[:, None], labels[..., None], hits, 0.01)


def fit(folder, records, parameters=ENDS, method=("inversion", 5, 0.01), **keywords):
    result = pede.solve(records, parameters=parameters, method=method, **keywords)
    result.write(folder)
    run = read_run(folder)
    return result, run, judge(run), Page(folder).text


def rewrite_log(folder, pattern, text):
    log = folder / "millepede.log"
    changed, count = re.subn(pattern, text, log.read_text())
    assert count == 1
    log.write_text(changed)


def test_a_sound_fit_states_its_distance_and_names_the_keywords_for_more(tmp_path):
    _, _, verdict, text = fit(tmp_path, planes())
    assert verdict.level == "good" and "less than 0.01 σ from the true minimum" in verdict.steps[0].text
    assert "add weakmodes 6" in text and "add monitorresiduals" in text and "estimates" not in text


def test_the_modes_on_the_page_are_those_of_the_fit(tmp_path):
    result, run, _, text = fit(tmp_path, planes(), weakmodes=8)
    modes = result.weak_modes(8)
    assert len(run.weak_modes) == 6 and "The 6 weakest of the 8 modes" in text
    np.testing.assert_allclose([mode.strength for mode in run.weak_modes], modes.strengths[:6], rtol=1e-5)
    np.testing.assert_allclose(run.weak_modes[0].shifts, modes.vectors[0, 1:-1], rtol=1e-4)
    assert run.weak_modes[0].labels.tolist() == LABELS[1:-1].tolist()
    assert run.weak_modes[0].shares.sum() == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("method", ["inversion", "diagonalization", "auto"])
def test_a_forgotten_shear_is_never_applied(tmp_path, method):
    result, _, verdict, text = fit(tmp_path, planes(tilt=3e-5), {11: (0.0, -1.0)}, (method, 3, 0.01))
    assert result.code == 0 and verdict.level == "bad" and "nearly free" in verdict.headline
    assert len(verdict.steps) == 1 and "121" in verdict.steps[0].text and "Apply the corrections" not in text


def test_a_tiny_strength_counts_in_an_earlier_log_without_a_warning(tmp_path):
    fit(tmp_path, planes(tilt=1e-5), {11: (0.0, -1.0)}, weakmodes=1)
    rewrite_log(as_earlier(tmp_path), "WARNING", "NOTE")
    verdict = judge(read_run(tmp_path))
    assert verdict.level == "bad" and "led by labels 121" in verdict.steps[0].text


@pytest.mark.parametrize(
    ("vector", "errors", "level"), [((0.6, 0.8), (0.6, 0.8), "bad"), ((1e-5, 1.0), (1e-4, 1.0), "good")]
)
def test_an_eigenvalue_of_the_fortran_is_not_blamed_for_a_small_unit(tmp_path, vector, errors, level):
    fortran(tmp_path, res=[f"{label} 0.5 0.0 0.5 {error:f}" for label, error in enumerate(errors, 1)])
    rewrite_log(tmp_path, "matrix inversion", "diagonalization")
    a, b = vector
    modes = [" Eigenvector 2 with eigenvalue 1.0", f" 1 {a:f} 2 {b:f}", " "]
    modes += [" Eigenvector 1 with eigenvalue 1.0E+08", f" 1 {b:f} 2 {-a:f}"]
    (tmp_path / "millepede.eve").write_text("\n".join(modes))
    assert judge(read_run(tmp_path)).level == level and "Mode 2, λ = 1" in Page(tmp_path).text


def test_a_pushed_mode_heads_the_page_and_trueminimum_cures_it(tmp_path):
    job = (tmp_path, planes(outliers=0.01), {11: (0.0, -1.0)})
    keywords = {"measurements": [(0.0, 0.5, {121: 1.0})], "outlierdownweighting": 4, "chisqcut": (30, 6)}
    result, run, verdict, text = fit(*job, **keywords)
    assert run.log.distance.sigmas == pytest.approx(abs(result[121].value) / result[121].error, rel=0.1)
    assert verdict.level == "bad" and "σ from the true minimum" in verdict.headline
    assert "`trueminimum`" in verdict.steps[0].text and f"furthest at label {run.log.distance.label}" in text
    _, run, verdict, _ = fit(*job, trueminimum=True, **keywords)
    assert run.log.distance.sigmas < 0.2 and "minimum" not in verdict.headline


@pytest.mark.parametrize(
    ("line", "level", "words"),
    [
        ("0.9 sigma, at label 21", "good", "0.9 σ from the true minimum, furthest at label 21"),
        ("at most 0.3 sigma", "good", "at most 0.3 σ from"),
        ("1.2 sigma, at label 21", "check", "The fit ended 1.2 σ from"),
        ("nan sigma, at label 21", "bad", "The fit ended – σ from"),
    ],
)
def test_the_verdict_on_an_earlier_log_turns_at_one_sigma(tmp_path, line, level, words):
    fit(tmp_path, planes())
    rewrite_log(as_earlier(tmp_path), r"(?<=true minimum: ).*(?=;)", line)
    text = Page(tmp_path).text
    assert judge(read_run(tmp_path)).level == level and words in text
    assert ("Apply the corrections" in text) == (level == "good")


def test_an_unconverged_fit_is_not_applied(tmp_path):
    _, _, verdict, _ = fit(tmp_path, strips(100), {}, ("lbfgs", 1, 0.01), entries=1)
    assert verdict.level == "bad" and "not converged" in verdict.headline and "not converged" in verdict.steps[0].text


def test_an_approximate_method_without_a_closing_check_is_not_trusted(tmp_path):
    assert "distance from the true minimum is not known" in Page(fortran(tmp_path)).text
    rewrite_log(tmp_path, "matrix inversion", "lbfgs")
    assert judge(read_run(tmp_path)).level == "check"


def test_every_loop_and_step_of_method_auto_is_read(tmp_path):
    result, run, _, text = fit(tmp_path, planes(outliers=0.01), method="auto", outlierdownweighting=3, chisqcut=(30, 6))
    rows = [line for line in (tmp_path / "millepede.log").read_text().splitlines() if re.search(r"\d{5} F", line)]
    assert [loop.number for loop in run.loops] == list(range(1, len(rows) + 1))
    assert any(row.endswith("FMS") and loop.expected > 0 for row, loop in zip(rows, run.loops, strict=True))
    assert len(run.decreases) == run.loops[-1].iteration and run.loops[-1].chi2 == pytest.approx(result.chi2, rel=1e-4)
    assert "auto (inversion)" in text and "limit: 0.01" in text


def test_method_none_is_no_fit(tmp_path):
    _, run, verdict, text = fit(tmp_path, planes(), method="none")
    assert len(run.loops) == 1 and "not fitted" in verdict.headline and len(verdict.steps) == 1
    assert "χ²/ndf at the start" in text and not re.search("subito|one step|Apply|were fitted|weakmodes", text)


def test_estimated_errors_are_called_so(tmp_path):
    text = fit(tmp_path, strips(700), {}, ("sparseMINRES", 1, 0.01), estimateerrors=16, entries=1, jsonresult=True)[3]
    accuracy = 100 * json.loads((tmp_path / "millepede.json").read_text())["error_accuracy"]
    assert float(re.search(r"Estimated errors, good to(\S+) %", text)[1]) == pytest.approx(accuracy, abs=0.05)
    assert re.search(r"The errors are estimates from 16 random samples, good to \S+ % rms. More", text)


def test_modes_that_the_steering_lists_are_not_this_runs(tmp_path):
    path = tmp_path / "millepede-modes.txt"
    assert command(tmp_path, "weakmodes 1") == 0 and len(read_run(tmp_path).weak_modes) == 1
    earlier = path.read_bytes()
    steering = tmp_path / "steer.txt"
    steering.write_text(f"{path.name}\n" + steering.read_text().replace("weakmodes 1", ""))
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path)
        assert cli.main(["steer.txt"]) == 0
    assert path.read_bytes() == earlier and "is from another run" in Page(tmp_path).text
    assert command(tmp_path, "weakmodes 1", tracks=500) == 0
    path.write_bytes(earlier)
    assert not read_run(tmp_path).weak_modes and not read_run(fortran(tmp_path)).weak_modes


@pytest.mark.parametrize(
    "damage", [(b"strength", b""), (b" ! ", b"\n"), (b"e-0", b"e+90"), (b"Constraint 0.0\n", b"\n!\n")]
)
def test_a_damaged_file_of_modes_is_named(tmp_path, damage):
    fit(tmp_path, planes(), weakmodes=2)
    path = tmp_path / "millepede-modes.txt"
    path.write_bytes(path.read_bytes().replace(*damage))
    assert "millepede-modes.txt is damaged" in Page(tmp_path).text


def test_the_worst_median_is_that_of_the_misplaced_plane(tmp_path):
    records, held = planes(shifts=0.005 * (LABELS == 61)), ENDS | {61: (0.0, -1.0)}
    text = fit(tmp_path, records, held, monitorresiduals=3)[3]
    assert re.search(r"worst medians in loop \d+Label\D*Median in loop 161 \(fixed\)1,000", text)
    assert "Only the start values were monitored" in fit(tmp_path, records, held, monitorpulls=1)[3]


def test_a_comment_beside_a_median_stays_text(tmp_path):
    command(tmp_path, "monitorresiduals", "Comment", *(f"{10 * plane + 1} {MARKUP}" for plane in range(1, 9)))
    assert MARKUP in Page(tmp_path).text.partition("worst medians in")[2].partition("A measurement counts")[0]


def test_many_uneven_labels_make_a_small_page_that_shows_the_one_that_matters(tmp_path):
    rng = np.random.default_rng(1)
    labels = np.concatenate([np.arange(1, 99_991), 2_000_000_000 + np.arange(10)])
    vectors = np.array([np.sin(np.arange(100_000) / 2e4), rng.normal(0, 1e-3, 100_000)])
    vectors[1, 54_320] = 1.0
    modes = WeakModes(np.array([1e-5, 1e-4]), vectors, np.ones(2), vectors / (vectors**2).sum(axis=1)[:, None])
    fortran(tmp_path, extra="\n".join(weak_mode_table(modes)))
    parameters = SimpleNamespace(labels=labels, start=np.zeros(100_000))
    state = SimpleNamespace(parameters=parameters, weak_modes=modes, free_directions=None, gauge=None)
    (tmp_path / "millepede-modes.txt").write_bytes(modes_file(state))
    # One hit far off is chance, and a small shift of many is not
    entries, medians = np.full(100_000, 100), rng.normal(0, 0.125, 100_000)
    entries[[5, -1]], medians[[5, -1]] = (1, 10_000), (3.0, 0.3)
    rows = map("    3{:10d}{:10d}{:14.5f}       1.0000       0.10000E-01".format, labels, entries, medians)
    (tmp_path / "millepede.mon").write_text("\n".join(rows))
    page = Page(tmp_path)
    assert len(page.source) < 120_000 and "54321 (91 %)" in page.text and "Robust width200000000910,000" in page.text
    # The sine fills the width of its plot
    curve = re.search(r'Mode 1, .*?d="M([\d ]+)" class="line main"', page.source)[1]
    across, down = np.array(curve.split(), int).reshape(-1, 2).T
    assert across[down.argmin()] / 2000 == pytest.approx(np.pi / 10, abs=0.02)


def test_a_file_of_modes_of_format_1_still_opens():
    modes = read_weak_modes(Path(__file__).parents[1] / "stored" / "modes-1" / "millepede-modes.txt")
    assert [mode.number for mode in modes] == [1, 2] and 0 < modes[0].strength < modes[1].strength
    np.testing.assert_allclose([mode.shares.sum() for mode in modes], 1, rtol=1e-4)
