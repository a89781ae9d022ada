"""`saveequations`: one more matrix loop, at the final values and over all labels. And do saved ones still hold?"""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np

from ..algebra.matrix import SparseMatrix
from ..algebra.nullspace import ABSORBED
from ..events import silent
from ..fit.distance import FAR, ROUGH, furthest, slope_of
from ..fit.loopn import DataLoops
from ..mpbits import PairBits
from ..mpdef import Code, PedeError
from ..mpmod import REJECTS
from ..solvers.covariance import Covariance
from ..store.cuts import Fate
from ..store.equations import WithEquations
from ..store.layout import Layout
from ..store.loopsums import Cuts, LoopRequest
from ..store.savedsums import COLUMNS, SavedSums, save
from ..wording import counted, first_few, rough


def save_equations(loops: DataLoops, path: Path) -> None:
    """Fixed parameters are included, so that a later fit can free them, or find enough entries in a sum of files."""
    state, counts = loops.state, loops.counts
    own = counts.by_label["entries"] + counts.by_label["zeros"] > 0
    if not own.any():
        raise PedeError(Code.NO_LABELS, "There are no equations to save: no record has a global label.")
    layout, bits = Layout(counts.labels, own), PairBits(counts.modules(own))
    loops.store.structure(layout, bits.modules, bits, None, silent)
    matrix = SparseMatrix(bits.pattern())
    request = LoopRequest(state.parameters.values, Cuts.final(loops.settings), loops.weights, loops.first_records)
    sums = loops.store.loop(layout, request, matrix, partial(loops.report.progress, "saving equations"))
    matrix.mirror()
    if len(bad := counts.labels[own][~np.isfinite(matrix.diagonal() + sums.gradient[own] + sums.squares[own])]):
        raise PedeError(
            Code.NAN_IN_RESULT, f"The equations overflow for the labels {first_few(bad)}. Check their derivatives."
        )
    of_loop = {
        "values": request.values,
        "gradient": sums.gradient,
        "squares": sums.squares,
        "unused_entries": sums.unused_entries,
    }
    columns = {name: (of_loop[name] if name in of_loop else counts.by_label[name])[own] for name in COLUMNS}
    by_file, ndf = sums.by_file, int(sums.by_file["ndf"].sum())
    totals = {
        "records": state.nrec,
        **{name: by_file[name].sum().item() for name in ("ndf", "accepted", "accepted_ndf", "accepted_chi2")},
        **dict(zip(REJECTS, by_file["rejects"].sum(axis=0).tolist(), strict=True)),
        **{name: counts.maxima[name] for name in ("locals", "equations")},
        "local_iterations": max(
            read.local_iterations or 4 if file.equations else request.cuts.local_iterations
            for file, read in zip(loops.settings.files, state.files, strict=True)
        ),
        "mixed_weights": len(set(loops.weights * loops.mean_weights)) > 1 or any(f.mixed_weights for f in state.files),
        "chi2": max(float(by_file["fvalue"].sum()), 0.0),
        "mean_weight": float(loops.weights * loops.mean_weights @ by_file["ndf"]) / ndf if ndf else 1.0,
    }
    save(path, SavedSums(counts.labels[own], columns, totals, matrix.pattern), matrix)
    loops.report.note(
        f"Saved the equations of {counted(state.nrec, 'record')} and {counted(int(own.sum()), 'label')} in {path}."
    )


def check_saved(loops: DataLoops, covariance: Covariance) -> None:
    """Saved equations change g by −C d over the shift d from their values. Their records would by only −s C d.

    Down-weighting has the s of distance.py. A cut lowers s by the records that cross its edge: by about four times the
    share that it rejects, and half of that along a path that ends where it rejects few. The missing forces (1 − s) C d
    add, and V makes them a bias.
    """
    assert isinstance(loops.store, WithEquations)
    state, losses = loops.state, {}
    # dᵀC d has the rounding of C, which is at its worst for stiff broken lines. The values feel only C d.
    if (rounding := ABSORBED * loops.store.travelled(state.parameters)) > 0.01 * loops.last.sumndf:
        loops.report.warn(
            "saved_equations",
            "Some equations were saved so far from this result that rounding may have changed chi2 by up to "
            f"{rough(rounding)}. Save them again, with this result for the start values.",
        )
    for index, file in enumerate(loops.settings.files):
        summary, cut = state.files[index], loops.last.rejects[index, Fate.HUGE :].sum()
        kept = slope_of(summary.local_iterations or 4) * max(1 - 2 * cut / max(summary.records, 1), 0.0)
        if file.equations and kept < 1:
            losses[index] = 1 - kept
    force, sizes = np.zeros(state.ntgb), {}
    for index, places, shift, image in loops.store.shifts(state.parameters, losses):
        force[places] += losses[index] * image
        sizes[index] = losses[index] ** 2 * float(shift @ image)
    force = covariance.space.right_side(force[state.parameters.variable], covariance.solver.gauge)
    if (
        force.any()
        and (bias := furthest(covariance, covariance.responses(force[:, None], ROUGH)[:, 0], force)).sigmas > FAR
    ):
        worst = sorted((index for index in sizes if sizes[index] > 0.1 * max(sizes.values())), key=lambda k: -sizes[k])
        unless = "" if state.files[worst[0]].local_iterations else ", unless they were saved without down-weighting"
        loops.report.warn(
            "saved_equations",
            f"The saved equations in {first_few([loops.settings.files[index].name for index in worst])} keep the cuts "
            f"and weights of values that are far from this result. So it may be off by {rough(bias.sigmas)} sigma, at "
            f"label {bias.label}{unless}. Save them again, with this result for the start values.",
            [bias.label],
        )
