"""Steering files: keywords, files and blocks."""

import random
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from fuzz import fuzz_steering

from pede.mpdef import PedeError, single
from pede.mpmod import METHODS, Settings
from pede.steering import keyword_help, read_steering, settings_from, textfile
from pede.steering.keywords import KEYWORDS, PRECEDENCE
from pede.steering.reference import keyword_page

DOCS = Path(__file__).parents[2] / "docs"
CLEAN = "* Auflösung\nrun.bin -- 2.5\nParameter\n11 -0.5 -1\nConstraint 0.5\n21 1 22 -2\nchisqcut 30 6\nend\nunread"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("run.bin").touch()


def read(text, settings=None):
    Path("steer.txt").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_steering(Path("steer.txt"), settings)


def parameters(settings):
    table = settings.parameters
    return dict(zip(table.labels.tolist(), zip(table.values, table.presigmas, strict=True), strict=True))


def rows(forms):
    terms = list(zip(forms.labels.tolist(), forms.factors.tolist(), strict=True))
    return [(value, terms[a:b]) for value, a, b in zip(forms.values, forms.starts, forms.starts[1:], strict=False)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("print\ndebug", {"mprint": 1, "mdebug": 3, "mdebg2": 10}),
        ("entries 50 10 2", {"mreqenf": 50, "mreqena": 10, "iteren": 100}),
        ("entries=10.6", {"mreqenf": 11}),
        ("entries7", {"mreqenf": 7}),
        ("entries 2e9 1 2e9", {"iteren": 2**31 - 1}),
        ("iterateentries", {"iteren": 2**31 - 1}),
        ("chisqcut", {"chicut": 1, "chirem": 1}),
        ("chisqcut 4 9", {"chicut": 4, "chirem": 4}),
        ("chisqcut 0.5 9", {"chicut": -1, "chirem": 9}),
        ("chisqcut 30.1 0", {"chicut": single(30.1), "chirem": 1}),
        ("hugecut 0.1\nbandwidth -7 1", {"chhuge": 1, "mbandw": -1, "lprecm": 1}),
        ("chisqcut 30 6\nmethod inversion 3", {"mitera": 3, "dflim": 0}),
        ("method inversion 0 0.1", {"mitera": 1, "dflim": single(0.1)}),
        ("entries 7\nregularization", {"nregul": 1, "regula": 1, "regpre": 0}),
        ("regularisation 2 0.005", {"regula": 2, "regpre": single(0.005)}),
        ("matiter 9\nmethod inversion 4 1", {"matrit": 4}),
        ("outlierdownweighting 1\ndwfractioncut 0.9\npullrange -3", {"lhuber": 2, "dwcut": 0.5, "prange": 3}),
        ("scaleerrors 1.3", {"iscerr": 1, "dscerr": (1.3, 1.3)}),
        ("scaleerrors 1.3 0.9", {"dscerr": (1.3, 0.9)}),
        ("threads 4", {"mthrd": 4, "mthrdr": 4}),
        ("threads 4 2", {"mthrd": 4, "mthrdr": 2}),
        ("maxrecord 5\nthreads 4 2", {"mxrec": 5, "mthrdr": 1}),
        ("withmultipliers\nmethod decomposition", {"icelim": 1}),
        ("method sparsePARDISO", {"icelim": 0}),
        ("withLAPACKelimination\nmethod fullLAPACK", {"icelim": 1}),
        ("withLAPACKelimination\nmethod unpackedLAPACK", {"icelim": 2}),
        ("monitorresiduals 1 200\nmonitorpulls", {"imonit": 3, "imonmd": 1, "measbins": 200}),
        ("monitorprogress 0\nmatmoni 0\nmemorydebug", {"monpg1": 1, "monpg2": 1024, "matmon": -1, "memdbg": 1}),
        ("pairentries 5 4 6", {"mreqpe": 5, "mhispe": 0, "msngpe": 6}),
        ("mrestol 1.0D-8\nmresmode 1.9\nmresmaxsteps 50", {"mrestl": 1e-8, "mrmode": 1, "max_steps": 50}),
        ("errlabels " + " ".join(map(str, range(1, 301))) + "\nerrlabels 7", {"lbmnrs": list(range(1, 301))}),
        ("printcounts -1\nprintrecord -1 - 2", {"ipcntr": -1, "nrecpr": -1, "nrecp2": -2}),
        ("maxlocalcond 8\noutlierfracwarnthreshold 2.5", {"cndlmx": 8, "reject_warning": 2.5}),
        ("SkipDamaged\njsonresult\npreciseresult", {"skip_damaged": 1, "write_json": 1, "write_precise": 1}),
        ("suppressmodes 1.5\nrecordmemory 0", {"min_significance": 1.5, "record_memory": 0}),
        ("checkpoint", {"checkpoint": Path("millepede.checkpoint"), "icheck": 0}),
        ("checkpoint job 7/state.d ! here", {"checkpoint": Path("job 7/state.d")}),
        ("postprocessing  date '+%d  1,5' > x.txt", {"postprocessing": "date '+%d  1,5' > x.txt"}),
    ],
)
def test_keywords(text, expected):
    settings = read(text)
    assert {name: getattr(settings, name) for name in expected} == expected


