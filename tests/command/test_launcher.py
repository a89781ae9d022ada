"""The installed `pede` in an experiment's shell. `make test-packaging` repeats the main cases with pip."""

import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

import numpy as np
import pytest
from commandline import Outcome, make_job, run_process

import pede
from pede.output.endfile import end_line
from pede.output.folder import END, LOG, PRECISE, RESULTS

PACKAGE = Path(pede.__file__).parent
LIBRARIES = str(Path(np.__file__).parents[1])
SITE = "lib/python{}.{}/site-packages".format(*sys.version_info)


def install(prefix, first_lines):
    """As an installer does."""
    shutil.copytree(PACKAGE / "command/bin", prefix / "bin", dirs_exist_ok=True)
    script = prefix / "bin/pede-python"
    script.write_text(script.read_text().replace("#!python", first_lines, 1))
    return prefix / "bin/pede"


def bare_python(folder):
    venv.create(folder, symlinks=True)
    return folder / "bin/python"


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """In a venv whose path has a blank."""
    prefix = tmp_path_factory.mktemp("launcher") / "my venv"
    python = bare_python(prefix)
    (prefix / SITE / "borrowed.pth").write_text(f"{PACKAGE.parent}\n{LIBRARIES}\n")
    return install(prefix, f"#!{python}")


@pytest.fixture(autouse=True)
def job(tmp_path):
    """With the files of an earlier run, a driver script and a foreign software stack."""
    make_job(tmp_path)
    for name in (*RESULTS, LOG, END):
        (tmp_path / name).write_text("0 old")
    (tmp_path / "pede.py").write_text("raise SystemExit('a driver script')")
    for name in ("numpy", "dataclasses"):
        (tmp_path / "stack" / name).mkdir(parents=True)
        (tmp_path / "stack" / name / "__init__.py").write_text("raise ImportError('built for another Python')")


def launch(command, folder, *arguments, **variables):
    environment = {"PATH": os.defpath} | {name: str(value) for name, value in variables.items()}
    done = subprocess.run([command, *arguments], cwd=folder, env=environment, capture_output=True, text=True)
    return Outcome(folder, done.returncode, done.stdout, done.stderr)


def assert_solved(outcome):
    assert (outcome.status, outcome.stderr, outcome.code, len(outcome.rows)) == (0, "", 0, 6)


def assert_no_old_result(outcome, word):
    assert outcome.status == 40 and word in outcome.stderr and len(outcome.stderr.splitlines()) == 1
    assert outcome.text("end") == end_line(40) + "\n"
    assert [name for name in (*RESULTS, LOG) if (outcome.folder / name).exists()] == []
    assert {(outcome.folder / f"{name}~").read_text() for name in (*RESULTS, LOG, END)} == {"0 old"}


def test_a_venv_runs_regardless_and_postprocessing_sees_the_original_environment(installed, tmp_path):
    foreign = {"PYTHONHOME": "stack", "PYTHONPATH": "stack:", "PYTHONINSPECT": "1", "PYTHONEXECUTABLE": "/stack/python"}
    assert_solved(launch(installed, tmp_path, "--set", "postprocessing env > seen", **foreign))
    direct = launch("/bin/sh", tmp_path, "-c", "env", **foreign).stdout
    assert sorted((tmp_path / "seen").read_text().splitlines()) == sorted(direct.splitlines())


def test_a_venv_takes_from_pythonpath_what_it_lacks(tmp_path):
    python = bare_python(tmp_path / "venv")
    (tmp_path / "venv" / SITE / "pede").symlink_to(PACKAGE)
    assert_solved(launch(install(tmp_path / "venv", f"#!{python}"), tmp_path, PYTHONPATH=f":{LIBRARIES}"))


@pytest.mark.parametrize("site", [f"prefix/{SITE}", "elsewhere"])
def test_a_prefix_is_found_through_pythonpath(tmp_path, site):
    command = install(tmp_path / "prefix", f"#!{bare_python(tmp_path / 'bare')}")
    (tmp_path / site).mkdir(parents=True)
    (tmp_path / site / "pede").symlink_to(PACKAGE)
    (tmp_path / site / "numpy").symlink_to(f"{LIBRARIES}/numpy")
    assert_solved(launch(command, tmp_path, PYTHONHOME="stack", PYTHONPATH=f":stack:{site}:{LIBRARIES}"))


@pytest.mark.parametrize(
    "first_lines",
    ["#!/bin/sh\n'''exec' '{}' \"$0\" \"$@\"\n' '''", "#! {} -sP", "#!/usr/bin/env python"],
    ids=["long path", "flags", "env"],
)
def test_first_lines_of_other_installers(installed, tmp_path, first_lines):
    command = install(tmp_path / "prefix", first_lines.format(installed.with_name("python")))
    assert launch(command, tmp_path, "--help", PATH=installed.parent).stdout.startswith("usage: pede")


def test_links_and_copies(installed, tmp_path):
    (tmp_path / "first").symlink_to(installed)
    (tmp_path / "stack/second").symlink_to("../first")
    assert launch("stack/second", tmp_path, "--help").stdout.startswith("usage: pede")
    shutil.copy(installed, tmp_path / "copy")
    assert launch("./copy", tmp_path, "--help", PATH=installed.parent).stdout.startswith("usage: pede")
    assert_no_old_result(launch("./copy", tmp_path), "not a copy")


def test_an_interpreter_that_needs_its_pythonhome(installed, tmp_path):
    moved = tmp_path / "moved"
    moved.write_text(f'#!/bin/sh\ncase $1 in -E*) exit 1; esac\nexec "{installed.with_name("python")}" "$@"\n')
    moved.chmod(0o755)
    outcome = launch(install(tmp_path / "prefix", f"#!{moved}"), tmp_path, "--help", PYTHONHOME=sys.base_prefix)
    assert outcome.stdout.startswith("usage: pede")


@pytest.mark.parametrize("fault", ["does not run", "No module named 'pede'", "No module named 'numpy'"])
def test_a_failed_start_leaves_no_old_result(tmp_path, fault):
    python = tmp_path / "gone" if fault == "does not run" else bare_python(tmp_path / "bare")
    if "numpy" in fault:
        (tmp_path / "bare" / SITE / "pede").symlink_to(PACKAGE)
    command = install(tmp_path / "prefix", f"#!{python}")
    for harmless in (["report"], ["--version"], ["--output", "scan a"], ["--output=scan/b"]):
        assert launch(command, tmp_path, *harmless).status == 40
    assert {(tmp_path / name).read_text() for name in (*RESULTS, LOG, END)} == {"0 old"}
    assert {(tmp_path / name / END).read_text() for name in ("scan a", "scan/b")} == {end_line(40) + "\n"}
    for _ in range(2):
        assert_no_old_result(launch(command, tmp_path, "steer.txt"), fault)
    (tmp_path / PRECISE).write_text("Parameter")
    make_job(tmp_path, PRECISE)
    assert launch(command, tmp_path).status == 40 and (tmp_path / PRECISE).exists()


def test_a_crash_while_the_libraries_load_leaves_no_old_result(tmp_path):
    """As of a NumPy built for a newer CPU."""
    (tmp_path / "pede.py").unlink()
    (tmp_path / "numpy.py").write_text("import os; os.kill(os.getpid(), 9)")
    outcome = run_process(tmp_path)
    assert (outcome.status, outcome.code) == (-9, -1) and not any((tmp_path / name).exists() for name in RESULTS)
