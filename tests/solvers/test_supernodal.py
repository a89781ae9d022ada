"""The sparse factorisation and its parts, against dense NumPy."""

import signal

import numpy as np
import pytest
from blockgrids import block_matrix, grid
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import splu

from pede.events import silent
from pede.mpdef import PedeError
from pede.solvers.supernodal import cholesky, trees
from pede.solvers.supernodal.analysis import Analysis, renumbered
from pede.solvers.supernodal.ordering import fill_reducing_order, module_graph


def factorised(matrix, progress=silent, **options):
    analysis = Analysis(matrix.pattern, **options)
    return analysis, cholesky.well_conditioned_factor(analysis, matrix, matrix.diagonal()[analysis.order], progress)


@st.composite
def definite_matrices(draw):
    sizes = draw(st.lists(st.sampled_from([1, 1, 2, 3, 6, 6, 9, 64]), min_size=1, max_size=30))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    blocks = rng.random((len(sizes),) * 2) < draw(st.sampled_from([0, 0.03, 0.1, 0.3, 1]))
    mask = np.repeat(np.repeat(blocks | blocks.T | np.eye(len(sizes), dtype=bool), sizes, 0), sizes, 1)
    dense = rng.normal(size=mask.shape) * mask
    dense += dense.T
    return dense + (1 - np.linalg.eigvalsh(dense)[0]) * np.eye(len(dense)), np.cumsum([0, *sizes])


@settings(max_examples=60)
@given(definite_matrices(), st.sampled_from([1, 7, 50, 512]))
def test_solve_and_selected_inversion_equal_the_dense_inverse(case, width):
    dense, modules = case
    analysis, factor = factorised(block_matrix(dense, modules), panel_width=width)
    inverse = np.linalg.inv(dense[np.ix_(analysis.order, analysis.order)])
    sides = np.random.default_rng(0).normal(size=(len(dense), 3))
    assert not factor.boosted.any()
    assert_allclose(factor.solve(sides.copy()), inverse @ sides, atol=1e-11)
    assert_allclose(factor.solve(np.eye(len(dense), 1)), inverse[:, :1], atol=1e-11)
    assert_allclose(factor.inverse_diagonal(silent), inverse.diagonal(), rtol=1e-11)


@given(definite_matrices())
def test_tree_and_counts_equal_those_of_plain_elimination(case):
    dense, modules = case
    graph = module_graph(block_matrix(dense, modules).pattern)
    order = np.argsort(trees.postorder(trees.elimination_tree(*renumbered(graph, np.arange(len(modules) - 1)))))
    filled, sizes = np.tril(graph.toarray()[np.ix_(order, order)] > 0), np.diff(modules)[order]
    for column in range(len(filled)):
        filled |= np.tril(np.outer(filled[:, column], filled[:, column]), -1)
    parent = trees.elimination_tree(*renumbered(graph, order))
    assert parent.tolist() == np.where(filled.any(axis=0), filled.argmax(axis=0), -1).tolist()
    assert trees.rows_below(*renumbered(graph, order), parent, sizes).tolist() == (sizes @ filled).tolist()


def test_panels_taller_than_one_blas_call():
    """Two modules each touch most of a clique of 2,400 rows, so their updates are sliced and scattered."""
    size, rng = 2400, np.random.default_rng(1)
    modules = np.arange(0, size + 81, 40)
    vector, coupling = rng.normal(size=size) / 70, rng.normal(size=(size, 80)) / 100
    coupling *= np.arange(size)[:, None] // 40 % 10 != np.arange(80) // 40
    dense = np.block([[np.outer(vector, vector), coupling], [coupling.T, np.zeros((80, 80))]]) + np.eye(size + 80)
    analysis, factor = factorised(block_matrix(dense, modules))
    # By Woodbury's formula for the Schur complement 1 + v vᵀ − B Bᵀ
    low = np.column_stack([vector, coupling])
    core = np.linalg.inv(np.diag([1.0] + [-1.0] * 80) + low.T @ low)
    expected = 1 - ((low @ core) * low).sum(axis=1)
    assert_allclose(factor.inverse_diagonal(silent)[analysis.position[:size]], expected, rtol=1e-11)
    truth = rng.normal(size=(size + 80, 2))
    assert_allclose(factor.solve((dense @ truth)[analysis.order]), truth[analysis.order], atol=1e-11)


def test_ordering_beats_minimum_degree_on_a_grid():
    symmetric, modules = grid(16, block=1)
    analysis = Analysis(block_matrix(symmetric, modules).pattern)
    rival = splu(symmetric.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    assert analysis.flops < 0.9 * np.square(np.diff(rival.L.indptr), dtype=float).sum()


def test_hubs_come_last_and_add_only_their_own_rows():
    symmetric, modules = grid(8, block=1)
    hub = np.ones((2, 512))
    bordered = sparse.bmat([[np.eye(2), hub], [hub.T, symmetric]])
    plain = module_graph(block_matrix(symmetric, modules).pattern)
    graph = module_graph(block_matrix(bordered, np.arange(515)).pattern)
    expected = [*(fill_reducing_order(plain, np.ones(512, int)) + 2), 0, 1]
    assert fill_reducing_order(graph, np.ones(514, int)).tolist() == expected


def test_an_aborted_ordering_gives_an_end_code(monkeypatch):
    def aborted(*_, **__):
        raise RuntimeError("Caught an unknown exception!")

    monkeypatch.setattr(pytest.importorskip("pymetis"), "nested_dissection", aborted)
    with pytest.raises(PedeError, match="SIGTERM") as caught:
        Analysis(block_matrix(*grid(2)).pattern)
    assert caught.value.code == 40


def test_small_batches_give_the_same_bits_and_answer_an_interrupt(monkeypatch):
    matrix = block_matrix(*grid(5))
    _, whole = factorised(matrix)
    expected = whole.solve(np.ones((750, 2))), whole.inverse_diagonal(silent)
    monkeypatch.setattr(cholesky, "BATCH_FLOPS", 1e4)
    _, factor = factorised(matrix)
    assert np.array_equal(factor.solve(np.ones((750, 2))), expected[0])
    assert np.array_equal(factor.inverse_diagonal(silent), expected[1])
    heard = []

    def interrupt(done, total):
        heard.append((done, total))
        signal.default_int_handler(signal.SIGINT, None)

    with pytest.raises(KeyboardInterrupt):
        factorised(matrix, interrupt)
    assert len(heard) == 1 and heard[0][1] > 50