def test_the_table_is_consistent():
    for keyword in KEYWORDS.values():
        assert {*keyword.sets, *keyword.off, *(each.target for each in keyword.arguments)} <= {*vars(Settings()), ""}
    assert set(PRECEDENCE.split()) <= set(KEYWORDS)


def test_keywords_win_over_flags():
    settings = read("checkinput 0", Settings(icheck=2, isubit=1))
    assert (settings.icheck, settings.isubit) == (0, 1)


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        *((name.upper(), name) for name in METHODS),
        ("diagonalisation", "diagonalization"),
        ("full MINRES", "fullMINRES"),
        ("sparseMINRESQLP", "sparseMINRES-QLP"),
        ("packedLAPACK", "unpackedLAPACK"),
        ("sparseGMRES", "sparseMINRES"),
        ("fullGMRES", "fullMINRES"),
        ("cholesky", "decomposition"),
    ],
)
def test_the_last_method_wins(typed, name):
    assert read(f"method nonsense 9 9\nmethod {typed} 3 0.5\nmethod").method.name == name


@pytest.mark.parametrize(
    ("text", "code", "words"),
    [
        ("method minresqlp", 36, "sparseMINRES-QLP"),
        ("chi2cut 30", 13, "Did you mean `chisqcut`"),
        ("# a heading", 13, "starts with `!`"),
        *((word, 13, word) for word in ("param", "entry", "Cfile", "skipdamage", "weightedconstraints")),
        ("end 1", 13, "stand alone"),
        *((word, 13, "would act as") for word in ("noglobalcorr", "withoutelimination", "feasiblestart")),
        ("LAPACKwithouterrors", 13, "would act as"),
        ("presigma", 13, "needs a number"),
        ("presigma 1e-25", 13, "1e-18"),
        ("presigma 0,01", 13, "0,01"),
        ("dwfractioncut 0,2", 13, "0,2"),
        ("scaleerrors 1 0", 13, "b = 0"),
        ("outlierdownweighting 1e6", 13, "1000"),
        ("monitorpulls 3 1e9", 13, "bins"),
        ("chisqcut 1e999", 13, "inf"),
        ("chisqcut nan", 13, "nan"),
        ("postprocessing", 13, "command"),
        ("Constraint", 13, "Constraint value"),
        ("Constraint 0 11 1.0", 13, "later lines"),
        ("Constraint 0,5", 13, "0,5"),
        ("Constraint on the top\n11 1", 13, "lacks its numbers"),
        ("Measurement 1", 13, "sigma"),
        ("Measurement 1 1e-200", 13, "infinite weight"),
        ("Constraint 0\n11 1e999", 13, "inf"),
        ("Constraint 0\n4294967306 1", 13, "4294967306"),
        *((f"Parameter\n11 {bad} -1", 13, bad) for bad in ("1,5", "1.234,5", "1,234.5", "nan", "1/2", "1.2.3", "±1")),
        ("Parameter\n11;0,5;-1", 13, "0,5"),
        ("Parameter\n11,0,05,-1", 13, "0,05"),
        ("run.bin -- 0", 13, "run.bin"),
        ("run.bin -- 2,5", 13, "2,5"),
        *((name, 15, "not found") for name in ("x.bin", "2024/run.bin", "7.dat", "2024_run", "7 run.bin", "x -- 2")),
        ("Comment\n2024/run.bin", 15, "not found"),
        ("root://host/run.bin", 15, "Remote"),
        ("run*.bin", 15, "Wildcards"),
        ("..", 15, "directory"),
        *((name, 16, "not found") for name in ("parameter1.txt", "constraint1.txt", "entries.txt")),
    ],
)
def test_refusals_name_line_and_cause(text, code, words):
    with pytest.raises(PedeError, match=re.escape(words)) as error:
        read(f"\n{text}\n")
    assert error.value.code == code
    assert str(error.value).startswith(f"steer.txt line {text.count(chr(10)) + 2}: ")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Parameter\nmethod inversion\n11 1 -1", "outside any block"),
        ("Parameter\n11 1", "label value presigma"),
        ("Parameter\n0 1 1", "must be positive"),
        ("Parameter\n10.6 1 1", "rounded to 11"),
        ("Parameter\n11 1 -1\n11 0 0", "do not undo"),
        ("Parameter fixed.txt", "`fixed.txt` is ignored"),
        ("Constraint 0\n11 1 12", "pairs"),
        ("Constraint 0\n11 1 # layer 3 module 4", "only `!`"),
        ("Constrain the front bottom", "Wrong text"),
        ("Measurement 1 0", "positive sigma"),
        ("#chisqcut 30 6", "acts as `chisqcut`"),
        ("subito 0", "`0` is ignored"),
        ("print counts", "`counts` is ignored"),
        ("scaleerrors 1,5", "two numbers"),
        ("mrestol 0.1", "stays at 1e-06"),
        ("entries 0", "stays at 25"),
    ],
)
def test_warnings_name_line_and_cause(text, words):
    (warning,) = read(text).warnings
    assert warning.startswith(f"steer.txt line {text.count(chr(10)) + 1}: ") and words in warning


