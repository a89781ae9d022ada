"""Fits on real Dask worker processes, bound to loopback only."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import pede
from pede.events import Listener
from pede.fit.job import run_fit
from pede.result import Result
from pede.steering import settings_from

from jobs import assert_same_fit, make_job

distributed = pytest.importorskip("distributed")

JOB = make_job("barrel", 400, 0.005)
ROBUST = {"chisqcut": (30, 6), "outlierdownweighting": 4, "dwfractioncut": 0.2, "presigma": 0.1}


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **options
    ) as started:
        yield started


@pytest.fixture(scope="module")
def client(cluster):
    with distributed.Client(cluster, set_as_default=False) as connected:
        yield connected


@pytest.fixture
def files(tmp_path):
    return JOB.files(tmp_path, 6)


def scale(client, workers):
    client.cluster.scale(workers)
    deadline = time.monotonic() + 120
    while len(client.nthreads()) != workers:
        assert time.monotonic() < deadline
        time.sleep(0.05)


def solve_with(listener, files, client, **keywords):
    settings = settings_from(files, **JOB.keywords(**keywords))
    return Result(settings, run_fit(settings, listener, client))


def shards_by_worker(client):
    return {worker: [key for key in keys if key.startswith("pede-load")] for worker, keys in client.has_what().items()}


def test_a_late_worker_gets_work(client, files):
    scale(client, 1)

    class Scaler(Listener):
        def problem_sized(self):
            scale(client, 2)

        def iteration_row(self, row):
            self.held = shards_by_worker(client)

    scaler = Scaler()
    assert_same_fit(solve_with(scaler, files, client, **ROBUST), JOB.solve(files, **ROBUST))
    assert len(scaler.held) == 2
    assert min(map(len, scaler.held.values())) >= 2


@pytest.mark.parametrize("workers", [1, 2, 3])
def test_workers_give_the_local_result(client, files, workers, monkeypatch):
    scale(client, workers)
    monkeypatch.setattr("pede.store.distributed.client.PIECE_BYTES", 50_000)
    local = JOB.solve(files, **ROBUST)
    dense = JOB.solve(files, client=client, **ROBUST)
    assert_same_fit(dense, local)
    np.testing.assert_allclose(dense.errors, local.errors, rtol=1e-6, atol=1e-12)
    sparse = ROBUST | {"method": ("sparseMINRES", 5, 0.001)}
    assert_same_fit(JOB.solve(files, client=client, **sparse), JOB.solve(files, **sparse), 1e-2, local.errors)


def test_every_pass_and_output_is_the_same(client, files, tmp_path):
    scale(client, 3)
    keywords = ROBUST | {"entries": (12, 1, 5), "skipemptycons": True, "monitorresiduals": True, "printcounts": 1}
    keywords |= {"method": ("sparsePARDISO", 3, 0.1), "pairentries": (1, 40)}
    sources = [(files[0], 0.5), pede.read(files[1]), *files[2:]]
    JOB.solve(sources, **keywords).write(tmp_path / "local")
    JOB.solve(sources, client=client, **keywords).write(tmp_path / "cluster")
    for name in ("millepede.res", "millepede.mon"):
        assert (tmp_path / "local" / name).read_text() == (tmp_path / "cluster" / name).read_text()
    assert_same_fit(JOB.solve(files, client=client, maxrecord=450, **ROBUST), JOB.solve(files, maxrecord=450, **ROBUST))


def test_errors_are_those_of_a_local_run(client, files):
    for path in files[3:5]:
        path.write_bytes(path.read_bytes()[:-10])
    errors = []
    for where in (None, client):
        with pytest.raises(pede.PedeError) as caught:
            JOB.solve(files, client=where)
        errors.append((caught.value.code, str(caught.value)))
    assert errors[0] == errors[1]
    assert errors[0][0] == 18


def test_the_command_takes_a_scheduler(client, files, tmp_path):
    (tmp_path / "steer.txt").write_text(
        "\n".join([*(path.name for path in files), "regularisation 1 0.01", "method inversion"])
    )
    results = []
    for options in ([], ["--scheduler", client.scheduler.address]):
        run = subprocess.run([sys.executable, "-m", "pede", *options], cwd=tmp_path, capture_output=True, text=True)
        assert (run.returncode, run.stderr) == (0, "")
        results.append((tmp_path / "millepede.res").read_text())
    assert results[0] == results[1]


def die_in_the_next_loop(builds_matrix):
    from pede.store.passes import LocalStore

    def fatal(store, layout, request, matrix, loop=LocalStore.loop):
        if (matrix is not None) == builds_matrix:
            os.kill(os.getpid(), signal.SIGKILL)
        return loop(store, layout, request, matrix)

    LocalStore.loop = fatal


class Saboteur(Listener):
    def __init__(self, client, builds_matrix, also=lambda: None):
        self.client, self.builds_matrix, self.also = client, builds_matrix, also

    def problem_sized(self):
        self.victim = max(held := shards_by_worker(self.client), key=lambda worker: len(held[worker]))
        self.client.run(die_in_the_next_loop, self.builds_matrix, workers=[self.victim])
        self.also()


@pytest.mark.parametrize("builds_matrix", [True, False])
def test_a_worker_killed_during_a_loop(client, files, builds_matrix):
    scale(client, 3)
    saboteur = Saboteur(client, builds_matrix)
    assert_same_fit(solve_with(saboteur, files, client, **ROBUST), JOB.solve(files, **ROBUST))
    assert saboteur.victim not in client.nthreads()


def test_a_file_that_changed_between_loads(client, files):
    scale(client, 3)
    saboteur = Saboteur(client, False, lambda: [path.write_bytes(path.read_bytes() * 2) for path in files])
    with pytest.raises(pede.PedeError, match="has changed") as caught:
        solve_with(saboteur, files, client, **ROBUST)
    assert caught.value.code == 19
