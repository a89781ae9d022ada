"""Checkpoints of format version 1, whose fit counted stored zero derivatives as entries."""

from __future__ import annotations

import numpy as np

from ..mpdalc import is_among
from ..mpmod import Settings, State
from .loop1 import ENTRIES_CUT

AFRESH = (
    "The checkpoint in {} is from an earlier pede, which counted stored zero derivatives as entries. Without them, "
    "other parameters are variable or constraints have other weights, so the fit starts afresh."
)


def is_another_problem(settings: Settings, saved: State, state: State) -> bool:
    """Whether the present counts give other variable parameters, or other weights in constraints."""
    before, now, forms = saved.parameters, state.parameters, settings.constraints
    weighted = forms.labels[np.repeat(forms.weighted, np.diff(forms.starts))]
    recounted = now.labels[before.entries != now.entries]
    return bool((before.variable != now.variable).any() or is_among(weighted, recounted).any())


def take_counts(saved: State, state: State) -> bool:
    """Put into `saved` what the present run has counted in the files. Tells if there are zeros to matter."""
    before, now = saved.parameters, state.parameters
    if not now.zero_entries.any():
        return False
    before.entries, before.status, before.opens_group = now.entries, now.status, now.opens_group
    saved.histograms[: len(state.histograms)] = state.histograms
    saved.warnings = [text for text in saved.warnings if not text.startswith(ENTRIES_CUT)]
    return True
