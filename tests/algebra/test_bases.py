"""The rank-revealing root, the basis of the constraints and the iterations on several columns, against NumPy."""

from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

from pede.algebra import blas, constraints, matrix, rowbasis
from pede.algebra.blockcg import BlockCG
from pede.algebra.constraints import Constraints
from pede.algebra.inverse import inverse_root, signed_root
from pede.algebra.sparserows import Rows
from pede.algebra.subspace import Span, weakest_modes

seeds = st.integers(0, 2**32)


@pytest.fixture(params=["whole", "in pieces"])
def pieces(request, monkeypatch):
    """Make small matrices take the paths of large ones."""
    if request.param != "whole":
        monkeypatch.setattr(matrix, "TILE", 8)
        monkeypatch.setattr(blas, "LONGEST", 11)
        monkeypatch.setattr(blas, "SUBSTITUTION_ROWS", 3)
        monkeypatch.setattr(rowbasis, "DENSE_ELEMENTS", 100)
        monkeypatch.setattr(constraints, "BUNDLE_ROWS", 3)


def with_singular_values(rng, height, width, values):
    left, right = (np.linalg.qr(rng.normal(size=(size, len(values))))[0] for size in (height, width))
    return left * values @ right.T


@given(seed=seeds, size=st.integers(1, 40), defect=st.integers(0, 4))
def test_inverse_root(pieces, seed, size, defect):
    rng, rank = np.random.default_rng(seed), max(size - defect, 1)
    factor, units = with_singular_values(rng, size, rank, np.logspace(0, -1, rank)), 10 ** rng.uniform(-6, 6, size)
    square = factor @ factor.T * units * units[:, None]
    root = inverse_root(square.copy(), 1e-10 * square.diagonal(), 1e-12 * square.diagonal())
    assert len(root.left_over) == size - rank and (root.excess < 1).all() and not np.triu(root.factor, 1).any()
    assert_allclose(root.factor @ square @ root.factor.T, np.diag(~np.isin(range(size), root.left_over)), atol=1e-6)
    assert_array_equal(root.directions[:, root.left_over], np.eye(size - rank))
    free = root.directions * units
    assert (np.linalg.norm(free @ factor, axis=1) <= 1e-8 * np.linalg.norm(free, axis=1)).all()


def test_inverse_root_tells_an_indefinite_matrix(pieces):
    for square in np.diag([1.0, -1.0, 2.0]), np.array([[0.0, 1.0], [1.0, 0.0]]):
        assert inverse_root(square, np.full(len(square), 1e-10)).excess.max() > 1e6


@given(seed=seeds, count=st.integers(2, 14), decades=st.sampled_from([0, 3, 6, 9]), groups=st.integers(1, 3))
def test_independent_constraints_are_all_kept_and_met(pieces, seed, count, decades, groups):
    rng = np.random.default_rng(seed)
    parts = [with_singular_values(rng, count, count + 4, np.logspace(0, -decades, count)) for _ in range(groups)]
    plain = linalg.block_diag(*parts)[rng.permutation(groups * count)]
    units, point = 10 ** rng.uniform(-6, 6, plain.shape[1]), rng.normal(size=plain.shape[1])
    rows = plain * units * 10 ** rng.uniform(-6, 6, (len(plain), 1))
    held = Constraints(Rows.from_dense(rows), rows @ (point / units), units**2)
    basis, start = np.linalg.qr(plain.T)[0], rng.normal(size=len(point))
    close = {"atol": 1e-9 + 1e-13 * 10.0**decades}
    assert len(held) == len(rows)
    assert_allclose(held.feasible(start / units) * units, start + basis @ (basis.T @ (point - start)), **close)
    assert_allclose(held.project(start / units) * units, start - basis @ (basis.T @ start), **close)
    assert_allclose(held.project_force(start * units) / units, start - basis @ (basis.T @ start), **close)


