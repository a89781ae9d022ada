"""`millepede.mon`"""

from __future__ import annotations

import numpy as np

from ..mpmod import Monitor
from ..mpmon import median_and_spread
from . import columns
from .text import encoded


def mon_file(monitors: list[Monitor], pulls: bool) -> bytes:
    title = (
        f"*** {'Pulls' if pulls else 'Normalized residuals'} grouped by first global label (per local fit cycle) ***"
    )
    heading = encoded([title, "! LFC     Label   Entries        Median  RMS(MAD)          <error>"])
    return heading + b"".join(map(_rows, monitors))


def _rows(monitor: Monitor) -> bytes:
    count = len(monitor.labels)
    fields = [
        columns.integers(np.full(count, monitor.loop), 5),
        columns.integers(monitor.labels, 10),
        columns.integers(monitor.bins.sum(axis=1), 10),
        *map(columns.general, (*median_and_spread(monitor.bins), monitor.mean_sigma)),
        np.full((count, 1), ord("\n"), np.uint8),
    ]
    return np.hstack(fields).tobytes()
