"""What a fit returns."""

from __future__ import annotations

import html
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .mpdef import Counts, Flags, Floats, Indices
from .mpmod import Settings, State
from .records.memory import read_only

SHOWN_ROWS = 20


class Result:
    """The outcome of `pede.solve`. Its arrays have one entry for each label, fixed ones included."""

    def __init__(self, settings: Settings, state: State) -> None:
        self._settings = settings
        self._state = state

    @property
    def labels(self) -> Indices:
        """All labels, rising."""
        return read_only(self._state.parameters.labels)

    @property
    def values(self) -> Floats:
        return read_only(self._state.parameters.values)

    @property
    def errors(self) -> Floats:
        """Standard deviations: 0 for fixed parameters, NaN where the method gives none."""
        errors = self._state.parameters.errors
        if errors is None:
            errors = np.where(self.fixed, 0.0, np.nan)
            for found in self._state.label_errors:
                errors[np.searchsorted(self.labels, found.label)] = found.error
        return read_only(errors)

    @property
    def fixed(self) -> Flags:
        return ~self._state.parameters.variable

    @property
    def entries(self) -> Counts:
        """How often each label occurs in the records."""
        return read_only(self._state.parameters.entries)

    @property
    def chi2(self) -> float:
        """The sum in the last data loop, over the mean file weight; NaN if only the input was checked."""
        last = self._state.last
        if last is None:
            return float("nan")
        return last.fvalue * last.ndfsum / last.sumndf if last.sumndf else last.fvalue

    @property
    def ndf(self) -> int:
        """The degrees of freedom of `chi2`: those of the records, less the free global parameters."""
        return self._state.last.ndfsum - self._state.nfgb if self._state.last else 0

    @property
    def rejects(self) -> int:
        """Records rejected in the last data loop."""
        return int(self._state.last.nrejec.sum()) if self._state.last else 0

    @property
    def code(self) -> int:
        """The end code, 0 to 5."""
        return int(self._state.code)

    @property
    def warnings(self) -> list[str]:
        return list(self._state.warnings)

    def covariance(self, labels: ArrayLike) -> Floats:
        """The covariance matrix of `labels`, in their order; fixed parameters have zeros."""
        wanted = np.atleast_1d(np.asarray(labels))
        if wanted.ndim != 1:
            raise ValueError(f"labels must be a flat list, not of shape {wanted.shape}")
        places = np.minimum(np.searchsorted(self.labels, wanted), len(self.labels) - 1)
        if len(unknown := wanted[self.labels[places] != wanted]):
            raise KeyError(f"the fit has no label {unknown[0]}")
        variable = self._state.parameters.variable
        free = np.flatnonzero(variable[places])
        covariance = np.zeros((len(wanted), len(wanted)))
        if len(free):
            indices, repeats = np.unique((np.cumsum(variable) - 1)[places[free]], return_inverse=True)
            found = self._state.covariance(indices.astype(np.int32)) if self._state.covariance else None
            if found is None:
                raise ValueError(f"this result has no covariance: {self._why_no_covariance()}")
            covariance[np.ix_(free, free)] = found[np.ix_(repeats, repeats)]
        return covariance

    def write(self, folder: str | os.PathLike[str] = ".") -> None:
        """Write millepede.res, .end, .log, .his and whatever else the keywords ask for."""
        from .output.results import write_outputs

        write_outputs(self._settings, self._state, Path(folder))

    def _why_no_covariance(self) -> str:
        if not self._state.solved:
            return "only the input was checked"
        if self._state.covariance is None:
            return "the matrix does not survive pickling"
        return f"method {self._settings.method.name} does not keep the whole matrix"

    def __getstate__(self) -> dict[str, Any]:
        return {"_settings": self._settings, "_state": replace(self._state, covariance=None)}

    def _summary(self) -> str:
        state = self._state
        quality = f"chi2/ndf = {self.chi2:.6g}/{self.ndf}, {self.rejects} rejected" if state.solved else "not solved"
        return (
            f"code {self.code}, {self._settings.method.name}: {state.nrec} records, "
            f"{state.nvgb} of {state.ntgb} parameters free, {quality}"
        )

    def _rows(self) -> list[tuple[str, str, str, str]]:
        """Label, value, error and comment of the first and last few parameters."""
        count, fixed, errors = len(self.labels), self.fixed, self.errors
        shown = (
            range(count) if count <= SHOWN_ROWS else [*range(SHOWN_ROWS // 2), *range(count - SHOWN_ROWS // 2, count)]
        )
        rows = [
            (
                str(self.labels[i]),
                f"{self.values[i]:.6g}",
                "fixed" if fixed[i] else "" if np.isnan(errors[i]) else f"{errors[i]:.3g}",
                self._settings.comments.get(int(self.labels[i]), "").strip(),
            )
            for i in shown
        ]
        if count > SHOWN_ROWS:
            rows.insert(SHOWN_ROWS // 2, ("...", "...", "...", ""))
        return [("label", "value", "error", ""), *rows]

    def __repr__(self) -> str:
        table = [f"{label:>10} {value:>13} {error:>10}  {note}".rstrip() for label, value, error, note in self._rows()]
        return "\n".join([f"pede.Result: {self._summary()}", *table, *(f"warning: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        def line(tag: str, cells: tuple[str, ...]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        head, *rows = self._rows()
        warnings = "".join(f"<li>{html.escape(text)}</li>" for text in self.warnings)
        return (
            f"<div><p><b>pede.Result</b>: {html.escape(self._summary())}</p><ul>{warnings}</ul>"
            f"<table>{line('th', head)}{''.join(line('td', row) for row in rows)}</table></div>"
        )
