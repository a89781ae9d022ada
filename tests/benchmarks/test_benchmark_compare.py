"""The benchmarks' check of the answers must be able to fail."""

import importlib
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from detectors import Chamber

# Two levels of a hierarchy, each with a kind of parameter that is a thousand times better known than the other
LABELS = np.array([first + 20 * module + kind for first in (20, 10_000) for module in range(60) for kind in (1, 4)])
SIGMAS = np.where(LABELS % 10 == 1, 1e-2, 1e-5) * np.where(LABELS < 10_000, 0.01, 1)
TRUTH, FITTED = (rng := np.random.default_rng(1)).normal(size=240) * SIGMAS, rng.normal(size=240) * SIGMAS
FITTED += TRUTH


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent)
    return importlib.import_module("compare")


@pytest.fixture(params=["errors", "no errors"])
def run(request, script):
    def make(values=FITTED):
        columns = [values, np.zeros(len(values)), values, *[SIGMAS] * (request.param == "errors")]
        rows = [[str(label), *(f"{x:.4E}" for x in row)] for label, *row in zip(LABELS, *columns, strict=True)]
        return script.Run(1.0, 1.0, 1e6, 1000, [["7", "0.0", "-1.0"], *rows])

    return make


def faults(script, ours, theirs):
    return "; ".join(script.compare(ours, theirs, lambda: dict(zip(LABELS, TRUTH, strict=True)))[0])


def test_a_small_distance_agrees(script, run):
    assert faults(script, run(FITTED + 0.05 * SIGMAS), run()) == ""


def test_a_distance_of_all_values_fails(script, run):
    for wrong in (FITTED + 0.18 * SIGMAS, FITTED + 1e6, 1e6 * FITTED, 0 * FITTED):
        assert "values differ" in faults(script, run(wrong), run())


@pytest.mark.parametrize("place", [0, 1, 119, 120, 239])
@pytest.mark.parametrize("sigmas", [4.0, np.nan, np.inf])
def test_one_wrong_value_is_named(script, run, place, sigmas):
    wrong = FITTED.copy()
    wrong[place] += sigmas * SIGMAS[place]
    assert faults(script, run(wrong), run()) == f"values differ, most for label {LABELS[place]}"


def test_a_reference_that_is_no_number_fails(script, run):
    assert "values differ" in faults(script, run(), run(np.where(LABELS == 41, np.nan, FITTED)))


def test_chi2_rejects_and_labels_must_agree(script, run):
    good = run()
    assert "chi2" in faults(script, replace(good, chi2=1.0001e6), good)
    assert "rejects" in faults(script, replace(good, rejects=1011), good)
    assert "other labels" in faults(script, replace(good, rows=good.rows[:-1]), good)


def test_nothing_to_compare_fails(script, run):
    all_fixed = replace(run(), rows=run().rows[:1])
    assert faults(script, all_fixed, all_fixed) == "no label is fitted"


@pytest.mark.parametrize(
    ("shift", "status", "words"), [(0, 0, "answers agree (200 values"), (0.01, 1, "most for label 502"), (None, 1, "")]
)
def test_the_command_on_a_minres_job(script, tmp_path, monkeypatch, capsys, shift, status, words):
    """The stand-in for the Fortran repeats what pede has left, with one value shifted. None means no Fortran."""
    detector, folder = Chamber(), tmp_path / "chamber"
    folder.mkdir()
    (folder / "tracks.bin").write_bytes(detector.tracks(np.random.default_rng(1), 200).encode())
    lines = [f"Constraint 0\n{' '.join(f'{label} {f}' for label, f in terms)}" for terms in detector.constraints]
    (folder / "steer.txt").write_text("\n".join(["tracks.bin", *lines, "method sparseMINRES 2 0.1\n"]))
    runs = []

    def timed(command, folder, threads, real=script.timed):
        if command[-1] == "steer.txt":
            runs.append(real(command, folder, threads))
            return runs[0]
        rows = [[label, float(value) + shift * (label == "502"), *rest] for label, value, *rest in runs[0].rows]
        return replace(runs[0], rows=rows)

    monkeypatch.setattr(script, "timed", timed)
    monkeypatch.setattr(script.resource, "setrlimit", lambda *_: None)
    monkeypatch.delenv("PEDE_ORIGINAL", raising=False)
    original = ["--original", "fortran"] * (shift is not None)
    monkeypatch.setattr(sys, "argv", ["compare.py", "chamber", "--work", str(tmp_path), *original])
    assert bool(script.main()) == status
    printed = capsys.readouterr().out
    assert words in printed
    assert ("answers agree" in printed) == (not status)
