import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pede
from pede.analysis.job import run_job
from pede.events import Listener
from pede.fit.checkpoint import FREE_SETTINGS
from pede.mpmod import Settings
from pede.steering import settings_from
from pede.steering.keywords import KEYWORDS, keyword_of
from pede.store import passes as store

from jobs import assert_same_fit, make_job

JOB = make_job("chamber", 400, 0.02)
STORED = Path(__file__).parents[1] / "stored" / "checkpoint-1"


class Evicted(Exception):
    pass


def interrupt(files, loop, **keywords):
    """Run until data loop `loop` has ended."""

    class Evictor(Listener):
        def iteration_row(self, row):
            if row.loop == loop:
                raise Evicted

    with pytest.raises(Evicted):
        run_job(settings_from(files, **keywords), Evictor())


@pytest.mark.parametrize("method", ["inversion", "diagonalization", "sparsePARDISO", "sparseMINRES", "lbfgs"])
def test_a_resumed_run_reuses_the_matrix_and_ends_the_same(tmp_path, monkeypatch, method):
    files = JOB.files(tmp_path, 2)
    keywords = JOB.keywords(chisqcut=(30, 6), outlierdownweighting=4, method=(method, 20, 1e-4), monitorpulls=True)
    reference = pede.solve(files, **keywords)
    interrupt(files, 4, checkpoint=tmp_path / "saved", **keywords)
    loops, loop = [], store.LocalStore.loop
    monkeypatch.setattr(store.LocalStore, "loop", lambda *arguments: loops.append(arguments[2:4]) or loop(*arguments))
    os.utime(files[0], (1, 1))  # batch jobs copy their input anew
    resumed = pede.solve(files, checkpoint=tmp_path / "saved", threads=2, **keywords)
    assert sum(matrix is not None for _, matrix in loops) == (method == "lbfgs")  # for its closing check
    assert (
        resumed._state.nloopn
        == reference._state.nloopn
        > len([request for request, _ in loops if not request.observe_only])
    )
    assert_same_fit(resumed, reference, 1e-3 if "MINRES" in method else 1e-6, np.full(16, 1e-3))
    for name, result in (("one", reference), ("two", resumed)):
        result.write(tmp_path / name)
    for name in ["millepede.res", "millepede.mon"] * ("MINRES" not in method):
        assert (tmp_path / "one" / name).read_text() == (tmp_path / "two" / name).read_text()


def test_killed_and_resumed_through_the_command(tmp_path):
    lines = [path.name for path in JOB.files(tmp_path)] + [
        "Parameter",
        "11 0 -1",
        "81 0 -1",
        "chisqcut 30 6",
        "matiter 2",
    ]
    (tmp_path / "steer.txt").write_text("\n".join([*lines, "checkpoint", "preciseresult", "method inversion 5 0.01"]))
    killer = """
import os, pede.cli, pede.fit.loopn as loopn
run = loopn.DataLoops.run
loopn.DataLoops.run = lambda self, *a: os.kill(os.getpid(), 9) if self.state.nloopn == 5 else run(self, *a)
pede.cli.main([])
"""
    assert (
        subprocess.run([sys.executable, "-c", killer], cwd=tmp_path, capture_output=True).returncode == -signal.SIGKILL
    )
    assert sorted(path.name for path in (tmp_path / "millepede.checkpoint").iterdir()) == ["matrix-3.f64", "state.npz"]
    results = []
    for resumes in (True, False):
        run = subprocess.run([sys.executable, "-m", "pede"], cwd=tmp_path, capture_output=True, text=True, check=True)
        assert ("Resuming" in run.stdout) == resumes
        results.append((tmp_path / "millepede-precise.txt").read_text())
        shutil.rmtree(tmp_path / "millepede.checkpoint")
    assert results[0] == results[1]


def change_a_bit(path, place):
    data = bytearray(path.read_bytes())
    data[place] ^= 1
    path.write_bytes(data)


def set_version(folder):
    with np.load(folder / "state.npz") as stored:
        content = json.loads(stored["content"].tobytes()) | {"version": 99}
    np.savez(folder / "state.npz", content=np.frombuffer(json.dumps(content).encode(), np.uint8))


@pytest.mark.parametrize(
    ("spoil", "changes", "reason"),
    [
        (lambda folder: None, {"hugecut": 40}, "differs in `hugecut`"),
        (lambda folder: None, {"constraints": JOB.constraints[::-1]}, "the constraints"),
        (lambda folder: change_a_bit(folder / "part1.bin", 8), {}, "binary file 2"),
        (lambda folder: change_a_bit(folder / "saved/matrix-1.f64", 3), {}, "not the matrix that was saved"),
        (lambda folder: (folder / "saved/state.npz").write_bytes(b"PK\3\4 and no more"), {}, "damaged"),
        (lambda folder: set_version(folder / "saved"), {}, "format version 99"),
    ],
)
def test_refusals(tmp_path, spoil, changes, reason):
    files, keywords = JOB.files(tmp_path, 2), {"chisqcut": (30, 6), "checkpoint": tmp_path / "saved"}
    interrupt(files, 3, **JOB.keywords(**keywords))
    spoil(tmp_path)
    with pytest.raises(pede.PedeError, match=reason) as caught:
        JOB.solve(files, **keywords, **changes)
    assert caught.value.code == 43


def test_an_unwritable_checkpoint_does_not_cost_the_fit(tmp_path):
    files = JOB.files(tmp_path)
    result = JOB.solve(files, checkpoint=files[0] / "below a file")
    assert_same_fit(result, JOB.solve(files))
    assert any("cannot be written" in text for text in result.warnings)


@pytest.mark.parametrize("method", ["inversion", "sparsePARDISO"])
def test_format_version_1_still_resumes(tmp_path, monkeypatch, method):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    resumed = pede.solve("steer.txt", method=(method, 5, 0.01), checkpoint=method)
    assert any("Resuming" in note for note in resumed._state.notes)
    assert_same_fit(resumed, pede.solve("steer.txt", method=(method, 5, 0.01)), errors=np.full(16, 1e-3))


def test_every_setting_that_can_differ_is_named_by_a_keyword():
    plain = [
        name
        for name, value in vars(Settings()).items()
        if name not in FREE_SETTINGS and isinstance(value, int | float | tuple | list)
    ]
    assert plain and {keyword_of(name) for name in plain} <= {keyword.name for keyword in KEYWORDS.values()}
