"""The parameters as text: `millepede.res`, `millepede-precise.txt` and the two files of modes."""

from __future__ import annotations

import numpy as np

from ..mpdef import Bytes, Counts, Floats, Indices
from ..mpmod import Modes, Parameters, Settings, State
from . import columns
from .fortran import f, free_double, i
from .text import encoded, printable

HEADING = " Parameter   ! first 3 elements per line are significant (if used as input)"
PRECISE_HEADING = " Parameter   ! label, value and pre-sigma at full precision (format 1)"


def res_file(settings: Settings, parameters: Parameters) -> bytes:
    table, lengths = _table(parameters, bool(settings.igcorr), printed_counts(settings, parameters), slice(None))
    table[np.arange(len(table)), lengths] = ord("\n")
    body = table[np.arange(table.shape[1], dtype=np.uint8) <= lengths.astype(np.uint8)[:, None]].tobytes()

    commented = sorted(settings.comments)
    cuts = np.append(0, np.cumsum(lengths + 1))[np.searchsorted(parameters.labels, commented)].tolist()
    parts = [encoded([HEADING])]
    for label, start, end in zip(commented, [0, *cuts], cuts, strict=False):
        parts += [body[start:end], encoded([f"!{printable(settings.comments[label]):60.60}"])]
    return b"".join([*parts, body[cuts[-1] if cuts else 0 :]])


def first_lines(settings: Settings, parameters: Parameters, count: int) -> list[str]:
    """The first parameter lines of the file, without counts."""
    table, lengths = _table(parameters, bool(settings.igcorr), None, slice(count))
    return [row[:length].tobytes().decode() for row, length in zip(table, lengths, strict=True)]


def printed_counts(settings: Settings, parameters: Parameters) -> Counts | None:
    """The column of `printcounts`. Too few accepted entries show as −(count + 1)."""
    if settings.ipcntr <= 0:
        return parameters.zero_entries if settings.ipcntr else None
    accepted = parameters.accepted + parameters.measured
    counts = accepted if settings.ipcntr == 1 else parameters.entries
    return np.where(parameters.variable & (accepted < settings.mreqena), -counts - 1, counts)


def _table(parameters: Parameters, correlated: bool, counts: Counts | None, rows: slice) -> tuple[Bytes, Counts]:
    """The characters of each line, with room for its end, and its length."""
    variable, values = parameters.variable[rows], parameters.values[rows]
    table = np.full((len(values), 81), columns.BLANK, np.uint8)
    table[:, :10] = columns.integers(parameters.labels[rows], 10)
    table[:, 12:26] = columns.general(values)
    table[:, 26:40] = columns.general(parameters.presigmas[rows])
    table[:, 40:54] = columns.general(values - parameters.start[rows])
    length = 54
    if parameters.errors is not None:
        table[:, 54:68], length = columns.general(parameters.errors[rows]), 68
    if parameters.correlations is not None and correlated and counts is None:
        table[:, 68:76], length = columns.correlations(parameters.correlations[rows]), 76
    if counts is None:
        return table, np.where(variable, length, 40)
    table[~variable, 40:] = columns.BLANK
    table[:, 68:80] = columns.integers(counts, 12)
    return table, np.full(len(values), 80)


def precise_file(parameters: Parameters) -> bytes:
    """The shortest decimals that read back as the same doubles."""
    rows = (parameters.labels.tolist(), parameters.values.tolist(), parameters.presigmas.tolist())
    return encoded([PRECISE_HEADING, *map("{:10d} {!r:>24} {!r:>24}".format, *rows)])


def mode_heading(modes: Modes, number: int) -> str:
    return f" Eigenvector {i(number, 12)}  with eigenvalue{free_double(modes.eigenvalues[number - 1])}"


def eve_file(modes: Modes) -> bytes:
    labels, lines = [i(label, 11) for label in modes.labels.tolist()], []
    for number, vector in zip(modes.numbers, modes.vectors, strict=True):
        pairs = [label + f(value, 11, 7) for label, value in zip(labels, vector.tolist(), strict=True)]
        lines += [mode_heading(modes, number), *("  ".join(pairs[k : k + 3]) for k in range(0, len(pairs), 3)), "  "]
    return encoded(lines)


def modes_file(state: State) -> bytes:
    """Each constraint keeps the shift along one direction at 0. Its sum counts that shift: for a weak mode in σ."""
    parameters, modes, free, gauge = state.parameters, state.weak_modes, state.free_directions, state.gauge
    assert modes is not None
    lines = [
        "! The free directions and the weakest modes, as constraints that hold them at the start values (format 2)"
    ]

    def add(heading: str, value: float, *columns: Floats | Indices) -> None:
        lines.extend([f"! {heading}", f"Constraint {float(value)!r}"])
        lines.extend(map("{:10d} {!r:>24} ! {:13.6e}".format, *(column.tolist() for column in columns)))

    if free is not None and gauge is not None:
        for number, own in enumerate(map(slice, free.starts[:-1], free.starts[1:])):
            heading = f"Free direction {number + 1}. Columns: label, factor, component"
            add(heading, gauge.values[number], free.labels[own], gauge.factors[own], free.factors[own])
    for number, (strength, significance, vector, factors) in enumerate(
        zip(modes.strengths, modes.significances, modes.vectors, modes._factors, strict=True), 1
    ):
        heading = f"Mode {number}: strength {strength:.6e}, significance {significance:.3f}. Columns: label, factor, "
        used = factors != 0
        add(
            heading + "shift for one sigma",
            factors @ parameters.start,
            parameters.labels[used],
            factors[used],
            vector[used],
        )
    return encoded(lines)
