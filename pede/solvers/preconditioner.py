"""An approximation to the covariance matrix that honours the constraints.

Everything is in units in which the diagonal of C is 1. The inverse of C is approximated by WᵀW, with

    W = [ F   ]     F: the inverse Cholesky factors of the diagonal blocks of C over the clusters
        [ L Zᵀ]     Z: a few modes for each patch; L: the inverse Cholesky factor of Zᵀ C Z

F removes what neighbours on a track can settle among themselves, and Z the smooth deformations of the
whole detector, which no cluster sees. With G = A Wᵀ, the operator

    Wᵀ (1 − Gᵀ (G Gᵀ)⁻¹ G) W

is the covariance of that approximation under the constraints A. Each block has a small multiple of AᵀA
added. That changes nothing for steps with A d = 0, and leaves a block singular only along a direction
that is truly free. W is stored in single precision, which costs no accuracy: any W will do.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..algebra.avprod import Panels
from ..algebra.blocks import Blocks
from ..algebra.sparserows import Rows
from ..mpdalc import expand, offsets
from ..mpdef import Counts, Floats, Indices
from .clusters import Couplings, families, members_of
from .coupling import MODES, coarse_matrix, diagonal_block
from .modes import DIRECTIONS_SHOWN
from .protocol import Problem
from .whitening import Piece, Root, inverse_root

EXACT_SIZE = 2500  # parameters that are cheaper to factorise than to iterate on
CLUSTER_SIZE = 300
PENALTY = 1e-3  # weight of a constraint of unit length
MAX_COARSE = 7000


def coarse_size(parameters: int) -> int:
    """The aim for the columns of Z: more save steps, but Zᵀ C Z must be held whole and factorised."""
    return max(min(parameters // 8, 2800 + parameters // 90, MAX_COARSE), 2 * MODES)


def preconditioner_bytes(size: int, constraints: int, cluster_size: int, coarse: int) -> int:
    """For F and its share of G, for factorising Zᵀ C Z, and for G Gᵀ."""
    return 4 * size * cluster_size + 8 * size * min(constraints, 100) + 12 * (coarse + constraints) ** 2


class Preconditioner:
    """Clusters alone; `add_coarse_level` extends it. It is ready after `finish`."""

    def __init__(self, problem: Problem, matrix: Panels, scales: Floats, clusters: Counts) -> None:
        self.matrix, self.scales, self.threads = matrix, scales, problem.threads
        self.size, self.count = matrix.size, len(problem.constraints)
        self.rows = unit_rows(problem.constraints.rows, scales)
        self.columns = transposed(self.rows)
        self.defect = 0
        self.free: list[Floats] = []  # the first few free directions
        self.left_out = np.zeros(self.size, bool)  # one parameter for each free direction within a cluster
        self.fine = Blocks(self._cluster_strips(clusters), (self.size, self.size), self.threads)
        self.basis = Blocks([], (self.size, 0), 1)  # Z
        self.coarse = Blocks([], (0, 0), 1)  # L

    def __call__(self, residual: Floats) -> Floats:
        scaled = residual * self.scales
        white = np.append(self.fine.times(scaled), self.coarse.times(self.basis.transposed_times(scaled)))
        if self.count:
            whitened = self.border_root.times(self.border.times(white))
            white -= self.border.transposed_times(self.border_root.transposed_times(whitened))
        smooth = self.basis.times(self.coarse.transposed_times(white[self.size :]))
        return (self.fine.transposed_times(white[: self.size]) + smooth) * self.scales

    def add_coarse_level(self, couplings: Couplings) -> None:
        patches, modes = self._patches(couplings)
        firsts = offsets(np.array([block.shape[1] for _, block in modes]))
        numbers, padded = np.arange(firsts[-1]), np.zeros((self.size, MODES))
        if not len(numbers):
            return
        pieces = [(indices, numbers[firsts[i] : firsts[i + 1]], block) for i, (indices, block) in enumerate(modes)]
        self.basis = Blocks(pieces, (self.size, len(numbers)), self.threads)
        for indices, block in modes:
            padded[indices, : block.shape[1]] = block * self.scales[indices, None]
        gram = coarse_matrix(self.matrix, patches, firsts, padded, self.threads)
        on_modes = self._constraints_on_modes()
        for top in range(0, len(gram), 256):  # in strips, for want of room for a second matrix
            gram[top : top + 256] += PENALTY * on_modes[:, top : top + 256].T @ on_modes
        root = inverse_root(gram)
        self._keep_free(root, (self.basis.times(np.ascontiguousarray(vector)) for vector in root.free))
        self.coarse = Blocks(root.strips(numbers, numbers, np.float32), gram.shape, self.threads)

    def finish(self) -> Preconditioner:
        """Form G and factorise G Gᵀ."""
        if self.count:
            shape, numbers = (self.count, self.size + self.coarse.shape[0]), np.arange(self.count)
            self.border = Blocks(self._border_pieces(), shape, self.threads)
            gram = np.zeros((self.count, self.count))
            for rows, _, block in self.border.pieces:
                gram[np.ix_(rows, rows) if len(rows) < self.count else ...] += block @ block.T
            strips = inverse_root(gram, 1e-14).strips(numbers, numbers, np.float64)
            self.border_root = Blocks(strips, gram.shape, self.threads)
        return self

    def _parameters(self, members: Indices) -> Counts:
        modules = self.matrix.pattern.modules
        return expand(modules[members], modules[members + 1] - modules[members])

    def _constraints_on(self, indices: Counts) -> tuple[Counts, Floats]:
        """The rows of A that touch these parameters, and their factors there."""
        part = self.columns.take(indices)
        rows = part.used_columns()
        return rows, part.to_dense(rows).T

    def _cluster_strips(self, clusters: Counts) -> Iterator[Piece]:
        for members in members_of(clusters):
            indices = self._parameters(members)
            block, (_, factors) = diagonal_block(self.matrix, members), self._constraints_on(indices)
            block *= self.scales[indices]
            block *= self.scales[indices, None]
            block += PENALTY * factors.T @ factors
            root = inverse_root(block)
            self.left_out[indices] = ~root.factor.any(axis=0)
            self._keep_free(root, (np.bincount(indices, vector, self.size).astype(float) for vector in root.free))
            yield from root.strips(indices, indices, np.float32)

    def _keep_free(self, root: Root, vectors: Iterator[Floats]) -> None:
        self.defect += len(root.free)
        wanted = range(DIRECTIONS_SHOWN - len(self.free))
        self.free += [vector * self.scales for _, vector in zip(wanted, vectors, strict=False)]

    def _patches(self, couplings: Couplings) -> tuple[Counts, list[tuple[Counts, Floats]]]:
        """The patch of each module, and the parameters and modes of each patch."""
        aim, kinds = coarse_size(self.size), families(self.rows, self.matrix.pattern.modules)
        limit = max(7.5 * self.size / aim, 1)  # patches end up about two thirds full, with five or six modes
        while True:
            patches = couplings.patches(kinds, int(limit))
            modes = [self._modes(members) for members in members_of(patches)]
            excess = sum(block.shape[1] for _, block in modes) / aim
            if excess <= 1.15 or (limit > self.size and not kinds.any()):
                return patches, modes
            if len(modes) < 2 * kinds.max() or limit > self.size:  # too many families to keep them apart
                kinds = np.zeros_like(kinds)
            limit *= min(excess, 2)

    def _modes(self, members: Indices) -> tuple[Counts, Floats]:
        """Orthonormal ways for a patch to move as a whole.

        The factors of a hierarchy constraint describe a rigid motion, so its part in the patch is one
        of the patch. Where constraints give too few, the i-th parameters of all modules move together.
        """
        indices, sizes = self._parameters(members), np.diff(self.matrix.pattern.modules)[members]
        scales, movable = self.scales[indices, None], ~self.left_out[indices, None]
        motions = self._constraints_on(indices)[1].T / scales**2
        modes = orthonormal(motions * movable)
        if modes.shape[1] < sizes.max() - (len(members) > 1):
            together = np.eye(sizes.max())[expand(np.zeros_like(sizes), sizes)] / scales
            modes = orthonormal(np.hstack([modes, together * movable]))
        return indices, modes[:, :MODES]

    def _constraints_on_modes(self) -> Floats:
        """A Z"""
        product = np.zeros((self.count, self.basis.shape[1]))
        for indices, numbers, modes in self.basis.pieces:
            rows, factors = self._constraints_on(indices)
            product[np.ix_(rows, numbers)] = factors @ modes
        return product

    def _border_pieces(self) -> Iterator[Piece]:
        for numbers, indices, strip in self.fine.pieces:
            rows, factors = self._constraints_on(indices)
            yield rows, numbers, factors @ strip.T
        on_modes = self._constraints_on_modes()
        for numbers, columns, strip in self.coarse.pieces:
            yield np.arange(self.count), self.size + numbers, on_modes[:, : len(columns)] @ strip.T


def orthonormal(vectors: Floats) -> Floats:
    """A basis for the columns, the most telling first."""
    lengths = np.linalg.norm(vectors, axis=0)
    basis, values, _ = np.linalg.svd(vectors[:, lengths > 0] / lengths[lengths > 0], full_matrices=False)
    return np.asarray(basis[:, values > 1e-6])


def unit_scales(diagonal: Floats) -> Floats:
    """1/√|Cᵢᵢ|, and a typical value where that is zero."""
    filled = np.sort(np.abs(diagonal[diagonal != 0]))
    return np.where(diagonal != 0, np.abs(diagonal), filled[len(filled) // 2] if len(filled) else 1.0) ** -0.5


def unit_rows(rows: Rows, scales: Floats) -> Rows:
    """The constraints in the units of `scales`, each of length 1."""
    if not len(rows):
        return rows
    factors = rows.factors * scales[rows.columns]
    factors /= np.maximum.reduceat(np.abs(factors), rows.starts[:-1])[rows.row_of]
    return Rows(
        rows.starts, rows.columns, factors / np.sqrt(np.bincount(rows.row_of, factors**2))[rows.row_of], rows.width
    )


def transposed(rows: Rows) -> Rows:
    order = np.argsort(rows.columns, kind="stable")
    starts = offsets(np.bincount(rows.columns, minlength=rows.width))
    return Rows(starts, rows.row_of[order], rows.factors[order], len(rows))


def best_preconditioner(problem: Problem, matrix: Panels, diagonal: Floats) -> Preconditioner:
    """One exact cluster for a small matrix, else two levels."""
    scales = unit_scales(diagonal)
    if matrix.size <= EXACT_SIZE:
        return Preconditioner(problem, matrix, scales, np.zeros(len(matrix.pattern.modules) - 1, np.int64)).finish()
    couplings = Couplings(matrix, scales, max(coarse_size(matrix.size) // 12, 200), problem.threads)
    preconditioner = Preconditioner(problem, matrix, scales, couplings.clusters(CLUSTER_SIZE))
    preconditioner.add_coarse_level(couplings)
    return preconditioner.finish()
