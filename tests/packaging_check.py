"""Each way of installing gives a working command. It compiles everything four times: `make test-packaging`."""

import os
import re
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


def solve_in_a_foreign_shell(command, folder, *path):
    (folder / "stack").mkdir(exist_ok=True)
    (folder / "stack/numpy.py").write_text("raise ImportError('built for another Python')")
    (folder / "stack/pede.py").write_text("raise SystemExit('a driver script')")
    foreign = {"PYTHONHOME": "stack", "PYTHONPATH": ":".join(["stack", *map(str, path)])}
    run(command, "-t", "-n=1000", "--threads", "2", cwd=folder, **foreign)
    assert (folder / "millepede.end").read_text().split()[0] == "0"
    run(command, "report", cwd=folder, **foreign)


def install_and_solve(folder, *requirements, **variables):
    """Returns what `pede --version` says."""
    venv = folder / "a venv"
    run(sys.executable, "-m", "venv", venv, cwd=folder)
    run(venv / "bin/pip", "install", "--no-cache-dir", *requirements, cwd=folder, **variables)
    solve_in_a_foreign_shell(venv / "bin/pede", folder)
    assert list(venv.glob("lib/*/site-packages/pede/mpnum.pxd"))
    return run(venv / "bin/pede", "--version", cwd=folder)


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


@pytest.fixture(scope="module")
def wheel(sdist):
    run(sys.executable, "-m", "pip", "wheel", "--no-cache-dir", "--no-deps", sdist, cwd=sdist.parent)
    return next(sdist.parent.glob("*.whl"))


def test_wheel_from_the_sdist(wheel, tmp_path):
    assert "OpenMP: yes" in install_and_solve(tmp_path, wheel)


def test_prefix(wheel, tmp_path):
    run(sys.executable, "-m", "venv", "bare", cwd=tmp_path)
    run(tmp_path / "bare/bin/pip", "install", "--prefix", "a prefix", wheel, cwd=tmp_path)
    solve_in_a_foreign_shell(tmp_path / "a prefix/bin/pede", tmp_path, *tmp_path.glob("a prefix/lib*/*/site-packages"))


def test_make_demo_and_then_the_cython_example_as_printed(tmp_path):
    source = tmp_path / "source"
    run("git", "clone", ROOT, source, cwd=tmp_path)
    run("make", "demo", f"PYTHON={sys.executable}", cwd=source)
    solve_in_a_foreign_shell(source / ".venv/bin/pede", tmp_path)
    blocks = dict(re.findall(r"```(cython|sh)\n(.*?)```", (ROOT / "docs/kernels.md").read_text(), re.DOTALL))
    (tmp_path / "mine.pyx").write_text(blocks["cython"])
    printed = run("sh", "-ec", ". source/.venv/bin/activate\n" + blocks["sh"], cwd=tmp_path)
    assert printed.splitlines()[-1] == "[1.0, 2.0, 1.0, 2.0]"


def test_from_git(tmp_path):
    assert "pede" in install_and_solve(tmp_path, f"git+{ROOT.as_uri()}")
