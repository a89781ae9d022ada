"""The record store: budget, scratch file, re-reading, damage and many files."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import pede
from pede.analysis.job import run_job
from pede.events import Listener
from pede.steering import settings_from
from pede.store import passes

import twin
from jobs import assert_same_fit, make_job

JOB = make_job("telescope", 300, 0.01)


def test_spilled_and_reread_records_give_the_same_bits(tmp_path, monkeypatch):
    big = tmp_path / "big.bin"
    big.write_bytes(JOB.data * 80)  # several frames
    files = [big, *JOB.files(tmp_path, 3)]
    in_memory, spilled = JOB.solve(files, threads=2), JOB.solve(files, threads=2, recordmemory=0.006)
    monkeypatch.setenv("TMPDIR", str(tmp_path / "missing"))
    reread = JOB.solve(files, threads=2, recordmemory=0.006)
    assert in_memory.values.tobytes() == spilled.values.tobytes() == reread.values.tobytes()
    assert [any("no scratch space" in note for note in r._state.notes) for r in (spilled, reread)] == [False, True]


@pytest.mark.parametrize(("budget", "halved"), [(5e6, True), (30e6, False)])
def test_records_that_mostly_lie_on_scratch_yield_half_their_memory(tmp_path, monkeypatch, budget, halved):
    big, held, close = tmp_path / "big.bin", [], passes.LocalStore.close
    big.write_bytes(JOB.data * 20)
    monkeypatch.setattr(passes, "RECORD_BUDGET", int(budget))
    monkeypatch.setattr(passes.LocalStore, "close", lambda store: (held.append(store.memory()), close(store)))
    asked, default = JOB.solve([big] * 8, recordmemory=budget / 1e9), JOB.solve([big] * 8)
    assert asked.values.tobytes() == default.values.tobytes()
    assert held[0] > 0 and (held[1] <= held[0] / 2 if halved else held[1] == held[0])


def test_a_scratch_disk_that_fills_up(tmp_path, monkeypatch):
    files, pwrite = JOB.files(tmp_path, 4), os.pwrite

    def small_disk(descriptor, data, offset):
        if offset > 60_000:
            raise OSError(28, os.strerror(28))
        return pwrite(descriptor, data[:10_000], offset)

    monkeypatch.setattr(os, "pwrite", small_disk)
    result = JOB.solve(files, recordmemory=0)
    assert result.values.tobytes() == JOB.solve(files).values.tobytes()
    assert any("No space left" in note for note in result._state.notes)


def test_a_file_that_changes_while_it_must_be_reread(tmp_path, monkeypatch):
    files = JOB.files(tmp_path, 2)

    class Meddler(Listener):
        def problem_sized(self):
            files[1].write_bytes(files[0].read_bytes())

    monkeypatch.setenv("TMPDIR", str(tmp_path / "missing"))
    with pytest.raises(pede.PedeError, match=r"part1\.bin has changed") as caught:
        run_job(settings_from(files, **JOB.keywords(recordmemory=0)), Meddler())
    assert caught.value.code == 19


def test_scratch_does_not_outlive_a_kill(tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    script = f"""
import os, pede.events, pede.analysis.job, pede.steering
class Killer(pede.events.Listener):
    def records_read(self):
        print(*(os.path.realpath(f"/dev/fd/{{n}}") for n in range(20)), flush=True)
        os.kill(os.getpid(), 9)
pede.analysis.job.run_job(pede.steering.settings_from({str(JOB.files(tmp_path)[0])!r}, recordmemory=0), Killer())
"""
    run = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"TMPDIR": str(scratch)}, capture_output=True, text=True
    )
    assert run.returncode == -signal.SIGKILL
    assert str(scratch) in run.stdout or sys.platform != "linux"
    assert not list(scratch.iterdir())


def test_3000_files_with_64_descriptors(tmp_path):
    records = JOB.records
    for number in range(3000):
        (tmp_path / f"f{number}.bin").write_bytes(twin.encode([records[number % 300]]))
    lines = [f"f{number}.bin" for number in range(3000)] + [f"Parameter {label} 0 -1" for label in JOB.fixed]
    (tmp_path / "steer.txt").write_text("\n".join([*lines, "threads 40", "recordmemory 0", "method inversion 3 0.01"]))
    subprocess.run(
        ["sh", "-c", 'ulimit -n 64; exec "$0" -m pede', sys.executable], cwd=tmp_path, check=True, capture_output=True
    )
    values = [float(line.split()[1]) for line in (tmp_path / "millepede.res").read_text().splitlines()[1:]]
    np.testing.assert_allclose(values, JOB.solve(JOB.files(tmp_path)).values, rtol=1e-4)


@pytest.mark.parametrize("threads", [1, 2])
def test_damaged_records_are_named_or_skipped(tmp_path, threads):
    good = JOB.records
    nan, negative = [(np.nan, 1.0, [(1, 1.0)], [(99, 1.0)])], [(0.0, 1.0, [(1, 1.0)], [(-4, 1.0)])]
    crowded = [(0.0, 1.0, [(1, 1.0)], [(label, 1.0) for label in range(1, 70_000)])]
    files = [tmp_path / "a.bin", tmp_path / "b.bin"]
    files[0].write_bytes(twin.encode([*good[:140], nan, *good[140:150]]))
    files[1].write_bytes(twin.encode([negative, crowded, *good[150:]]))
    with pytest.raises(pede.PedeError, match=r"a\.bin: record 141 contains NaN.*skipdamaged") as caught:
        JOB.solve(files, threads=threads)
    assert caught.value.code == 20
    result, reference = JOB.solve(files, threads=threads, skipdamaged=True), JOB.solve(JOB.files(tmp_path))
    assert result.code == 4
    result._state.code = reference.code
    assert_same_fit(result, reference)
    warning = next(text for text in result.warnings if "3 damaged records" in text)
    assert all(words in warning for words in ("a.bin record 141", "b.bin record 1 has a negative", "record 2 has more"))
