"""A whole fit: settings in, state out."""

from __future__ import annotations

from contextlib import closing
from typing import Any

import numpy as np

from ..events import Listener, Reporter
from ..mpdef import Code, Floats, Indices, PedeError
from ..mpmod import Settings, State
from ..resources import blas_threads, memory_limit, usable_cpus
from ..solvers import solver_class
from ..solvers.protocol import Problem, Solver
from ..store.layout import Layout
from ..store.passes import LocalStore, Store, record_budget
from ..store.reading import ReadOptions
from . import diagnoses, histograms, loop1
from .loop2 import MatrixPlanner
from .loopn import DataLoops
from .priors import Priors
from .xloopn import Iteration, NoCheckpoint

BASE_BYTES = 200 << 20  # the interpreter, the libraries and the work arrays


def run_fit(settings: Settings, listener: Listener | None = None, client: Any = None) -> State:
    """Fit, or check the input. Prints nothing; an abort raises PedeError. `client` is a Dask client."""
    state = State(icheck=settings.icheck, notes=list(settings.notes), warnings=list(settings.warnings))
    state.threads = max(1, min(settings.mthrd, usable_cpus()))
    report = Reporter(state, listener or Listener())
    report.listener.started(state)
    if not settings.files:
        raise PedeError(Code.NO_BINARY_FILES, "There is no binary file. List at least one Mille file in the steering.")
    try:
        # Idle BLAS threads spin, and would take the CPUs from the data loops
        with closing(open_records(settings, report, client)) as store, blas_threads(1), np.errstate(all="ignore"):
            fit(settings, store, report)
    except MemoryError as error:
        raise PedeError(
            Code.OUT_OF_MEMORY,
            f"Out of memory ({error or 'no details'}) with a limit of {memory_limit() / 1e9:.1f} GB. Give the job "
            "more, lower `recordmemory` or `threads`, or use `method sparseMINRES` or `lbfgs`.",
        ) from None
    return state


def open_records(settings: Settings, report: Reporter, client: Any) -> Store:
    state = report.state
    readers = max(state.threads, min(settings.mthrdr, usable_cpus()))
    errors_end_file = bool(settings.ireeof or settings.icheck > 0)
    options = ReadOptions(
        readers, max(settings.mthrdr, 1), settings.mxrec, errors_end_file, bool(settings.skip_damaged),
        checksums=settings.checkpoint is not None,
    )  # fmt: skip
    if client is not None:
        from ..store.distributed.client import DistributedStore

        return DistributedStore(client, settings, options, report)
    budget = record_budget(settings.record_memory, memory_limit())
    return LocalStore(dict(enumerate(settings.files)), options, state.threads, budget)


def fit(settings: Settings, store: Store, report: Reporter) -> None:
    state = report.state
    counts = loop1.read_records(settings, store, report)
    table = loop1.list_parameters(settings, counts, store, report)
    state.histograms += histograms.of_reading(state, counts)
    report.listener.records_read()
    loop1.require_something_to_fit(settings, report)

    parameters = state.parameters
    layout = Layout(parameters.labels, parameters.variable)
    with blas_threads(state.threads):
        constraints = table.accepted(bool(settings.iskpec))
    priors = Priors(settings, parameters)
    labels = parameters.labels[parameters.variable]
    problem = Problem(settings, labels, constraints, state.threads, report, BASE_BYTES + store.memory())
    state.nagb, state.nfgb = state.nvgb + state.ncgb * (settings.icelim == 0), state.nvgb - state.ncgb
    planner = MatrixPlanner(problem, store, layout, counts.modules(layout.variable), priors.rows)
    plan = planner.plan()
    state.histograms += [plan.pair_histogram] if plan.pair_histogram else []
    if state.ncgbe and not settings.iskpec and settings.icheck <= 0:
        state.icheck, state.code = 2, Code.EMPTY_CONSTRAINTS
    elif settings.icheck > 0:
        state.code = Code.BAD_FILES if state.nrderr else Code.NORMAL
    report.listener.problem_sized()
    if state.icheck > 0:
        return

    method = solver_class(settings.method)
    planner.check_memory(plan, method)
    loops = DataLoops(settings, store, layout, counts, priors, report)
    with blas_threads(1):  # again, for the BLAS that came with the solver
        iteration = Iteration(loops, plan, method(problem), checkpoint(settings, report))
        iteration.run()
        conclude(iteration)


def checkpoint(settings: Settings, report: Reporter) -> NoCheckpoint:
    if settings.checkpoint is None:
        return NoCheckpoint()
    from .checkpoint import Checkpoint

    return Checkpoint(settings.checkpoint, settings, report)


def conclude(iteration: Iteration) -> None:
    """Errors, the last histograms, the diagnoses and the end code."""
    settings, state, solver, at = iteration.settings, iteration.state, iteration.solver, iteration.at
    assert state.last is not None
    iteration.loops.observe_last()
    with blas_threads(state.threads):
        variances = solver.finish()
    if variances is not None:
        set_errors(state, variances, at.diagonal)
    state.covariance = Covariance(solver)
    if state.modes is not None:
        state.histograms += histograms.of_eigenvalues(state.modes.eigenvalues)
    state.histograms += histograms.of_iteration(state)
    if not solver.exact and at.decrease > max(settings.dflim, 1e-6) and not state.not_downhill:
        iteration.report.warn(
            f"method {settings.method.name} has not converged: after {at.iteration} iterations it still expected chi2 "
            f"to fall by {at.decrease:.3g}. Allow more iterations on the `method` line, or use `sparseMINRES`."
        )
    diagnoses.set_ratio(settings, state, state.last)
    diagnoses.explain(settings, iteration.loops.memory, iteration.report)
    state.solved, state.code = True, diagnoses.end_code(settings, state)


def set_errors(state: State, variances: Floats, diagonal: Floats) -> None:
    """error = ±√|Vᵢᵢ|, and the global correlation √(1 − 1/(Vᵢᵢ Cᵢᵢ)), or −1 where that is undefined."""
    parameters = state.parameters
    parameters.errors, parameters.correlations = np.zeros(state.ntgb), np.zeros(state.ntgb)
    parameters.errors[parameters.variable] = np.sign(variances) * np.sqrt(np.abs(variances))
    products = variances * diagonal
    parameters.correlations[parameters.variable] = np.where(products >= 1, np.sqrt(1 - 1 / np.maximum(products, 1)), -1)


class Covariance:
    """Keeps the solver, and so the factorised matrix, for as long as the result lives."""

    def __init__(self, solver: Solver) -> None:
        self.solver = solver

    def __call__(self, indices: Indices) -> Floats | None:
        with blas_threads(self.solver.problem.threads):
            return self.solver.covariance(indices)
