"""Fortran's number formats, one at a time and by the column, and the monitor's statistics."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pede.mpmod import IterationRow
from pede.mpmon import median_and_spread
from pede.output import columns
from pede.output.fortran import e, f, free_double, free_single, g, i
from pede.output.printout import decimal, table_row, times

quick = settings(derandomize=True, max_examples=50, deadline=None)


def fields(column):
    return [row.tobytes().decode() for row in column]


@pytest.mark.parametrize(
    ("value", "field"),
    [
        (0.0, "    0.0000    "), (1e-50, "    0.0000    "), (0.099999, "   0.99999E-01"),
        (0.0999996, "   0.10000    "), (-12.3456, "   -12.346    "), (0.999996, "    1.0000    "),
        (12345.6, "    12346.    "), (99999.6, "   0.10000E+06"), (-1e-5, "  -0.10000E-04"),
        (100.125, "    100.12    "), (1e39, "      Infinity"), (-1e39, "     -Infinity"), (np.nan, "           NaN"),
    ],
)  # fmt: skip
def test_g14_5(value, field):
    assert [g(value, 14, 5)] == fields(columns.general(np.array([value]))) == [field]


def test_other_descriptors():
    assert [i(-12, 4), i(12345, 4)] == [" -12", "****"]
    assert [f(-0.0001, 6, 3), f(-0.5, 5, 3), f(100, 6, 3), f(2, 4, 0)] == ["-0.000", "-.500", "******", "  2."]
    assert [e(47000, 8, 2), e(-47000, 8, 2), e(0, 8, 2), e(1e-120, 8, 2)] == [
        "0.47E+05", "-.47E+05", "0.00E+00", "0.10-119",
    ]  # fmt: skip
    assert [free_single(1.52998018), free_single(3.77657413e-02)] == ["   1.52998018    ", "   3.77657413E-02"]
    assert free_double(870282.69541837904) == "   870282.69541837904     "
    assert free_double(9.9999999747524271e-7) == "   9.9999999747524271E-007"


def test_columns_equal_the_scalar_formats():
    rng = np.random.default_rng(0)
    anything = rng.integers(0, 0x7F800000, 4000, dtype=np.int32).view(np.float32).astype(float)
    ties = rng.integers(1, 10**6, 2000) / 2.0 ** rng.integers(0, 8, 2000)
    edges = np.outer(10.0 ** np.arange(-45, 39), [0.999994, 0.999995, 0.999996, 1, 1.0000001]).ravel()
    values = np.concatenate([anything, -ties, edges, rng.normal(0, 100, 2000), [-0.0]])
    assert fields(columns.general(values)) == [g(value, 14, 5) for value in values]
    values = np.append(rng.uniform(-1, 1, 500), [-1, 0, 1, 0.0625, 0.9996, 12, np.nan]).astype(np.float32).astype(float)
    assert fields(columns.correlations(values)) == [f(value, 8, 3) for value in values]


@quick
@given(st.lists(st.integers(-(10**13), 10**13) | st.integers(-(10**5), 10**5)), st.sampled_from([5, 10, 12]))
def test_integer_columns(values, width):
    assert fields(columns.integers(np.array(values, np.int64), width)) == [i(value, width) for value in values]


def test_iteration_table():
    rows = [
        IterationRow(0, 1, 51037.0, "FMS", 0.1, cut=30.0, rejects=1),
        IterationRow(None, None, None, "  S", 3723.0),
        IterationRow(2, 3, 2839.5, "F  ", 0.0, 0.2, 0.228, 0.989, 4, 1, -1, 1.0, 1.0, 0),
    ]
    assert list(map(table_row, rows)) == [
        "  0  1 0.51037E+05                                       30.0       1  00000 FMS",
        "                                                                       10203   S",
        "  2  3 0.28395E+04 0.20E+00 0.228 0.989    4  1 -1 1.000  1.0       0  00000 F  ",
    ]


def test_times_carry():
    assert times(3599.97, 2.7) == "   1 h  0 min  0.0 sec total                  elapsed   0 h  0 min  2.7 sec"


def test_small_ratios_have_no_exponent():
    assert "E" not in decimal(3.2e-5) and float(decimal(3.2e-5)) == pytest.approx(3.2e-5, rel=1e-12)


def test_monitor_finds_median_and_sigma():
    values = np.random.default_rng(0).normal([[0.73], [-1.2]], [[1.3], [0.6]], (2, 100_000))
    edges = 0.1 * (np.arange(1, 102) - 50)
    bins = [np.histogram(np.clip(row, -4.85, 5.05), edges)[0] for row in values]
    median, spread = median_and_spread(np.array([*bins, np.zeros(100, int)]))
    assert median == pytest.approx([0.73, -1.2, 0], abs=0.02)
    assert spread == pytest.approx([1.3, 0.6, 0], abs=0.02)


def test_monitor_of_entries_in_one_bin():
    """The Fortran never looks at the first bin, and gives a spread of 0.148 and, at the edge, a median of -4.8."""
    median, spread = median_and_spread(10 * np.eye(100, dtype=np.int32)[[0, 49, 99]])
    assert median == pytest.approx([-4.85, 0.05, 5.05])
    assert spread == pytest.approx(3 * [1.4826 * 0.05])
