"""A whole fit: settings in, state out."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import closing as closed
from dataclasses import replace
from typing import Any

import numpy as np

from ..algebra.matrix import Matrix
from ..events import Listener, Reporter
from ..findings import finding, unexplained
from ..mpdef import Code, PedeError
from ..mpmod import IterationRow, Settings, State, Work
from ..resources import blas_threads, memory_limit, usable_cpus
from ..solvers import solver_class
from ..solvers.covariance import Covariance
from ..solvers.protocol import Problem, WholeSolver
from ..store.layout import Layout
from ..store.loopsums import Cuts
from ..store.passes import LocalStore, Store, record_budget
from ..store.reading import ReadOptions
from ..wording import counted
from . import closing, diagnoses, histograms, loop1, soundness
from .auto import choose_method
from .bestestimate import BestEstimate
from .constraints import ConstraintTable
from .defects import report_nearly_free
from .loop2 import MatrixPlanner
from .loopn import DataLoops
from .priors import Priors
from .stepper import NoCheckpoint, Stepper
from .xloopn import FortranPath

BASE_BYTES = 200 << 20  # the interpreter, the libraries and the work arrays
MOST_READERS = 24  # each has 30 MB of buffers, and so many outrun any disk

# Gets a fit whose records are still at hand. If there is a whole matrix, also its covariance and a way to another.
Analyse = Callable[[DataLoops, Covariance | None, Callable[[], Matrix | None]], None]


def run_fit(settings: Settings, listener: Listener | None, client: Any, analyse: Analyse) -> State:
    """Fit, or check the input. Prints nothing; an abort raises PedeError. `client` is a Dask client."""
    state = State(icheck=settings.icheck)
    state.findings += [finding("remark", text) for text in settings.notes]
    state.findings += [finding("steering", text) for text in settings.warnings]
    state.threads = max(1, min(settings.mthrd, usable_cpus()))
    report = Reporter(state, listener or Listener())
    report.listener.started(state)
    if not settings.files:
        raise PedeError(Code.NO_BINARY_FILES, "There is no binary file. List at least one Mille file in the steering.")
    try:
        # Idle BLAS threads spin, and would take the CPUs from the data loops
        with closed(open_records(settings, report, client)) as store, blas_threads(1), np.errstate(all="ignore"):
            fit(settings, store, report, analyse)
    except MemoryError as error:
        raise PedeError(
            Code.OUT_OF_MEMORY,
            f"Out of memory ({error or 'no details'}) with a limit of {memory_limit() / 1e9:.1f} GB. Give the job "
            "more, lower `recordmemory` or `threads`, or use `method sparseMINRES` or `lbfgs`.",
        ) from None
    return state


def open_records(settings: Settings, report: Reporter, client: Any) -> Store:
    if not any(file.equations for file in settings.files):
        return open_store(settings, report, client)
    from ..store.equations import WithEquations, without_equations

    client = None if all(file.equations for file in settings.files) else client
    records = open_store(replace(settings, files=without_equations(settings.files)), report, client)
    return WithEquations(records, settings.files, report.state.threads)


def open_store(settings: Settings, report: Reporter, client: Any) -> Store:
    state = report.state
    readers = min(max(state.threads, min(settings.mthrdr, usable_cpus())), MOST_READERS)
    errors_end_file = bool(settings.ireeof or settings.icheck > 0)
    options = ReadOptions(
        readers, max(settings.mthrdr, 1), settings.mxrec, errors_end_file, bool(settings.skip_damaged),
        checksums=settings.checkpoint is not None, folded=loop1.folded_labels(settings),
    )  # fmt: skip
    if client is not None:
        from ..store.distributed.client import DistributedStore

        return DistributedStore(client, settings, options, report)
    budget = record_budget(settings.record_memory, memory_limit())
    options = replace(options, yields_memory=settings.record_memory is None)
    return LocalStore(dict(enumerate(settings.files)), options, state.threads, budget)


def fit(settings: Settings, store: Store, report: Reporter, analyse: Analyse) -> None:
    state, steps = report.state, settings.method.storage != "none"
    counts = loop1.read_records(settings, store, report)
    table = loop1.list_parameters(settings, counts, store, report)
    state.histograms += histograms.of_reading(state, counts)
    report.listener.records_read()
    parameters = state.parameters
    layout = Layout(parameters.labels, parameters.variable, counts.modules(parameters.variable))
    priors = Priors(settings, parameters)
    if not steps and settings.icheck <= 0:
        report.listener.problem_sized()
        judge_start(DataLoops(settings, store, layout, counts, priors, report), analyse)
        return

    loop1.require_something_to_fit(settings, report)
    with blas_threads(state.threads):
        constraints = table.accepted(counts.weights()[layout.variable] + priors.diagonal)
    labels = parameters.labels[parameters.variable]
    problem = Problem(settings, labels, constraints, state.threads, report, BASE_BYTES + store.memory())
    state.nagb, state.nfgb = state.nvgb + state.ncgb * (settings.icelim == 0), state.nvgb - state.ncgb
    planner = MatrixPlanner(problem, store, layout, priors.rows)
    if settings.method.storage == "auto":
        problem.settings, plan = choose_method(planner)
    else:
        plan = planner.plan(settings.method.storage, not steps or solver_class(settings.method).in_blocks)
    state.histograms += [plan.pair_histogram] if plan.pair_histogram else []
    if state.ncgbe and not settings.iskpec and settings.icheck <= 0:
        state.icheck, state.code = 2, Code.EMPTY_CONSTRAINTS
    elif settings.icheck > 0:
        state.code = Code.BAD_FILES if state.nrderr else Code.NORMAL
    report.listener.problem_sized()
    if state.icheck > 0:
        diagnoses.explain_no_fit(settings, report)
        return

    method = solver_class(problem.settings.method, state.nvgb, settings.mbandw)
    planner.check_memory(plan, method)
    loops = DataLoops(settings, store, layout, counts, priors, report)
    with blas_threads(1):  # again, for the BLAS that came with the solver
        stepper = Stepper(loops, plan, method(problem), checkpoint(settings, report))
        (BestEstimate if settings.true_minimum else FortranPath)(stepper).run()
        conclude(stepper, planner, table, analyse)


def checkpoint(settings: Settings, report: Reporter) -> NoCheckpoint:
    if settings.checkpoint is None:
        return NoCheckpoint()
    from .checkpoint import Checkpoint

    return Checkpoint(settings.checkpoint, settings, report)


def judge_start(loops: DataLoops, analyse: Analyse) -> None:
    """`method none`: one loop under the final cuts."""
    state, started = loops.state, time.perf_counter()
    last = loops.run(Cuts.final(loops.settings), None, 1)
    seconds, rejects = time.perf_counter() - started, int(last.nrejec.sum())
    state.rows.append(IterationRow(0, 1, last.fvalue, Work.DATA_LOOP, seconds, cut=last.chicut, rejects=rejects))
    loops.report.listener.iteration_row(state.rows[0])
    loops.observe_last()
    analyse(loops, None, lambda: None)
    state.nalow = 0  # no parameter is fitted, so none has too few entries
    diagnoses.explain_no_fit(loops.settings, loops.report)
    end(loops)


def conclude(stepper: Stepper, planner: MatrixPlanner, table: ConstraintTable, analyse: Analyse) -> None:
    """The last histograms, the errors, the questions of the steering, the closing check and the tensions."""
    loops, state = stepper.loops, stepper.state
    loops.observe_last()
    stepper.solver.finish()
    whole = closing.with_whole_matrix(stepper, planner)
    covariance = Covariance(whole.solver) if isinstance(whole.solver, WholeSolver) else None
    if covariance and whole.plan.dropped_blocks:
        covariance.doubts.append(
            f"`pairentries` has left {counted(whole.plan.dropped_blocks, 'block')} out of the matrix, so errors may be "
            "too small or too large by any factor, above all those of weak modes. Leave it out to get the right ones."
        )
    with blas_threads(covariance.solver.answering_threads() if covariance else 1):
        analyse(loops, covariance, lambda: planner.second_matrix(whole.plan, type(whole.solver)))
        step = closing.check_distance(stepper, covariance)
        if loops.settings.tensions and covariance and step is not None:
            from .tensions.search import Search

            Search(loops, table, covariance.solver, step).run()
    report_nearly_free(whole.solver, whole.nearly_free)
    state.covariance = covariance if stepper.solver.is_whole else None
    if state.modes is not None:
        state.histograms += histograms.of_eigenvalues(state.modes.eigenvalues)
    end(loops)


def end(loops: DataLoops) -> None:
    """The diagnoses and the end code."""
    settings, state = loops.settings, loops.state
    state.histograms += histograms.of_iteration(state)
    diagnoses.set_ratio(settings, state, loops.last)
    for found in soundness.of_fit(loops) if settings.method.storage != "none" else ():
        loops.report.add(found)
    diagnoses.explain(settings, loops.memory, loops.losses_by_file, loops.report)
    state.solved, state.code = True, diagnoses.end_code(settings, state)
    for found in unexplained(state.code, state.findings):
        loops.report.add(found)
