"""Time the formatting of millepede.res: python tests/benchmarks/result_file.py [parameters]"""

import sys
import timeit

import numpy as np

from pede.mpmod import Parameters, Settings
from pede.output.resfile import res_file

count = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000
rng = np.random.default_rng(0)
zeros, labels = np.zeros(count), np.arange(1, 20 * count, 20, dtype=np.int32)
parameters = Parameters(labels, zeros, rng.normal(0, 0.05, count), zeros, -(rng.random(count) < 0.1).astype(np.int32))
parameters.errors = rng.lognormal(-7, 1, count)
seconds = min(timeit.repeat(lambda: res_file(Settings(), parameters), number=1, repeat=5))
print(f"millepede.res for {count} parameters: {seconds:.3f} s")
