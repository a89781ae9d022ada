"""`pede.solve` and `Result` as a library."""

import os
import pickle
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg  # noqa: F401  its BLAS must be left alone too
import threadpoolctl

import pede
from pede.analysis.job import run_job
from pede.events import Listener
from pede.steering import settings_from
from pede.store import passes as store

from jobs import assert_same_fit, make_job

JOB = make_job("telescope", 300, 0.01)


@pytest.fixture
def records(tmp_path_factory):
    return pede.read(JOB.files(tmp_path_factory.mktemp("data"))[0])


def test_records_in_memory_need_no_file_and_print_nothing(records, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    result = JOB.solve([records[:100], records[100:]], chisqcut=(30, 6))
    assert (list(tmp_path.iterdir()), capfd.readouterr()) == ([], ("", ""))
    assert_same_fit(result, JOB.solve(JOB.files(tmp_path), chisqcut=(30, 6)))


def test_written_files_are_those_of_the_command(tmp_path, monkeypatch):
    lines = [
        JOB.files(tmp_path)[0].name,
        *(f"Parameter {label} 0 -1" for label in JOB.fixed),
        "postprocessing touch ran",
    ]
    (tmp_path / "steer.txt").write_text("\n".join([*lines, "method diagonalization 3 0.1"]))
    monkeypatch.chdir(tmp_path)
    pede.solve("steer.txt").write("out/deeper")
    assert not (tmp_path / "ran").exists()
    subprocess.run([sys.executable, "-m", "pede"], check=True, capture_output=True)
    for name in ("millepede.res", "millepede.end", "millepede.his", "millepede.eve"):
        assert (tmp_path / "out/deeper" / name).read_text() == (tmp_path / name).read_text()


def test_two_fits_at_once_leave_the_blas_threads_alone(records):
    def counts():
        return [library["num_threads"] for library in threadpoolctl.threadpool_info()]

    def fit(number):
        return JOB.solve(
            records, threads=1 + number % 2, method=["inversion", "sparsePARDISO"][number % 2], hugecut=9 + number
        )

    with threadpoolctl.threadpool_limits(2, "blas"):
        before, expected = counts(), [fit(number).values.tobytes() for number in range(8)]
        with ThreadPoolExecutor(4) as pool:
            assert [result.values.tobytes() for result in pool.map(fit, range(8))] == expected
        assert counts() == before


def test_ctrl_c_ends_a_data_loop_between_batches(tmp_path, monkeypatch):
    class Interrupter(Listener):
        def progress(self, stage, done, total):
            if stage == "data loop 2":
                self.reached = done / total
                os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(store, "BATCH_BYTES", 1)
    listener = Interrupter()
    with pytest.raises(KeyboardInterrupt):
        run_job(settings_from(JOB.files(tmp_path, 10), **JOB.keywords()), listener)
    assert listener.reached == 0.1


def test_errors_and_covariance_where_a_method_has_none(records):
    exact, iterative = JOB.solve(records), JOB.solve(records, method="sparseMINRES", errlabels=[21])
    assert np.isnan(iterative.errors).tolist() == (~exact.fixed & (exact.labels != 21)).tolist()
    assert iterative.errors[3] == pytest.approx(exact.errors[3], rel=1e-4)
    with pytest.raises(ValueError, match="lbfgs"):
        JOB.solve(records, method="lbfgs").covariance([21])
    with pytest.raises(KeyError, match="no label 23"):
        exact.covariance([21, 23])


def test_result_pickles_without_its_matrix(records):
    result = JOB.solve(records)
    copy = pickle.loads(pickle.dumps(result))
    assert_same_fit(copy, result, 0)
    with pytest.raises(ValueError, match="pickling"):
        copy.covariance([21])


def test_displays(records):
    result = JOB.solve(records, comments={21: "<b>second</b> plane"})
    assert "18 of 24 parameters free" in repr(result)
    assert f"{result.values[3]:.6g}" in repr(result)
    assert "<td>&lt;b&gt;second&lt;/b&gt; plane</td>" in result._repr_html_()


def test_a_small_fit_imports_neither_scipy_nor_dask(tmp_path):
    script = """
import sys, pede.cli
pede.cli.main(["-t", "-n=300"])
sys.exit(any(name in sys.modules for name in ("scipy", "dask", "tqdm")))
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True).returncode == 0
    assert (tmp_path / "millepede.res").exists()


def test_pickles_of_the_first_release_still_open():
    with (Path(__file__).parent / "stored" / "release-1.pickle").open("rb") as file:
        records, result = pickle.load(file)
    again = pede.solve(records, method="inversion", parameters={1: (0, -1)})
    assert (len(records), pickle.dumps(type(records), 0).split()[:2]) == (40, [b"cpede.records", b"Records"])
    np.testing.assert_allclose([result.values, result.errors], [again.values, again.errors], rtol=1e-12)
    assert repr(result).partition("warning")[0] == repr(again).partition("warning")[0]
    assert [each.kind for each in result.findings] == [each.kind for each in again.findings] and not result.tensions
