"""`pede.solve`: a fit from Python."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .analysis.job import run_job
from .records import Records
from .result import Result
from .steering import settings_from

if TYPE_CHECKING:
    from distributed import Client

Source = str | os.PathLike[str] | Records


def solve(
    source: Source | Sequence[Source | tuple[Source, float]], *, client: Client | None = None, **keywords: Any
) -> Result:
    """Run a fit. It prints nothing and writes no result file; an abort raises `PedeError`.

    `source` is a steering file, a Mille file, `Records`, or a list of these and of (source, weight)
    pairs. Every steering keyword is an argument, such as `method=("inversion", 5, 0.1)` or
    `subito=True`, and so are the blocks: `parameters={label: (value, presigma)}`,
    `constraints=[(value, {label: factor})]`, `measurements=[(value, sigma, {label: factor})]` and
    `comments={label: text}`. `parameters` may also be an earlier result, and `fixed` lists labels to fix.
    With a Dask `client`, its workers run the data loops.

    Three planes measure a constant; the middle one is off by 0.5:

    >>> import numpy as np, pede
    >>> measured = np.random.default_rng(1).normal([0.0, 0.5, 0.0], 0.01, (1000, 3))
    >>> records = pede.Records.from_arrays([1.0], [1.0], [[1], [2], [3]], measured, 0.01)
    >>> result = pede.solve(records, method="inversion", parameters={1: (0, -1), 3: (0, -1)}, chisqcut=(0, 9))
    >>> result.values.round(2).tolist()
    [0.0, 0.5, 0.0]
    """
    given = {name: value._as_start() if isinstance(value, Result) else value for name, value in keywords.items()}
    settings = settings_from(source, **given)
    return Result(settings, run_job(settings, client=client))
