"""The command: its options and end codes, and what it leaves after signals, full disks and closed pipes."""

import errno
import io
import os
import resource
import signal
import subprocess
import sys
from importlib.metadata import version

import pytest
from commandline import COMMAND, Outcome, fit, make_job, run, run_process, tracks

from pede.command import run as command
from pede.command.options import Options, parse_options
from pede.command.streams import ProgressBar
from pede.mpdef import VERSION, Code, PedeError
from pede.output.endfile import MESSAGES

EVERYTHING = "jsonresult\npreciseresult\nmonitorpulls\nprintrecord 1"


def names(folder):
    return {path.name for path in folder.iterdir()} - {"a.bin", "steer.txt"}


def assert_aborted(outcome, code, *words):
    assert outcome.status == outcome.code == code
    assert len(outcome.text("end").splitlines()) == len(outcome.stderr.splitlines()) == 1
    assert all(word in outcome.stderr for word in words)
    assert "ending" not in outcome.stdout
    left = names(outcome.folder)
    assert not left & {"millepede.res", "millepede.json", "millepede.eve"} and not any(n[0] == "." for n in left)


def test_options():
    arguments = ["-sf", "-t=BRLC", "-n=50", "--threads", "3", "--scheduler=tcp://127.0.0.1:1", ""]
    assert parse_options(arguments) == Options("sft", None, "BRLC", 50, 3, "tcp://127.0.0.1:1")
    settings = parse_options(arguments).settings()
    assert (settings.isubit, settings.iforce, settings.icheck, settings.mdebug) == (1, 1, 0, 0)
    assert [parse_options([word]).settings().icheck for word in ("-c", "-C", "-Cc", "-i")] == [1, 2, 2, 0]


@pytest.mark.parametrize(("name", "word"), [("other.txt", "not found"), ("new\nline.txt", r"new\nline")])
def test_a_missing_steering_file(tmp_path, name, word):
    make_job(tmp_path)
    outcome = run(tmp_path, name)
    assert_aborted(outcome, 16, word)
    assert "\n ERROR: " in outcome.text("log")


def test_default_steering_files(tmp_path):
    assert_aborted(run(tmp_path), 10, "steer.txt")
    make_job(tmp_path)
    assert run(tmp_path).code == 0
    (tmp_path / "steerfile").write_text("method inversion 1 1\n")
    assert_aborted(run(tmp_path), 14)


def test_help_and_version_write_no_file(tmp_path):
    described, version = run(tmp_path, "--help"), run(tmp_path, "--version")
    assert described.status == version.status == 0 and not names(tmp_path)
    assert "--threads" in described.stdout
    assert version.stdout.startswith(f"pede {VERSION}") and "OpenMP: " in version.stdout


def test_threads_win_over_the_steering_and_keywords_over_letters(tmp_path):
    make_job(tmp_path, "threads 2\ncheckinput 0")
    outcome = run(tmp_path, "-c", "--threads", "1")
    assert "processing:            1" in outcome.stdout and len(outcome.rows) == 6


def test_self_test(tmp_path):
    outcome = run(tmp_path, "-t", "-n=400")
    assert outcome.code == 0 and len(outcome.rows) == 200
    assert "400  records written" in outcome.stdout and "Misalignment test wire chamber" in outcome.stdout
    assert "True - fitted displacement" in outcome.text("his")


def test_every_code_has_a_message():
    assert set(MESSAGES) == set(Code)


@pytest.mark.parametrize(
    ("keywords", "code", "item"),
    [
        ("scaleerrors 0.5", 1, "=> multiply all input standard deviations by factor   "),
        ("subito", 1, "=> it is that of the start values"),
        ("entries 25 1000", 2, "Possible rank defects =           4  for global matrix"),
        ("Constraint 0\n21 1\nConstraint 0\n21 2", 3, "Rank defect =           1   for constraint equations"),
        ("Constraint 0\n11 1", 5, "Number of empty constraints =           1 , should be 0"),
    ],
)
def test_warnings_have_status_0_and_a_banner_in_the_log_too(tmp_path, keywords, code, item):
    outcome = fit(tmp_path, keywords)
    assert (outcome.status, outcome.code, outcome.stderr) == (0, code, "")
    assert all(item in text and "\n WARNING: " in text for text in (outcome.stdout, outcome.text("log")))


