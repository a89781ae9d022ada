"""LOOP2: find the structure of the global matrix, and check that it fits in memory."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..algebra.matrix import BlockPattern, DenseMatrix, Matrix, SparseMatrix
from ..algebra.sparserows import Rows
from ..events import Progress, Reporter, silent
from ..mpbits import PairBits
from ..mpdef import Code, Counts, Indices, PedeError
from ..mphistab import Histogram, histogram
from ..mpmod import METHODS, Settings, Storage
from ..resources import memory_limit
from ..solvers import solver_class
from ..solvers.protocol import Problem, Solver
from ..store.layout import Layout
from ..store.mupdat import cache_bytes
from ..store.passes import Store

MIN_BLOCK = 256  # smaller disjoint blocks are stored together


@dataclass
class MatrixPlan:
    """The shape of C: `pattern` if it is sparse, else the `bounds` of its dense blocks."""

    bounds: Indices
    pattern: BlockPattern | None = None
    pair_histogram: Histogram | None = None
    dropped_blocks: int = 0  # by `pairentries`

    def elements(self) -> int:
        return self.pattern.elements() if self.pattern else int(DenseMatrix.strides(self.bounds).sum())

    def allocate(self) -> Matrix:
        return SparseMatrix(self.pattern) if self.pattern else DenseMatrix(self.bounds)


def disjoint_blocks(size: int, spans: list[tuple[Counts | Indices, Counts | Indices]]) -> Indices:
    """Bounds of the runs of parameters that no (first, end) span crosses."""
    reach = np.arange(1, size + 1)
    for firsts, ends in spans:
        np.maximum.at(reach, firsts, ends)
    return np.append(0, 1 + np.flatnonzero(np.maximum.accumulate(reach) == np.arange(1, size + 1))).astype(np.int32)


def coarsened(bounds: Indices) -> Indices:
    """Join neighbours that begin within the same MIN_BLOCK parameters."""
    return bounds[np.append(np.diff(bounds[:-1] // MIN_BLOCK, prepend=-1) > 0, True)]


class MatrixPlanner:
    def __init__(self, problem: Problem, store: Store, layout: Layout, measured: Rows) -> None:
        self.problem = problem
        self.settings: Settings = problem.settings
        self.report: Reporter = problem.report
        self.store = store
        self.layout = layout
        self.modules = layout.modules
        self.measured = measured
        self.is_weighted = any(
            file.weight * read.mean_weight != 1
            for file, read in zip(self.settings.files, self.report.state.files, strict=True)
        )
        self._next_report = max(1, self.settings.matmon)

    def plan(self, storage: Storage, in_blocks: bool = True) -> MatrixPlan:
        """Scan the records, and fill in the sizes of the state."""
        state, size = self.report.state, self.layout.nvgb
        bits = self._new_bits() if storage == "sparse" else None
        structure = self.store.structure(self.layout, self.modules, bits, None, self._progress(bits))
        by_records = (self.modules[:-1], structure.reach)
        bounds = disjoint_blocks(size, [by_records, self.measured.spans(), self.problem.constraints.rows.spans()])
        state.nagbn, state.nrece, state.npblck = structure.nagbn, structure.nrece, len(bounds) - 1
        plan = MatrixPlan(coarsened(bounds) if in_blocks else bounds[[0, -1]])
        if bits is not None:
            plan.pattern = self._with_measurements(bits).pattern()
            if self.settings.mreqpe > 1 or self.settings.mhispe:
                self._drop_rare_pairs(plan, plan.pattern)
        elif storage != "dense":
            width = max(self.settings.mbandw - 1, 0) if storage == "band" else 0
            plan.pattern = BlockPattern.band(self.modules, width)
        state.matrix_elements = plan.elements()
        return plan

    def room_beside(self, plan: MatrixPlan, solver: type[Solver]) -> int:
        """The bytes that the job would have left."""
        elements = plan.elements()
        return memory_limit() - self.problem.held_bytes - 8 * elements - self._beside_matrix(elements, solver)

    def second_matrix(self, plan: MatrixPlan, solver: type[Solver]) -> Matrix | None:
        needed = 8 * plan.elements() + cache_bytes(plan.elements(), self.problem.threads)
        return plan.allocate() if self.room_beside(plan, solver) >= needed else None

    def _beside_matrix(self, elements: int, solver: type[Solver]) -> int:
        """The solver lets go of its arrays before a matrix loop fills the write caches."""
        return max(solver.extra_bytes(self.problem, elements), cache_bytes(elements, self.problem.threads))

    def whole_sparse(self, room: int) -> MatrixPlan | None:
        """All of C in sparse storage, if that takes no more than `room`."""
        if PairBits.bytes_for(len(self.modules)) > room:
            return None
        bits = PairBits(self.modules)
        self.store.structure(self.layout, self.modules, bits, None, silent)
        if 8 * self._with_measurements(bits).count() * float(np.mean(np.diff(self.modules))) ** 2 > room:
            return None
        return MatrixPlan(self.modules[[0, -1]], bits.pattern())

    def check_memory(self, plan: MatrixPlan, solver: type[Solver]) -> None:
        elements, limit = plan.elements(), memory_limit()
        others = self.problem.held_bytes
        extra = self._beside_matrix(elements, solver)
        if self.settings.memdbg:
            self.report.note(
                f"Memory: decoded records {self.store.memory() / 1e9:.3f} GB, matrix {8 * elements / 1e9:.3f} GB, "
                f"solver {extra / 1e9:.3f} GB; the job's limit is {limit / 1e9:.3f} GB."
            )
        if others + 8 * elements + extra > limit:
            raise self._too_large(others + 8 * elements + extra, self._method_that_fits(limit - others))

    def _too_large(self, needed: int, remedy: str) -> PedeError:
        return PedeError(
            Code.OUT_OF_MEMORY,
            f"method {self.settings.method.name} needs about {needed / 1e9:.1f} GB for {self.layout.nvgb} variable "
            f"parameters, but the job may use {memory_limit() / 1e9:.1f} GB. Give it more memory, or use {remedy}.",
        )

    def _method_that_fits(self, room: int) -> str:
        per_parameter = 4000 * self.layout.nvgb  # preconditioner and work vectors
        if self.settings.method != METHODS["sparseMINRES"] and (plan := self.whole_sparse(room - per_parameter)):
            return f"`method sparseMINRES`, whose matrix takes about {8 * plan.elements() / 1e9:.2f} GB"
        return "`method lbfgs`, which stores no matrix"

    def _new_bits(self) -> PairBits:
        needed = self.problem.held_bytes + PairBits.bytes_for(len(self.modules))
        if needed > memory_limit():
            raise self._too_large(needed, self._method_that_fits(0))
        return PairBits(self.modules)

    def _with_measurements(self, bits: PairBits) -> PairBits:
        module_of = (np.searchsorted(self.modules, self.measured.columns, "right") - 1).astype(np.int32)
        for a, b in self.measured.pairs():
            bits.mark_pairs(module_of[a], module_of[b])
        return bits

    def _drop_rare_pairs(self, plan: MatrixPlan, pattern: BlockPattern) -> None:
        counts = self.store.structure(self.layout, self.modules, None, pattern, silent).pair_counts
        assert counts is not None
        rows = np.repeat(np.arange(len(self.modules) - 1, dtype=np.int32), np.diff(pattern.starts))
        if self.settings.mhispe:
            limits = (0.0, float(self.settings.mhispe))
            title = "NDBITS: #off-diagonal elements"
            plan.pair_histogram = histogram(15, title, counts[rows != pattern.columns], limits)
        if self.settings.true_minimum and self.room_beside(plan, solver_class(METHODS["sparseMINRES"])) >= 0:
            if self.settings.mreqpe > 1:
                self.report.note("`pairentries` drops nothing: the best estimate has room for the whole matrix.")
            return
        bits, kept = PairBits(self.modules), counts >= self.settings.mreqpe
        bits.mark_pairs(rows[kept], pattern.columns[kept])
        plan.pattern = self._with_measurements(bits).pattern()
        plan.dropped_blocks = len(counts) - len(plan.pattern.columns)
        if plan.dropped_blocks:
            self.report.note(f"pairentries leaves {plan.dropped_blocks} of the {len(counts)} blocks out of the matrix.")

    def _progress(self, bits: PairBits | None) -> Progress:
        def progress(done: int, total: int) -> None:
            self.report.progress("structure", done, total)
            if bits is not None and self.settings.matmon and (done >= self._next_report or done == total):
                blocks, possible = bits.count(), len(self.modules) * (len(self.modules) - 1) // 2
                self.report.note(
                    f"After {done} records the matrix has {blocks} blocks, {blocks / possible:.2%} of all."
                )
                self._next_report = done + self.settings.matmon if self.settings.matmon > 0 else 2 * done

        return progress
