"""The tutorials find the simulated truth, and their pages show what really happens."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from commandline import run

import pede

DOCS = Path(__file__).resolve().parents[1] / "docs"
TELESCOPE = DOCS / "examples" / "telescope.py"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


def test_the_tutorial_from_hits(tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib").use("agg")
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(TELESCOPE), run_name="__main__")
    texts = (capsys.readouterr().out, blocks("tutorial.md", "console")[0])
    printed, shown = ([float(number) for number in re.findall(r"\d+\.\d+", text)] for text in texts)
    assert printed == pytest.approx(shown, rel=0.01, abs=0.1)
    result, before, after = names["result"], names["before"], names["after"]
    assert (result.code, result.warnings) == (0, [])
    assert result.chi2 / result.ndf == pytest.approx(1, abs=0.02)
    assert np.abs(names["pulls"]).max() < 3.5
    assert before.rejected.mean() > 0.99 and after.rejected.mean() < 0.01
    for label in names["LABELS"][:, :2].flat:
        pulls = (after.unbiased / after.unbiased_sigma)[(after.label == label) & ~after.rejected[after.record]]
        assert (pulls.mean(), pulls.std()) == pytest.approx((0, 1), abs=0.03)
    assert (tmp_path / "residuals.png").read_bytes().startswith(b"\x89PNG")

    exec("".join(blocks("tutorial.md", "python")), names)
    assert np.median(np.abs(names["u_of_plane_3"])) / 0.6745 == pytest.approx(0.0065, abs=0.0005)
    unfixed = pede.solve(names["records"], method="auto", chisqcut=(30, 6))
    assert "5 free directions" in unfixed.warnings[0]


def test_the_errors_of_the_telescope_are_its_scatter_about_the_truth():
    example, rng, pulls = SimpleNamespace(**runpy.run_path(str(TELESCOPE))), np.random.default_rng(0), []
    for _ in range(15):
        truth = example.misaligned(rng)
        geometry, result = example.align(example.simulate(rng, truth, tracks=1000), example.NOMINAL)
        pulls.append((geometry - truth).ravel()[~result.fixed] / result.errors[~result.fixed])
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=0.25)  # neighbouring planes are correlated


def test_the_tutorial_of_the_command_and_the_sample_iteration_table(tmp_path):
    (tmp_path / "docs").symlink_to(DOCS)
    programs = 'python() { "$PYTHON" -B "$@"; }\npede() { "$PYTHON" -m pede "$@"; }\n'
    script = programs + "".join(blocks("tutorial-command.md", "sh"))
    # With -e, a `pede compare` beyond its tolerance fails the test
    printed = subprocess.check_output(
        ["sh", "-ec", script], cwd=tmp_path, env=os.environ | {"PYTHON": sys.executable}, text=True
    )
    job = tmp_path / "build" / "job"
    assert (job / "millepede.end").read_text().split()[0] == "0"
    assert blocks("tutorial-command.md", "text")[0].strip() in (job / "millepede.res").read_text()
    assert re.findall(r"Rejected (\d+) of", printed) == ["178", "125"]
    assert "<svg" in (job / "millepede.html").read_text()

    def words(table):
        return re.sub(r" \d{5} ", " ", table).split()  # without the times

    shown = words(blocks("from-fortran.md", "text")[0])
    table = run(job, "steer.txt", "--set", "method inversion 5 0.01").stdout
    assert words(table[table.index(" it fc") :])[: len(shown)] == shown


def test_the_example_takes_a_dead_plane_and_short_tracks():
    names, rng = runpy.run_path(str(TELESCOPE)), np.random.default_rng(3)
    truth = names["misaligned"](rng)
    hits = names["simulate"](rng, truth, 3000)
    hits[:, 2], hits[:50, 1:] = np.nan, np.nan
    geometry, _ = names["align"](hits, names["NOMINAL"])
    assert not geometry[2].any() and np.abs(np.delete(geometry - truth, 2, axis=0)).max() < 2e-3
