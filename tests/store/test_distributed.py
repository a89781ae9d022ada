"""Fits on real Dask worker processes, bound to loopback only."""

import os
import shutil
import signal
import subprocess
import sys
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pede
from pede.analysis.job import run_job
from pede.events import Listener
from pede.result import Result
from pede.steering import settings_from

from jobs import assert_same_fit, make_job

distributed = pytest.importorskip("distributed")

JOB = make_job("barrel", 400, 0.005)
ROBUST = {"chisqcut": (30, 6), "outlierdownweighting": 4, "dwfractioncut": 0.2, "presigma": 0.1}


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    # Else the cluster gives up a worker that is down 15 s after one test killed it, because the next has done so again
    with (
        pytest.importorskip("dask").config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **options
        ) as started,
    ):
        yield started


@pytest.fixture(scope="module")
def client(cluster):
    with distributed.Client(cluster, set_as_default=False) as connected:
        yield connected


@pytest.fixture
def files(tmp_path):
    return JOB.files(tmp_path, 6)


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def scale(client, workers):
    client.cluster.scale(workers)
    wait_until(lambda: len(client.nthreads()) == workers)


def solve_with(listener, files, client, **keywords):
    settings = settings_from(files, **JOB.keywords(**keywords))
    return Result(settings, run_job(settings, listener, client))


def on_workers(client, look):
    """What `look` sees in the holdings of each worker."""
    return client.run(lambda dask_worker: [look(own) for own in vars(dask_worker).get("pede_holdings", {}).values()])


def shards_by_worker(client):
    return {worker: sum(counts) for worker, counts in on_workers(client, lambda own: len(own.stores)).items()}


def await_release(client):
    wait_until(lambda: not any(on_workers(client, id).values()))


@pytest.fixture
def patch(client):
    """Replaces an attribute on some workers until the test ends."""

    def apply(target, value, dask_worker):
        vars(dask_worker).setdefault("patches", pytest.MonkeyPatch()).setattr(target, value)

    await_release(client)
    yield lambda target, value, workers=None: client.run(apply, target, value, workers=workers)
    client.run(lambda dask_worker: vars(dask_worker).get("patches", pytest.MonkeyPatch()).undo())


def test_an_adaptive_cluster_starts_from_no_worker_and_keeps_it_during_a_solve(cluster, client, files):
    scale(client, 0)

    class Dawdler(Listener):
        def problem_sized(self):
            self.before = set(client.nthreads())
            self.target = client.sync(client.scheduler.adaptive_target)

    adaptive, dawdler = cluster.adapt(minimum=0, maximum=1, interval="100ms"), Dawdler()
    try:
        assert_same_fit(solve_with(dawdler, files, client, **ROBUST), JOB.solve(files, **ROBUST))
        assert dawdler.target == len(dawdler.before) == 1
        wait_until(lambda: not client.nthreads())
    finally:
        adaptive.stop()


def test_a_late_worker_gets_work_and_each_has_the_whole_budget(client, files, patch):
    """The records need 1.5 budgets: the first worker must spill, and afterwards neither."""
    scale(client, 1)

    def use():
        def look(own):
            chunks = [chunk for store in own.stores.values() for chunk in store.chunks]
            return sum(c.size for c in chunks if c.data is not None), sum(c.size for c in chunks if c.data is None)

        return [found for own in on_workers(client, look).values() for found in own]

    class Meter(Listener):
        def problem_sized(self):
            self.alone = use()

    class Scaler(Meter):
        def problem_sized(self):
            super().problem_sized()
            scale(client, 2)

        def iteration_row(self, row):
            self.held, self.shared = shards_by_worker(client), use()

    meter, scaler = Meter(), Scaler()
    solve_with(meter, files, client, **ROBUST)
    await_release(client)
    budget = meter.alone[0][0] / 1.5
    assert_same_fit(solve_with(scaler, files, client, recordmemory=budget / 1e9, **ROBUST), JOB.solve(files, **ROBUST))
    assert list(scaler.held.values()) == [3, 3]
    assert budget / 2 < scaler.alone[0][0] <= budget
    assert [spilled for _, spilled in scaler.shared] == [0, 0]


def test_a_worker_that_joins_during_the_reading_takes_part_in_it(client, files, patch, tmp_path):
    def slow(file):
        while not (tmp_path / "helped").exists():
            time.sleep(0.05)

    class Scaler(Listener):
        def records_read(self):
            self.held = shards_by_worker(client)

    def add_a_worker():
        wait_until(lambda: any(on_workers(client, id).values()))
        scale(client, 2)
        wait_until(lambda: any(shards_by_worker(client).values()))

    scale(client, 1)
    patch("pede.store.reading.file_stamp", slow)
    scaler = Scaler()
    with ThreadPoolExecutor() as threads:
        helper = threads.submit(add_a_worker)
        helper.add_done_callback(lambda _: (tmp_path / "helped").touch())
        assert_same_fit(solve_with(scaler, files, client, **ROBUST), JOB.solve(files, **ROBUST))
    helper.result()
    assert min(scaler.held.values()) > 0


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