def test_notes_come_once_and_warnings_are_capped():
    settings = read("chiscut 3\nwolfe 1 2\ncloseandreopen\npardiso\n1 1\n" + "Constraints 0\n11\n" * 500)
    assert [note.split("`")[1] for note in settings.notes] == [
        *("chiscut", "wolfe", "closeandreopen", "pardiso", "Constraints")
    ]
    assert len(settings.warnings) == 11 and "490 more" in settings.warnings[-1]


def test_files():
    for name in ("a b.dat", "2024", "f.dat", "subito", "parameter set.bin", "p.txt.bin", "é.bin"):
        Path(name).touch()
    Path("parameters").mkdir()
    Path("mytext").write_text("entries 7\n")
    lines = "mytext\n  a b.dat   --  0.1 ! c\n2024\nFortranFiles\nf.dat\nCfiles\nsubito\nparameters\nparameter set.bin"
    settings = read(f'{lines}\n"p.txt.bin"\nrun.bin\nrun.bin --\né.bin\nentries 9'.encode("latin-1"))
    names = ["f.dat", "a b.dat", "2024", "parameter set.bin", "p.txt.bin", "run.bin", "run.bin", "é.bin"]
    assert [file.name for file in settings.files] == names
    assert [file.weight for file in settings.files] == [1, single(0.1), 1, 1, 1, 1, 1, 1]
    assert (settings.mreqenf, settings.isubit, settings.text_files) == (7, 1, ["steer.txt", "mytext"])


def test_listed_files_cannot_name_files():
    Path("more.txt").write_text("\nrun.bin")
    with pytest.raises(PedeError, match=r"more\.txt line 2: .* only the main"):
        read("more.txt")


