"""The listings of `checkinput`, `printrecord` and `debug`."""

import re

import numpy as np
import pytest

from pede import PedeError
from pede.analysis.job import run_job
from pede.output.listings.checkinput import checkinput_listing, group_lines
from pede.output.listings.mpdebug import debug_lines, mpdebug_text
from pede.steering import read_steering

import twin
from jobs import make_job


def track(*label_lists, value=0.1):
    return [(value, 1.0, [(1, 1.0)], [(label, 1.0) for label in labels]) for labels in label_lists]


FIRST = twin.encode([track([1, 2], [1, 2, 7]), track([3], [3, 5, 7]), track([9], [9])])
SECOND = twin.encode([track([9], [9]), track([3], [1, 2], value=np.nan), track([1, 2, 3], [9])])
STEERING = "entries 1\nskipdamaged\nParameter\n6 1.5 0.25\n9 0 -1\nComment\n3 third\nConstraint 0\n1 1\n3 1\n"


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pede.records.reader.FRAME_BYTES", 4096)

    def run(steering, *files):
        for number, data in enumerate(files):
            (tmp_path / f"part{number}.bin").write_bytes(data)
        (tmp_path / "steer.txt").write_text("".join(f"part{n}.bin\n" for n in range(len(files))) + steering)
        settings = read_steering("steer.txt")
        return settings, run_job(settings)

    return run


def rows(text, lead):
    lines = [line[len(lead) :].replace("..", "").split() for line in text.splitlines() if line.startswith(lead)]
    return [[int(word) for word in words] for words in lines if words and words[0].isdigit()]


def test_level_2_lists_appearances_and_partners(job):
    text = checkinput_listing(*job(STEERING + "checkinput 2\n", FIRST, SECOND + b"\x08\0\0\0cut"))
    assert text.splitlines()[4:12] == [
        " !>         1      0.0000        0.0000               3           1  variable",
        " !          2      0.0000        0.0000               3           0  variable",
        " !! third".ljust(63),
        " !>         3      0.0000        0.0000               3           1  variable",
        " !>         5      0.0000        0.0000               1           0  variable",
        " !          6      1.5000       0.25000               0           0  fixed-2",
        " !>         7      0.0000        0.0000               2           0  variable",
        " !>         9      0.0000       -1.0000               5           0  fixed-1",
    ]
    assert rows(text, " !.") == [
        [1, 1, 1, 2, 3, 2, 3],
        [2, 1, 1, 2, 3, 2, 3],
        [3, 1, 2, 2, 3, 2, 4],
        [5, 1, 2, 1, 2, 1, 2],
        [6],
        [7, 1, 1, 1, 2, 1, 4],
        [9, 1, 3, 2, 3, 2, 0],
    ]
    assert rows(text, " * ") == [[1, 1, 5, 1, 3]]
    assert rows(text, " *:") == [[2, 2], [5, 7]]  # 6 is not in the data, and does not break the run
    assert rows(text, " *.") == [[1, 1, 1, 2, 3, 2]]


@pytest.mark.parametrize(
    ("keywords", "groups"),
    [
        ("countrecords", [[1, 1, 3, 1, 3]]),
        ("maxrecord 4", [[1, 1, 4, 1, 3]]),
        ("Constraint 0\n9 1\n6 1", [[1, 1, 5, 1, 3], [2, 1, 5, 0, 0]]),
        ("Constraint 0\n9 1\n6 1\nskipemptycons", [[1, 1, 5, 1, 3]]),
        ("Constraint 0\n2 1\nConstraint 0\n5 1\n7 1\nresolveredundancycons", [[1, 1, 5, 1, 3], [2, 1, 2, 5, 7]]),
        # The Fortran prints the labels 0 and 0 for a group with one empty constraint
        ("Constraint 0\n7 1\n9 1\nConstraint 0\n9 1\n6 1", [[1, 1, 5, 1, 3], [2, 2, 7, 7, 7]]),
    ],
)
def test_level_1_counts_the_entries_of_constraint_groups(job, keywords, groups):
    text = checkinput_listing(*job(f"{STEERING}{keywords}\ncheckinput 1\n", FIRST, SECOND))
    assert rows(text, " * ") == groups
    assert "Appearance" not in text and "Paired" not in text


