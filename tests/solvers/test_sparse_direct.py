"""`method sparsePARDISO` against the dense bordered system and against inversion."""

import numpy as np
import pytest
from blockgrids import block_matrix, grid
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import null_space

from pede.algebra.matrix import SparseMatrix
from pede.mpdef import PedeError
from pede.solvers import sparsedirect
from pede.solvers.covariance import Covariance
from pede.solvers.sparsedirect import SparseDirect

from jobs import assert_same_fit, make_job
from problems import make_problem, reported, variances_of

DIRECT = ("sparsePARDISO", 5, 0.001)


def factorised(symmetric, modules=None, rows=(), weights=None, **changes):
    size = symmetric.shape[0]
    solver = SparseDirect(make_problem(size, np.reshape(rows, (-1, size)), weights=weights, **{"ilperr": 1} | changes))
    solver.factor(block_matrix(symmetric, np.arange(size + 1) if modules is None else modules))
    reported(solver)
    return solver


def held(solver):
    return np.isin(np.arange(len(solver.diagonal)), [*solver.gauge.rows.columns, *solver.space.idle])


def assert_equals_bordered(solver, dense, units=1.0, tolerance=1e-7):
    """`dense` is the solver's matrix for parameters measured in `units`. Those that it holds are left out."""
    size, rng, free = len(dense), np.random.default_rng(2), ~held(solver)
    units = np.broadcast_to(units, size)
    rows = solver.problem.constraints.rows.to_dense(np.arange(size)) * units
    count, rows = len(rows), rows / np.linalg.norm(rows, axis=1)[:, None]
    inverse = np.linalg.inv(
        np.block([[dense[np.ix_(free, free)], rows[:, free].T], [rows[:, free], np.zeros((count, count))]])
    )
    gradient, start = rng.normal(size=(2, size))
    step, covariance = np.zeros(size), np.zeros((size, size))
    step[free] = (inverse @ np.append(gradient[free], -rows @ start))[: free.sum()]
    covariance[np.ix_(free, free)] = inverse[: free.sum(), : free.sum()]
    found = solver.step(gradient / units, start * units).correction
    assert_allclose(found / units, step, atol=tolerance * max(1, np.abs(step).max()))
    bound = tolerance * max(1, covariance.max())
    assert_allclose(variances_of(solver) / units**2, covariance.diagonal(), atol=bound)
    chosen = rng.integers(size, size=150 if size > 50 else 4)
    found = Covariance(solver).block(chosen) / np.outer(units[chosen], units[chosen])
    assert_allclose(found, covariance[np.ix_(chosen, chosen)], atol=bound)


@st.composite
def systems(draw):
    """Equations over pairs of modules, often too few, and constraints both short and long."""
    sizes = draw(st.lists(st.integers(1, 7), min_size=1, max_size=25))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    module_of = np.repeat(np.arange(len(sizes)), sizes)
    size = len(module_of)
    pairs = rng.integers(len(sizes), size=(int(size * draw(st.sampled_from([0.5, 0.9, 1.5, 4]))), 2))
    derivatives = rng.normal(size=(len(pairs), size)) * (pairs[:, :, None] == module_of).any(axis=1)
    count = int(size * draw(st.sampled_from([0, 0.1, 0.3, 0.6])))
    rows = rng.normal(size=(count, size)) * (rng.random((count, size)) < rng.choice([2 / size, 0.3, 1], (count, 1)))
    units = 10 ** rng.uniform(-1, 1, size) * 10.0 ** draw(st.integers(-6, 6))
    return derivatives, np.cumsum([0, *sizes]), rows[rows.any(axis=1)], units


@settings(max_examples=150)
@given(systems())
def test_random_systems_equal_the_dense_bordered_one(system):
    derivatives, modules, rows, units = system
    dense = derivatives.T @ derivatives
    solver = factorised(dense / np.outer(units, units), modules, rows / units, units**-2.0)
    assert (
        solver.problem.report.state.ndefec
        == held(solver).sum()
        == null_space(np.vstack([derivatives, rows]), 1e-9).shape[1]
    )
    assert bool(solver.problem.report.state.warnings) == bool(solver.problem.report.state.ndefec)
    assert_equals_bordered(solver, dense, units, 1e-5)


def test_long_constraints_remove_the_free_shifts_of_a_grid_without_fill():
    symmetric, modules = grid(5, anchor=0)
    solver = factorised(symmetric, modules, np.tile(np.eye(6), 125))
    assert solver.problem.report.state.ndefec == 0
    assert solver.analysis.elements == factorised(*grid(5)).analysis.elements
    assert_equals_bordered(solver, symmetric.toarray(), tolerance=1e-10)


def test_a_hierarchy_with_hundreds_of_constraints():
    """Each of 216 modules has a parent shared with two others; the data see only the sum of both."""
    modules, _ = grid(6, block=3)
    parents = sparse.kron(sparse.kron(sparse.identity(72), np.ones((3, 1))), sparse.identity(3))
    total = sparse.hstack([parents, sparse.identity(648)])
    symmetric = total.T @ modules @ total
    solver = factorised(symmetric, np.arange(0, 865, 3), np.hstack([np.zeros((216, 216)), parents.T.toarray()]))
    assert (solver.problem.report.state.ndefec, len(solver.parts[0].factor.boosted)) == (0, 216)
    assert_equals_bordered(solver, symmetric.toarray(), tolerance=1e-10)


