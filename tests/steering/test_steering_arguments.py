"""The arguments of `pede.solve`."""

from pathlib import Path

import numpy as np
import pytest

from pede.mpdef import PedeError
from pede.mpmod import Settings
from pede.records import Records
from pede.steering import settings_from

RECORDS = Records.from_arrays([1.0], [1.0], [11], [[0.1, 0.2]], 0.01)
TEXT = """run.bin
Parameter
11 1 -1
12 2 -1
Constraint 1
11 1
subito
chisqcut 30 6
scaleerrors 2
errlabels 11
checkpoint
threads 4
method inversion 7 0.5
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("run.bin").touch()
    Path("steer.txt").write_text(TEXT)


def test_sources():
    files = settings_from([(RECORDS, 2), Path("run.bin"), "steer.txt", ("run.bin", 0.5)]).files
    assert [file.weight for file in files] == [2, 1, 1, 0.5]
    assert files[0].source is RECORDS and files[1].source == Path("run.bin").absolute()
    assert [len(settings_from(each).files) for each in (RECORDS, "run.bin", (RECORDS, 2), (RECORDS,) * 2)] == [
        1,
        1,
        1,
        2,
    ]


def test_arguments_win_over_the_file():
    settings = settings_from(
        "steer.txt", METHOD="fullLAPACK", LAPACKwitherrors=True, threads=np.int64(8), errlabels=np.array([12, 13]),
        checkpoint=Path("ck"), chisqcut=[9, 3], wolfe=(1, 2), printcounts=True,
    )  # fmt: skip
    assert (settings.method.name, settings.mitera, settings.ilperr, settings.mthrd) == ("fullLAPACK", 7, 1, 8)
    assert (settings.lbmnrs, settings.checkpoint, settings.chirem, settings.ipcntr) == ([11, 12, 13], Path("ck"), 3, 1)
    assert "no effect" in settings.notes[0]


def test_false_and_none_switch_off():
    off = dict.fromkeys(["chisqcut", "scaleerrors", "errlabels", "checkpoint", "threads", "method"], False)
    settings, initial = settings_from("steer.txt", subito=None, linesearch=False, parameters=None, **off), Settings()
    for name in ("isubit", "chicut", "chirem", "dscerr", "lbmnrs", "checkpoint", "mthrd", "mthrdr", "method", "mitera"):
        assert getattr(settings, name) == getattr(initial, name)
    assert settings.lsearch == 0 and settings_from("steer.txt", subito=0).isubit == 0


def test_tables_add_to_the_file():
    settings = settings_from(
        "steer.txt", parameters={11: (0.0, 0.0), 12: (0.0, 0.5), np.int32(5): (3, -1)}, comments={11: "a\nb"},
        constraints=[(2.0, {21: 1.0, 31: -1.0}), (3, {})], measurements=[(0.1, 0.2, {21: 2})], weightedcons=True,
    )  # fmt: skip
    parameters, constraints, measurements = settings.parameters, settings.constraints, settings.measurements
    assert np.array_equal([parameters.labels, parameters.values, parameters.presigmas], [[5, 12], [3, 0], [-1, 0.5]])
    assert (constraints.starts.tolist(), constraints.labels.tolist()) == ([0, 1, 3, 3], [11, 21, 31])
    assert constraints.weighted.all() and constraints.origins[1] == "argument constraints, item 0"
    assert (measurements.values[0], measurements.sigmas[0], measurements.factors[0]) == (0.1, 0.2, 2)
    assert (settings.comments, settings.warnings) == ({11: " a b"}, [])


def test_empty_tables():
    settings = settings_from(RECORDS, parameters={}, constraints=[], measurements=(), comments={}, errlabels=[])
    assert len(settings.parameters.labels) == len(settings.constraints) == len(settings.lbmnrs) == 0


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("chisqcut", value) for value in ("30", (1, 2, 3), np.nan, [[1, 2]], 1j, {30: 6}, 10**400, (None, 6))),
        ("subito", "no"),
        ("method", (5, 0.1)),
        ("presigma", True),
        ("scaleerrors", 0),
        ("checkpoint", 5),
        *(("parameters", value) for value in ({0: (1, 1)}, {1.5: (1, 1)}, {2**31: (1, 1)}, {1: 2}, {1: (np.nan, 0)})),
        *(("constraints", value) for value in ([{1: 1}], [(0, 1, {1: 1})], [(0, [1, 2])], [(0, {1: np.inf})], 5)),
        ("measurements", [(0, {1: 1})]),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_values(name, value):
    with pytest.raises(PedeError, match=f"argument {name}") as error:
        settings_from(RECORDS, **{name: value})
    assert error.value.code == 13


@pytest.mark.parametrize(
    ("source", "keywords", "code"),
    [
        ("x.bin", {}, 15),
        ("x.txt", {}, 16),
        ((RECORDS, -1), {}, 13),
        (("steer.txt", 2), {}, 13),
        ([], {"method": "x"}, 36),
    ],
)
def test_end_codes(source, keywords, code):
    with pytest.raises(PedeError) as error:
        settings_from(source, **keywords)
    assert error.value.code == code


def test_type_errors():
    with pytest.raises(TypeError, match="Did you mean `chisqcut`"):
        settings_from(RECORDS, chiscut=3)
    with pytest.raises(TypeError, match="Did you mean `parameters`"):
        settings_from(RECORDS, parameter={})
    with pytest.raises(TypeError, match="not int"):
        settings_from(5)
