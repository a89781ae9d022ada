"""The iterative methods against dense solves of the bordered system, and whole fits against inversion."""

import subprocess
import sys

import numpy as np
import pytest
from blockgrids import block_matrix, dense_matrix, grid
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pede import solvers
from pede.algebra import inverse, matrix
from pede.analysis.job import give_label_errors
from pede.mpmod import METHODS
from pede.solvers import preconditioner
from pede.solvers.covariance import Covariance

from detectors import Barrel
from jobs import Job, assert_same_fit, make_job
from problems import make_problem, reported

MINRES, QLP = "sparseMINRES", "sparseMINRES-QLP"


@pytest.fixture(params=["exact", "two levels"])
def levels(request, monkeypatch):
    """Make small matrices take the path of large ones."""
    if request.param != "exact":
        for module in (solvers, preconditioner):
            monkeypatch.setattr(module, "EXACT_SIZE", 0)
        monkeypatch.setattr(preconditioner, "CLUSTER_SIZE", 24)
        monkeypatch.setattr(matrix, "TILE", 16)
        monkeypatch.setattr(inverse, "RECTANGLE_ROWS", 7)
    return request.param


def covariance(c, a):
    scales = np.abs(c.diagonal() + (c.diagonal() == 0)) ** -0.5
    bordered = np.block([[c * scales * scales[:, None], (a * scales).T], [a * scales, np.zeros((len(a),) * 2)]])
    return np.linalg.inv(bordered)[: len(c), : len(c)] * scales * scales[:, None]


def factored(method, c, a=None, module=3, **options):
    problem = make_problem(len(c), a, method=METHODS[method], **{"mrestl": 1e-10} | options)
    solver = solvers.solver_class(METHODS[method], len(c), problem.settings.mbandw)(problem)
    solver.factor(block_matrix(c, [*range(0, len(c), module), len(c)]) if module else dense_matrix(c))
    reported(solver)
    return solver


def step(solver, g):
    return solver.step(g, np.zeros(len(g)))


def warnings(solver):
    return " ".join(solver.problem.report.state.warnings)


@pytest.mark.parametrize(("method", "options"), [(MINRES, {}), (QLP, {"mrmode": 2}), (MINRES, {"mbandw": -1})])
@given(size=st.integers(1, 70), count=st.integers(0, 9), module=st.sampled_from([0, 1, 5, 17]))
def test_step_of_a_matrix_that_needs_its_constraints(levels, method, options, size, count, module):
    rng, count = np.random.default_rng([size, count]), min(count, size)
    units = 10 ** rng.uniform(-1, 1, size) if "mbandw" not in options else np.ones(size)
    root, a = rng.normal(size=(size - count, size)) * units, rng.normal(size=(count, size)) * units
    c, g, e = 1e4 * root.T @ root, 1e3 * rng.normal(size=size) * units, rng.normal(size=count)
    solver = factored(method, c, a, module, e=e, **options)
    exact = np.linalg.solve(np.block([[c, a.T], [a, np.zeros((count, count))]]), np.append(g, e))[:size]
    found = step(solver, g).correction
    assert_allclose(a @ found, e, atol=1e-8)
    assert (found - exact) @ c @ (found - exact) < 1e-5
    assert (len(solver.space), warnings(solver)) == (0, "")


def test_indefinite_matrix(levels):
    c = grid(3)[0].toarray() - 3 * np.eye(162)
    g, solver = np.random.default_rng(1).normal(size=162), factored(MINRES, c, module=6)
    assert np.linalg.eigvalsh(c)[0] < 0
    assert_allclose(step(solver, g).correction, np.linalg.solve(c, g), atol=2e-3)
    assert len(solver.space) == 0


