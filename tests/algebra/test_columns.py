"""The kernels for several columns, and those that change a stored matrix, against NumPy."""

import numpy as np
import pytest
from blockgrids import block_matrix
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pede.algebra import blas
from pede.algebra import matrix as storage
from pede.algebra.avprod import Panels
from pede.algebra.blocks import Blocks
from pede.algebra.embedding import add_matrix
from pede.algebra.sizes import SIDES
from pede.algebra.sparserows import Rows
from pede.mpdalc import offsets

from problems import tiled

module_sizes = st.lists(st.sampled_from([1, 2, 3, 4, 5, 6, 7, 9, 13, 64]), min_size=1, max_size=10)
COLUMNS = [0, 1, 2, SIDES - 1, SIDES, SIDES + 1, 2 * SIDES + 3]


def random_blocks(sizes, rng, fill=0.5):
    stored = np.triu(rng.random((len(sizes),) * 2) < fill) | np.eye(len(sizes), dtype=bool)
    full = rng.normal(size=(sum(sizes),) * 2) * np.repeat(np.repeat(stored, sizes, 0), sizes, 1)
    return full + full.T, block_matrix(full + full.T, offsets(np.array(sizes)))


def as_array(matrix):
    return Panels(matrix).times(np.eye(matrix.size))


@given(sizes=module_sizes, columns=st.sampled_from(COLUMNS), order=st.sampled_from("CF"))
def test_sparse_product(instruction_set, sizes, columns, order):
    rng = np.random.default_rng(sizes)
    full, matrix = random_blocks(sizes, rng)
    x = np.asarray(rng.normal(size=(len(full), columns)), order=order)
    assert_allclose(Panels(matrix).times(x), full @ x, atol=1e-11)


@pytest.mark.parametrize("bounds", [[0, 1], [0, 13], [0, 3, 530, 531, 700]])
@pytest.mark.parametrize("threads", [1, 3])
def test_dense_product_repeats_its_bits(instruction_set, bounds, threads):
    rng = np.random.default_rng(1)
    block = np.searchsorted(bounds, np.arange(bounds[-1]), "right")
    full = rng.normal(size=(len(block),) * 2) * (block == block[:, None])
    panels, x = Panels(tiled(full + full.T, bounds)), rng.normal(size=(len(block), SIDES + 3))
    assert_allclose(panels.times(x, threads), (full + full.T) @ x, atol=1e-11)
    assert_array_equal(panels.times(x, threads), panels.times(x, threads))


@pytest.mark.parametrize("threads", [1, 2])
def test_blocks_of_both_precisions(instruction_set, threads):
    rng, full, pieces = np.random.default_rng(2), np.zeros((500, 700)), []
    for k, shape in enumerate([(1, 1), (0, 4), (6, 3), (13, 9), (2, 17), (400, 501), (401, 600), (7, 700)]):
        rows, columns = rng.permutation(500)[: shape[0]], rng.permutation(700)[: shape[1]]
        pieces.append((rows, columns, rng.normal(size=shape).astype([np.float32, np.float64][k % 2])))
        full[np.ix_(rows, columns)] += pieces[-1][2]
    blocks = Blocks(pieces, full.shape, threads)
    for count in COLUMNS:
        x, y = rng.normal(size=(700, count)), rng.normal(size=(500, count))
        assert_allclose(blocks.times(x), full @ x, atol=1e-11)
        assert_allclose(blocks.transposed_times(y), full.T @ y, atol=1e-11)


@pytest.mark.parametrize("count", COLUMNS)
@pytest.mark.parametrize("height", [0, 9])
def test_sparse_rows(count, height):
    rng = np.random.default_rng(3)
    full = rng.normal(size=(height, 14)) * (rng.random((height, 14)) < 0.15)
    rows, x, y = Rows.from_dense(full), rng.normal(size=(14, count)), rng.normal(size=(height, count))
    assert_allclose(rows.times(x), full @ x, atol=1e-13)
    assert_allclose(rows.transposed_times(y), full.T @ y, atol=1e-13)
    with pytest.raises(ValueError, match="shapes"):
        rows.times(y)


@given(sizes=module_sizes, others=module_sizes, dense=st.booleans())
def test_adding_a_matrix_with_other_numbers_and_modules(sizes, others, dense):
    rng = np.random.default_rng(sizes + others)
    (added, source), (full, target) = random_blocks(sizes, rng), random_blocks(others, rng, 1.0 if dense else 0.5)
    target, count = tiled(full) if dense else target, rng.integers(min(len(added), len(full)) + 1)
    own, places = (np.sort(rng.permutation(len(each))[:count]) for each in (added, full))
    indices, expected = np.full(len(added), -1, np.int32), full.copy()
    indices[own] = places
    expected[np.ix_(places, places)] += 2.5 * added[np.ix_(own, own)]
    add_matrix(target, Panels(source), indices, 2.5)
    target.mirror()
    assert_allclose(as_array(target), expected * (full != 0), atol=1e-13)


@given(sizes=module_sizes, dense=st.booleans(), share=st.sampled_from([0, 0.1, 0.6, 1]))
def test_clearing_rows_and_columns(sizes, dense, share):
    rng = np.random.default_rng(sizes)
    full, matrix = random_blocks(sizes, rng)
    kept = rng.random(len(full)) >= share
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(storage, "TILE", 16)
        matrix = tiled(full) if dense else matrix
        matrix.clear(np.flatnonzero(~kept))
        assert_array_equal(as_array(matrix), full * kept * kept[:, None])


@given(shape=st.tuples(*3 * [st.sampled_from([0, 1, 4, 5, 6, 10, 13])]))
def test_a_product_in_pieces(shape):
    rng = np.random.default_rng(shape)
    left, right = rng.normal(size=shape[:2]), rng.normal(size=shape[:0:-1]).T
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blas, "LONGEST", 5)
        assert_allclose(blas.product(left, right), left @ right, atol=1e-13)