def test_appearances_span_frames(job):
    text = checkinput_listing(*job("entries 1\ncheckinput 2\n", FIRST * 100))
    assert rows(text, " !.")[2] == [3, 1, 2, 1, 299, 1, 2]


def test_levels_3_and_4_list_the_parameter_groups(job):
    lines = [" ".join(line.split()) for line in group_lines(*job(STEERING + "checkinput 4\n", FIRST, SECOND)) if line]
    assert lines == [
        *("Variable parameter groups 4", "1 1 1 2 1", "2 2 3 1 3", "3 3 4 1 5", "4 4 5 1 7"),
        *("Total parameter groups pairs 5", "1 1 1 3 : 2 4 6", "2 3 3 3 : 1 3 4", "3 4 5 3 : 2 4 6"),
        *("4 6 7 4 : 1 2 3 6", "5 7 9 0 :"),
    ]


@pytest.mark.parametrize("changed", [FIRST[:0], twin.encode([track([77])] * 3)])
def test_a_file_that_changed_meanwhile_is_code_19(job, tmp_path, changed):
    checked = job("entries 1\ncheckinput 2\n", FIRST)
    (tmp_path / "part0.bin").write_bytes(changed)
    with pytest.raises(PedeError) as caught:
        checkinput_listing(*checked)
    assert caught.value.code == 19


@pytest.mark.parametrize("iterations", [0, 2, 4])
def test_traces_agree_with_the_twin(job, iterations):
    source = make_job("telescope", 60, outliers=0.03)
    fixed = "".join(f"{label} 0 -1\n" for label in source.fixed)
    steering = f"Parameter\n{fixed}chisqcut 9 3\ndwfractioncut 0.1\nscaleerrors 1.1 0.9\nprintrecord 45 -1\n"
    steering += f"outlierdownweighting {iterations}\nmethod inversion 5 0.001\n"
    settings, state = job(steering, twin.encode(source.records[:25]), twin.encode(source.records[25:]))
    parts = mpdebug_text(settings, state).split(": Printout for record")[1:]
    verdicts = set()
    for trace, part in zip(state.traces, parts, strict=True):
        record, labels = source.records[trace.record - 1], state.parameters.labels
        cuts = {"chicut": trace.chicut, "dwcut": 0.1 * bool(iterations), "scales": (1.1, 0.9)}
        expected = twin.data_loop([record], labels, trace.values, trace.local_iterations, **cuts)
        chi2 = [float(word) for word in re.findall(r"Chi\^2= *(\S+)", part)]
        assert int(part.split()[0]) == trace.record and len(chi2) == max(iterations, 1)
        assert ("rejected!" in part) == bool(sum(expected.rejects))
        if iterations < 4 and "rejected!" not in part:  # under Cauchy the sums take another chi2
            assert chi2[-1] == pytest.approx(expected.fvalue, rel=1e-6)
        verdicts.add("rejected!" in part)
    assert verdicts == {False, True}


@pytest.mark.parametrize(
    ("record", "words"),
    [
        ([(0.1, 1.0, [(2, 1.0)], [(21, 1.0)])] * 3, r"parameters, rank= +1\n.*rank deficit/NaN.*rejected!"),
        ([(0.1, 0.0, [(1, 1.0)], [(21, 1.0)])] * 3, "rank deficit/NaN.*rejected!"),
        (track([21]), r"at +0  degrees.*rejected!"),
        ([(0.1, 1.0, [], [(21, 1.0)])], "Without local derivatives"),
        (track([21], value=np.nan), "damaged"),
    ],
)
def test_traces_of_records_that_cannot_be_fitted(job, record, words):
    steering = "skipdamaged\nprintrecord 1\npresigma 0.01\nmethod inversion 2 0.001\n"
    text = mpdebug_text(*job(steering, twin.encode([record]) + make_job("telescope", 40).data))
    assert re.search(words, text.split("End of printout")[0], re.DOTALL)


def test_debug_shows_the_first_records_over_the_files(job):
    text = "\n".join(debug_lines(job(STEERING + "checkinput\ndebug 5 1\n", FIRST, SECOND)[0]))
    headings = re.findall(r"Record number +(\d) +from file +(\d)", text)
    assert ["".join(pair) for pair in headings] == ["11", "21", "31", "42", "52"]
    assert text.count("Measured value") == text.count("and more data") == 4 and "It contains NaN." in text
