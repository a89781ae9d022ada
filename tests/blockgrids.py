"""Really sparse matrices: a cubic grid of modules, each coupled to its six neighbours."""

import numpy as np
from scipy import sparse

from pede.algebra.matrix import BlockPattern, DenseMatrix, SparseMatrix


def dense_matrix(symmetric):
    matrix = DenseMatrix(np.array([0, len(symmetric)], np.int32))
    for panel in matrix.blocks[0].panels:
        rows, end = panel.shape
        panel[:] = symmetric[end - rows : end, :end]
    return matrix


def block_matrix(symmetric, modules):
    """A `SparseMatrix` with the blocks of `symmetric` that hold something."""
    lower = sparse.tril(sparse.coo_array(symmetric), format="coo")
    module_of, count = np.repeat(np.arange(len(modules) - 1), np.diff(modules)), len(modules) - 1
    blocks = sparse.csr_array((np.ones(lower.nnz), (module_of[lower.row], module_of[lower.col])), (count, count))
    blocks = sparse.csr_array(blocks + sparse.identity(count))
    blocks.sort_indices()
    pattern = BlockPattern(
        np.asarray(modules, np.int32), blocks.indptr.astype(np.int64), blocks.indices.astype(np.int32)
    )
    matrix = SparseMatrix(pattern)
    matrix.data[matrix.places(lower.row, lower.col)] = lower.data
    matrix.mirror()
    return matrix


def grid(side, block=6, anchor=0.1):
    """Σ (xᵢ − xⱼ)ᵀ W (xᵢ − xⱼ) over neighbours with random W, plus anchor·|x|². Returns it and its modules."""
    nodes = np.arange(side**3).reshape(side, side, side)
    ends = [np.concatenate([nodes.take(range(k, side - 1 + k), axis).ravel() for axis in range(3)]) for k in (0, 1)]
    edges, identity = len(ends[0]), sparse.identity(side**3, format="csr")
    differences = sparse.kron(identity[ends[0]] - identity[ends[1]], sparse.identity(block))
    roots = np.random.default_rng(side).normal(size=(edges, block, block))
    derivatives = sparse.bsr_array((roots, np.arange(edges), np.arange(edges + 1))) @ differences
    matrix = derivatives.T @ derivatives + anchor * sparse.identity(block * side**3)
    return sparse.csr_array(matrix), block * np.arange(side**3 + 1)