def test_parameters_keep_the_last_that_is_not_zero():
    text = "Parameter 30 3 0\n20 1 -1 L1b 7\nsubito\n20 2 0\n1e1,0.5,0.25\n40 0 0\n2147483647 1 0 D2_left\n30 0 -1"
    assert parameters(read(text)) == {10: (0.5, 0.25), 20: (2, -1), 30: (3, -1), 2**31 - 1: (1, 0)}


def test_forms():
    Path("more.txt").write_text("13 3\nConstraint 4 9\n14 0\nConstraint 5\n" + "15 1 " * 14_000)
    text = "more.txt\nWconstraint 1\n11 1 11 2 plane3\n12 1 0 1\nMeasurement 2 0.5\n21 1\nweightedcons\nConstraint 3\n"
    settings = read(text + "weightedcons 0\n12 2\nend\n99 1")
    constraints = settings.constraints
    assert rows(constraints) == [(1, [(11, 1), (11, 2)]), (3, [(12, 2), (13, 3)]), (4, []), (5, [(15, 1)] * 14_000)]
    assert constraints.weighted.tolist() == [True, True, False, False]
    assert list(constraints.origins) == ["steer.txt line 2", "steer.txt line 8", "more.txt line 2", "more.txt line 4"]
    assert rows(settings.measurements) == [(2, [(21, 1)])] and settings.measurements.sigmas.tolist() == [0.5]


def test_comments_keep_digits():
    text = "Comment 5 x\n11 old\n11 plane 1,5 at 10% ! no\n12\t2024\n13 see x/y.txt\n14  e 5"
    assert read(text).comments == {11: " plane 1,5 at 10%", 12: " 2024", 13: " see x/y.txt", 14: "  e 5"}


@pytest.mark.parametrize(
    "saved",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", " \n\t\n", " % note\n", ",,\n", "\n\ufeff")),
        *(CLEAN.replace(" ", blank) for blank in ("\t", "\xa0", "   ")),
        CLEAN.replace(" -0", " −0").replace(" -2", " ‑2"),
        CLEAN.replace(" -0", " –0").encode("cp1252"),
        CLEAN.replace("11 -0.5 -1", '"11";"-0.5";"-1"'),
    ],
    ids=lambda _: "",
)
def test_files_as_editors_save_them(saved):
    settings = read(saved)
    assert [(file.name, file.weight) for file in settings.files] == [("run.bin", 2.5)]
    assert parameters(settings) == {11: (-0.5, -1)} and rows(settings.constraints) == [(0.5, [(21, 1), (22, -2)])]
    assert (settings.chicut, settings.chirem, settings.warnings, settings.notes) == (30, 6, [], [])


def test_line_length_limit():
    assert read("\n!" + "x" * (textfile.LONGEST_LINE - 1) + "\nsubito").isubit == 1
    with pytest.raises(PedeError, match="line 2 is longer"):
        read("\n!" + "x" * textfile.LONGEST_LINE + "\nsubito")


def test_binary_with_a_text_name():
    with pytest.raises(PedeError, match="binary data"):
        read(np.array([4, 0, 1, 0, 0], "<i4").tobytes())


def test_unreadable_steering_file():
    Path("folder.txt").mkdir()
    for name, code in (("folder.txt", 11), ("absent.txt", 16)):
        with pytest.raises(PedeError, match=name) as error:
            read_steering(Path(name))
        assert error.value.code == code


def test_regular_lines_are_not_visited_by_python(monkeypatch):
    visited, line = [], textfile.TextFile.line
    monkeypatch.setattr(textfile.TextFile, "line", lambda file, row: visited.append(row) or line(file, row))
    text = "Constraint 0 ! c\n11 1.5D-3\n12,-1\n13 1 module_1\nMeasurement 1 2\n11 1\nParameter 1 1 1\n5\t0 -1 top\n"
    settings = read(text * 1000)
    assert (len(settings.constraints.labels), len(settings.measurements)) == (3000, 1000)
    assert len(set(visited)) == 3  # the first header of each kind


