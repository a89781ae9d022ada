"""The ends of a fit, in words."""

from __future__ import annotations

import numpy as np
from scipy.optimize import OptimizeResult

from .event import Status

MESSAGES = {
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
}


def single_result(batch: OptimizeResult) -> OptimizeResult:
    """The only fit of a batch. As in SciPy, a bad start is an error."""
    result = OptimizeResult({name: rows[0] if rows.ndim > 1 else rows.item() for name, rows in batch.items()})
    if result.status == Status.BAD_START:
        raise ValueError("the residuals, the constraints or their derivatives are not finite at x0")
    if result.status == Status.SINGULAR:
        names = ", ".join(f"x[{i}]" for i in np.flatnonzero(np.isinf(result.cov.diagonal())))
        result.message += f" Fix or constrain {names}, or start elsewhere."
    return result
