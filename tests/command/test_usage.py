"""Slips on the command line, --output and --set."""

import os
from pathlib import Path

import pytest
from commandline import fit, make_job, run

from pede.command.options import parse_options


def content(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return fit(tmp_path_factory.mktemp("finished")).folder


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["reprot"], 16, "mean `report`?"), (["help"], 16, "mean `--help`?"), (["steer"], 16, "mean `steer.txt`?"),
        (["-s", "report"], 16, "must come first"), (["a.bin"], 16, "listed inside"), (["millepede.res"], 16, ".txt"),
        (["-v"], 13, "mean `--version`?"), (["--thread=2"], 13, "mean `--threads`?"), (["-j4"], 13, "`--threads 4`"),
        (["-threads", "2"], 13, "mean `--threads`?"), (["--subito"], 13, "mean `-s`?"), (["--out"], 13, "`--output`?"),
        (["-x"], 13, "`-x`. See"), (["-s=1"], 13, "-s=1"), (["--threads"], 13, "--threads"), (["-n=0"], 13, "-n"),
        (["-t", "-n=100000001"], 13, "100000000"), (["-t=BRLG"], 13, "mean `BRL"), (["-tBRLFF"], 13, "`-t=BRLF`?"),
        (["--scheduler"], 13, "address"), (["--set"], 13, "steering line"), (["--output", "-s"], 13, "folder"),
        (["--output", "", "steer.txt"], 13, "folder"), (["steer.txt", "other.txt"], 12, "two"),
        (["--output", "new", "-x"], 13, "-x"), (["--output", "steer.txt"], 41, "steer.txt"),
    ],
)  # fmt: skip
def test_a_usage_error_touches_no_file(finished, arguments, status, words):
    before = content(finished), os.listdir(finished)
    outcome = run(finished, *arguments)
    assert (outcome.status, outcome.stdout, len(outcome.stderr.splitlines())) == (status, "", 1)
    assert words in outcome.stderr and (content(finished), os.listdir(finished)) == before


def test_a_subcommand_suggests_its_nearest_option(capsys):
    from pede.cli import main

    with pytest.raises(SystemExit):
        main(["dump", "a.bin", "--sumary"])
    assert "Did you mean `--summary`?" in capsys.readouterr().err


def test_a_missing_steering_retires_the_result_but_slips_destroy_no_log(tmp_path):
    fit(tmp_path)
    old = {name: data for name, data in content(tmp_path).items() if name.startswith("millepede")}
    for arguments, code in ((["stere.txt"], 16), (["--set", "nonsense"], 13), (["stere.txt"], 16)):
        outcome = run(tmp_path, *arguments)
        assert outcome.status == outcome.code == code and not (tmp_path / "millepede.res").exists()
    assert "Did you mean `steer.txt`?" in outcome.stderr and outcome.text("log").count("Command line") == 1
    assert len(old) == 4 and {name: content(tmp_path)[f"{name}~"] for name in old} == old


def test_help_fits_a_screen_and_leads_to_the_keywords(tmp_path):
    text = run(tmp_path, "--help").stdout
    assert len(text.splitlines()) < 24 and max(map(len, text.splitlines())) < 80 and "--keywords" in text
    assert "chisqcut" in run(tmp_path, "--keywords").stdout and not content(tmp_path)


@pytest.mark.parametrize(
    ("word", "letters", "model"),
    [("-tBRLF", "t", "BRLF"), ("-tBRLC", "t", "BRLC"), ("-ftbp", "ft", "BP"), ("-t=sle", "t", "SLE"),
     ("-tb", "tb", None), ("-t=", "t", None)],
)  # fmt: skip
def test_a_track_model_needs_no_equals_sign(word, letters, model):
    options = parse_options([word])
    assert (options.letters, options.model) == (letters, model)


@pytest.mark.parametrize("checkpoint", ["checkpoint", "checkpoint state"])
def test_output_takes_every_file(tmp_path, checkpoint):
    make_job(tmp_path, f"{checkpoint}\njsonresult\nprintrecord 1\npostprocessing cp millepede.res copy")
    (tmp_path / "millepede.res").write_text("of another run")
    before, folder = content(tmp_path), tmp_path / "scan/a b"
    assert run(tmp_path, "--output", "scan/a b").status == 0
    assert content(tmp_path) == before and set(os.listdir(tmp_path)) == {*before, "scan"}
    files = content(folder)
    assert files["copy"] == files["millepede.res"] and {"mpdebug.txt", "millepede.json", "millepede.log"} < set(files)
    assert run(tmp_path, "--output=scan/a b", "--set", "nonsense").status == 13 and content(tmp_path) == before
    assert content(folder)["millepede.res~"] == files["copy"] and "millepede.res" not in content(folder)


def test_output_takes_the_files_of_the_self_test(tmp_path):
    here = Path.cwd()
    assert run(tmp_path, "-t", "-n=400", "--output", "demo").status == 0
    assert os.listdir(tmp_path) == ["demo"] and {"mp2tst.bin", "millepede.res"} < set(content(tmp_path / "demo"))
    assert Path.cwd() == here


def test_set_adds_lines(tmp_path):
    make_job(tmp_path, "end")
    outcome = run(tmp_path, "--set", "Parameter", "--set=31 0.5e-1 -1", "--set", "hugecut 1e4", "--set", "")
    assert outcome.rows[2] == ["31", "0.50000E-01", "-1.0000"] and "--set 'hugecut 1e4'" in outcome.text("log")
    assert "--set `nonsense 3` line 1: " in run(tmp_path, "--set", "nonsense 3").stderr


def test_the_last_result_serves_as_start_values_in_place(tmp_path):
    first = fit(tmp_path).rows
    again = fit(tmp_path, "millepede.res").rows
    assert [len(row) for row in again] == [3, 5, 5, 5, 5, 3]
    assert abs(float(again[1][3])) < 1e-6 and float(again[1][1]) == pytest.approx(float(first[1][1]), rel=1e-4)
    assert run(tmp_path, "--set", "nonsense").status == 13
    assert "renamed it to `millepede.res~`" in run(tmp_path).stderr
