"""The dense methods against NumPy solves of the bordered system, with tiles small enough to have many."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pede import mpnum
from pede.algebra import blas
from pede.algebra import cholesky as tilecholesky
from pede.algebra import constraints as bundling
from pede.algebra import matrix as storage
from pede.events import Listener, silent
from pede.fit.defects import dominant_labels
from pede.mpdef import PedeError
from pede.mpqldec import Elimination
from pede.solvers import dense, diagonalization
from pede.solvers.covariance import Covariance
from pede.solvers.dense import Decomposition, Inversion, Lapack, SmallMinres
from pede.solvers.diagonalization import Diagonalization

from problems import make_problem, reported, tiled, variances_of

FIXING = [Inversion, Decomposition, Lapack]  # these fix one parameter of each free direction
every_method = pytest.mark.parametrize("method", [*FIXING, Diagonalization, SmallMinres])


@pytest.fixture(autouse=True, scope="module")
def small_tiles():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(storage, "TILE", 16)
        patch.setattr(tilecholesky, "TILE_COLUMNS", 6)
        patch.setattr(mpnum, "BATCH", 5)
        patch.setattr(bundling, "BUNDLE_ROWS", 4)
        patch.setattr(diagonalization, "SMALL", 45)
        patch.setattr(blas, "LONGEST", 24)
        patch.setattr(blas, "SUBSTITUTION_ROWS", 3)
        yield


class Solved:
    def __init__(self, method, c, g, a=None, e=(), bounds=None, **options):
        problem = make_problem(len(c), a, e=e if len(e) else None, **options)
        self.state, self.solver = problem.report.state, method(problem)
        self.solver.factor(tiled(c, None if method is Diagonalization else bounds))
        reported(self.solver)
        self.step = self.solver.step(g, np.zeros(len(c))).correction
        self.solver.finish()
        self.variances, self.covariance = variances_of(self.solver), Covariance(self.solver).block(np.arange(len(c)))

    def check(self, step, covariance, tolerance=1e-8):
        sigma = np.sqrt(np.abs(covariance.diagonal()))
        sigma = np.where(sigma > 1e-3 * sigma.max(), sigma, sigma.max() or 1.0)  # the reference has its rounding too
        assert_allclose(self.step / sigma, step / sigma, atol=tolerance, rtol=tolerance)
        assert_allclose(self.variances / sigma**2, covariance.diagonal() / sigma**2, atol=tolerance)
        assert_allclose(self.covariance / np.outer(sigma, sigma), covariance / np.outer(sigma, sigma), atol=tolerance)


def bordered(c, a):
    return np.block([[c, a.T], [a, np.zeros((len(a), len(a)))]])


def reference(c, g, a=None, e=()):
    inverse = np.linalg.inv(c if a is None else bordered(c, np.asarray(a, float)))
    return inverse[: len(c)] @ np.concatenate([g, e]), inverse[: len(c), : len(c)]


def normal_equations(size, seed=0, free=()):
    """C and g of random data that do not see the directions `free`."""
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(2 * size + 5, size)) * rng.uniform(0.5, 2, size)
    if len(free):
        design -= design @ np.linalg.pinv(free) @ free
    return design.T @ design, design.T @ rng.normal(size=len(design))


def direction(size, components):
    vector = np.zeros(size)
    vector[list(components)] = list(components.values())
    return vector


@every_method
@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.integers(1, 40), min_size=1, max_size=3), st.floats(0, 0.6), st.integers(0, 1), st.integers(0, 999))
def test_blocks_with_constraints_match_the_bordered_system(method, sizes, share, icelim, seed):
    rng, bounds = np.random.default_rng(seed), np.cumsum([0, *sizes]).tolist()
    c, g, a = np.zeros((bounds[-1],) * 2), np.zeros(bounds[-1]), np.zeros((0, bounds[-1]))
    for start, size in zip(bounds, sizes, strict=False):
        own = slice(start, start + size)
        c[own, own], g[own] = normal_equations(size, seed + start)
        for lead in rng.permutation(size)[: int(share * size)]:
            row = direction(len(c), {start + rng.integers(size): rng.uniform(-0.5, 0.5), start + lead: 1.0})
            a = np.vstack([a, row])
    a = a[rng.permutation(len(a))]
    e = rng.normal(size=len(a))
    solved = Solved(method, c, g, a, e, bounds, icelim=icelim)
    solved.check(*reference(c, g, a, e))
    assert (solved.state.ndefec, solved.state.warnings) == (0, [])


@every_method
def test_the_units_of_parameters_and_constraints_do_not_matter(method):
    rng = np.random.default_rng(1)
    (c, g), a, e = normal_equations(50), rng.normal(size=(20, 50)), rng.normal(size=20)
    a[:, 30:] *= rng.random((20, 20)) < 0.3
    units, factors = 10 ** rng.uniform(-7, 7, 50), 10 ** rng.uniform(-30, 30, 20)
    solved = Solved(
        method, c * np.outer(units, units), g * units, a * units * factors[:, None], e * factors, weights=units**2
    )
    step, covariance = reference(c, g, a, e)
    assert_allclose(solved.step * units, step, atol=1e-9)
    assert_allclose(solved.variances * units**2, covariance.diagonal(), rtol=1e-9)
    assert solved.state.warnings == []


@every_method
def test_a_direction_that_constraints_remove_is_not_free(method):
    free = np.array([np.ones(40), np.arange(40.0)])
    (c, g), a = normal_equations(40, free=free), [direction(40, {3: 1, 39: 1}), np.arange(40.0) ** 2]
    solved = Solved(method, c, g, a, [0.5, -1])
    solved.check(*reference(c, g, a, [0.5, -1]))
    assert (solved.state.ndefec, solved.state.warnings) == (0, [])


@every_method
def test_parameters_that_constraints_determine_have_no_error(method):
    a = [direction(40, terms) for terms in ({2: 3}, {5: 1, 30: 2, 7: 1, 9: 1}, {5: 1, 30: -0.7}, {5: 0.3, 30: 1})]
    (c, g), e = normal_equations(40), [0.3, 1, 2, 3]
    solved = Solved(method, c, g, a, e)
    solved.check(*reference(c, g, a, e))
    assert np.flatnonzero(solved.variances == 0).tolist() == [2, 5, 30]
    assert not solved.covariance[[2, 5, 30]].any()


@every_method
def test_constraints_may_determine_everything(method):
    solved = Solved(method, *normal_equations(2), [[1, 1], [1, -1]], [3, 1])
    assert_allclose(solved.step, [2, 1])
    assert not solved.variances.any()


@every_method
@pytest.mark.parametrize("weight", [1e-12, 0.0, -1e-12])
def test_a_parameter_without_data_takes_the_error_of_the_one_it_is_tied_to(method, weight):
    c, g = normal_equations(20)
    c, g = 1e4 * np.pad(c, (0, 1)), np.append(g, 0)
    c[20, 20] = weight
    solved = Solved(method, c, g, [direction(21, {4: 2, 20: -1})], [0])
    step, covariance = reference(c[:20, :20], g[:20])
    assert_allclose(solved.step, np.append(step, 2 * step[4]), rtol=1e-7)
    assert_allclose(solved.variances, np.append(covariance.diagonal(), 4 * covariance[4, 4]), rtol=1e-6)
    assert solved.state.warnings == []


@pytest.mark.parametrize("method", FIXING)
@pytest.mark.parametrize("last", [9, 20, 59])
def test_a_singular_matrix_is_solved_as_by_sqminl_and_its_labels_are_named(method, last):
    free = np.array([direction(60, {2: 1, 7: -0.5, last: 0.25}), direction(60, {30: 1, 50: 0.3})])
    c, g = normal_equations(60, free=free)
    solved, (inverse, step, _) = Solved(method, c, g), mpnum.sqminl(c, g)
    solved.check(step, inverse)
    assert solved.state.ndefec == np.count_nonzero(solved.step == 0) == np.sum(solved.variances == 0) == 2
    assert solved.solver.defect_ends_run == (method is not Lapack)
    (warning,) = solved.state.warnings
    assert "2 free directions" in warning
    assert f"103 (+1), 108 (-0.5), {101 + last} (+0.25)." in warning
    assert "131 (+1), 151 (+0.3)." in warning


@every_method
def test_constraints_hold_beside_a_free_direction(method):
    free = np.array([direction(40, {1: 1, 35: -0.5}), np.ones(40)])
    (c, g), a = normal_equations(40, free=free), np.array([direction(40, {1: 1, 35: 2, 8: 1})])
    solved = Solved(method, c, g, a, [2.0])
    gauge = np.eye(40)[solved.step == 0] if method in FIXING else free[:1] * c.diagonal()
    solved.check(*reference(c, g, np.vstack([a, gauge]), [2.0, 0.0]))
    assert solved.state.ndefec == 1
    assert "102 (+1), 136 (-0.5)." in solved.state.warnings[0]


@every_method
def test_a_free_direction_is_noticed_when_the_last_pivot_hides_it(method):
    """The rounding of the heavy rows 0 and 1 is far above 1e-10 of the light row 39."""
    c, g = normal_equations(40, free=direction(40, {0: 1, 1: -1, 39: 1e-4})[None])
    units = np.where(np.arange(40) < 2, 1e6, 1.0)
    c[0, 0] *= 1 + 2e-15
    solved = Solved(method, c * np.outer(units, units), g * units)
    assert solved.state.ndefec == 1


@pytest.mark.parametrize(("strength", "defect"), [(1e-9, 0), (1.2e-12, 0), (0.8e-12, 1), (-1e-10, 1)])
@every_method
def test_the_limit_of_a_free_direction_is_1e_minus_12(method, strength, defect):
    c = np.eye(40)
    c[3, 33] = c[33, 3] = 1 - strength
    assert Solved(method, c, np.ones(40)).state.ndefec == defect


def test_an_ill_conditioned_tile_costs_no_accuracy():
    rng = np.random.default_rng(2)
    design = rng.normal(size=(100, 48))
    design[:, 1:16] = design[:, :1] + 1e-4 * design[:, 1:16]
    c = design.T @ design
    matrix = tiled(c)
    factor = tilecholesky.Cholesky(matrix.blocks[0].panels)
    assert factor.factor(np.zeros(48), silent)
    factor.restore()
    assert_allclose(matrix.blocks[0].to_array(), c, atol=1e-14 * c.max(), rtol=0)


@every_method
def test_empty_rows_need_no_pivoting(method, monkeypatch):
    monkeypatch.delattr(dense, "sweep")
    (c, g), filled = normal_equations(50), np.arange(50) % 4 != 1
    solved = Solved(method, c * np.outer(filled, filled), g * filled)
    solved.check(*reference(c, g, np.eye(50)[~filled], np.zeros(13)))
    assert solved.state.ndefec == 13
    assert all(text in solved.state.warnings[0] for text in ("13 free", "102 alone", "138 alone", "3 more"))


def test_free_directions_of_later_blocks_keep_their_labels():
    c = np.zeros((30, 30))
    c[:10, :10], c[10:, 10:] = normal_equations(10)[0], normal_equations(20, free=direction(20, {0: 2, 19: 1})[None])[0]
    assert "111 (+1), 130 (+0.5)." in Solved(Inversion, c, np.zeros(30), bounds=[0, 10, 30]).state.warnings[0]


def test_an_indefinite_matrix_is_named_and_ends_lapack():
    c, g = normal_equations(40)
    c[25, 25] = -5.0
    solved = Solved(Inversion, c, g)
    solved.check(*reference(c, g))
    assert solved.variances[25] < 0
    assert solved.state.ndefec == 1
    assert "labels 126." in solved.state.warnings[0]
    with pytest.raises(PedeError, match=r"labels 126\.") as caught:
        Solved(Lapack, c, g)
    assert caught.value.code == 29


def test_lapack_gives_errors_only_on_request():
    assert [Lapack(make_problem(5, ilperr=asked)).gives_errors() for asked in (0, 1)] == [False, True]


def test_a_long_direction_is_cut_short():
    text = dominant_labels(np.arange(101, 141), -np.ones(40))
    assert text.startswith("101 (+1), 102 (+1)") and text.endswith("112 (+1) and 28 more")


def test_a_partner_in_other_units_is_named_too():
    assert dominant_labels(np.arange(101, 110), direction(9, {2: 1e-15, 4: -1e-6, 7: 1})) == "108 (+1), 105 (-1e-06)"


@pytest.mark.parametrize("count", [1, 7, 12])
def test_the_null_space_is_orthonormal_and_annulled(count):
    a = np.random.default_rng(count).normal(size=(count, 12))
    a[-1] = np.eye(12)[-1]  # needs no reflection
    (c, _), space = normal_equations(12), Elimination(a)
    z = space.expand(np.eye(12 - count)).T
    assert_allclose(z.T @ z, np.eye(12 - count), atol=1e-13)
    assert_allclose(a @ z, 0, atol=1e-13)
    assert_allclose(space.reduce(c), z.T @ c @ z, atol=1e-11)


@pytest.mark.parametrize("size", [30, 60])
def test_modes_are_those_of_the_eliminated_matrix(size):
    (c, g), a = normal_equations(size), np.random.default_rng(3).normal(size=(3, size))
    modes = Solved(Diagonalization, c, g, a, np.zeros(3)).state.modes
    z = np.linalg.svd(a)[2][3:].T
    values, vectors = np.linalg.eigh(z.T @ c @ z)
    values, vectors = values[::-1], (z @ vectors).T[::-1]
    assert_allclose(modes.eigenvalues, values)
    assert_allclose(modes.significances, np.abs(vectors @ g) / np.sqrt(values), atol=1e-9)
    assert modes.numbers == [*range(size - 3, size - 13, -1), 1, 2, 3, 4, 5, 6]
    assert_allclose(np.abs(np.sum(modes.vectors * vectors[np.array(modes.numbers) - 1], axis=1)), 1)


def test_multipliers_are_listed_with_negative_labels():
    (c, g), a = normal_equations(6), np.array([[1.0, 1, 0, 0, 0, 0], [0, 0, 1, 2, 0, 3]])
    modes = Solved(Diagonalization, c, g, a, [0, 0], icelim=0).state.modes
    assert modes.labels.tolist() == [*range(101, 107), -1, -2]
    assert modes.numbers == [6, 5, 4, 3, 2, 1]
    assert_allclose(modes.eigenvalues, np.linalg.eigvalsh(bordered(c, a))[::-1])
    assert_allclose(modes.vectors @ bordered(c, a), modes.vectors * modes.eigenvalues[5::-1, None], atol=1e-11)
    assert_allclose(modes.significances[5::-1], np.abs(modes.vectors[:, :6] @ g) / np.sqrt(modes.eigenvalues[5::-1]))


def test_insignificant_modes_are_suppressed_in_every_iteration():
    modes = np.linalg.qr(np.random.default_rng(4).normal(size=(4, 4)))[0]
    values, pulls = np.array([1e-4, 1e-2, 1.0, 100.0]), np.array([5.0, 0.5, -3.0, -0.9])
    c, g = modes.T * values @ modes, pulls * np.sqrt(values) @ modes
    solved, kept = Solved(Diagonalization, c, g, min_significance=1.0), modes[[0, 2]]
    solved.check((pulls / np.sqrt(values))[[0, 2]] @ kept, kept.T / values[[0, 2]] @ kept)
    assert "2 modes of 4" in solved.state.notes[0]
    # New data move a fitted mode by a tenth of its error: that step is small, but the mode stays significant
    later = solved.solver.step(g - c @ solved.step + 0.1 * modes[2], solved.step)
    assert_allclose(later.correction, 0.1 * modes[2], atol=1e-6)


def test_an_interrupt_stops_the_factorization_between_panels():
    class Impatient(Listener):
        def progress(self, stage, done, total):
            raise KeyboardInterrupt

    c, _ = normal_equations(40)
    matrix = tiled(c)
    with pytest.raises(KeyboardInterrupt):
        Inversion(make_problem(40, listener=Impatient())).factor(matrix)
    assert (matrix.blocks[0].to_array()[16:] == c[16:]).all()


@pytest.mark.parametrize(
    ("method", "count", "icelim"),
    [
        (Inversion, 0, 1),
        (Inversion, 150, 1),
        (Diagonalization, 0, 1),
        (Diagonalization, 40, 1),
        (Diagonalization, 40, 0),
    ],
)
def test_memory_stays_within_the_estimate(method, count, icelim, monkeypatch):
    import scipy.linalg  # noqa: F401  (not to be counted)

    monkeypatch.setattr("pede.solvers.dense.TILE", storage.TILE)
    c, g = normal_equations(300, free=direction(300, {0: 1, 299: 1})[None])
    a = np.pad(np.random.default_rng(5).normal(size=(count, 298)), [(0, 0), (1, 1)])
    problem, matrix = make_problem(300, a, icelim=icelim), tiled(c)
    solver = method(problem)
    tracemalloc.start()
    solver.factor(matrix)
    solver.batch = 16
    solver.step(g, np.zeros(300))
    variances_of(solver)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(solver.space) == 1
    assert 0.3 < peak / method.extra_bytes(problem, len(matrix.data)) <= 1


def test_small_problems_do_not_load_scipy():
    script = """if True:
        import sys, numpy as np
        before = set(sys.modules)
        from pede.events import Listener, Reporter
        from pede.algebra.constraints import Constraints
        from pede.algebra.sparserows import Rows
        from pede.algebra.matrix import DenseMatrix
        from pede.mpmod import METHODS, Parameters, Settings, State
        from pede.solvers import protocol, solver_class
        n, ones = 400, np.ones(400)
        constraints = Constraints(Rows(np.array([0, n]), np.arange(n), ones, n), np.zeros(1))
        report = Reporter(State(parameters=Parameters(start=ones, status=np.zeros(n))), Listener())
        for name in ("inversion", "decomposition", "fullLAPACK", "diagonalization"):
            solver = solver_class(METHODS[name])(protocol.Problem(Settings(), np.arange(n), constraints, 1, report))
            matrix = DenseMatrix(np.array([0, n], np.int32))
            matrix.data[matrix.diagonal_places()] = 1.0
            solver.factor(matrix)
            solver.step(ones, ones)
            solver.variances()
        assert not {"scipy", "numpy.ma", "numpy.random"} & set(sys.modules) - before
    """
    subprocess.run([sys.executable, "-c", script], check=True)
