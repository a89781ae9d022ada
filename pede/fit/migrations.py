"""Checkpoints of the format versions 1 to 3."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..findings import EARLIER_WORDS, from_earlier
from ..mpdalc import is_among
from ..mpmod import Settings, State


def to_version_3(content: dict[str, Any]) -> dict[str, Any]:
    """On the plain JSON. Of `trueminimum` only values and table are kept: its matrix had the presigmas that damp."""
    position, memory, state = content["position"], content["memory"], content["state"]
    memory["gradient"], memory["raw_diagonal"] = position["gradient"], memory.get("gross")
    content["solves"] = position["solves"]
    content["identity"].pop("the errors that are asked for", None)
    singular = EARLIER_WORDS["singular"]  # it is found again
    state["warnings"] = [text for text in state["warnings"] if not text.startswith(singular)]
    if content["identity"].get("the setting true_minimum"):
        content["position"], state["warnings"], state["not_downhill"] = None, [], False
    return content


def to_version_4(content: dict[str, Any]) -> dict[str, Any]:
    state = content["state"]
    state["findings"] = [{"$class": "Finding", **vars(each)} for each in from_earlier(state["warnings"])]
    return content


def other_problem(settings: Settings, saved: State, state: State) -> str:
    """Why the saved fit cannot go on, if so."""
    before, now, forms = saved.parameters, state.parameters, settings.constraints
    weighted = forms.labels[np.repeat(forms.weighted, np.diff(forms.starts))]
    if (before.variable != now.variable).any() or is_among(weighted, now.labels[before.entries != now.entries]).any():
        return (
            "which counted stored zero derivatives as entries. That changes the variable parameters or the constraints"
        )
    if saved.ncgb != state.ncgb:
        return "which took other constraints for dependent"
    return "whose one step went another way" if saved.subito and settings.true_minimum else ""


def take_counts(saved: State, state: State) -> bool:
    """Put into `saved` what the present run has counted in the files. Tells if there are zeros to matter."""
    before, now = saved.parameters, state.parameters
    if not now.zero_entries.any():
        return False
    before.entries, before.status, before.opens_group = now.entries, now.status, now.opens_group
    saved.histograms[: len(state.histograms)] = state.histograms
    saved.findings = [each for each in saved.findings if each.kind != "entries_cut"]
    return True
