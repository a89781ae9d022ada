"""The built-in self-tests."""

from pathlib import Path

import numpy as np
import pytest

from pede.analysis.job import run_job
from pede.command import selftest
from pede.mille import read
from pede.mpdef import PedeError
from pede.steering import settings_from

HERE = Path()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit(**keywords):
    return run_job(settings_from("mp2str.txt", **keywords))


def printed_rms(lines):
    return [float(line.split("=")[-1]) for line in lines if "rms =" in line]


@pytest.mark.parametrize(("model", "tracks"), [(None, 500), ("BP", 5000), ("BRLF", 5000), ("BRLC", 5000)])
def test_the_truth_is_found_within_errors(model, tracks):
    test = selftest.prepare(model, tracks, HERE)
    truth = zip(test.detector.labels.tolist(), test.detector.truth, strict=True)
    state = fit(parameters={label: (value, 0) for label, value in truth})
    ndf = state.last.ndfsum - state.nfgb
    assert state.nvgb == len(test.detector.labels) and not state.last.nrejec.any()
    assert abs(state.last.fvalue - ndf) < 4 * np.sqrt(2 * ndf)
    # From the truth, chi2 falls by (fit - truth)ᵀ V⁻¹ (fit - truth), which is chi2-distributed itself
    assert abs(state.first.fvalue - state.last.fvalue - state.nfgb) < 4 * np.sqrt(2 * state.nfgb)
    from_zero = fit()
    assert from_zero.parameters.values == pytest.approx(state.parameters.values, abs=2e-5)
    assert 0.7 < printed_rms(test.comparison(from_zero))[2] < 1.3


@pytest.mark.parametrize(("model", "ratio"), [("SL0", 1.7), ("SLE", 0.35)])
def test_straight_lines_misjudge_the_errors(model, ratio):
    selftest.prepare(model, 5000, HERE)
    assert fit().ratio == pytest.approx(ratio, rel=0.1)


@pytest.mark.parametrize(
    ("model", "size"), [("SL0", (4, 14)), ("SLE", (4, 14)), ("BP", (30, 40)), ("BRLF", (28, 38)), ("BRLC", (20, 30))]
)
def test_record_sizes(model, size):
    test = selftest.prepare(model, 1, HERE)
    found = read("mp2tst.bin").measurements()
    assert (found.local_indices.max(), len(found.rmeas)) == size
    assert test.intro[-2:] == [
        "           1  tracks generated with           14  hits.",
        "           1  records written.",
    ]


def test_the_data_are_the_same_each_time():
    runs = []
    for _ in range(2):
        selftest.prepare(None, 10, HERE)
        runs.append(Path("mp2tst.bin").read_bytes())
    assert runs[0] == runs[1]


def test_truth_and_fit_are_paired_by_label():
    test = selftest.prepare(None, 500, HERE)
    state = fit(parameters={1: (5.0, -1.0), 501: (0.0, -1.0)})
    lines = test.comparison(state)
    table = np.loadtxt(lines[-200:])
    assert table[:, 1].tolist() == state.parameters.labels[1:].tolist()
    assert table[:, 4] == pytest.approx(table[:, 2] - table[:, 3], abs=2e-5)
    assert max(printed_rms(lines)[:2]) < 0.002 and any(line.endswith("not hit: 1") for line in lines)
    assert [(each.number, each.counts.sum()) for each in test.histograms(state)] == [(9, 100), (10, 99)]


def test_edited_files_are_kept_and_those_of_another_detector_replaced():
    selftest.prepare(None, 1, HERE)
    selftest.prepare("BP", 1, HERE)
    settings = settings_from("mp2str.txt")
    assert (len(settings.constraints), settings.mreqenf) == (4, 1) and Path("mp2con.txt~").exists()
    Path("mp2str.txt").write_text("mp2con.txt\n")
    Path("mp2con.txt").write_text("Constraint 0\n54 1\n")
    selftest.prepare("BRLF", 1, HERE)
    assert settings_from("mp2str.txt").constraints.labels.tolist() == [54]


def test_an_unwritable_folder():
    with pytest.raises(PedeError) as error:
        selftest.prepare(None, 1, Path("x"))
    assert error.value.code == 41
