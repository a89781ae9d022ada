"""The band routines against dense NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import solveh_banded

from pede.dbandmatrix import dbcdec, dbciel, dbcslv, vabdec, vabslv


def skyline(full):
    rows = [row[np.argmax(np.append(row[:i] != 0, True)) : i + 1] for i, row in enumerate(full)]
    return np.concatenate(rows), np.cumsum([len(row) for row in rows]) - 1


def band(full, m):
    return np.array([np.append(np.zeros(m), row)[i : i + m + 1] for i, row in enumerate(full)])


def definite(rng, firsts):
    size = len(firsts)
    lower = np.tril(rng.uniform(-1, 1, (size, size)), -1) * (np.arange(size) >= firsts[:, None])
    return lower + lower.T + np.diag(np.abs(lower + lower.T).sum(axis=0) + 0.1)


@given(size=st.integers(1, 30), border=st.integers(0, 3))
def test_variable_band_bordered_by_constraints(size, border):
    rng = np.random.default_rng([size, border])
    a = rng.normal(size=(min(border, size), size))
    full = np.block([[definite(rng, rng.integers(np.arange(size) + 1)), a.T], [a, np.zeros((len(a),) * 2)]])
    (val, ilptr), x = skyline(full), rng.normal(size=len(full))
    assert_allclose(vabslv(vabdec(val, ilptr), ilptr, full @ x), x, atol=1e-8)
    assert np.array_equal(val, skyline(full)[0])


@given(size=st.integers(2, 30), m=st.integers(0, 7))
def test_band_solution_and_inverse(size, m):
    rng = np.random.default_rng([size, m])
    full, b = definite(rng, np.arange(size) - m), rng.normal(size=size)
    factors = dbcdec(band(full, m))
    assert_allclose(dbcslv(factors, b), solveh_banded(band(full, m).T, b), atol=1e-10)
    assert_allclose(dbciel(factors), band(np.linalg.inv(full), m), atol=1e-10)


def test_a_dependent_row_counts_as_fixed():
    val, ilptr = skyline(np.array([[0.1, 0.3, 0], [0.3, 0.9, 0], [0, 0, 2]]))
    assert_allclose(vabslv(vabdec(val, ilptr), ilptr, [0.2, 0.6, 4]), [2, 0, 2])


@pytest.mark.parametrize(
    ("function", "arguments", "complaint"),
    [
        (vabdec, ([1.0, 2.0], [1]), "ilptr must rise"),
        (vabdec, ([1.0, 2.0], [0, 2]), "ilptr must rise"),
        (vabdec, ([1.0], [0, 0]), "ilptr must rise"),
        (vabdec, ([1.0], [0.0]), "integers"),
        (vabdec, ([np.nan], [0]), "NaN"),
        (vabslv, ([1.0], [0], [1, 2]), "2 elements"),
        (dbcdec, ([1.0],), "2-dimensional"),
        (dbcslv, ([[1.0]], [1j]), "real"),
        (dbciel, (np.zeros((3, 0)),), "non-empty"),
    ],
)
def test_bad_arguments(function, arguments, complaint):
    with pytest.raises(ValueError, match=complaint):
        function(*arguments)
