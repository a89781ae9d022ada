"""The ends of a fit, in words."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import OptimizeResult

from ..mpdef import Counts
from .event import Status

MESSAGES = {
    Status.TOLERANCE: "Converged: xtol, ftol or gtol is met.",
    Status.ROUNDING: "Converged as far as the precision of the model allows, which is short of eps.",
    Status.CONVERGED: "Converged: the step is below eps standard deviations.",
    Status.OUT_OF_CALLS: "Not converged after max_nfev evaluations. Raise it, or start nearer to the minimum.",
    Status.NO_PROGRESS: (
        "No step lowers the objective, though the derivatives promise it. Check them, and that the model is smooth."
    ),
    Status.SINGULAR: (
        "The Jacobian is singular: the data and constraints do not determine every parameter at this point."
    ),
    Status.INFEASIBLE: "The constraints are not met. They contradict each other, or cannot be reached from this start.",
    Status.NOT_FINITE: (
        "The model or its derivatives are not finite on the way to the minimum. Set bounds that keep it defined."
    ),
    Status.BAD_START: (
        "At the start the model or its derivatives are not finite, or x0 is not finite and within its limits."
    ),
    Status.NOT_A_MINIMUM: "The gradient vanishes, but at a saddle point or a maximum of the cost. Start elsewhere.",
    Status.STOPPED: "The callback raised StopIteration.",
}


def messages(status: Counts) -> NDArray[np.object_]:
    return np.array([MESSAGES[code] for code in sorted(MESSAGES)], object)[status - min(MESSAGES)]


def only_event(batch: OptimizeResult) -> OptimizeResult:
    return OptimizeResult({name: rows[0] if rows.ndim > 1 else rows.item() for name, rows in batch.items()})


def single_result(batch: OptimizeResult) -> OptimizeResult:
    """The only fit of a batch. As in SciPy, a bad start is an error."""
    result = only_event(batch)
    if result.status == Status.BAD_START:
        raise ValueError("the residuals, the constraints or their derivatives are not finite at x0")
    if result.status == Status.SINGULAR:
        names = ", ".join(f"x[{i}]" for i in np.flatnonzero(np.isinf(result.cov.diagonal())))
        result.message += (
            f" The other errors hold, but not those of {names}. Fix or constrain these, or start elsewhere."
        )
    return result
