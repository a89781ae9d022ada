"""What the output says of local fits that fail, and of saved equations in the listings."""

import re

import numpy as np
import pytest
from commandline import fit, tracks

import pede

import twin


def chain(stiffness):
    """Eight local parameters that are measured one by one, so that the pivots are the weights."""
    sigmas = [1.0] * 7 + [stiffness**-0.5]
    return [(0.0, sigma, [(k, 1.0)], []) for k, sigma in enumerate(sigmas, 1)] * 2


GOOD = (0.0, 1.0, [(1, 1.0)], [])
FAILING = [
    [GOOD, (0.0, 0.0, [(1, 1.0)], [])],
    [GOOD, GOOD, GOOD, (0.0, 1.0, [(3, 1.0)], [])],
    [(0.0, 1.0, [(1, 1.0), (2, 1.0)], [])],
    chain(10**8.1),
    [GOOD],
]
FILES = {"a.bin": tracks(), "b.bin": twin.encode([chain(10**2.1), *FAILING]) + tracks(outliers=5)}


def test_the_log_separates_the_causes(tmp_path):
    log = fit(tmp_path, "maxlocalcond 6", FILES).text("log")
    summary, *causes = log.split(" Data rejected in last iteration:")[1].split("\n\n")[0].splitlines()[1:]
    assert re.findall(r" (\d+) ", summary) == ["4", "1", "5", "0"]
    assert [" ".join(line.split()) for line in causes] == [
        "1 (local solution contains NaNs)",
        "2 (local matrix with rank deficit)",
        "1 (local matrix with ill condition)",
        "1 (local fit with Ndf=0)",
        "5 (local fit with huge Chi2(Ndf))",
    ]


@pytest.mark.parametrize("others", [FILES["a.bin"], tracks(400, outliers=400)], ids=["fit", "abort"])
def test_debug_lists_the_failed_fits(tmp_path, monkeypatch, others):
    monkeypatch.setattr("pede.records.reader.FRAME_BYTES", 4096)
    outcome, before = fit(tmp_path, "maxlocalcond 6\ndebug -1", FILES | {"a.bin": others}), len(others) // 252
    assert outcome.code == (1 if before == 300 else 26)
    assert [" ".join(line.split()[2:]) for line in outcome.stdout.splitlines() if "bad local fit" in line] == [
        f"fit-1 2 2 {before + 2} 2 1 a sigma of 0 or an infinite number",
        f"fit-2 2 3 {before + 3} 4 3 local parameter 2 is undetermined",
        f"fit-2 2 4 {before + 4} 1 2 fewer measurements than local parameters",
        f"fit-3 2 5 {before + 5} 16 8 log10(condition) = 8.10",
        f"fit-4 2 6 {before + 6} 1 1 ndf = 0",
    ]


def test_the_histogram_of_the_condition_has_every_band_fit(tmp_path):
    fit(tmp_path, "maxlocalcond 6", FILES)
    state = pede.solve(tmp_path / "b.bin", fixed=[11, 61], maxlocalcond=6)._state
    (found,) = [item for item in state.histograms if item.number == 16]
    assert (found.low, found.high, np.repeat(np.arange(122), found.counts).tolist()) == (0, 24, [11, 41])
    assert (found.smallest, found.largest) == pytest.approx((2.1, 8.1))
    assert (tmp_path / "millepede.his").read_text().count("Histogram   16") == 1


@pytest.fixture
def saved(tmp_path):
    assert fit(tmp_path, "saveequations sums.eq").code == 0
    return {"a.eq": (tmp_path / "sums.eq").read_bytes()}


@pytest.mark.parametrize("level", [1, 2, 4])
@pytest.mark.parametrize("more", [{}, {"b.bin": tracks(50)}], ids=["alone", "mixed"])
def test_checkinput_with_saved_equations(tmp_path, saved, level, more):
    outcome = fit(tmp_path, f"checkinput {level}\nConstraint 0\n21 1\n31 1", saved | more)
    lines = outcome.text("res").splitlines()
    assert outcome.code == 0 and "Saved equations have no single records" in outcome.stdout
    assert [int(line.split()[4]) for line in lines[4:10]] == [300 + 50 * len(more)] * 6
    if level > 1:
        assert lines[14].split()[1:] == ("21 1 0 2 50 2 0" if more else "21 1 0 1 0 1 0").split()


def test_printrecord_and_debug_with_saved_equations(tmp_path, saved):
    files = saved | {"b.bin": twin.encode([[GOOD]]) + tracks(50)}
    outcome = fit(tmp_path, "printrecord 7 302\ndebug -1", files)
    seventh, later = (tmp_path / "mpdebug.txt").read_text().split("Printout for record")[1:3]
    assert outcome.code == 0 and "saved equations" in seventh and "Chi^2=" in later
    assert re.search(r"bad local fit-4 +2 +1 +301 ", outcome.stdout)
    assert fit(tmp_path, "printrecord -1 -1", saved, "inversion 4 0").code == 0