def test_mutated_files_are_read_or_refused():
    rng = random.Random(1)
    assert 20 < sum(fuzz_steering.accepts(fuzz_steering.mutated(rng)) for _ in range(200)) < 180


def test_reference_is_current():
    assert (DOCS / "keywords.md").read_text("utf-8") == keyword_page(), "run python -m pede.steering > docs/keywords.md"
    assert all(f"\n  {keyword.usage}" in keyword_help() for keyword in KEYWORDS.values())


def test_the_example_in_the_manual():
    for name in ("run1.bin", "cosmics.bin.gz", "fixed.txt"):
        shutil.copy("run.bin", name)
    settings = read((DOCS / "steering.md").read_text("utf-8").split("```")[1])
    assert (len(settings.files), len(settings.constraints), settings.warnings, settings.notes) == (2, 1, [], [])


RESULT = " Parameter   ! first 3 elements\n  11  0.5  -1.0\n!comment\n  21  0.25E-01  0.0  0.25E-01  0.1E-02\n"


@pytest.mark.parametrize(
    ("name", "encoding"), [("a.res", "utf-8"), ("millepede.res~", "utf-8"), ("1.RES", "utf-16"), ("a.res.2", "ascii")]
)
def test_a_result_is_start_values(name, encoding):
    Path(name).write_text(RESULT, encoding)
    for settings in (read(f"run.bin\n{name}\nConstraint 0\n21 1"), settings_from(["run.bin", name])):
        assert parameters(settings) == {11: (0.5, -1), 21: (0.025, 0)} and len(settings.files) == 1


@pytest.mark.parametrize("start", [b"\x3e\0\0\0", b"\x1f\x8b\x08", b"6\n0 0.0\n"])
def test_records_named_like_a_result_stay_records(start):
    Path("a.res").write_bytes(start)
    assert [file.name for file in read("a.res").files] == ["a.res"]


@pytest.mark.parametrize(
    ("text", "words"),
    [("", "does not begin"), ("11 0.5 -1 0.5\n", "does not begin"), (" *** Results of checking input only", "listing")],
)
def test_a_result_without_values_is_refused(text, words):
    Path("a.res").write_text(text)
    with pytest.raises(PedeError, match=words):
        read("run.bin\na.res\nConstraint 0\n21 1")


def read_and_set(text, *lines):
    Path("steer.txt").write_text(text)
    return read_steering(Path("steer.txt"), lines=lines)


def test_set_lines_follow_the_end_and_win_over_listed_files():
    Path("listed.txt").write_text("entries 7\nhugecut 3\nConstraint 0\n21 1")
    Path("more.txt").write_text("hugecut 4")
    Path("b.bin").touch()
    text = "run.bin\nlisted.txt\nfortranfiles\nParameter\n11 0 -1\nend\nsubito"
    settings = read_and_set(text, "31 2 -1 0", "entries 8", "b.bin", "more.txt", "entries 9")
    assert (settings.mreqenf, settings.chhuge, settings.isubit) == (9, 4, 0)
    assert parameters(settings) == {11: (0, -1), 31: (2, -1)} and rows(settings.constraints) == [(0, [(21, 1)])]
    assert [file.name for file in settings.files] == ["b.bin", "run.bin"]
    assert settings.text_files == ["steer.txt", "listed.txt", "more.txt"]


def test_set_terms_never_join_the_constraint_of_a_listed_file():
    Path("listed.txt").write_text("Constraint 1\n21 1")
    assert rows(read_and_set("Constraint 0\n11 1\nend", "31 2").constraints) == [(0, [(11, 1), (31, 2)])]
    settings = read_and_set("listed.txt\nConstraint 0\n11 1", "31 2")
    assert rows(settings.constraints) == [(0, [(11, 1)]), (1, [(21, 1)])]
    assert settings.warnings[0].startswith("--set `31 2` line 1: Wrong text")
