"""Reading every container, sound and damaged."""

import gzip
import lzma
import os
import struct
import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pede
from pede import PedeError, Records
from pede.records.csvtext import Parser
from pede.records.memory import joined
from pede.records.reader import RecordReader

import twin
from jobs import make_job

pytestmark = pytest.mark.filterwarnings("ignore:The C.. Mille library")

JOB = make_job("telescope", 40)
SIZE = len(JOB.data) // 40
EXAMPLE = b"12\n0 0\n0 0.3\n1 1\n2 5\n0 0.01\n42 -1\n"


@pytest.fixture
def saved(tmp_path):
    def save(data):
        (tmp_path / "input.dat").write_bytes(data)
        return tmp_path / "input.dat"

    return save


@pytest.fixture(params=[4096, 5000, 8 << 20])
def any_frames(request, monkeypatch):
    monkeypatch.setattr("pede.records.reader.FRAME_BYTES", request.param)


def refusal(path):
    """The error, and the number of records that came before it."""
    with RecordReader(path, path.name) as reader, pytest.raises(PedeError) as caught:
        list(reader)
    return caught.value.code, str(caught.value), reader.records


@pytest.mark.parametrize("name", ["a", "a.gz", "a.csv", "a.csv.gz", "a.root"])
@pytest.mark.parametrize("double", [False, True])
def test_every_container_returns_its_records_whatever_the_name(tmp_path, saved, any_frames, name, double):
    records = pede.read(saved(JOB.data))
    if double:
        records = Records(records.reals.astype(float) / 3, records.ints, records.starts)
    with pede.Mille(tmp_path / name, double=double) as out:
        out.write(records[:7])
        out.write(records[7:])
    found = pede.read((tmp_path / name).rename(tmp_path / "x:y.mille"))
    assert found == records and found.reals.dtype == records.reals.dtype


@pytest.mark.parametrize("name", ["a", "a.gz", "a.csv", "a.root"])
def test_files_without_records(tmp_path, name):
    pede.Mille(tmp_path / name).close()
    assert len(pede.read(tmp_path / name)) == len(pede.read(os.devnull)) == 0


def test_mixed_precision_fortran_members_and_long_records(saved, any_frames):
    records = [*JOB.records, [(0.5, 1.0, [(1, 1.0)], [(label, 2.0) for label in range(1, 2000)])] * 2, *JOB.records]
    plain = twin.encode(records)
    expected = pede.read(saved(plain))
    assert b"".join(expected._encoded(999)) == plain
    mixed = b"".join(twin.encode([record], ["float", "double"][r % 2]) for r, record in enumerate(records))
    members = gzip.compress(plain[:3]) + gzip.compress(b"") + gzip.compress(plain[3:]) + bytes(50)
    for data in (mixed, members, twin.encode(records, "fortran"), gzip.compress(twin.encode(records, "fortran"))):
        assert pede.read(saved(data)) == expected


@pytest.mark.parametrize("size", [1, 7, 40, 1000])
def test_batches_have_the_wanted_size(saved, any_frames, size):
    batches = list(pede.read_batches(saved(JOB.data), records=size))
    assert [len(batch) for batch in batches] == [min(size, 40 - first) for first in range(0, 40, size)]
    assert joined(batches) == pede.read(saved(JOB.data))


def test_a_damaged_record_is_named_after_the_batches_before_it(saved, any_frames):
    data = bytearray(JOB.data)
    struct.pack_into("<f", data, 29 * SIZE + 8, np.nan)
    batches = []
    with pytest.raises(PedeError, match=r"input\.dat: record 30 contains NaN") as caught:
        batches.extend(pede.read_batches(saved(data), records=7))
    assert (caught.value.code, len(batches)) == (20, 4)


def test_spare_bytes_give_a_warning(saved):
    with pytest.warns(UserWarning, match="spare bytes"):
        assert len(pede.read(saved(JOB.data + b"\1\2"))) == 40


