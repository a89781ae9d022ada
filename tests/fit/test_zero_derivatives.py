"""A derivative that is stored as 0 is no entry."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from commandline import fit, run

import pede

import twin
from jobs import assert_same_fit

STORED = Path(__file__).parents[1] / "stored" / "checkpoint-1-zeros"


def tracks(stored=True, count=120):
    """Plane p has the labels 10 p + 1 and, mostly with zeros, 10 p + 2. Each is measured twice; 32 is always 0."""
    rng, records = np.random.default_rng(3), []
    for number in range(count):
        record = []
        for plane in np.repeat(np.arange(1, 7), 2).tolist():
            slope = rng.normal() * (plane != 3 and rng.random() < 0.3)
            terms = [(10 * plane + 1, 1.0), *[(10 * plane + 2, slope)] * bool(stored or slope)]
            record.append((rng.normal(0, 0.01) + 3 * (number % 40 == plane), 0.01, [(1, 1.0), (2, plane)], terms))
        records.append(record)
    return records


def counts(outcome):
    return {int(row[0]): int(row[-1]) for row in outcome.rows}


@pytest.mark.parametrize(
    "keywords",
    [
        "printcounts 1",
        "printcounts 2",
        "countrecords\nprintcounts 2",
        "printcounts\nweightedcons\nConstraint 0\n22 1\n41 1",
    ],
)
@pytest.mark.parametrize("method", ["inversion", "sparsePARDISO"])
def test_zeros_change_no_count_and_no_value(tmp_path, keywords, method):
    with_zeros, without = (
        fit(tmp_path, keywords, {"a.bin": twin.encode(tracks(stored, 500))}, f"{method} 2 0.01").rows
        for stored in (True, False)
    )
    assert with_zeros.pop(5) == ["32", "0.0000", "0.0000", "0"]
    assert [(row[0], row[-1]) for row in with_zeros] == [(row[0], row[-1]) for row in without]
    assert [float(row[1]) for row in with_zeros] == pytest.approx([float(row[1]) for row in without], rel=1e-4)


def test_the_zeros_are_counted_apart(tmp_path):
    records = tracks(count=500)
    outcome = fit(tmp_path, "printcounts -1", {"a.bin": twin.encode(records)})
    zeros = [label for record in records for *_, terms in record for label, value in terms if not value]
    assert counts(outcome) == {label: zeros.count(label) for label in counts(outcome)}
    assert f"NZGB = {len(zeros):9}" in outcome.text("log") and "zero for the labels 32." in outcome.stdout


@pytest.mark.parametrize("keywords", ["printcounts 1", "countrecords\nprintcounts 2", "printcounts -1"])
def test_saved_equations_keep_the_counts(tmp_path, keywords):
    direct = counts(fit(tmp_path, f"{keywords}\nsaveequations a.eq", {"a.bin": twin.encode(tracks(count=500))}))
    assert counts(fit(tmp_path, keywords, {"b.eq": (tmp_path / "a.eq").read_bytes()})) == direct


def hit(*terms):
    return 0.1, 1.0, [(1, 1.0)], list(terms)


def test_the_iterated_cut_counts_every_stored_label(tmp_path):
    """As in the Fortran: 1 and 2 pass the first cut; 1 is recounted with its zeros, 2 loses what it shares with 9."""
    record = [hit((1, 1.0), (8, 1.0)), hit((1, 1.0)), hit((1, 0.0)), hit((2, 1.0), (9, 0.0)), hit((2, 1.0))]
    (tmp_path / "a.bin").write_bytes(twin.encode([[*record, hit()]]))
    result = pede.solve(tmp_path / "a.bin", entries=(2, 1), iterateentries=3, method="inversion")
    assert (result.entries.tolist(), result.fixed.tolist()) == ([2, 2, 1, 0], [False, True, True, True])


@pytest.mark.parametrize(("keywords", "entries"), [("", [2, 2, 1, 0, 2]), ("countrecords", [2, 2, 1, 0, 2]),
                                                   ("printcounts -1", [0, 0, 1, 2, 0])])  # fmt: skip
def test_checkinput_groups_by_the_derivatives_that_count(tmp_path, keywords, entries):
    records = [[hit((1, 1.0), (2, 1.0), (3, third), (4, 0.0), (5, 1.0)), hit()] for third in (1.0, 0.0)]
    (tmp_path / "a.bin").write_bytes(twin.encode(records))
    (tmp_path / "steer.txt").write_text(f"a.bin\nentries 1\ncheckinput 4\n{keywords}\nConstraint 0\n1 1\n")
    lines = run(tmp_path, "steer.txt").text("res").splitlines()
    assert ("SkippedEntries" in lines[3]) == ("-1" in keywords)
    assert [(line[2], int(line.split()[4])) for line in lines[4:9]] == list(zip("> > >", entries, strict=True))
    appearances = [[int(word) for word in line.split()[1:]] for line in lines[12:17]]
    assert appearances[2:4] == [[3, 1, 1, 1, 2, 1, 3], [4]]
    assert [line.split()[1::2] for line in lines if line.startswith(" *:")] == [["2", "5"]]


@pytest.mark.parametrize(
    ("name", "keywords", "resumes"),
    [
        ("same", {"parameters": {32: (0, -1)}}, True),
        ("finished", {"parameters": {32: (0, -1)}}, True),
        ("variable", {"parameters": {32: (0, -1)}, "entries": 70}, False),
        ("weighted", {"parameters": {32: (0, -1)}, "weightedcons": True, "constraints": [(0, {22: 1, 41: 1})]}, False),
    ],
)
def test_checkpoints_that_counted_the_zeros(tmp_path, monkeypatch, name, keywords, resumes):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    found, fresh = pede.solve("steer.txt", checkpoint=name, **keywords), pede.solve("steer.txt", **keywords)
    notes = " ".join(found._state.notes)
    assert ("Resuming" in notes, "starts afresh" in notes) == (resumes, not resumes)
    assert_same_fit(found, fresh, errors=np.full(12, 1e-3))
    for result, folder in ((found, "found"), (fresh, "fresh")):
        result.write(folder)
    assert found.entries.tolist() == fresh.entries.tolist()
    assert Path("found/millepede.res").read_text() == Path("fresh/millepede.res").read_text()
