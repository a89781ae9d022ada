"""MINRES and MINRES-QLP against dense solves and against their definitions."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from pede.minres import minres
from pede.minresqlp import minresqlp

every_form = pytest.mark.parametrize(
    "solve", [minres, minresqlp, partial(minresqlp, transition=1), partial(minresqlp, transition=5)]
)


def with_eigenvalues(values, seed=0):
    rng = np.random.default_rng(seed)
    vectors = np.linalg.qr(rng.normal(size=(len(values),) * 2))[0]
    return vectors * values @ vectors.T, rng.normal(size=len(values))


@every_form
@given(size=st.integers(1, 40), negative=st.integers(0, 5), precondition=st.booleans())
def test_definite_and_indefinite_systems(solve, size, negative, precondition):
    a, b = with_eigenvalues(np.geomspace(0.1, 10, size) * np.where(np.arange(size) < negative, -1, 1), size)
    found = solve(a, b, preconditioner=np.diag(np.linspace(1, 2, size)) if precondition else None, rtol=1e-11)
    assert found.stop == 1
    assert_allclose(found.x, np.linalg.solve(a, b), atol=1e-8)


@every_form
@pytest.mark.parametrize("steps", range(1, 8))
def test_each_step_has_the_least_residual_of_its_krylov_space(solve, steps):
    a, b = with_eigenvalues(np.linspace(-1, 2, 30))
    basis = np.array([np.linalg.matrix_power(a, k) @ b for k in range(steps)]).T
    found = solve(a, b, max_steps=steps)
    assert (found.stop, found.steps) == (5, steps)
    assert_allclose(found.x, basis @ np.linalg.lstsq(a @ basis, b, rcond=None)[0], atol=1e-9)
    assert_allclose(found.residual, np.linalg.norm(b - a @ found.x))


@pytest.mark.parametrize("size", [3, 8, 200])
@pytest.mark.parametrize("transition", [1, 100, 1e7])
def test_qlp_gives_the_shortest_least_squares_solution(size, transition):
    a, b = with_eigenvalues(np.append([0, 0], np.linspace(1, 3, size - 2)))
    shortest = np.linalg.pinv(a, 1e-10) @ b
    found, plain = minresqlp(a, b, transition=transition), minres(a, b)
    assert found.stop == plain.stop == 2
    assert_allclose(found.x, shortest, atol=1e-5)
    assert_allclose(a @ plain.x, a @ shortest, atol=1e-5)


@every_form
def test_special_right_sides(solve):
    assert solve(np.eye(2), [0, 0])[1:3] == (0, 0)
    assert_allclose(solve(np.zeros((2, 2)), [1, 2]).x, [0, 0])
    assert_allclose(solve([[0, 1], [1, 0]], [1, 0]).x, [0, 1])
    assert_allclose(solve(np.eye(2), [1e200, 2e200]).x, [1e200, 2e200])


@pytest.mark.parametrize("form", [sparse.csr_array, aslinearoperator, lambda a: a.dot, np.ndarray.tolist])
def test_kinds_of_operator(form):
    a, b = with_eigenvalues([1.0, 2, 3, 4])
    found = minres(form(a), b, preconditioner=form(np.linalg.inv(a)))
    assert found.steps == 1
    assert_allclose(a @ found.x, b)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"matrix": np.eye(3)}, "shape"),
        ({"matrix": [[1, 2], [0, 1]]}, "symmetric"),
        ({"matrix": lambda x: x * np.nan}, "finite"),
        ({"b": [[1, 2]]}, "vector"),
        ({"b": [1, np.inf]}, "finite"),
        ({"preconditioner": -np.eye(2)}, "positive definite"),
        ({"max_steps": 0}, "max_steps"),
    ],
)
def test_bad_arguments(arguments, complaint):
    with pytest.raises(ValueError, match=complaint):
        minres(**{"matrix": np.eye(2), "b": [1, 2]} | arguments)