def test_zero_rows_are_free_unless_a_constraint_holds_them(levels):
    c, a, g = grid(2)[0].toarray(), np.zeros((1, 48)), np.ones(48)
    c[[4, 9]] = c[:, [4, 9]] = g[[4, 9]] = 0
    a[0, [9, 30]] = 1
    solver, rest = factored(MINRES, c, a), np.arange(48) != 4
    found = step(solver, g).correction
    assert (len(solver.space), found[4]) == (1, 0)
    assert "105 alone" in warnings(solver)
    assert_allclose(found[rest], covariance(c[rest][:, rest], a[:, rest]) @ g[rest], atol=1e-3)


def test_free_shifts_of_the_whole_are_named(levels):
    c, x = grid(4, 2, anchor=0)[0].toarray(), np.random.default_rng(1).normal(size=128)
    solver = factored(MINRES, c, module=2)
    assert_allclose(c @ step(solver, c @ x).correction, c @ x, atol=1e-3)
    assert len(solver.space) == 2
    assert "2 free directions" in warnings(solver)


def test_the_probe_finds_a_free_direction_without_a_preconditioner():
    c = np.diag(np.linspace(1, 2, 30))
    c[:2, :2] = [[1, 1], [1, 1 + 1e-13]]
    solver = factored(MINRES, c, mbandw=-1)
    found = step(solver, np.arange(30.0)).correction
    assert (len(solver.space), found[:2].tolist()) == (1, pytest.approx([0.25, 0.25]))
    assert "101 (+1), 102 (-1)" in warnings(solver)


def test_the_probe_bounds_the_smallest_eigenvalue():
    c = grid(3)[0].toarray()
    solver, smallest = factored(MINRES, c, mbandw=-1), np.linalg.eigvalsh(c)[0]
    assert solver.probed.lowest == pytest.approx(smallest, rel=0.3) and smallest / 2 < solver.lowest < smallest


def test_errors_from_an_indefinite_matrix(levels):
    c = grid(3)[0].toarray() - 3 * np.eye(162)
    found = Covariance(factored(MINRES, c, module=6)).block(np.arange(8))
    assert_allclose(found, np.linalg.inv(c)[:8, :8], atol=1e-3 * np.abs(found).max())


def test_errors_from_an_indefinite_matrix_that_passed_the_probe():
    c = grid(3)[0].toarray() - 3 * np.eye(162)
    solver = factored(MINRES, c, module=6, mbandw=-1)
    solver.probed.lowest = 0.01
    assert_allclose(solver.respond(np.eye(162, 8)), np.linalg.inv(c)[:, :8], atol=1e-3 * np.abs(np.linalg.inv(c)).max())


def test_step_limit_is_reported():
    solver = factored(MINRES, grid(3)[0].toarray(), mbandw=-1, max_steps=3, lbmnrs=[101])
    found = step(solver, np.arange(162.0))
    give_label_errors(Covariance(solver))
    assert (found.steps, found.stop) == (3, 5)
    assert "limit of 3 steps" in warnings(solver)
    assert "not converge for an error" in warnings(solver)


@pytest.mark.parametrize("method", [MINRES, QLP])
def test_errors_honour_the_constraints(levels, method):
    c, a = grid(3)[0].toarray(), np.random.default_rng(1).normal(size=(4, 162))
    a[0] = np.eye(162)[7]
    solver, exact = factored(method, c, a, lbmnrs=[103, 5, 108], mrestl=1e-6), covariance(c, a)
    give_label_errors(Covariance(solver))
    free, held = solver.problem.report.state.label_errors
    assert (free.label, held.label, warnings(solver)) == (103, 108, "")
    assert_allclose([free.error, held.error], [exact[2, 2] ** 0.5, 0], atol=1e-7)
    assert_allclose(free.squared_correlation, 1 - 1 / (exact[2, 2] * c[2, 2]), rtol=1e-6)
    assert_allclose(Covariance(solver).block(np.array([50, 2])), exact[np.ix_([50, 2], [50, 2])], atol=1e-5)


