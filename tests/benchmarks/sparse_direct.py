"""Time the sparse Cholesky factorisation beside CHOLMOD, on a cubic grid of 6×6 blocks.

    pip install cvxopt
    PYTHONPATH=tests python tests/benchmarks/sparse_direct.py --side 21 --threads 2

Each program starts from its own storage and finds its own ordering. cvxopt's CHOLMOD may lack
METIS, so a second run gives it our ordering. cvxopt brings its own BLAS, so each BLAS is listed
with its threads and DGEMM rate. Times are the best of `--repeat` runs.
"""

import argparse
import sys
import time

import cvxopt
import numpy as np
from blockgrids import block_matrix, grid
from cvxopt import blas, cholmod
from scipy import sparse
from scipy.linalg.blas import dgemm
from threadpoolctl import threadpool_info, threadpool_limits

from pede.solvers.supernodal.analysis import Analysis
from pede.solvers.supernodal.cholesky import well_conditioned_factor


def timed(action):
    start = time.perf_counter()
    outcome = action()
    return time.perf_counter() - start, outcome


def ours(matrix, gradient):
    """The first factorisation also pays for the row lists and for the search for weak directions."""
    analysing, analysis = timed(lambda: Analysis(matrix.pattern))
    weights = matrix.diagonal()[analysis.order]
    factoring, factor = timed(lambda: well_conditioned_factor(analysis, matrix, weights, lambda *_: None))
    solving, solution = timed(lambda: factor.solve(gradient[analysis.order, None])[analysis.position, 0])
    return (analysing, factoring, solving), solution


def theirs(matrix, gradient, order=None):
    cholmod.options.update(supernodal=2, nmethods=0 if order is None else 1)
    given = {} if order is None else {"p": cvxopt.matrix(order.tolist())}
    analysing, factor = timed(lambda: cholmod.symbolic(matrix, **given))
    factoring, _ = timed(lambda: cholmod.numeric(matrix, factor))
    solution = cvxopt.matrix(gradient)
    solving, _ = timed(lambda: cholmod.solve(factor, solution))
    return (analysing, factoring, solving), np.array(solution)[:, 0]


def describe_blas(size=1500):
    for library in threadpool_info():
        print(f"{library['filepath'].rpartition('/')[2]}: threads {library['num_threads']}")
    square, copy, out = np.ones((size, size), order="F"), *(cvxopt.matrix(1.0, (size, size)) for _ in range(2))
    for name, action in ("SciPy", lambda: dgemm(1.0, square, square)), ("cvxopt", lambda: blas.gemm(copy, copy, out)):
        print(f"DGEMM of {name}: {2e-9 * size**3 / min(timed(action)[0] for _ in range(3)):.0f} Gflop/s")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--side", type=int, default=21, help="modules along an edge; 21 gives 55,566 parameters")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--repeat", type=int, default=3)
    options = parser.parse_args()
    symmetric, modules = grid(options.side)
    truth = np.random.default_rng(1).normal(size=modules[-1])
    gradient, blocks, lower = symmetric @ truth, block_matrix(symmetric, modules), sparse.tril(symmetric, format="coo")
    triplets = cvxopt.spmatrix(lower.data, lower.row.tolist(), lower.col.tolist())
    analysis = Analysis(blocks.pattern)
    print(
        f"{analysis.size} parameters; our factor has {analysis.elements} numbers and takes {analysis.flops:.3g} flops"
    )
    runs = {
        "pede": lambda: ours(blocks, gradient),
        "CHOLMOD, own ordering": lambda: theirs(triplets, gradient),
        "CHOLMOD, our ordering": lambda: theirs(triplets, gradient, analysis.order),
    }
    best = {}
    with threadpool_limits(options.threads):
        describe_blas()
        print(f"{'seconds':24}{'analyse':>9}{'factor':>9}{'solve':>9}{'error':>10}{'pede/this, factor':>19}")
        for name, run in runs.items():
            times, solutions = zip(*(run() for _ in range(options.repeat)), strict=True)
            best[name], error = np.min(times, axis=0), np.abs(np.array(solutions) - truth).max()
            cells = "".join(f"{seconds:9.3f}" for seconds in best[name])
            print(f"{name:24}{cells}{error:10.1e}{best['pede'][1] / best[name][1]:19.2f}")
            if not error < 1e-9:
                sys.exit(f"{name} gave a wrong solution")


if __name__ == "__main__":
    main()
