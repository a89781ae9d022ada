"""Random mixes of options beside the Fortran program, whose path is PEDE_ORIGINAL.

The mixes stay clear of the departures that docs/departures.md lists. The Fortran must be built with LAPACK.
"""

import os
import re
import subprocess

import numpy as np
import pytest

import pede
from pede.fit.diagnoses import final_ratio

from jobs import DETECTORS, make_job

ORIGINAL = os.environ.get("PEDE_ORIGINAL")
OPTIONS = [
    ["chisqcut", "chisqcut 30 6", "chisqcut 0 9", "chisqcut 12", "chisqcut 20 2.1"],
    ["hugecut 8", "hugecut 200"],
    [f"outlierdownweighting {count}" for count in range(1, 7)],
    ["dwfractioncut 0.05", "dwfractioncut 0.2"],
    [f"linesearch {mode}" for mode in range(4)],
    ["matiter 2", "matiter 4"],
    ["presigma 0.01", "regularisation 1.0 0.01", "regularisation 0.3 0.05"],
    ["scaleerrors 1.3", "scaleerrors 1.1 0.8"],
    ["entries 10", "entries 40 20", "entries 30 10 3"],
    ["countrecords", "printcounts", "printcounts 2", "globalcorr"],
    ["maxrecord 700", "threads 2", "localfit 1 0", "force", "subito", "checkparametergroups"],
]


def random_steering(rng, job, folder):
    def pick(choices):
        return choices[rng.integers(len(choices))]

    lines = [path.name + pick(["", "", " -- 0.3", " -- 2"]) for path in job.files(folder, int(rng.integers(1, 4)))]
    lines += ["Parameter", *(f"{label} 0 -1" for label in job.fixed)]
    labels = [label for label in job.detector.labels.tolist() if label not in job.fixed]
    for label in rng.choice(labels, rng.integers(3), replace=False):
        lines.append(f"{label} {1e-4 * rng.normal():.6f} {pick([0, 0.01, -1])}")
    for _ in range(rng.integers(3)):
        lines += [
            f"Measurement {1e-3 * rng.normal():.5f} 0.002",
            "{} 1.0 {} -0.5".format(*rng.choice(labels, 2, False)),
        ]
    for value, terms in job.constraints:
        lines += [f"Constraint {value}", *(f"{label} {factor!r}" for label, factor in terms.items())]
    lines += [pick(choices) for choices in OPTIONS if rng.random() < 0.4]
    method = pick(
        ["inversion"] * 3 + ["diagonalization", "decomposition", "fullLAPACK", "sparseMINRES", "fullMINRES-QLP"]
    )
    iterations = pick(["1 0", "3 0.1", "5 0.01", "8 0.001"])
    if "MINRES" in method:  # an inexact step of the Fortran is no yardstick, so both iterate to the end
        lines, iterations = [line for line in lines if line != "subito"], "12 -1"
    is_barrel = len(labels) > 100
    if is_barrel:  # it would have free directions
        lines.insert(0, "regularisation 1.0 0.01")
    if any("downweighting" in line for line in lines):
        lines.append("matiter 1")  # the Fortran rebuilds its matrix with two sets of weights
    # The Fortran's errors are wrong under elimination, and its diagonalization is inaccurate with multipliers
    treatment = "withelimination" if method == "diagonalization" else "withmultipliers"
    return [*lines, treatment, "skipemptycons", f"method {method} {iterations}", ""]


def columns(folder):
    rows = [line.split() for line in (folder / "millepede.res").read_text().splitlines()[1:]]
    return [[float(word) for word in row] for row in rows]


@pytest.mark.skipif(not ORIGINAL, reason="PEDE_ORIGINAL does not name the Fortran pede")
@pytest.mark.parametrize("seed", range(300))
def test_same_as_the_fortran(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    name = list(DETECTORS)[seed % 3]
    job = make_job(name, 1200, 0.004)
    lines = random_steering(rng, job, tmp_path)
    (tmp_path / "steer.txt").write_text("\n".join(lines))
    monkeypatch.chdir(tmp_path)
    printed = subprocess.run([ORIGINAL, "steer.txt"], capture_output=True, text=True, timeout=120).stdout
    code = int((tmp_path / "millepede.end").read_text().split()[0])
    if code >= 10:
        with pytest.raises(pede.PedeError) as caught:
            pede.solve("steer.txt")
        assert caught.value.code == code
        return
    result = pede.solve("steer.txt")
    result.write("ours")
    exact = "MINRES" not in lines[-2]
    errors = np.sqrt(np.abs(result.covariance(result.labels).diagonal()))
    for ours, theirs, error in zip(columns(tmp_path / "ours"), columns(tmp_path), errors, strict=True):
        assert ours[:3] == pytest.approx(theirs[:3], rel=1.1e-4, abs=(0.002 if exact else 0.05) * error + 1e-12)
        if not (job.constraints and "withelimination" in lines):
            assert ours[4:] == pytest.approx(theirs[4:], rel=2e-3, abs=1e-8 if len(ours) < 6 else 2e-3)
    chi2 = float(re.search(r"Sum\(Ndf\)(?:/<W>)? = *(\S+)", printed)[1])
    assert result._state.last.fvalue == pytest.approx(chi2, rel=1e-7 if exact else 1e-4)
    # With multipliers the Fortran's ndf is too small, which can tip chi2/ndf over the limit for code 1
    their_ndf = result.ndf - 2 * result._state.ncgb * ("withmultipliers" in lines and "decomposition" not in lines[-2])
    ratios = final_ratio(result._state) * np.array([1, result.ndf / their_ndf])
    tipped = any(ratios[0] < limit <= ratios[1] for limit in (0.895, 1.105))
    assert result.code == code or (tipped and {result.code, code} == {0, 1})