@pytest.mark.parametrize(("method", "tolerance"), [("HIP", 0.03), ("bandcholesky", 1e-4)])
def test_a_matrix_that_is_kept_whole_takes_one_step(method, tolerance):
    rng = np.random.default_rng(1)
    c = np.kron(np.eye(30), [[4, 1, 1], [1, 3, 1], [1, 1, 2]]) * 1.0
    a, g, e = rng.normal(size=(3, 90)) * (rng.random((3, 90)) < 0.3), rng.normal(size=90), np.zeros(3)
    found = step(factored(method, c, a), g).correction
    assert_allclose(a @ found, e, atol=1e-12)
    assert_allclose(found, covariance(c, a) @ g, atol=tolerance)


def test_an_indefinite_band_still_leads_downhill():
    c = np.eye(20) + 0.9 * (np.eye(20, k=1) + np.eye(20, k=-1))
    values, vectors = np.linalg.eigh(c)
    assert values[0] < 0
    assert step(factored("bandcholesky", c, module=1), vectors[:, 0]).correction @ vectors[:, 0] > 0


@pytest.mark.parametrize("name", ["chamber", "telescope", "barrel"])
@pytest.mark.parametrize("method", ["sparseMINRES", "fullMINRES-QLP"])
def test_minres_fits_as_inversion_does(tmp_path, levels, name, method):
    job = make_job(name)
    files = job.files(tmp_path)
    reference, result = job.solve(files), job.solve(files, method=(method, 5, 0.001))
    assert_same_fit(result, reference, 1e-5 if levels == "exact" else 0.03)
    labels = reference.labels[~reference.fixed][:2]
    assert_allclose(result.covariance(labels), reference.covariance(labels), atol=1e-3 * reference.errors.max() ** 2)


@pytest.mark.parametrize(
    ("name", "method", "options"),
    [
        *(("chamber", method, {}) for method in ("HIP", "bandcholesky", "lbfgs")),
        ("chamber", "HIP", {"linesearch": 0}),
        ("telescope", "bandcholesky", {"bandwidth": 6}),
        ("telescope", "lbfgs", {"chisqcut": (30, 6)}),
        ("barrel", "lbfgs", {}),
    ],
)
def test_methods_without_the_whole_matrix_converge(tmp_path, name, method, options):
    job = make_job(name)
    files = job.files(tmp_path)
    result = job.solve(files, method=(method, 1000, 1e-7), **options)
    assert_same_fit(result, job.solve(files, **options), 0.05)
    assert not any("converged" in warning for warning in result.warnings)


@pytest.mark.parametrize("method", [("HIP", 500, 0.1), ("bandcholesky", 500, 0.1), ("lbfgs", 3, 0.1)])
def test_stopping_short_is_reported(tmp_path, method):
    job = make_job("barrel")
    files = job.files(tmp_path)
    result = job.solve(files, method=method)
    assert result.chi2 > job.solve(files).chi2 + 0.5
    assert any("has not converged" in warning for warning in result.warnings)


def test_the_coarse_level_saves_steps(tmp_path, monkeypatch):
    detector, rng = Barrel(8, 15.0), np.random.default_rng(1)
    job = Job(detector, detector.tracks(rng, 12000).encode() + detector.tracks(rng, 1500, cosmic=True).encode())
    files = job.files(tmp_path)

    def steps():
        return job.solve(files, method=("sparseMINRES", 1, 0), presigma=0.05)._state.rows[1].solver_steps

    assert len(detector.labels) > preconditioner.EXACT_SIZE
    two_levels = steps()
    monkeypatch.setattr(preconditioner.Preconditioner, "add_coarse_level", lambda *_: None)
    assert two_levels < 0.7 * steps()


def test_the_default_method_needs_no_scipy_for_a_small_fit(tmp_path):
    job = make_job("barrel")
    code = (
        f"import pede, sys; pede.solve({str(job.files(tmp_path)[0])!r}, constraints={job.constraints}, entries=1); "
        "print('scipy' in sys.modules)"
    )
    assert subprocess.run([sys.executable], input=code, capture_output=True, text=True).stdout == "False\n"
