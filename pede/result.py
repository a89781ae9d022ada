"""What a fit returns."""

from __future__ import annotations

import html
import operator
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .findings import Finding, Tension, verdict_of
from .mpdef import Counts, Flags, Floats, Indices
from .mpmod import ParameterLines, Settings, State, WeakModes
from .records.memory import read_only
from .resources import blas_threads
from .solvers.covariance import Covariance
from .steering import settings_from

if TYPE_CHECKING:
    from .analysis.residuals import Residuals

SHOWN_ROWS = 20


class Parameter(NamedTuple):
    label: int
    value: float
    error: float
    fixed: bool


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
        return self._state.parameters.values.copy()  # not a read-only view, which SciPy's Rotation refuses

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
        return self._state.warnings

    @property
    def findings(self) -> list[Finding]:
        """All that the fit has to say. Each has `kind`, `severity`, `labels` and `text`."""
        return list(self._state.findings)

    @property
    def verdict(self) -> str:
        """By the worst severity of the findings: "good", "check" or "bad"."""
        return verdict_of(self._state.findings)

    @property
    def tensions(self) -> list[Tension]:
        """Worst first. Each has `kind`, `index`, `label` and `pull`. Empty without the keyword `tensions`."""
        return list(self._state.tensions)

    def __getitem__(self, label: int) -> Parameter:
        """The value and error of one label."""
        (place,) = self._places([operator.index(label)])
        return Parameter(
            int(label), float(self._state.parameters.values[place]), float(self.errors[place]), bool(self.fixed[place])
        )

    __iter__ = None  # or Python would try the labels 0, 1, 2, ...

    def __contains__(self, label: int) -> bool:
        return bool((self.labels == label).any())

    def to_dict(self) -> dict[str, NDArray[Any]]:
        """The columns label, value, error, start, fixed and entries, as `pandas.DataFrame` takes them."""
        columns = (self.labels, self.values, self.errors, self._state.parameters.start, self.fixed, self.entries)
        return dict(zip(("label", "value", "error", "start", "fixed", "entries"), map(np.array, columns), strict=True))

    def covariance(self, labels: ArrayLike) -> Floats:
        """The covariance matrix of `labels`, in their order; fixed parameters have zeros."""
        places, variable = self._places(labels), self._state.parameters.variable
        free = np.flatnonzero(variable[places])
        covariance = np.zeros((len(places), len(places)))
        if len(free):
            indices, repeats = np.unique((np.cumsum(variable) - 1)[places[free]], return_inverse=True)
            with self._covariance("covariance") as found:
                covariance[np.ix_(free, free)] = found.block(indices)[np.ix_(repeats, repeats)]
        return covariance

    def error_of(self, factors: Mapping[int, float]) -> float:
        """The error of Σ factor · parameter, given as {label: factor}. It takes one solve. Infinite if it is free."""
        if not hasattr(factors, "items"):
            raise TypeError(f"factors must have the form {{label: factor}}, not {type(factors).__name__}")
        labels, numbers = ([pair[side] for pair in factors.items()] for side in (0, 1))
        force = np.bincount(self._places(labels), np.array(numbers, float), len(self.labels))[~self.fixed].astype(float)
        if not np.isfinite(force).all():
            raise ValueError("the factors must be finite")
        with self._covariance("errors of sums") as found:
            return found.error_of(force)

    @property
    def free_directions(self) -> Floats:
        """What neither data nor constraints determine: (directions, labels), with ±1 for the largest component."""
        if (free := self._state.free_directions) is None:
            raise ValueError("this result has no free directions: nothing was fitted, or by an earlier pede")
        directions = np.zeros((len(free), len(self.labels)))
        directions[np.repeat(np.arange(len(free)), np.diff(free.starts)), self._places(free.labels)] = free.factors
        return directions

    def weak_modes(self, count: int) -> WeakModes:
        """The `count` weakest solutions of C u = strength · diag(C) u within the constraints."""
        from .analysis.modes import weak_modes

        if operator.index(count) < 1:
            raise ValueError(f"count must be at least 1, not {count}")
        with self._covariance("weak modes") as found:
            return weak_modes(found, self._state.parameters, min(count, self._state.nvgb))

    def residuals(self, records: Any) -> Residuals:
        """Fit `records` at these values and under this fit's cuts: `Records`, a Mille file, or a list of them."""
        from .analysis.residuals import residuals

        files = settings_from(records).files
        if saved := [file.name for file in files if file.equations]:
            raise ValueError(f"{saved[0]} holds saved equations, which have no residuals")
        if not files:
            raise ValueError("records must name at least one Mille file, or be Records")
        return residuals(files, self._settings, self._state)

    def write(self, folder: str | os.PathLike[str] = ".") -> None:
        """Write millepede.res, .end, .log, .his and whatever else the keywords ask for."""
        from .output.results import write_outputs

        write_outputs(self._settings, self._state, Path(folder))

    def _places(self, labels: ArrayLike) -> Counts:
        wanted = np.atleast_1d(np.asarray(labels))
        if wanted.ndim != 1:
            raise ValueError(f"labels must be a flat list, not of shape {wanted.shape}")
        places = np.minimum(np.searchsorted(self.labels, wanted), len(self.labels) - 1)
        if len(unknown := wanted[self.labels[places] != wanted]):
            raise KeyError(f"the fit has no label {unknown[0]}")
        return places

    @contextmanager
    def _covariance(self, wanted: str) -> Iterator[Covariance]:
        covariance, method = self._state.covariance, self._settings.method
        if covariance is None:
            reason = "the matrix does not survive pickling"
            if not self._state.solved:
                reason = "only the input was checked"
            elif method.storage not in ("dense", "sparse", "auto"):
                reason = f"method {method.name} does not keep the whole matrix"
            raise ValueError(f"this result has no {wanted}: {reason}")
        covariance.warn_of_doubts()
        with blas_threads(covariance.solver.answering_threads()):
            yield covariance

    def _as_start(self) -> ParameterLines:
        return ParameterLines(self.labels, np.array(self.values), np.where(self.fixed, -1.0, 0.0))

    def __getstate__(self) -> dict[str, Any]:
        return {"_settings": self._settings, "_state": replace(self._state, covariance=None)}

    def _summary(self) -> str:
        state = self._state
        quality = f"chi2/ndf = {self.chi2:.6g}/{self.ndf}, {self.rejects} rejected" if state.solved else "not solved"
        return (
            f"code {self.code}, {self._settings.method.name}: {state.nrec} records, "
            f"{state.nvgb} of {state.ntgb} parameters free, {quality}; verdict {self.verdict}"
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

    def _faults(self) -> list[str]:
        """The warnings, tagged as in the log."""
        return [f"{each.text} [{each.severity}:{each.kind}]" for each in self.findings if each._is_warning]

    def __repr__(self) -> str:
        table = [f"{label:>10} {value:>13} {error:>10}  {note}".rstrip() for label, value, error, note in self._rows()]
        return "\n".join([f"pede.Result: {self._summary()}", *table, *(f"warning: {text}" for text in self._faults())])

    def _repr_html_(self) -> str:
        def line(tag: str, cells: tuple[str, ...]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        head, *rows = self._rows()
        warnings = "".join(f"<li>{html.escape(text)}</li>" for text in self._faults())
        return (
            f"<div><p><b>pede.Result</b>: {html.escape(self._summary())}</p><ul>{warnings}</ul>"
            f"<table>{line('th', head)}{''.join(line('td', row) for row in rows)}</table></div>"
        )
