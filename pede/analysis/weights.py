"""Errors under file weights.

With the weights wₖ, the matrix is C = Σ wₖ Cₖ + P, where P is the priors' part. But if the sigmas are right, the
gradient scatters by G = Σ wₖ² Cₖ + P, and so the values by C⁻¹G C⁻¹. The best estimate gives that, the Fortran C⁻¹.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..algebra.avprod import Panels
from ..algebra.inverse import unit_rows
from ..algebra.matrix import DenseMatrix, Matrix
from ..fit.loopn import DataLoops
from ..mpdef import Floats
from ..solvers.covariance import Covariance
from ..store.loopsums import Cuts, LoopRequest
from ..wording import first_few

TOLERATED = 1.2  # factor by which the Fortran's errors may be off without a warning
TRIED = {True: 64, False: 4}  # parameters of each of four kinds on which that is tested, by whether it is direct


def times_scatter(loops: DataLoops, matrix: Matrix) -> Callable[[Floats], Floats]:
    """Sum G in `matrix`, over the records of the fit's own. Returns the product with it."""
    memory = loops.memory
    values = memory.values if memory.matrix_values is None else memory.matrix_values
    cuts = memory.matrix_cuts or Cuts.final(loops.settings)
    request = LoopRequest(values, cuts, loops.weights**2 * loops.mean_weights, loops.first_records)
    loops.store.loop(loops.layout, request, matrix, partial(loops.report.progress, "file weights"))
    loops.priors.add_to_matrix(matrix)
    matrix.mirror()
    if not isinstance(matrix, DenseMatrix):
        return partial(Panels(matrix).times, threads=loops.state.threads)
    return lambda x: np.vstack([block.times(x[block.start : block.start + block.size]) for block in matrix.blocks])


def unknown_errors(low: float, high: float, reason: str) -> str:
    factor = f"{low**0.5:.2g}" if low == high else f"between {low**0.5:.2g} and {high**0.5:.2g}"
    return f"Under the file weights, the true scatter of the values is {factor} times the errors. {reason}"


def take_scatter(loops: DataLoops, covariance: Covariance, second_matrix: Callable[[], Matrix | None]) -> None:
    """For the best estimate."""
    files, (low, high) = zip(loops.settings.files, loops.state.files, strict=True), loops.weight_range
    if mixed := [file.name for file, summary in files if summary.mixed_weights]:
        covariance.doubts.append(
            f"The equations in {first_few(mixed)} may have been summed with several file weights, of which the errors "
            "know only the mean. For the true scatter, save each weight's files apart."
        )
    if low == high == 1:
        return
    if (matrix := second_matrix()) is None:
        covariance.doubts.append(unknown_errors(low, high, "To give it takes memory for a second matrix."))
    else:
        covariance.scatter, covariance.scatter_range = times_scatter(loops, matrix), (low, high)


def check_errors(loops: DataLoops, covariance: Covariance, second_matrix: Callable[[], Matrix | None]) -> None:
    """On the Fortran's path. The likely extremes are weak modes, and parameters that one file dominates."""
    (low, high), state, solver = loops.weight_range, loops.state, covariance.solver
    remedy = "`trueminimum` and `method auto` give the true scatter."
    if TOLERATED**-2 <= low <= high <= TOLERATED**2:
        return
    if (state.parameters.errors is None and not state.label_errors) or (matrix := second_matrix()) is None:
        covariance.doubts.append(unknown_errors(low, high, remedy))
        return
    scatter, count = times_scatter(loops, matrix), TRIED[solver.is_direct]
    if state.parameters.errors is None:
        tried = np.searchsorted(solver.problem.labels, [each.label for each in state.label_errors])
    else:
        by_weight = np.argsort(matrix.diagonal() / solver.weights())
        by_error = np.argsort(state.parameters.errors[state.parameters.variable] ** 2 * solver.weights())
        spread = np.linspace(0, state.nvgb - 1, count).astype(int)
        tried = np.unique(np.concatenate([by_weight[:count], by_weight[-count:], by_error[-count:], spread]))
    responses = covariance.responses(unit_rows(tried, state.nvgb).T, 0.01)
    ratios = np.sqrt(np.einsum("ij,ij->j", responses, scatter(responses)) / responses[tried].diagonal())
    worst = np.nan_to_num(np.abs(np.log(ratios)), posinf=0.0).argmax()
    if ratios[worst] > TOLERATED or 0 < ratios[worst] < 1 / TOLERATED:
        covariance.doubts.append(
            f"Under the file weights, the errors are not the scatter of the values: that is {ratios[worst]:.2g} times "
            f"the error for label {solver.problem.labels[tried[worst]]}. The Fortran gives these errors too; {remedy}"
        )