def test_tensions_are_those_of_a_local_run(client, files):
    scale(client, 2)
    label = int((plain := JOB.solve(files, **ROBUST)).labels[~plain.fixed][5])
    wrong = {"measurements": [(plain[label].value + 20 * plain[label].error, plain[label].error, {label: 1.0})]}
    local, remote = (JOB.solve(files, client=where, tensions=True, **ROBUST, **wrong) for where in (None, client))
    assert [each.labels[0] for each in remote.findings if each.kind == "tension"] == [label]
    pulls = [{(each.kind, each.index, each.label): each.pull for each in found.tensions} for found in (local, remote)]
    assert pulls[1] == pytest.approx(pulls[0], abs=1e-3) and "file" in {kind for kind, _, _ in pulls[1]}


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
    """Kills the worker with the most shards, or all, in a loop with or without a matrix."""

    def __init__(self, client, builds_matrix, also=lambda: None, victims=1):
        self.client, self.builds_matrix, self.also, self.count = client, builds_matrix, also, victims

    def problem_sized(self):
        held = shards_by_worker(self.client)
        self.victims = sorted(held, key=held.get)[-self.count :]
        self.client.run(die_in_the_next_loop, self.builds_matrix, workers=self.victims)
        self.also()


@pytest.mark.parametrize(("builds_matrix", "victims"), [(True, 1), (False, 1), (True, 2)])
def test_one_or_all_workers_are_killed_during_a_loop(client, files, patch, builds_matrix, victims):
    from pede.algebra.matrix import DenseMatrix

    def only_one(bounds):
        alive = vars(sys.modules["pede"]).setdefault("matrices", weakref.WeakValueDictionary())
        assert not alive, "a second matrix"
        matrix = DenseMatrix(bounds)
        alive[0] = matrix.data
        return matrix

    scale(client, 2)
    patch("pede.store.distributed.worker.DenseMatrix", only_one)
    saboteur = Saboteur(client, builds_matrix, victims=victims)
    assert_same_fit(solve_with(saboteur, files, client, **ROBUST), JOB.solve(files, **ROBUST))
    assert not set(saboteur.victims) & set(client.nthreads())


@pytest.mark.parametrize("kind", ["u", "i", "f"], ids=["pair bits", "pair counts", "matrix"])
def test_a_worker_killed_while_the_sums_are_collected(client, files, monkeypatch, kind):
    def die_at_the_last_piece():
        from pede.store.distributed.holding import Holding

        def fatal(holding, turn, piece, *arguments, add_piece=Holding.add_piece):
            data = holding.bulks[turn].data
            if data.dtype.kind == kind and piece.stop >= len(data):
                os.kill(os.getpid(), signal.SIGKILL)
            return add_piece(holding, turn, piece, *arguments)

        Holding.add_piece = fatal

    scale(client, 2)
    victim = min(client.nthreads())
    client.run(die_at_the_last_piece, workers=[victim])
    monkeypatch.setattr("pede.store.distributed.client.PIECE_BYTES", 50_000)
    keywords = ROBUST | {"method": ("sparsePARDISO", 3, 0.1), "pairentries": (1, 40), "lapackwitherrors": True}
    assert_same_fit(JOB.solve(files, client=client, **keywords), JOB.solve(files, **keywords))
    assert victim not in client.nthreads()


