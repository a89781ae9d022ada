"""Time the dense factorisation and its errors on a matrix whose inverse is known.

    python tests/benchmarks/dense.py 30000 --threads 2

The matrix is Cᵢⱼ = sᵢ sⱼ ρ^|i − j|. It is written straight into the tiles, and its inverse is tridiagonal.
"""

import argparse
import time

import numpy as np

from pede.algebra.constraints import Constraints
from pede.algebra.matrix import DenseMatrix
from pede.algebra.sparserows import Rows
from pede.events import Listener, Reporter
from pede.mpmod import Settings, State
from pede.resources import blas_threads, peak_memory
from pede.solvers.covariance import Covariance
from pede.solvers.dense import Inversion
from pede.solvers.protocol import Problem


def build(scales, rho):
    matrix, index = DenseMatrix(np.array([0, len(scales)])), np.arange(len(scales))
    powers = rho ** np.abs(np.arange(1 - len(scales), len(scales)))
    for panel in matrix.blocks[0].panels:
        rows, end = panel.shape
        for row, i in zip(panel, index[end - rows : end], strict=True):
            row[:] = scales[i] * scales[:end] * powers[len(scales) - 1 - i :][:end]
    return matrix


def inverse_times(scales, rho, rows):
    """rows · C⁻¹"""
    rows = rows / scales
    product = rows * (1 + rho**2)
    product[:, [0, -1]] = rows[:, [0, -1]]
    product[:, 1:] -= rho * rows[:, :-1]
    product[:, :-1] -= rho * rows[:, 1:]
    return product / (1 - rho**2) / scales


def true_variances(scales, rho, constraints):
    """The diagonal of C⁻¹ − C⁻¹Aᵀ(A C⁻¹Aᵀ)⁻¹A C⁻¹."""
    free = np.full(len(scales), 1 + rho**2)
    free[[0, -1]] = 1
    response = inverse_times(scales, rho, constraints)
    removed = np.sum(response * np.linalg.solve(response @ constraints.T, response), axis=0)
    return free / (1 - rho**2) / scales**2 - removed


def timed(name, flops, work):
    start = time.perf_counter()
    result = work()
    seconds = time.perf_counter() - start
    print(f"{name:14} {seconds:8.2f} s {flops / seconds / 1e9:7.1f} GFlop/s")
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("n", type=int, help="parameters")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--constraints", type=int, default=0, help="each on its own run of parameters")
    options = parser.parse_args()
    n, count = options.n, options.constraints
    rng = np.random.default_rng(1)
    scales, rho = 10 ** rng.uniform(-2, 2, n), 1 - 10 / (n + 20)  # no element is small enough to be subnormal
    starts = np.linspace(0, n, count + 1).astype(np.int64)
    rows = Rows(starts, np.arange(starts[-1]), rng.normal(size=starts[-1]), n)
    report = Reporter(State(), Listener())
    solver = Inversion(Problem(Settings(), np.arange(n), Constraints(rows, np.zeros(count)), options.threads, report))
    matrix = build(scales, rho)
    with blas_threads(options.threads):
        timed("factorization", n**3 / 3, lambda: solver.factor(matrix))
        variances = timed("errors", n**3 / 3, lambda: Covariance(solver).diagonal(solver.variances()))
        print(f"peak memory    {peak_memory() / 1e9:8.2f} GB, of which the matrix is {matrix.data.nbytes / 1e9:.2f} GB")
        square = rng.normal(size=(min(n, 2000),) * 2)
        timed("one dgemm", 2 * len(square) ** 3, lambda: square @ square)
    deviation = np.abs(variances / true_variances(scales, rho, rows.to_dense(np.arange(n))) - 1).max()
    print(f"largest relative deviation of a variance: {deviation:.1e}")
    raise SystemExit(not deviation < 1e-6)


if __name__ == "__main__":
    main()