STORED = gzip.compress(JOB.data, 0)
SWAPPED = [np.frombuffer(twin.encode(JOB.records, kind), "<i4").byteswap().tobytes() for kind in ("float", "fortran")]
DAMAGED = {
    "cut": (JOB.data[:-5], 39, "cut off"),
    "cut Fortran": (twin.encode(JOB.records, "fortran")[:-4], 39, "cut off"),
    "Fortran marker": (twin.encode(JOB.records, "fortran")[:-4] + bytes(4), 39, "markers"),
    "huge length": (JOB.data + struct.pack("<i", -(2**31)), 40, "above the limit"),
    "no gzip trailer": (STORED[:-8], 40, "cut short"),
    "cut gzip": (STORED[: 20 * SIZE], 19, "cut short"),
    "gzip header only": (STORED[:10], 0, "cut short"),
    "checksum": (STORED[:-8] + bytes(4) + STORED[-4:], 40, "gzip data are damaged"),
    "bytes after gzip": (STORED + b"and some more bytes", 40, "gzip data are damaged"),
    "garbled gzip": (STORED[:-408] + b"\xff" * 400 + STORED[-8:], 39, "gzip data are damaged"),
    "big-endian": (SWAPPED[0], 0, "big-endian"),
    "big-endian Fortran": (SWAPPED[1], 0, "big-endian"),
    "xz": (lzma.compress(JOB.data), 0, "xz"),
    "prose": (b"these are notes\n" * 9, 0, "line 1 should hold a length word"),
    "CSV with a comma": (
        EXAMPLE + b"# x\n4\n0 0\n0,1.5\n",
        1,
        "line 11 should hold an integer and a real, not '0,1.5'",
    ),
    "CSV cut": (EXAMPLE * 2 + EXAMPLE[:-6], 2, "cut off by the end of the file after line 20"),
    "CSV record too short": (EXAMPLE[:-6] + EXAMPLE, 0, "line 7"),
    "CSV length": (EXAMPLE + b"33554434\n", 1, "line 8 should hold a length word of at most"),
    "CSV control characters": (b"2\n\x1b[2J\n", 0, r"'\x1b[2J'"),
    "CSV in cut gzip": (gzip.compress(EXAMPLE * 2 + EXAMPLE[:-1])[:-8], 2, "cut short"),
    "ROOT": (b"root\0" + bytes(20), 0, "ROOT data are damaged"),
}


@pytest.mark.parametrize("case", DAMAGED)
def test_read_errors_name_the_cause_and_keep_what_came_before(saved, case):
    data, sound, words = DAMAGED[case]
    code, message, records = refusal(saved(data))
    assert (code, records) == (18, sound)
    assert message.startswith(f"input.dat: record {sound + 1} ") and words in message


@pytest.mark.parametrize(("given", "output"), [(1, 1 << 20), (77, 50), (1 << 20, 999), (1 << 20, 1 << 20)])
def test_gzip_members_and_damage_may_lie_anywhere_in_a_block(saved, monkeypatch, given, output):
    monkeypatch.setattr("pede.records.inflater.SALVAGE_BYTES", given)
    monkeypatch.setattr("pede.records.inflater.OUTPUT_BYTES", output)
    monkeypatch.delattr("zlib_ng.zlib_ng._GzipReader", raising=False)
    parts = [JOB.data[:5], b"", JOB.data[5 : 3 * SIZE], JOB.data[3 * SIZE : 5 * SIZE]]
    members = b"".join(gzip.compress(part) + bytes(60 * k) for k, part in enumerate(parts[:-1]))
    last = gzip.compress(parts[-1])
    expected = pede.read(saved(JOB.data))[:5]
    assert pede.read(saved(members + last + bytes(200))) == expected
    for end, words in (
        (last[:-1], "cut short"),
        (last[:-8] + bytes(8), "damaged"),
        (last + b"\0\0" + b"x" * 20, "damaged"),
    ):
        _, message, records = refusal(saved(members + end))
        assert records == 5 and words in message


