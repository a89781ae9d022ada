"""Write two runs of the telescope as Mille files, and its true alignment, for docs/tutorial-command.md."""

import numpy as np
from telescope import LABELS, NOMINAL, broken_lines, misaligned, simulate

import pede

rng = np.random.default_rng(1)
truth = misaligned(rng, shift=0.02, angle=0.001)  # small enough for one linear fit
for name in ("run1.bin", "run2.bin"):
    with pede.Mille(name) as out:
        out.write(broken_lines(simulate(rng, truth, tracks=10_000), NOMINAL))

with open("truth.txt", "w") as listing:
    print("Parameter", file=listing)
    for label, value in zip(LABELS.flat, truth.flat, strict=True):
        print(label, value, 0 if value else -1, file=listing)
