"""Compare the rate at which AVPROD reads a matrix with that of a plain sum over the same memory.

    python tests/benchmarks/avprod.py --threads 2

The sparse matrix resembles a tracker's: modules of five or six parameters, with blocks at random places.
"""

import argparse
import timeit
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from pede.algebra.avprod import Panels
from pede.algebra.matrix import BlockPattern, DenseMatrix, SparseMatrix
from pede.mpdalc import offsets


def tracker_like(modules, fill):
    rng = np.random.default_rng(1)
    rows = [np.append(np.flatnonzero(rng.random(row) < fill), row) for row in range(modules)]
    bounds = offsets(5 + np.arange(modules) // 500 % 2).astype(np.int32)
    starts = offsets(np.array([len(row) for row in rows]))
    return SparseMatrix(BlockPattern(bounds, starts, np.concatenate(rows).astype(np.int32)))


def compare(name, matrix, threads):
    matrix.data[:] = 1.0
    panels, x = Panels(matrix), np.ones(matrix.size)
    parts = np.array_split(matrix.data.view(np.int64), threads)
    with ThreadPoolExecutor(threads) as pool:
        read = min(timeit.repeat(lambda: list(pool.map(np.sum, parts)), number=1, repeat=9))
    product = min(timeit.repeat(lambda: panels.times(x, threads), number=1, repeat=9))
    size = matrix.data.nbytes / 1e9
    print(f"{name}, {matrix.size} rows, {size:.2f} GB: AVPROD {size / product:.1f} GB/s, sum {size / read:.1f} GB/s")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--modules", type=int, default=9000, help="of the sparse matrix")
    parser.add_argument("--fill", type=float, default=0.09, help="share of its blocks that are stored")
    parser.add_argument("--rows", type=int, default=14000, help="of the dense matrix")
    options = parser.parse_args()
    compare("sparse", tracker_like(options.modules, options.fill), options.threads)
    compare("dense", DenseMatrix(np.array([0, options.rows])), options.threads)


if __name__ == "__main__":
    main()
