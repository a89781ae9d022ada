"""Each way of installing gives a working command. It compiles everything three times: `make test-packaging`."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def run(*command, cwd, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | variables
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install_and_solve(folder, *requirements, **variables):
    """Returns what `pede --version` says."""
    run(sys.executable, "-m", "venv", "venv", cwd=folder)
    run(folder / "venv/bin/pip", "install", "--no-cache-dir", *requirements, cwd=folder, **variables)
    run(folder / "venv/bin/pede", "-t", "--threads", "2", cwd=folder)
    assert (folder / "millepede.end").read_text().split()[0] == "0"
    run(folder / "venv/bin/pede", "report", cwd=folder)
    assert list(folder.glob("venv/lib/*/site-packages/pede/mpnum.pxd"))
    return run(folder / "venv/bin/pede", "--version", cwd=folder)


@pytest.fixture(scope="module")
def sdist(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sdist")
    run("git", "clone", ROOT, "source", cwd=folder)
    run(sys.executable, "-m", "venv", "venv", cwd=folder)
    run(folder / "venv/bin/pip", "install", "build", cwd=folder)
    run(folder / "venv/bin/python", "-m", "build", "--sdist", "--outdir", ".", "source", cwd=folder)
    return next(folder.glob("*.tar.gz"))


def test_sdist_without_openmp(sdist, tmp_path):
    assert "OpenMP: no" in install_and_solve(tmp_path, sdist, PEDE_NO_OPENMP="1")


def test_wheel_from_the_sdist(sdist, tmp_path):
    run(sys.executable, "-m", "pip", "wheel", "--no-cache-dir", "--no-deps", sdist, cwd=tmp_path)
    assert "OpenMP: yes" in install_and_solve(tmp_path, next(tmp_path.glob("*.whl")))


def test_from_git(tmp_path):
    assert "pede" in install_and_solve(tmp_path, f"git+{ROOT.as_uri()}")