def test_a_worker_that_dask_pauses_is_replaced(client, files):
    def pause_above(fraction, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = fraction

    class Pauser(Listener):
        def problem_sized(self):
            client.run(pause_above, 1e-9, workers=[victim])
            wait_until(lambda: client.run(lambda dask_worker: dask_worker.status.name)[victim] == "paused")

        def iteration_row(self, row):
            self.held = shards_by_worker(client)

    scale(client, 2)
    victim, pauser = min(client.nthreads()), Pauser()
    try:
        assert_same_fit(solve_with(pauser, files, client, **ROBUST), JOB.solve(files, **ROBUST))
    finally:
        client.run(pause_above, 0.8)
    assert max(pauser.held.values()) == 6


def test_work_that_kills_its_workers_is_not_tried_for_ever(client, files, monkeypatch):
    scale(client, 2)
    monkeypatch.setattr("pede.store.distributed.placement.MAX_LOSSES", 0)
    with pytest.raises(pede.PedeError, match="worker was lost while working on") as caught:
        solve_with(Saboteur(client, True), files, client)
    assert caught.value.code == 40


def test_a_file_that_changed_between_loads(client, files):
    scale(client, 2)
    saboteur = Saboteur(client, False, lambda: [path.write_bytes(path.read_bytes() * 2) for path in files])
    with pytest.raises(pede.PedeError, match="has changed") as caught:
        solve_with(saboteur, files, client, **ROBUST)
    assert caught.value.code == 19


@pytest.fixture
def scratch(client, files, tmp_path, monkeypatch):
    """One path for each file, and a copy on each worker: /proc/self/cwd stands in for node-local scratch."""
    if not os.path.exists("/proc/self/cwd"):
        pytest.skip("needs /proc")
    scale(client, 2)
    monkeypatch.chdir(tmp_path)
    nodes = [tmp_path / "node0", tmp_path / "node1"]
    for node, worker in zip(nodes, sorted(client.nthreads()), strict=True):
        node.mkdir()
        for path in files:
            shutil.copyfile(path, node / path.name)
        client.run(os.chdir, node, workers=[worker])
    yield [f"/proc/self/cwd/{path.name}" for path in files], nodes
    client.run(os.chdir, os.sep)


def change_one_value(path):
    data = bytearray(path.read_bytes())
    data[8] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("damage", "code", "words"),
    [
        (lambda path: path.write_bytes(path.read_bytes() * 2), 19, r"has \d+ bytes, not"),
        (change_one_value, 19, "its content differs"),
        (os.remove, 15, "cannot be read on"),
    ],
)
def test_a_worker_with_another_file_is_named(client, files, scratch, damage, code, words):
    paths, nodes = scratch
    damage(nodes[1] / files[3].name)
    with pytest.raises(pede.PedeError, match=words) as caught:
        JOB.solve(paths, client=client)
    assert caught.value.code == code
    assert paths[3] in str(caught.value) and max(client.nthreads()) in str(caught.value)


@pytest.mark.parametrize("client_has_them", [True, False])
@pytest.mark.parametrize("same", [True, False])
def test_copies_of_any_age_replace_a_lost_worker(client, files, scratch, monkeypatch, client_has_them, same):
    paths, nodes = scratch
    expected, settings = JOB.solve(files, **ROBUST), settings_from(paths, **JOB.keywords(**ROBUST))
    if not client_has_them:
        monkeypatch.chdir(os.sep)
    if not same:
        change_one_value(nodes[1] / files[0].name)  # the other worker reads it first

    class Restarter(Listener):
        def problem_sized(self):
            """To the fit this is a worker that comes back under its old address."""
            client.run(lambda dask_worker: dask_worker.pede_holdings.clear(), workers=[min(client.nthreads())])
            client.run(os.chdir, nodes[1])

    if same:
        assert_same_fit(Result(settings, run_job(settings, Restarter(), client)), expected)
    else:
        with pytest.raises(pede.PedeError, match="its content differs"):
            run_job(settings, Restarter(), client)


@pytest.mark.parametrize(("changes", "words"), [({"version": "0.9"}, "has pede 0.9"), ({"sources": 0}, "other source")])
@pytest.mark.parametrize("late", [False, True])
def test_a_worker_with_another_pede_is_named(client, files, patch, changes, words, late):
    from pede.store.distributed.identity import BUILD

    def replace_pede():
        patch("pede.store.distributed.identity.BUILD", BUILD | changes, [odd])
        client.run(lambda dask_worker: vars(dask_worker).get("pede_holdings", {}).clear(), workers=[odd])

    scale(client, 2)
    odd, listener = max(client.nthreads()), Listener()
    setattr(listener, "problem_sized" if late else "started", lambda *_: replace_pede())
    with pytest.raises(pede.PedeError, match=f"worker {odd}") as caught:
        solve_with(listener, files, client)
    assert caught.value.code == 40 and words in str(caught.value)


def test_a_worker_without_this_pede_is_named(client, files):
    name = "pede.store.distributed.identity"
    client.run(lambda: sys.modules.update({name: None}))
    try:
        with pytest.raises(pede.PedeError, match="has another version of pede or none"):
            JOB.solve(files, client=client)
    finally:
        client.run(lambda: sys.modules.pop(name))


def test_other_compiled_modules_give_a_warning(client, files, patch):
    from pede.store.distributed.identity import BUILD

    assert "another build" not in " ".join(JOB.solve(files, client=client, **ROBUST).warnings)
    patch("pede.store.distributed.identity.BUILD", BUILD | {"compiled": 0})
    assert "another build" in " ".join(JOB.solve(files, client=client, **ROBUST).warnings)


def test_workers_forget_a_client_that_dies(client, files):
    script = f"""if True:
        import os, distributed, pede.events, pede.analysis.job, pede.steering
        listener, client = pede.events.Listener(), distributed.Client({client.scheduler.address!r})
        listener.records_read = lambda: os._exit(7)
        pede.analysis.job.run_job(pede.steering.settings_from({str(files[0])!r}), listener, client)
    """
    assert subprocess.run([sys.executable, "-c", script]).returncode == 7
    await_release(client)
