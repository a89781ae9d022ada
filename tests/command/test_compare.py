"""`pede compare`, and the reader of millepede.res behind it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pede import cli
from pede.command import compare
from pede.mpdef import PedeError
from pede.report.resfile import read_result

from jobs import make_job

HEADING = " Parameter   ! first 3 elements per line are significant (if used as input)\n"
BASE = ["11 0.10000E-02 0.0000 0.10000E-02 0.10000E-02", "12 0.20000E-01 -1.0000"]
NO_ERRORS = ["11 0.10000E-02 0.0000 0.10000E-02 200", "12 0.20000E-01 -1.0000 0"]


def write(path, lines):
    path.write_text(HEADING + "".join(f"{line}\n" for line in lines))
    return str(path)


@pytest.fixture
def run(tmp_path, capsys):
    def run(first, second, *options):
        status = compare.main([write(tmp_path / "a.res", first), write(tmp_path / "b.res", second), *options])
        return status, capsys.readouterr().out

    return run


def shifted(lines, value):
    return [lines[0].replace("0.10000E-02", value, 2), *lines[1:]]


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ("", [np.nan] * 4),
        ("0", [np.nan, np.nan, np.nan, 0]),
        ("0.25000", [0.25, np.nan, np.nan, np.nan]),
        ("0.25000 200", [0.25, np.nan, np.nan, 200]),
        ("0.25000 12346.", [0.25, 12346, np.nan, np.nan]),
        ("0.25000 0.50000E-01 -8", [0.25, 0.05, np.nan, -8]),
        ("0.25000 0.50000E-01 0.030", [0.25, 0.05, 0.03, np.nan]),
        ("0.25000 Infinity ********", [0.25, np.inf, np.nan, np.nan]),
    ],
)
def test_every_column_layout(tmp_path, columns, expected):
    write(tmp_path / "a.res", ["! 7 1.0 2.0", f"  5  1.2500  0.0000  {columns}   ", "6 1.0 -1.0"])
    found = read_result(tmp_path / "a.res")
    np.testing.assert_equal([found.corrections[0], found.errors[0], found.correlations[0], found.counts[0]], expected)
    assert found.variable.tolist() == [columns.startswith("0.25"), False]
    assert found.comments == {5: "7 1.0 2.0"}


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8-sig", "utf-16"])
def test_files_as_editors_save_them(tmp_path, encoding):
    (tmp_path / "a.res").write_bytes("\r\n".join([HEADING, "!in µm", *BASE]).encode(encoding))
    assert read_result(tmp_path / "a.res").comments == {11: "in µm"}


def test_the_tolerance_sets_the_status(run):
    assert run(BASE, shifted(BASE, "0.10090E-02"))[0] == 0
    status, out = run(BASE, ["!first plane", *shifted(BASE, "0.10200E-02")])
    assert status == 1 and "1 label beyond 0.01 sigma: 11" in out and "0.02  first plane" in out
    assert run(BASE, shifted(BASE, "0.10200E-02"), "--tolerance", "0.03")[0] == 0


def test_worst_labels_come_first(run):
    first, second = ([f"{k} {1 + s}.0 0.0 {1 + s}.0 {k}.0" for k in range(1, 30)] for s in (0, 1))
    _, out = run(first, second, "-n", "3")
    assert [line.split()[0] for line in out.split("in sigma\n")[1].split("\n\n")[0].splitlines()] == ["1", "2", "3"]
    _, out = run(first, [*second[:19], "20 90.0 0.0 90.0 20.0", *second[20:]], "-n", "1")
    assert out.split("in sigma\n")[1].split()[0] == "20"


@given(st.floats(1e-9, 1e9), st.floats(-0.009, 0.009), st.floats(1e-8, 1.0))
def test_rounding_to_five_digits_never_fails_equal_results(tmp_path, value, pull, precision):
    def line(number):
        return [f"1 {np.float32(number):.4E} 0.0 {np.float32(number):.4E} {precision * value:.4E}"]

    files = write(tmp_path / "a.res", line(value)), write(tmp_path / "b.res", line(value * (1 + pull * precision)))
    assert compare.main(list(files)) == 0


def test_coarse_digits_are_admitted_but_excuse_one_unit_only(run):
    status, out = run(["1 1.0000 0.0 1.0000 0.1E-04"], ["1 1.0001 0.0 1.0001 0.1E-04"])
    assert status == 0 and "coarser than the tolerance" in out
    assert run(["1 1.0000 0.0 1.0000 0.1E-04"], ["1 1.0002 0.0 1.0002 0.1E-04"])[0] == 1


def test_corrections_show_what_a_large_start_value_hides(run):
    assert run(["1 100.00 0.0 0.10000E-02 0.1E-03"], ["1 100.00 0.0 0.20000E-02 0.1E-03"])[0] == 1


def test_other_start_values_are_no_difference(run):
    assert run(["1 0.50000 0.0 0.50000 0.1E-01"], ["1 0.50000 0.0 0.12345E-05 0.1E-01"])[0] == 0


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (BASE[:1], "1 label only in A: 12"),
        ([*BASE, "13 0.0 -1.0"], "1 label only in B: 13"),
        (["99 0.0 0.0 0.0 1.0"], "2 labels only in A: 11, 12"),
        ([BASE[0], "12 0.20000E-01 0.0 0.0 1.0"], "1 label fixed only in A: 12"),
        ([BASE[0], "12 0.30000E-01 -1.0"], "1 label fixed at different values: 12"),
        (shifted(BASE, "NaN"), "not a finite number: 11"),
    ],
)
def test_other_differences_fail(run, second, message):
    status, out = run(BASE, second)
    assert status == 1 and message in out


def test_nan_does_not_equal_nan(run):
    assert run(shifted(BASE, "NaN"), shifted(BASE, "NaN"))[0] == 1


def test_without_errors_nothing_passes_silently(run, tmp_path):
    near = shifted(NO_ERRORS, "0.10050E-02")
    status, out = run(NO_ERRORS, near)
    assert status == 2 and "--errors" in out and "--sigma" in out
    assert run(NO_ERRORS, near, "--errors", write(tmp_path / "c.res", BASE))[0] == 0
    assert [run(NO_ERRORS, near, "--sigma", sigma)[0] for sigma in ("1e-3", "1e-4")] == [0, 1]
    assert run(BASE, near)[0] == run(near, BASE)[0] == 0
    status, out = run(NO_ERRORS, NO_ERRORS)
    assert status == 0 and "no errors" in out and "to the printed digits" in out
    with pytest.raises(PedeError, match="has no errors"):
        run(BASE, BASE, "--errors", write(tmp_path / "c.res", NO_ERRORS))


@pytest.mark.parametrize("error", ["0.0000", "-5.0000", "Infinity"])
def test_errors_of_a_singular_matrix_excuse_nothing(run, error):
    assert run([*BASE, f"13 1.0 0.0 1.0 {error}"], [*BASE, f"13 1.1 0.0 1.1 {error}"])[0] == 2


def test_a_parameter_that_a_constraint_sets_to_zero(run):
    assert run([*BASE, "13 0.1E-18 0.0 0.1E-18 0.0000"], [*BASE, "13 -0.3E-19 0.0 -0.3E-19 0.0000"])[0] == 0


def test_full_precision_values_are_compared_in_full(run):
    assert run(["1 1.00000012 0.0"], ["1 1.00000052 0.0"], "--sigma", "1e-6")[0] == 1


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([], "holds no parameters"),
        (["11 0.1"], "line 2"),
        (["11 0,1 0,0"], "line 2"),
        (["0 0.1 0.0"], "line 2"),
        (["1 1. 1. 1. 1. 1. 1."], "line 2"),
        ([*BASE, BASE[0]], "line 4: label 11"),
    ],
)
def test_bad_files_are_refused(run, lines, message):
    with pytest.raises(PedeError, match=message):
        run(BASE, lines)


@pytest.mark.parametrize("option", ["--tolerance=nan", "--tolerance=-1", "--sigma=inf", "--sigma=0"])
def test_senseless_options_are_refused(run, option):
    with pytest.raises(SystemExit):
        run(BASE, BASE, option)


def test_results_of_real_fits(tmp_path, capsys):
    job = make_job("chamber", outliers=0.05)
    source = job.files(tmp_path)
    variants = {
        "plain": {"globalcorr": True},
        "counts": {"method": ("decomposition", 5, 0.001), "printcounts": 1},
        "cut": {"chisqcut": (30, 6)},
        "check": {"checkinput": 1},
    }
    for name, changes in variants.items():
        job.solve(source, **changes).write(tmp_path / name)
    statuses = [cli.main(["compare", str(tmp_path / "plain"), str(tmp_path / name)]) for name in [*variants, "none"]]
    assert statuses == [0, 0, 1, 40, 16]
    assert "listing of the input check" in capsys.readouterr().err
