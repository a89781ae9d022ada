"""`millepede.json`: the result at full precision. Within a format version, keys are only ever added."""

from __future__ import annotations

import json
import math
from typing import Any

from ..findings import verdict_of
from ..mpdef import VERSION, Floats
from ..mpmod import REJECTS, Settings, State
from .endfile import MESSAGES

FORMAT_VERSION = 1


def json_file(settings: Settings, state: State) -> bytes:
    last, parameters, distance = state.last, state.parameters, state.distance
    assert last is not None
    document = {
        "format": "pede-result",
        "format_version": FORMAT_VERSION,
        "pede_version": VERSION,
        "code": int(state.code),
        "message": MESSAGES[state.code],
        "method": settings.method.name,
        "chi2": _number(last.fvalue),
        "ndf": int(last.ndfsum - state.nfgb),
        "chi2_per_ndf": _number(state.ratio),
        "chi2_is_of_start_values": bool(state.subito) or settings.method.storage == "none",
        "solver": state.method or settings.method.name,
        "converged": not state.unconverged,
        "distance_from_minimum": distance
        and {"sigma": _number(distance.sigmas), "label": distance.label or None, "chi2": _number(distance.chi2)},
        "errors_are_estimates": state.error_accuracy is not None,
        "error_accuracy": state.error_accuracy,
        "records": int(state.nrec),
        "data_loops": int(state.nloopn),
        "rejects": dict(zip(REJECTS, last.nrejec.tolist(), strict=True)),
        "verdict": verdict_of(state.findings),
        "findings": list(map(vars, state.findings)),
        "tensions": list(map(vars, state.tensions)),
        "warnings": state.warnings,
        "notes": state.notes,
        "files": [
            {"name": file.name, "weight": file.weight, "records": int(summary.records), "rejects": rejects}
            for file, summary, rejects in zip(settings.files, state.files, last.rejects.sum(1).tolist(), strict=True)
        ],
        "labels": parameters.labels.tolist(),
        "values": _numbers(parameters.values),
        "errors": _numbers(parameters.errors),
        "start_values": _numbers(parameters.start),
        "presigmas": _numbers(parameters.presigmas),
        "variable": parameters.variable.tolist(),
        "entries": parameters.entries.tolist(),
        "global_correlations": _numbers(parameters.correlations),
        "comments": {str(label): text.strip() for label, text in sorted(settings.comments.items())},
        "label_errors": {str(found.label): _number(found.error) for found in state.label_errors},
        "eigenvalues": _numbers(state.modes.eigenvalues if state.modes else None),
        "significances": _numbers(state.modes.significances if state.modes else None),
    }
    members = (f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items())
    return ("{\n" + ",\n".join(members) + "\n}\n").encode()


def _number(value: float) -> float | None:
    """JSON has no NaN and no infinity."""
    return float(value) if math.isfinite(value) else None


def _numbers(values: Floats | None) -> Any:
    return None if values is None else list(map(_number, values.tolist()))