@given(seed=seeds, count=st.integers(2, 12), extra=st.integers(1, 5), decades=st.sampled_from([0, 2, 5]))
def test_of_dependent_constraints_the_later_ones_are_dropped(pieces, seed, count, extra, decades):
    rng = np.random.default_rng(seed)
    plain = with_singular_values(rng, count, 20, np.logspace(0, -decades, count))
    rows = np.vstack([plain, rng.integers(-2, 3, (extra, count)) @ plain + 7 * plain[rng.integers(count, size=extra)]])
    assert_array_equal(Constraints(Rows.from_dense(rows), np.zeros(len(rows))).kept, np.arange(count))


@given(seed=seeds, size=st.integers(5, 30), decades=st.sampled_from([2, 8, 20]))
def test_no_constraint_is_lost_for_a_faint_part_in_a_dependence(pieces, seed, size, decades):
    rng = np.random.default_rng(seed)
    fading = rng.normal(size=(4, size)) * np.logspace(0, -decades, size)
    rows = np.vstack([rng.normal(size=(8, 4)) @ fading, np.eye(size)])
    held = Constraints(Rows.from_dense(rows), rows @ (point := rng.normal(size=size)))
    assert len(held) == size
    assert_allclose(held.feasible(np.zeros(size)), point, atol=1e-9)


def definite(rng, values):
    basis = np.linalg.qr(rng.normal(size=(len(values),) * 2))[0]
    return basis * values @ basis.T


def test_block_cg_with_repeated_and_empty_columns():
    rng = np.random.default_rng(1)
    square, diagonal = definite(rng, np.r_[1e-4, np.linspace(0.1, 2, 99)]), rng.uniform(0.5, 2, (100, 1))
    forces = rng.normal(size=(100, 3)) @ [[1, 0, 0, 1, 0], [0, 1e6, 0, 1, 0], [0, 0, 1e-6, 0, 0]]
    solve, expected = BlockCG(lambda x: square @ x, lambda r: diagonal * r, forces), np.linalg.solve(square, forces)
    wanted = 1e-20 * solve.gram.diagonal()
    while (solve.gram.diagonal() > wanted).any() and solve.steps < 300:
        solve.step()
    assert (np.abs(solve.solutions - expected) <= 1e-6 * np.abs(expected).max(axis=0)).all() and not solve.indefinite
    assert_allclose(solve.gained, (forces * expected).sum(axis=0), rtol=1e-6)
    assert solve.lowest() == pytest.approx(np.linalg.eigvals(diagonal * square).real.min(), rel=0.05)


def test_block_cg_tells_an_indefinite_matrix():
    rng = np.random.default_rng(1)
    square = definite(rng, np.r_[-1, np.linspace(0.1, 2, 39)])
    solve = BlockCG(lambda x: square @ x, np.copy, rng.normal(size=(40, 2)))
    while solve.steps < 20 and not solve.indefinite:
        solve.step()
    assert solve.indefinite


def test_the_signed_root_inverts_an_indefinite_matrix():
    square = definite(np.random.default_rng(3), np.array([-2.0, -1e-3, 1e-3, 1.0, 5.0]))
    root = signed_root(square.copy(), 1e-12, np.zeros(5))
    assert_allclose(root.factor.T * root.signs @ root.factor, np.linalg.inv(square), rtol=1e-8)


def test_lobpcg_finds_the_weakest_modes():
    rng = np.random.default_rng(2)
    square, weights = definite(rng, np.r_[1e-6, 1e-3, 1e-3, np.linspace(0.1, 2, 77)]), rng.uniform(0.5, 2, 80)

    def improve(residuals):
        return Span(residuals, square @ residuals)

    estimates = islice(weakest_modes(improve(rng.normal(size=(80, 6))), weights, 6, improve), 200)
    found = next(each for each in estimates if each.excess[:4].max() < 1e-14)
    assert_allclose(found.strengths[:4], linalg.eigvalsh(square, np.diag(weights))[:4], rtol=1e-5)