def test_a_c_file_that_begins_like_gzip(saved):
    reals, ints = np.zeros((2, 0x088B1F // 2))
    reals[1:], ints[2], ints[4:] = 0.1, 1, 7
    data = struct.pack("<i", 0x088B1F) + reals.astype("<f4").tobytes() + ints.astype("<i4").tobytes()
    assert data.startswith(gzip.compress(b"", mtime=0)[:8])
    assert np.array_equal(pede.read(saved(data)).ints, ints)
    zeros = Records(np.zeros(400_001), np.zeros(400_001), [0, 400_001])
    assert pede.read(saved(gzip.compress(b"".join(zeros._encoded(1)), 0, mtime=0))) == zeros


def test_what_is_no_regular_file_is_refused_at_once(tmp_path):
    os.mkfifo(tmp_path / "queue")
    for name, code, words in (("queue", 15, "a pipe"), ("absent", 15, "No such file"), (".", 18, "directory")):
        found = refusal(tmp_path / name)
        assert found[0] == code and words in found[1]


@pytest.mark.parametrize(
    ("start", "filler", "words"),
    [
        (b"\xfe\xff\xff\x7f", b"\0", "above the limit"),
        (b"4\n0 ", b"1", "line 2 is longer"),
        (b"#", b" ", "line 1 is longer"),
    ],
)
def test_an_endless_record_or_line_is_refused_in_little_memory(saved, start, filler, words):
    path = saved(gzip.compress(start + filler * 9000) + gzip.compress(filler * 2**22) * 500)
    tracemalloc.start()
    message, peak = refusal(path)[1], tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert words in message and peak < 50e6


@pytest.mark.parametrize(
    "text",
    [
        EXAMPLE[:-1],
        b"\xef\xbb\xbf" + EXAMPLE.replace(b"\n", b"\r\n"),
        b"! caf\xe9\n\n" + EXAMPLE.replace(b"\n", b"# note\n \t\n").replace(b" 0", b"\t  +0"),
        EXAMPLE.replace(b"12", b"-13").replace(b"0.3", b".03D1").replace(b" 5", b" 5.").replace(b"0.01", b"1E-002"),
    ],
)
def test_csv_as_people_save_it_keeps_all_digits(saved, text):
    assert pede.read(saved(text)) == Records([0, 0.3, 1, 5, 0.01, -1], [0, 0, 1, 2, 0, 42], [0, 6])


def test_csv_lines_and_records_span_blocks(saved, monkeypatch):
    monkeypatch.setattr("pede.records.containers.TEXT_BYTES", 11)
    assert pede.read(saved(EXAMPLE * 300)) == joined([pede.read(saved(EXAMPLE))] * 300)


@given(st.lists(st.floats(allow_nan=False), min_size=20, max_size=20))
def test_csv_reals_are_rounded_as_python_does(values):
    words = [format(value, form) for value in values for form in ("", ".9e", ".14g", ".45e", ".30f")]
    data, _ = Parser().parse("".join([f"{-2 * len(words)}\n", *(f"0 {word}\n" for word in words)]).encode())
    assert data[4 : 4 + 8 * len(words)].tobytes() == np.array([float(word) for word in words]).tobytes()


@pytest.mark.parametrize(
    "line", ["1", "1 2 3", "1.0 2", "1-2", "1 .", "1 1e", "1 0x1", "1 .inf", "2147483648 1", "1 1,5"]
)
def test_malformed_csv_entries_are_not_guessed(line):
    assert Parser().parse(f"2\n{line}\n".encode())[1] == 2


@pytest.mark.parametrize(("hits", "dropped"), [(1, 0), (199, 0), (30_000, 12)])
def test_csv_survives_a_reader_that_skips_the_length_of_the_length_word(tmp_path, hits, dropped):
    """As the C++ Mille library does, after it has stripped the blanks."""
    made = Records.from_arrays([1.0], [1.0], [7], -np.ones((1, hits)), 0.1)
    records = Records(made.reals, np.append(dropped, made.ints[1:]), made.starts)
    with pede.Mille(tmp_path / "a.csv", double=True) as out:
        out.write(records)
    length, header, first = (tmp_path / "a.csv").read_text().splitlines()[:3]
    assert (header.strip()[len(length) :], first) == (f"{dropped} 0", "0 -1")
    assert pede.read(tmp_path / "a.csv") == records


def test_the_writer_says_who_cannot_read_its_root_files(tmp_path):
    pytest.importorskip("uproot")
    with pytest.warns(UserWarning, match="Mille library, and so the Fortran pede, cannot read") as caught:
        pede.Mille(tmp_path / "a.root").close()
    assert caught[0].filename == __file__


def root_file(path, **changes):
    uproot, awkward = pytest.importorskip("uproot"), pytest.importorskip("awkward")
    columns = {
        "ints": [[0, 0, 1, 0], [0, 0, 2, 0]],
        "floats": [[0, 0.5, 1, 2], []],
        "doubles": [[], [0, 0.1, 1, 2]],
        "floatingPointFormat": [4, 8],
    }
    name = changes.pop("name", "MilleRecords")
    with uproot.recreate(path) as file:
        file.mktree(name, {key: awkward.Array(column) for key, column in (columns | changes).items() if column})
    return path


def test_root_entries_choose_their_precision(tmp_path):
    assert pede.read(root_file(tmp_path / "a.root")).reals.tolist() == [0, 0.5, 1, 2, 0, 0.1, 1, 2]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"name": "Events"}, "no tree MilleRecords"),
        ({"doubles": None}, "lacks the branch doubles"),
        ({"floatingPointFormat": [4, 2]}, "record 2 has floatingPointFormat 2"),
        ({"floatingPointFormat": [8, 8]}, "record 1 has 4 ints and 0 reals"),
    ],
)
def test_wrong_root_trees(tmp_path, changes, words):
    code, message, _ = refusal(root_file(tmp_path / "a.root", **changes))
    assert code == 18 and words in message


def test_without_uproot_the_extra_is_named(saved, monkeypatch):
    monkeypatch.delitem(sys.modules, "pede.records.rootfile", raising=False)
    monkeypatch.setitem(sys.modules, "uproot", None)
    code, message, _ = refusal(saved(b"root\0" + bytes(200)))
    assert code == 15 and "pede[root]" in message