@pytest.mark.parametrize("weight", [0, 1e-14])
@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_a_parameter_that_only_constraints_determine(weight, scale):
    solver = factorised(np.diag([1e6, 4e6, weight]), rows=scale * np.array([[1, 1, -1], [2, -1, 1]]))
    assert solver.problem.report.state.ndefec == 0
    assert_allclose(variances_of(solver), [0, 0.25e-6, 0.25e-6], atol=1e-18)


def test_free_directions_are_named_and_the_rest_is_solved():
    dense = np.diag([2.0, 1, 0, 4, 3])
    dense[1, 3] = dense[3, 1] = 2
    solver = factorised(dense, rows=[1, 0, 0, 0, 1])
    (warning,) = solver.problem.report.state.warnings
    assert solver.problem.report.state.ndefec == 2
    assert "102 (+1), 104 (-0.5)." in warning and "103 alone" in warning
    assert_equals_bordered(solver, dense)


@pytest.mark.parametrize("constrained", [0, 1])
def test_a_free_direction_that_no_pivot_shows(constrained):
    """The null vector halves from each parameter to the next, so the last pivot is rounding noise times 4⁴⁰."""
    size = 41
    derivatives = np.eye(size - 1, size) * 0.5 - np.eye(size - 1, size, 1)
    dense = derivatives.T @ derivatives + 1e-15 * np.eye(size)
    solver = factorised(dense, np.array([0, size]), np.ones((constrained, size)))
    assert solver.problem.report.state.ndefec == held(solver)[:2].sum() == 1 - constrained
    assert_equals_bordered(solver, dense)


def test_a_weak_direction_is_not_taken_for_a_free_one():
    solver = factorised(np.array([[1, 1 - 1e-9], [1 - 1e-9, 1]]))
    assert solver.problem.report.state.ndefec == 0
    assert_allclose(variances_of(solver), 0.5e9, rtol=1e-5)


def test_a_variance_that_constraints_make_tiny_keeps_its_digits():
    solver = factorised(np.array([[1, 0.3], [0.3, 1]]), rows=[1, -1e-7])
    assert_allclose(variances_of(solver), np.array([1e-14, 1]) / (1 + 0.6e-7), rtol=1e-9)


def test_thousands_of_empty_rows_need_no_border():
    solver = factorised(sparse.diags(np.arange(3000) % 3 * 2.0))
    assert (solver.problem.report.state.ndefec, len(solver.parts[0].border.rows)) == (1000, 0)
    assert_allclose(variances_of(solver), np.tile([0, 0.5, 0.25], 1000))


@pytest.mark.parametrize("coupling", [1.0001, 3, 1e200])
def test_an_indefinite_matrix_is_refused(coupling):
    dense = np.eye(4)
    dense[1, 2] = dense[2, 1] = coupling
    with pytest.raises(PedeError, match=r"label 10[23]\. `pairentries`") as caught:
        factorised(dense, mreqpe=5)
    assert caught.value.code == 29


def test_a_constraint_may_remove_a_slightly_negative_direction():
    dense = np.array([[1, 1.01], [1.01, 1]])
    assert_equals_bordered(factorised(dense, rows=[1, -1]), dense)


def test_constraints_that_the_metric_makes_dependent_are_reported():
    solver = factorised(np.diag([1e-16, 1e-16, 1, 1]), rows=[[1, 1, 1, 0], [1, 1, 0, 1]])
    assert solver.problem.report.state.ndefec
    assert "cannot tell 1 constraint" in solver.problem.report.state.warnings[-1]


def test_a_factor_beyond_the_memory_limit_is_refused_before_it_is_allocated(monkeypatch):
    monkeypatch.setattr(sparsedirect, "memory_limit", lambda: 10**6)
    factorised(*grid(2))
    monkeypatch.delattr(sparsedirect, "well_conditioned_factor")
    with pytest.raises(PedeError, match=r"needs about 0\.0\d+ GB for 1296 variable .* `method sparseMINRES`") as caught:
        factorised(*grid(6))
    assert caught.value.code == 30


def test_a_rebuilt_matrix_reuses_the_analysis():
    symmetric, modules = grid(3)
    solver = factorised(symmetric, modules, ilperr=0)
    analysis, rebuilt = solver.analysis, SparseMatrix(solver.analysis.pattern)
    rebuilt.data[:] = 2 * block_matrix(symmetric, modules).data
    solver.release()
    solver.factor(rebuilt)
    assert solver.analysis is analysis and not solver.gives_errors()
    assert_allclose(solver.step(symmetric @ np.ones(162), np.zeros(162)).correction, 0.5)


@pytest.mark.parametrize("name", ["chamber", "telescope", "barrel"])
def test_a_whole_fit_equals_that_by_inversion(name, tmp_path):
    job = make_job(name, 1500)
    files = job.files(tmp_path)
    reference = job.solve(files, matiter=2)
    result = job.solve(files, matiter=2, method=DIRECT, LAPACKwitherrors=True)
    assert_same_fit(result, reference)
    assert_allclose(result.errors, reference.errors, rtol=1e-7)
    labels = reference.labels[reference.errors > 0][::7]
    expected = reference.covariance(labels)
    assert_allclose(result.covariance(labels), expected, atol=1e-7 * expected.max())
