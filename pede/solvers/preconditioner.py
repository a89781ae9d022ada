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

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..algebra.avprod import Panels
from ..algebra.blas import in_threads, pieces, product
from ..algebra.blocks import Blocks
from ..algebra.constraints import by_row
from ..algebra.inverse import Piece, Root, signed_root, strips
from ..algebra.noise import gaussian
from ..algebra.nullspace import FREE
from ..algebra.sparserows import Rows
from ..mpdalc import expand, offsets
from ..mpdef import Counts, Floats, Indices
from . import EXACT_SIZE
from .clusters import CouplingGraph, families, members_of
from .coupling import MODES, coarse_matrix, dense_columns, diagonal_block
from .protocol import Solver

CLUSTER_SIZE = 300
PENALTY = 1e-3  # weight of a constraint of unit length
THREAD_SHARE = 5_000_000  # elements of the matrix: about 2 ms of a product
MAX_COARSE = 7000  # columns of Z; factorising Zᵀ C Z then takes about as long as the solves


def coarse_size(parameters: int) -> int:
    """The aim for the columns of Z: more save steps, but Zᵀ C Z must be held whole and factorised."""
    return max(min(parameters // 8, 2800 + parameters // 90, MAX_COARSE), 2 * MODES)


def preconditioner_bytes(size: int, constraints: int, cluster_size: int, coarse: int) -> int:
    """For F and its share of G, for factorising Zᵀ C Z, and for G Gᵀ."""
    return 4 * size * cluster_size + 8 * size * min(constraints, 100) + 12 * (coarse + constraints) ** 2


def team_size(solver: Solver, matrix: Panels) -> int:
    """The threads of a step. More would spend longer on waking and on their own vectors than they save."""
    return min(solver.problem.threads, max(matrix.pattern.elements() // THREAD_SHARE, 8))


class Preconditioner:
    """Clusters alone; `add_coarse_level` extends it. It is ready after `finish`, and takes vectors or columns."""

    def __init__(self, solver: Solver, matrix: Panels, clusters: Counts) -> None:
        problem = solver.problem
        self.matrix, self.scales, self.threads = matrix, solver.weights() ** -0.5, team_size(solver, matrix)
        self.size, self.count, self.space = matrix.size, len(problem.constraints), solver.space
        self.clusters = clusters  # of each module
        self.rounding = solver.space.rounding * self.scales**2 * (solver.diagonal != 0)
        self.rows = unit_constraints(problem.constraints.rows, self.scales)
        self.columns = self.rows.transposed()
        self.free: list[Rows] = []  # the free directions that the blocks show
        self.idle = np.zeros(self.size, bool)
        self.idle[solver.space.idle] = True
        self.left_out = self.idle.copy()  # and one parameter for each free direction within a cluster
        self.fine = Blocks(self._cluster_strips(clusters), (self.size, self.size), self.threads, self.scales)
        self.basis = Blocks([], (0, self.size), 1)  # Zᵀ
        self.coarse = Blocks([], (0, 0), 1)  # L
        self.on_modes = np.zeros((self.count, 0))  # A Z

    def __call__(self, residual: Floats) -> Floats:
        return self._coloured(self.fine.times(residual), self.coarse.times(self.basis.times(residual)))

    def samples(self, count: int, seed: int) -> Floats:
        """Random columns whose covariance is this operator."""
        white = gaussian((self.size + self.coarse.shape[0], count), seed, self.threads)
        return self._coloured(white[: self.size], white[self.size :])

    def _coloured(self, fine: Floats, coarse: Floats) -> Floats:
        """Wᵀ (1 − Gᵀ (G Gᵀ)⁻¹ G) times the two parts of a vector, which it overwrites"""
        if self.count:
            whitened = self.border_root.times(self.border[1].times(coarse, self.border[0].times(fine)))
            multipliers = -self.border_root.transposed_times(whitened)
            fine = self.border[0].transposed_times(multipliers, fine)
            coarse = self.border[1].transposed_times(multipliers, coarse)
        return self.basis.transposed_times(self.coarse.transposed_times(coarse), self.fine.transposed_times(fine))

    def add_coarse_level(self, couplings: CouplingGraph) -> None:
        patches, modes = self._patches(couplings)
        firsts = offsets(np.array([block.shape[1] for _, block in modes]))
        numbers, padded = np.arange(firsts[-1]), np.zeros((self.size, MODES))
        if not len(numbers):
            return
        parts = [(numbers[firsts[i] : firsts[i + 1]], indices, block.T) for i, (indices, block) in enumerate(modes)]
        self.basis = Blocks(parts, (len(numbers), self.size), self.threads, self.scales)
        for indices, block in modes:
            padded[indices, : block.shape[1]] = block * self.scales[indices, None]
        gram = coarse_matrix(self.matrix, patches, firsts, padded, self.threads)
        self.on_modes = on_modes = self._constraints_on_modes()
        for part in pieces(len(gram), 256):  # in strips, for want of room for a second matrix
            gram[part] += product(PENALTY * on_modes[:, part].T, on_modes)
        root = signed_root(gram, FREE, np.concatenate([self.rounding[indices] @ block**2 for indices, block in modes]))
        self._keep_free(self.basis.transposed_times(root.directions.T).T / self.scales, np.arange(self.size))
        self.coarse = Blocks(strips(root.factor, numbers, numbers, np.float32), gram.shape, self.threads)

    def finish(self) -> Preconditioner:
        """Hand over the free directions, form G and factorise G Gᵀ."""
        self.space.add(self.free)
        if self.count:
            numbers, on_modes = np.arange(self.count), self.on_modes
            coarse = [
                (numbers, own, on_modes[:, : len(columns)] @ strip.T) for own, columns, strip in self.coarse.pieces
            ]
            self.border = (
                Blocks(self._map(self._border_piece, self.fine.pieces), (self.count, self.size), self.threads),
                Blocks(coarse, on_modes.shape, self.threads),
            )
            gram = np.zeros((self.count, self.count))
            for rows, _, block in self.border[0].pieces + self.border[1].pieces:
                gram[np.ix_(rows, rows) if len(rows) < self.count else ...] += product(block, block.T)
            root = signed_root(gram, 1e-14, np.zeros(self.count))
            self.border_root = Blocks(strips(root.factor, numbers, numbers, np.float64), gram.shape, self.threads)
        return self

    def _constraints_on(self, indices: Counts) -> tuple[Counts, Floats]:
        """The rows of A that touch these parameters, and their factors there."""
        return dense_columns(self.columns, indices)

    def _map(self, function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
        return in_threads(function, items, self.threads if self.size > EXACT_SIZE else 1)

    def _cluster_strips(self, clusters: Counts) -> Iterator[Piece]:
        for indices, root, parts in self._map(self._cluster_root, members_of(clusters)):
            self.left_out[indices[root.left_over]] = True
            self._keep_free(root.directions, indices)
            yield from parts

    def _cluster_root(self, members: Indices) -> tuple[Counts, Root, list[Piece]]:
        """The factor is in the strips alone."""
        indices = self.matrix.pattern.parameters_of(members)
        block, (_, factors) = diagonal_block(self.matrix, members), self._constraints_on(indices)
        block *= self.scales[indices]
        block *= self.scales[indices, None]
        block += product(PENALTY * factors.T, factors)
        block[np.diag_indices(len(block))] += self.idle[indices]
        root = signed_root(block, FREE, self.rounding[indices])
        parts = list(strips(root.factor, indices, indices, np.float32))
        return indices, replace(root, factor=np.zeros((0, 0))), parts

    def _keep_free(self, directions: Floats, indices: Counts) -> None:
        if len(directions):
            significant = np.abs(directions) > 1e-9 * np.abs(directions).max(axis=1, keepdims=True)
            self.free.append(Rows.from_dense(directions * significant * self.scales[indices], indices, self.size))

    def _patches(self, couplings: CouplingGraph) -> tuple[Counts, list[tuple[Counts, Floats]]]:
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
        indices, sizes = self.matrix.pattern.parameters_of(members), np.diff(self.matrix.pattern.modules)[members]
        scales, movable = self.scales[indices, None], ~self.left_out[indices, None]
        motions = self._constraints_on(indices)[1].T / scales**2
        modes = orthonormal(motions * movable)
        if modes.shape[1] < sizes.max() - (len(members) > 1):
            together = np.eye(sizes.max())[expand(np.zeros_like(sizes), sizes)] / scales
            modes = orthonormal(np.hstack([modes, together * movable]))
        return indices, modes[:, :MODES]

    def _constraints_on_modes(self) -> Floats:
        """A Z"""
        on_modes = np.zeros((self.count, self.basis.shape[0]))
        for numbers, indices, modes in self.basis.pieces:
            rows, factors = self._constraints_on(indices)
            on_modes[np.ix_(rows, numbers)] = factors @ modes.T
        return on_modes

    def _border_piece(self, piece: Piece) -> Piece:
        numbers, indices, strip = piece
        rows, factors = self._constraints_on(indices)
        return rows, numbers, factors @ strip.T


def orthonormal(vectors: Floats) -> Floats:
    """A basis for the columns, the most telling first."""
    lengths = np.linalg.norm(vectors, axis=0)
    basis, values, _ = np.linalg.svd(vectors[:, lengths > 0] / lengths[lengths > 0], full_matrices=False)
    return np.asarray(basis[:, values > 1e-6])


def unit_constraints(rows: Rows, scales: Floats) -> Rows:
    """The constraints in the units of `scales`, each of length 1."""
    scaled = rows.scaled(by_column=scales)
    return scaled.scaled(1 / scaled.lengths())


def couplings_of(solver: Solver, matrix: Panels) -> CouplingGraph:
    hubs = max(coarse_size(matrix.size) // 12, 200)
    return CouplingGraph(matrix, solver.weights() ** -0.5, hubs, solver.problem.threads)


def two_levels(solver: Solver, matrix: Panels) -> Preconditioner:
    couplings = couplings_of(solver, matrix)
    preconditioner = Preconditioner(solver, matrix, couplings.clusters(CLUSTER_SIZE))
    preconditioner.add_coarse_level(couplings)
    return preconditioner.finish()


def clusters_of(solver: Solver, matrix: Panels, preconditioner: Preconditioner | Scaling) -> Counts:
    """Those of the preconditioner, or those that it would have had."""
    if isinstance(preconditioner, Preconditioner):
        return preconditioner.clusters
    return couplings_of(solver, matrix).clusters(CLUSTER_SIZE)


class Scaling:
    """In the place of a preconditioner, for `bandwidth -1`: it only removes the units."""

    def __init__(self, solver: Solver) -> None:
        self.weights = solver.problem.constraints.weights

    def __call__(self, residual: Floats) -> Floats:
        return np.divide(residual, by_row(self.weights, residual), order="C")

    def samples(self, count: int, seed: int) -> Floats:
        return gaussian((len(self.weights), count), seed) / np.sqrt(self.weights)[:, None]
