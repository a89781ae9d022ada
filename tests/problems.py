"""Linear systems for the tests of the solvers, without any records."""

from types import SimpleNamespace

import numpy as np

from pede.algebra import matrix as storage
from pede.algebra.constraints import Constraints
from pede.algebra.sparserows import Rows
from pede.events import Listener, Reporter
from pede.fit.defects import report_defects
from pede.mpdalc import offsets
from pede.mpmod import Parameters, Settings, State
from pede.solvers.covariance import Covariance
from pede.solvers.protocol import Problem


def make_problem(size, a=None, listener=None, weights=None, e=None, **options):
    a = np.zeros((0, size)) if a is None else np.asarray(a, float)
    rows = Rows(offsets(np.count_nonzero(a, axis=1)), np.nonzero(a)[1], a[a != 0], size)
    labels = np.arange(101, 101 + size, dtype=np.int32)
    state = State(parameters=Parameters(labels, np.zeros(size), status=np.zeros(size, np.int32)))
    constraints = Constraints(rows, np.zeros(len(a)) if e is None else np.asarray(e, float), weights)
    return Problem(Settings(**options), labels, constraints, 1, Reporter(state, listener or Listener()))


def tiled(c, bounds=None):
    matrix = storage.DenseMatrix(np.array(bounds or [0, len(c)]))
    for block in matrix.blocks:
        own = c[block.start :, block.start :]
        for panel in block.panels:
            panel[:] = own[panel.shape[1] - len(panel) : panel.shape[1], : panel.shape[1]]
    return matrix


def reported(solver):
    """The warnings that a fit would give of the solver's matrix."""
    state = solver.problem.report.state
    report_defects(solver, SimpleNamespace(left_out=np.zeros(len(solver.diagonal))))
    return state.warnings


def variances_of(solver):
    return Covariance(solver).diagonal(solver.variances())