def test_read_error_names_the_file_number(tmp_path):
    files = {"a.bin": tracks(), "b.bin": tracks()[:-9]}
    outcome = fit(tmp_path, files=files)
    assert_aborted(outcome, 18, "b.bin")
    assert outcome.text("end") == "   18   Aborted, read error(s) for binary file       2\n"
    assert "(treated as EOF)" in fit(tmp_path, "readerroraseof", files).stdout


def test_an_abort_retires_the_earlier_run(tmp_path):
    first = fit(tmp_path, EVERYTHING, method="diagonalization 3 0.1")
    old = {name: (tmp_path / name).read_bytes() for name in names(tmp_path)}
    assert len(old) == 9 and first.code == 0
    assert_aborted(fit(tmp_path, "nonsense"), 13, "nonsense")
    assert names(tmp_path) == {"millepede.end", "millepede.log", *(f"{name}~" for name in old)}
    assert all((tmp_path / f"{name}~").read_bytes() == content for name, content in old.items())


def test_another_method_leaves_no_old_modes(tmp_path):
    fit(tmp_path, method="diagonalization 3 0.1")
    fit(tmp_path)
    assert {name for name in names(tmp_path) if "eve" in name} == {"millepede.eve~"}


def test_too_many_rejects_leave_histograms(tmp_path):
    outcome = fit(tmp_path, files={"a.bin": tracks(outliers=200)})
    assert_aborted(outcome, 26, "scaleerrors")
    assert "200  (huge)" in outcome.stdout and " ERROR: Too many rejects" in outcome.text("log")
    assert "Chi^2/Ndf after local fit" in outcome.text("his")


@pytest.mark.parametrize(
    ("error", "code"), [(ZeroDivisionError("oops"), 40), (MemoryError(), 30), (PedeError(43, "Other inputs."), 43)]
)
def test_exceptions_become_end_codes(tmp_path, monkeypatch, error, code):
    def failing(*_):
        raise error

    monkeypatch.setattr(command, "run_job", failing)
    monkeypatch.delenv("PEDE_DEBUG", raising=False)
    assert_aborted(fit(tmp_path), code, str(error))
    monkeypatch.setenv("PEDE_DEBUG", "1")
    assert "Traceback" in fit(tmp_path).stderr


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_signals(tmp_path, number):
    make_job(tmp_path, "linesearch 3", method="inversion 3 0")
    (tmp_path / "millepede.res").write_text("old")
    # The job stops to wait for the signal in its first data loop
    script = (
        "import sys, time, signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from pede.output.journal import Journal; from pede.cli import main\n"
        "Journal.iteration_row = lambda *_: (print('waiting', flush=True), time.sleep(60)); sys.exit(main())"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, text=True, **pipes) as process:
        assert "waiting\n" in process.stdout
        assert (tmp_path / "millepede.end").read_text() == "   -1   Still running or crashed\n"
        process.send_signal(number)
        stdout, stderr = process.communicate(timeout=50)
    assert_aborted(Outcome(tmp_path, process.returncode, stdout, stderr), 42, number.name)


def test_a_signal_while_saving_is_too_late(tmp_path, monkeypatch):
    publish, before = command.Folder.publish, signal.getsignal(signal.SIGTERM)

    def disturbed(folder, files):
        if "millepede.res" in files:
            signal.raise_signal(signal.SIGTERM)
        publish(folder, files)

    monkeypatch.setattr(command.Folder, "publish", disturbed)
    outcome = fit(tmp_path)
    assert (outcome.status, outcome.code, len(outcome.rows)) == (0, 0, 6)
    assert signal.getsignal(signal.SIGTERM) is before


@pytest.mark.parametrize(("limit", "name"), [(100, "millepede.log"), (2000, "millepede.log"), (9000, "millepede.his")])
def test_full_disk(tmp_path, limit, name):
    assert fit(tmp_path).code == 0
    outcome = run_process(tmp_path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)))
    assert_aborted(outcome, 41, name)


