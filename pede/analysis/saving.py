"""`saveequations`: one more matrix loop, at the final values and over all labels."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np

from ..algebra.matrix import SparseMatrix
from ..fit.loopn import DataLoops
from ..mpbits import PairBits
from ..mpdef import Code, PedeError
from ..mpmod import REJECTS
from ..store.layout import Layout
from ..store.loopsums import Cuts, LoopRequest
from ..store.passes import silent
from ..store.savedsums import COLUMNS, SavedSums, save
from ..wording import counted, first_few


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
        "chi2": max(float(by_file["fvalue"].sum()), 0.0),
        "mean_weight": float(loops.weights * loops.mean_weights @ by_file["ndf"]) / ndf if ndf else 1.0,
    }
    save(path, SavedSums(counts.labels[own], columns, totals, matrix.pattern), matrix)
    loops.report.note(
        f"Saved the equations of {counted(state.nrec, 'record')} and {counted(int(own.sum()), 'label')} in {path}."
    )
