"""The pivoting inversion against a plain Gauss-Jordan elimination."""

import ctypes
import doctest

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pede import mpnum


def twin(v, b, limit):
    rest, used = v.copy(), np.zeros(len(v), bool)
    while (sizes := np.abs(rest.diagonal()) * (~used & (np.abs(rest.diagonal()) > limit * np.abs(v.diagonal())))).any():
        k = sizes.argmax()
        rest, used[k] = rest - np.outer(rest[k], rest[k]) / rest[k, k], True
    inverse = np.zeros(v.shape)
    inverse[np.ix_(used, used)] = np.linalg.inv(v[np.ix_(used, used)])
    return inverse, inverse @ b, used.sum()


def through_c(name):
    """The function that Cython code gets by cimport."""
    capsule, api = mpnum.__pyx_capi__[name], ctypes.pythonapi
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    function = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int)
    function = function(pointer(capsule, signature))

    def call(v, b):
        v, b = np.array(v, float), np.array(b, float)
        return v, b, function(v.ctypes.data, b.ctypes.data, len(v))

    return call


@pytest.mark.parametrize("sqminl", [mpnum.sqminl, through_c("c_sqminl")])
@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.integers(1, 40), st.integers(0, 5), st.booleans(), st.integers(0, 999))
def test_the_same_rows_are_left_over_as_by_the_twin(sqminl, size, defect, indefinite, seed):
    rng = np.random.default_rng(seed)
    rank = max(size - defect, 0)
    root = np.linalg.qr(rng.normal(size=(size, size)))[0][:, :rank] * rng.uniform(0.3, 3, (size, 1))
    v, b = root * np.where(indefinite & (np.arange(rank) == 0), -1, 1) @ root.T, rng.normal(size=size)
    expected, found = twin(v, b, 1e-10), sqminl(np.tril(v), b)
    assert found[2] == expected[2] == rank
    for one, other in zip(found[:2], expected[:2], strict=True):
        assert_allclose(one, other, atol=1e-9 * np.abs(other).max())


def test_many_panels_and_batches():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(530, 527))
    v, b = root @ root.T, root @ rng.normal(size=527)
    given_v = v.copy()
    inverse, x, rank = mpnum.sqminl(v, b)
    assert rank == np.count_nonzero(inverse.any(axis=0)) == 527
    assert_allclose(v @ x, b, atol=1e-7)
    assert (v == given_v).all()


@pytest.mark.parametrize("kernels", [(mpnum.sqminv, mpnum.sqminl), (through_c("c_sqminv"), through_c("c_sqminl"))])
@pytest.mark.parametrize(("kept", "ranks"), [(1e-9, [2, 2]), (1e-12, [2, 1]), (1e-15, [1, 1])])
def test_the_two_limits(kernels, kept, ranks):
    assert [kernel([[4, 2], [2, 1 + kept]], [1, 1])[2] for kernel in kernels] == ranks


def test_any_real_array_is_accepted():
    inverse, x, rank = mpnum.sqminv(np.asfortranarray(np.diag([2, 0, 4]), np.float32))
    assert (inverse.tolist(), x, rank) == (np.diag([0.5, 0, 0.25]).tolist(), None, 2)


@pytest.mark.parametrize(
    ("v", "b", "error", "text"),
    [
        (np.ones((2, 3)), None, ValueError, "square"),
        (np.ones(3), None, ValueError, "square"),
        (np.ones((0, 0)), None, ValueError, "at least one row"),
        (np.eye(2), np.ones(3), ValueError, "b must have the shape"),
        (np.eye(2), [1, np.nan], ValueError, "b holds a number that is not finite"),
        (np.eye(2) * 1j, None, TypeError, "real numbers"),
    ],
)
def test_bad_arguments_are_named(v, b, error, text):
    with pytest.raises(error, match=text):
        mpnum.sqminv(v, b)


def test_the_examples():
    outcome = doctest.testmod(mpnum)
    assert outcome.attempted > 0
    assert outcome.failed == 0