def test_unwritable_folder_gets_its_end_code_in_place(tmp_path, monkeypatch):
    def refused(*_):
        raise PermissionError(13, "Permission denied")

    assert fit(tmp_path).code == 0
    monkeypatch.setattr(os, "replace", refused)  # permissions would not stop root
    outcome = run(tmp_path)
    assert "Permission denied" in outcome.stderr and "not from this run" in outcome.stderr
    assert outcome.status == 41 and outcome.text("end") == "   41   Aborted, write error for output files\n"


def test_a_failure_after_the_renames_takes_the_result_back(tmp_path, monkeypatch):
    write = command.LogFile.write

    def full_at_the_end(log, lines):
        if (tmp_path / "millepede.res").exists():
            raise PedeError(Code.WRITE_ERROR, "No space.")
        write(log, lines)

    monkeypatch.setattr(command.LogFile, "write", full_at_the_end)
    assert_aborted(fit(tmp_path), 41)


def test_files_are_on_the_disk_before_they_get_their_names(tmp_path, monkeypatch):
    synced, named, replace = {}, {}, os.replace

    def rename(old, new):
        named[os.path.basename(new)] = synced.get(os.stat(old).st_ino) == os.stat(old).st_size
        replace(old, new)

    monkeypatch.setattr(os, "fsync", lambda file: synced.update({os.fstat(file).st_ino: os.fstat(file).st_size}))
    monkeypatch.setattr(os, "replace", rename)
    assert fit(tmp_path).code == run(tmp_path, "convert", "a.bin", "b.bin").status == 0
    assert all(named[name] for name in ("millepede.res", "millepede.his", "millepede.end", "b.bin"))
    assert tmp_path.stat().st_ino in synced


@pytest.mark.parametrize(("number", "code"), [(errno.EDQUOT, 41), (errno.EINVAL, 0)])
def test_a_late_quota_is_an_error_and_a_disk_that_cannot_sync_is_none(tmp_path, monkeypatch, number, code):
    def failing(_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(os, "fsync", failing)
    assert fit(tmp_path).code == code and (tmp_path / "millepede.res").exists() == (code == 0)


def test_closed_stdout_keeps_the_result(tmp_path):
    make_job(tmp_path)
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        outcome = run_process(tmp_path, stdout=pipe)
        assert (outcome.status, outcome.stderr, outcome.code, len(outcome.rows)) == (0, "", 0, 6)
        assert run_process(tmp_path, "dump", "a.bin", stdout=pipe).stderr == ""


def test_postprocessing_sees_the_result_and_the_users_environment(tmp_path, monkeypatch):
    monkeypatch.delenv("OPENBLAS_THREAD_TIMEOUT", raising=False)
    keyword = 'postprocessing cat millepede.end > seen; echo "[$OPENBLAS_THREAD_TIMEOUT]" >> seen; exit 3'
    assert fit(tmp_path, keyword, files={"a.bin": tracks(outliers=200)}).status == 26 and "seen" not in names(tmp_path)
    outcome = fit(tmp_path, keyword)
    assert (tmp_path / "seen").read_text() == "    0   Ended normally\n[]\n"
    assert outcome.status == 0 and "ended with status 3" in outcome.text("log")


def test_tool_errors_are_one_line(tmp_path):
    outcome = run(tmp_path, "dump", "missing.bin")
    assert outcome.status > 0 and len(outcome.stderr.splitlines()) == 1 and not names(tmp_path)


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_bar_needs_a_terminal(monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    bar = ProgressBar(delay=0)
    bar.show("matrix loop 1", 50, 200)
    bar.clear()
    assert ("matrix loop 1:  25%" in screen.getvalue()) if terminal else not screen.getvalue()


def test_a_small_fit_imports_nothing_slow(tmp_path):
    make_job(tmp_path)
    done = subprocess.run([COMMAND[0], "-X", "importtime", *COMMAND[1:]], cwd=tmp_path, capture_output=True, text=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "numpy" in loaded
    assert not loaded & {"scipy", "tqdm", "matplotlib", "pede.command.selftest"}
    assert "numpy.ma" not in loaded or version("numpy").startswith("1.")  # which always loads it
