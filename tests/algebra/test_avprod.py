"""The compiled passes over the matrix against NumPy."""

import pickle

import numpy as np
import pytest
from blockgrids import block_matrix, grid
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import cg

from pede.algebra.avprod import Panels
from pede.algebra.blocks import Blocks
from pede.algebra.matrix import DenseMatrix
from pede.kernels.symmetric import SymmetricMatrix, avprod
from pede.mpdalc import expand, offsets
from pede.solvers.coupling import MODES, coarse_matrix, diagonal_block, strong_couplings

module_sizes = st.lists(st.sampled_from([1, 2, 3, 4, 5, 6, 7, 9, 13, 64]), min_size=1, max_size=12)


def random_blocks(sizes, fill=0.5):
    rng = np.random.default_rng(sizes)
    stored = np.triu(rng.random((len(sizes),) * 2) < fill) | np.eye(len(sizes), dtype=bool)
    full = rng.normal(size=(sum(sizes),) * 2) * np.repeat(np.repeat(stored, sizes, 0), sizes, 1)
    return full + full.T, block_matrix(full + full.T, offsets(np.array(sizes))), rng


@given(sizes=module_sizes)
def test_sparse_product_ignores_the_spare_cells(instruction_set, sizes):
    full, matrix, rng = random_blocks(sizes)
    matrix.data[expand(matrix.row_starts + matrix.widths[matrix.module_of], np.full(len(full), 4))] = np.nan
    x = rng.normal(size=len(full))
    assert_allclose(Panels(matrix).times(x), full @ x, atol=1e-12)


@pytest.mark.parametrize("bounds", [[0, 1], [0, 13], [0, 1100], [0, 3, 530, 531, 1090]])
def test_dense_product(instruction_set, bounds):
    rng, matrix = np.random.default_rng(1), DenseMatrix(np.array(bounds))
    matrix.data[:] = rng.normal(size=len(matrix.data))
    matrix.mirror()
    x = rng.normal(size=matrix.size)
    expected = np.concatenate([block.to_array() @ x[block.start :][: block.size] for block in matrix.blocks])
    assert_allclose(Panels(matrix).times(x, 3), expected, atol=1e-11)


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_threads_repeat_their_bits(threads):
    full, matrix, rng = random_blocks([5, 6] * 120, 0.9)
    panels, x = Panels(matrix), rng.normal(size=len(full))
    first = panels.times(x, threads)
    assert_allclose(first, full @ x, atol=1e-11)
    for _ in range(5):
        assert_array_equal(panels.times(x, threads), first)


@given(sizes=module_sizes)
def test_passes_that_build_the_preconditioner(instruction_set, sizes):
    full, matrix, rng = random_blocks(sizes)
    panels, scales = Panels(matrix), rng.uniform(0.5, 2, len(full))

    chosen = np.append(rng.random(len(sizes) - 1) < 0.5, True)
    inside = chosen[matrix.module_of]
    assert_array_equal(diagonal_block(panels, np.flatnonzero(chosen).astype(np.int32)), full[inside][:, inside])

    member = np.eye(len(sizes))[matrix.module_of]
    strengths = member.T @ (full * scales * scales[:, None]) ** 2 @ member * (1 - np.eye(len(sizes)))
    totals = strengths.sum(axis=0)
    strong = np.tril(strengths > 0.2 * np.minimum.outer(totals, totals))
    rows, columns, values, degrees = strong_couplings(panels, scales, 0.2, 2)
    assert_array_equal([rows, columns], np.nonzero(strong))
    assert_allclose(values, strengths[strong], rtol=1e-6)
    assert_array_equal(degrees, np.count_nonzero(strengths, axis=0))

    patches, counts = rng.integers(3, size=len(sizes)), np.array([MODES, 5, 1])
    own = patches[matrix.module_of]
    basis = rng.normal(size=(len(full), MODES)) * (np.arange(MODES) < counts[own, None])
    z = np.hstack([basis[:, :count] * (own == patch)[:, None] for patch, count in enumerate(counts)])
    assert_allclose(coarse_matrix(panels, patches, offsets(counts), basis, 2), z.T @ full @ z, atol=1e-10)


def test_overlapping_blocks_of_both_precisions(instruction_set):
    rng, full, pieces = np.random.default_rng(2), np.zeros((500, 700)), []
    for k, shape in enumerate([(1, 1), (0, 4), (6, 3), (13, 9), (400, 501), (401, 600), (7, 700)]):
        rows, columns = rng.permutation(500)[: shape[0]], rng.permutation(700)[: shape[1]]
        pieces.append((rows, columns, rng.normal(size=shape).astype([np.float32, np.float64][k % 2])))
        full[np.ix_(rows, columns)] += pieces[-1][2]
    blocks, x, y = Blocks(pieces, full.shape, 2), rng.normal(size=700), rng.normal(size=500)
    assert_allclose(blocks.times(x), full @ x, atol=1e-11)
    assert_allclose(blocks.transposed_times(y), y @ full, atol=1e-11)


@given(sizes=module_sizes)
def test_conversion_to_and_from_scipy(sizes):
    full, stored, rng = random_blocks(sizes)
    x = rng.normal(size=len(full))
    for matrix in SymmetricMatrix(stored), SymmetricMatrix(sparse.coo_matrix(full)), SymmetricMatrix(full):
        assert_array_equal(matrix.toarray(), full)
        assert_array_equal(matrix.diagonal(), full.diagonal())
        assert_allclose(avprod(matrix, x, threads=2), full @ x, atol=1e-12)


def test_acts_as_a_linear_operator():
    given, _ = grid(3)
    matrix = pickle.loads(pickle.dumps(SymmetricMatrix(given)))
    x = np.random.default_rng(3).normal(size=(given.shape[0], 2))
    assert_allclose(matrix.T @ x, given @ x, atol=1e-11)
    assert_allclose(cg(matrix, given @ x[:, 0])[0], x[:, 0], atol=0.02)
    assert_array_equal(avprod(sparse.csr_array((3, 3)), [1, 2, 3]), np.zeros(3))


@pytest.mark.parametrize(
    ("matrix", "x", "threads", "complaint"),
    [
        (np.ones((2, 3)), [1, 2], 1, "square"),
        ([[1, 2], [0, 1]], [1, 2], 1, "symmetric"),
        ([[np.nan]], [1], 1, "finite"),
        (np.eye(2), [1, 2, 3], 1, "3 elements"),
        (np.eye(2), [1j, 2], 1, "real"),
        (np.eye(2), [1, 2], 0, "threads"),
    ],
)
def test_bad_arguments(matrix, x, threads, complaint):
    with pytest.raises(ValueError, match=complaint):
        avprod(matrix, x, threads)
