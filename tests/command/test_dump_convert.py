"""`pede dump` and `pede convert`."""

import os
import re
import struct

import numpy as np
import pytest

import pede
from pede import PedeError
from pede.command import convert, dump

import twin
from jobs import make_job

JOB = make_job("telescope", 20)
SIZE = len(JOB.data) // 20


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pede.records.reader.FRAME_BYTES", 4096)
    damaged = bytearray(JOB.data[:-9])
    struct.pack_into("<f", damaged, 11 * SIZE + 8, np.nan)
    (tmp_path / "a.bin").write_bytes(JOB.data)
    (tmp_path / "damaged.bin").write_bytes(damaged)
    return tmp_path


def listed(text):
    return [int(number) for number in re.findall(r"^Record (\d+)", text, re.MULTILINE)]


def summary(text):
    return dict(re.findall(r"^ +([a-z].*?)  +(\S.*)", text[text.index("Summary") :], re.MULTILINE))


def test_dump_shows_measurements_and_special_data(capsys):
    with pede.Mille("b.gz") as out:
        out.mille([1, 5], [-1], [42], 0.3, 0.01)
        out.special([7.5], [3])
        out.mille([0, 2], [], [], -0.25, 0.5)
        out.end()
    assert dump.main(["b.gz"]) == 0
    assert [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()[:6]] == [
        "Record 1: 2 measurements",
        "1 0.3 +- 0.01 local 1:1.0 2:5.0 global 42:-1.0",
        "special 0:0.0 0:-1.0 3:7.5",
        "2 -0.25 +- 0.5 local 2:2.0",
        "",
        "Summary of b.gz (C file, gzip)",
    ]


def test_the_summary_counts_over_all_frames(folder, capsys):
    (folder / "b").write_bytes(JOB.data + twin.encode([[(9.0, -1.0, [(15, 1.0)], [(7, 0.0)])]], "double"))
    dump.main(["--summary", "b"])
    text = capsys.readouterr().out
    expected = {
        "records": "21",
        "in double precision": "1",
        "measurements": "561",
        "with sigma <= 0": "1",
        "equal to 0": "1",
        "measurements per record": "1 to 28",
        "local parameters per record": "15 to 16",
        "labels": "25, from 7 to 86",
        "entries per label": "0 (label 7) to 40 (label 16)",
    }
    assert not listed(text) and expected.items() <= summary(text).items()


@pytest.mark.parametrize(("ranges", "numbers"), [("7", [7]), ("18-", [18, 19, 20]), ("9,2-3,3", [2, 3, 9]), ("99", [])])
def test_ranges(capsys, ranges, numbers):
    dump.main(["a.bin", "-r", ranges])
    text = capsys.readouterr().out
    assert listed(text) == numbers and summary(text)["records"] == str(len(numbers))


@pytest.mark.parametrize("ranges", ["0", "5-2", "x", "1,", "1:5"])
def test_wrong_ranges(capsys, ranges):
    with pytest.raises(SystemExit):
        dump.main(["a.bin", "-r", ranges])
    assert "records count from 1" in capsys.readouterr().err


def test_dump_goes_on_after_damage_and_then_fails(capsys):
    assert dump.main(["damaged.bin", "-r", "11"]) == 0
    capsys.readouterr()
    with pytest.raises(PedeError, match=r"damaged\.bin: record 12 contains NaN"):
        dump.main(["damaged.bin", "a.bin"])
    text = capsys.readouterr().out
    assert listed(text) == [*range(1, 20), *range(1, 21)]
    assert "entries 0:0.0 0:nan" in text and "record 20 is cut off" in text


def test_a_chain_of_conversions_returns_the_same_bytes(folder):
    source = "a.bin"
    for target in ("b.csv", "c.root", "d.gz --double", "e.csv.gz", "f --fortran", "g"):
        assert convert.main([source, *target.split()]) == 0
        source = target.split()[0]
    assert pede.read("e.csv.gz").reals.dtype == np.float64
    assert (folder / "f").read_bytes() == twin.encode(JOB.records, "fortran")
    assert (folder / "g").read_bytes() == JOB.data


def test_skip_damaged_keeps_the_sound_records_and_says_so(capsys):
    convert.main(["damaged.bin", "b", "--skip-damaged"])
    assert pede.read("b") == pede.read("a.bin")[np.delete(np.arange(19), 11)]
    text = capsys.readouterr().out
    assert all(words in text for words in ("Wrote 18 records", "record 20 is cut off", "the first is record 12"))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("damaged.bin old", "record 12 contains NaN"),
        ("absent old", "No such file"),
        ("old new --skip-damaged", "line 1"),
        ("huge old --single", "range of single precision"),
        ("a.bin ./a.bin", "it is the input"),
        ("a.bin soft", "it is the input"),
        ("a.bin hard", "it is the input"),
        ("a.bin queue", "no regular file"),
        ("a.bin nowhere/b", "Cannot write nowhere/b"),
        ("a.bin b.csv --fortran", "Fortran records"),
    ],
)
def test_a_failed_conversion_changes_nothing(folder, arguments, words):
    def content():
        return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}

    (folder / "old").write_text("an older file")
    (folder / "huge").write_bytes(twin.encode([[(1e300, 1.0, [(1, 1.0)], [])]], "double"))
    os.symlink("a.bin", "soft")
    os.link("a.bin", "hard")
    os.mkfifo("queue")
    before = content()
    with pytest.raises(PedeError, match=words):
        convert.main(arguments.split())
    assert content() == before


def test_convert_keeps_a_backup_but_not_in_the_place_of_its_input(folder, capsys):
    (folder / "b").write_text("an older file")
    convert.main(["a.bin", "b"])
    assert (folder / "b").read_bytes() == JOB.data and (folder / "b~").read_text() == "an older file"
    assert "The older file is now b~." in capsys.readouterr().out
    (folder / "a.bin").rename("b~")
    with pytest.raises(PedeError, match="backup would replace the input"):
        convert.main(["b~", "b", "--double"])
    assert (folder / "b~").read_bytes() == JOB.data
