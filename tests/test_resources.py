"""The limits of a batch slot, OpenMP's settings, and forks."""

import glob
import os
import subprocess
import sys

import pytest
from commandline import make_job, run_process

from pede import resources
from pede.store.lanes import features

threaded = pytest.mark.skipif(resources.usable_cpus() < 2 or not features()[1], reason="needs OpenMP and two CPUs")
# Prints the threads of the fit, and whether its readers and the caller afterwards have the CPUs they should
FIT = """
import os, sys, threading, pede
cpus, masks = os.sched_getaffinity(0), []
from pede.analysis.job import run_job
from pede.steering import settings_from

def fit():
    before = os.sched_getaffinity(0)
    threading.settrace(lambda *_: (masks.append(os.sched_getaffinity(0)), sys.settrace(None))[1])
    threads = run_job(settings_from("steer.txt", threads=2)).threads
    threading.settrace(None)
    print(threads, bool(masks) and all(mask == cpus for mask in masks), os.sched_getaffinity(0) == before, flush=True)
"""


def script(folder, source, **variables):
    """A child that hangs is ended by its alarm."""
    make_job(folder)
    command = [sys.executable, "-c", "import signal; signal.alarm(60)\n" + source]
    return subprocess.check_output(command, cwd=folder, env=os.environ | variables, text=True).splitlines()


@pytest.fixture
def cgroup(tmp_path, monkeypatch):
    def make(membership, files):
        for name, text in {"own": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(resources, "CGROUP", tmp_path)
    monkeypatch.setattr(resources, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(resources, "allowed_cpus", lambda: set(range(64)))
    monkeypatch.delenv("OMP_THREAD_LIMIT", raising=False)
    return make


@pytest.mark.parametrize(
    ("membership", "files", "cpus"),
    [
        ("0::/slot/job", {"slot/cpu.max": "25000 10000", "slot/job/cpu.max": "max 100000"}, 3),
        ("1:cpu,x:/job", {"cpu,x/job/cpu.cfs_quota_us": 40000, "cpu,x/job/cpu.cfs_period_us": 10000}, 4),
        ("1:cpu:/job", {"cpu/job/cpu.cfs_quota_us": -1, "cpu/job/cpu.cfs_period_us": 10000}, 64),
    ],
)
def test_cpu_quota(cgroup, membership, files, cpus):
    cgroup(membership, files)
    assert resources.usable_cpus() == cpus


@pytest.mark.parametrize("name", ["slot/memory.high", "slot/job/memory.max", "memory/old/memory.limit_in_bytes"])
def test_memory_limit(cgroup, name):
    cgroup("4:memory:/old\n0::/slot/job", {"slot/job/memory.high": "max", "slot/memory.max": 2000, name: 1000})
    assert resources.memory_limit() == 1000


@pytest.mark.parametrize(("value", "cpus"), [("3", 3), (" 8 ", 8), ("100", 64), ("0", 64), ("", 64), ("many", 64)])
def test_thread_limit(cgroup, monkeypatch, value, cpus):
    monkeypatch.setenv("OMP_THREAD_LIMIT", value)
    assert resources.usable_cpus() == cpus


@threaded
@pytest.mark.parametrize("variables", [{"OMP_PROC_BIND": "true"}, {"OMP_PLACES": "threads"}])
def test_binding_leaves_a_fit_its_cpus(tmp_path, variables):
    source = FIT + "fit()\nthreading.Thread(target=fit).start()"
    assert script(tmp_path, source, **variables) == ["2 True True"] * 2


@threaded
def test_places_limit_the_threads_but_not_postprocessing(tmp_path):
    cpus = os.sched_getaffinity(0)
    make_job(tmp_path, "threads 2\npostprocessing nproc > seen")
    outcome = run_process(tmp_path, env={"PATH": os.defpath, "OMP_PLACES": f"{{{max(cpus)}}}"})
    assert "processing:            1" in outcome.stdout and int((tmp_path / "seen").read_text()) == len(cpus)


@threaded
@pytest.mark.parametrize(
    ("name", "value", "during", "after"),
    [("OMP_DYNAMIC", "true", "2 0", "1"), ("OMP_THREAD_LIMIT", "1", "1 0", "0"),
     ("OMP_MAX_ACTIVE_LEVELS", "0", "1 0", "0")],
)  # fmt: skip
def test_blas_gets_no_more_threads_than_openmp_will_start(tmp_path, name, value, during, after):
    """With an OpenMP build of OpenBLAS at hand, also its product, which would otherwise never end."""
    source = f"""
import ctypes, numpy as np, pede.algebra.avprod, threadpoolctl
from pede.resources import blas_threads, openmp_runtimes
libraries = [ctypes.CDLL(path) for path in {glob.glob("/usr/lib/*/openblas-openmp/libopenblas.so.0")}]
runtime, a, c, real = openmp_runtimes()[0], np.ones((400, 400)), np.zeros((400, 400)), ctypes.c_double
with blas_threads(2):
    for blas in libraries:
        blas.cblas_dgemm(101, 111, 111, 400, 400, 400, real(1), a.ctypes, 400, a.ctypes, 400, real(0), c.ctypes, 400)
        assert (c == 400).all()
    found = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    print(*{{each["num_threads"] for each in found}}, runtime.omp_get_dynamic())
print(runtime.omp_get_dynamic())
"""
    assert script(tmp_path, source, **{name: value}) == [during, after]


@threaded
@pytest.mark.parametrize("old_runtime", [False, True])
def test_a_forked_child_can_fit(tmp_path, old_runtime):
    source = f"""{FIT}
fit()
if {old_runtime}:  # one without omp_pause_resource_all
    pede.resources.openmp_runtimes = lambda kind="": [object()]
if not os.fork():
    signal.alarm(20)
    fit()
    os._exit(0)
os.wait()
fit()
"""
    assert [line[0] for line in script(tmp_path, source)] == ["2", "1" if old_runtime else "2", "2"]
