"""The CPU time to read steering files of a million lines: python tests/benchmarks/steering_files.py"""

import tempfile
import time
from pathlib import Path

from pede.steering import read_steering

LINES = 1_000_000
FILES = {
    "100 constraints": lambda i: "Constraint 0.0" if i % 10_000 == 0 else f"{i:10d} {1 / (i + 3):.12e}",
    "333,334 constraints": lambda i: "Constraint 0.0 ! pair" if i % 3 == 0 else f"{i} {1 / (i + 3):.7f}",
    "constraints with names": lambda i: "Constraint 0" if i % 10_000 == 0 else f"{i} {1 / (i + 3):.7f} module_{i}",
    "parameters with names": lambda i: f"{i} {1 / (i + 3):.5E} -1.0 module_{i}" if i else "Parameter",
    "comments": lambda i: f"{i} module {i}" if i else "Comment",
}

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "steer.txt")
    for name, line in FILES.items():
        path.write_text("\n".join(map(line, range(LINES))))
        start = time.process_time()
        read_steering(path)
        print(f"{name:25}{time.process_time() - start:6.2f} s", flush=True)
