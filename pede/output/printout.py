"""The lines of the standard output and the log. Experiments' scripts parse many of them: see docs/outputs.md."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..findings import NOTE, Finding, verdict_of
from ..fit.diagnoses import one_step_cause
from ..mpdef import VERSION
from ..mpmod import IterationRow, LoopTotals, Modes, Settings, State, WeakModes
from ..resources import peak_memory
from ..store.cuts import chi2_limit
from .fortran import e, f, free_double, free_single, g, i
from .resfile import first_lines, mode_heading
from .text import defused, paragraph

SHOWN_PARAMETERS = 10
SHOWN_TENSIONS = 8  # of each kind
TABLE_HEADING = [
    "",
    " it fc   fcn_value dfcn_exp  slpr costh  iit st ls  step cutf rejects hhmmss FMS",
    " -- -- ----------- --------  ---- -----  --- -- -- ----- ---- ------- ------ ---",
]
# As the Fortran 05.01.06 names them
REJECT_CAUSES = (
    "local solution contains NaNs", "local matrix with rank deficit", "local matrix with ill condition",
    "local fit with Ndf=0", "local fit with huge Chi2(Ndf)", "local fit with large Chi2(Ndf)",
)  # fmt: skip
LEGEND = """
 Columns of the iteration table
        it  iteration; 0 is the data loop at the start values
        fc  data loop
 fcn_value  chi2, with Measurement blocks and regularisation
  dfcn_exp  the fall in chi2 that the step is expected to bring
      slpr  slope along the step, over the slope where the step began
     costh  cosine of the angle between the step and the downhill direction
   iit, st  steps and stop code of an iterative solver
        ls  line search: -1 goes on, 1 slope small enough, 2 out of points, 3 longest step reached,
            4 step no longer changes, 5 no better point than the start
      step  multiple of the solver's step
      cutf  factor on the 3-sigma limit of a record's chi2; 0 only the huge cut, -1 no cut
   rejects  records left out of this loop
    hhmmss  wall-clock time for this line
       FMS  what was computed: Function, Matrix, Solution
""".splitlines()


def opening() -> list[str]:
    """The second word is a whole number, which rises with the version."""
    major, minor, patch = map(int, VERSION.split(".")[:3])
    revision = 10_000 * major + 100 * minor + patch
    return [
        f" Revision {revision} (pede {VERSION}, an independent implementation of Millepede II)",
        "",
        f"   <  Millepede II-P starting ... {time.asctime()}",
    ]


def closing() -> list[str]:
    memory = f"      Peak dynamic memory allocation: {f(peak_memory() / 1e9, 11, 6)} GB"
    return ["", f"   <  Millepede II-P ending   ... {time.asctime()}", "", memory, ""]


def rule(name: str) -> list[str]:
    return ["", f" {name:_^74}"]


def times(total: float, section: float) -> str:
    def clock(seconds: float) -> str:
        minutes, tenths = divmod(round(10 * seconds), 600)
        return f"{minutes // 60:4d} h{minutes % 60:3d} min{tenths / 10:5.1f} sec"

    return f"{clock(total)} total{'':18}elapsed{clock(section)}"


def steering_listing(settings: Settings) -> Iterator[str]:
    if settings.text_files:
        yield defused(f" Listing of steering file: {settings.text_files[0]}")
    yield from (defused(f" {number:3d} | {line}".rstrip()) for number, line in enumerate(settings.echo, 1))
    yield from (defused(f" Text file: {name}") for name in settings.text_files[1:])


def method_lines(settings: Settings, state: State) -> list[str]:
    method = settings.method
    return [
        "",
        " Solution method and matrix-storage mode:",
        f"      METSOL = {method.metsol}:  {method.name}",
        "                   until it converges"
        if settings.true_minimum
        else f"                   with{i(settings.mitera, 12)}  iterations",
        f"      MATSTO = {method.matsto}:  {method.storage}",
        f" Convergence assumed, if expected dF <{e(settings.decrease_limit, 12, 4)}",
        f" Number of threads for processing: {i(state.threads, 12)}",
        "",
    ]


def file_table(settings: Settings, state: State) -> Iterator[str]:
    yield "   file     records    weight  name"
    for number, (file, summary) in enumerate(zip(settings.files, state.files, strict=True), 1):
        yield defused(f" {number:6d} {summary.records:11d} {file.weight:9.4g}  {file.name}")
    yield ""


def size(name: str, value: int, text: str) -> str:
    return f" {name:>8} = {value:9d} = {text}"


def record_count(state: State) -> str:
    return size("NREC", state.nrec, "number of records")


def parameter_counts(settings: Settings, state: State) -> list[str]:
    unit = "records" if settings.mcount else "eqns"
    return [
        size("MREQENF", settings.mreqenf, f"required number of entries ({unit} in binary files)"),
        size("MREQENA", settings.mreqena, "required number of entries (from accepted fits)"),
        size("NTGB", state.ntgb, "total number of parameters"),
        size("NVGB", state.nvgb, "number of variable parameters"),
    ]


def problem_sizes(settings: Settings, state: State) -> Iterator[str]:
    yield size("NAGB", state.nagb, "number of all parameters")
    yield size("NFGB", state.nfgb, "number of fit parameters")
    yield size("NCGB", state.ncgb, "number of constraints")
    yield size("NAGBN", state.nagbn, "max number of global parameters in an event")
    yield size("NALCN", state.nalcn, "max number of local parameters in an event")
    yield size("NAEQN", state.naeqn, "max number of equations in an event")
    unusual = (
        ("NRECD", state.nrecd, "records in double precision"),
        ("NZGB", int(state.parameters.zero_entries.sum()), "global derivatives that are zero, and no entries"),
        ("NRECE", state.nrece, "records without a variable parameter"),
        ("NBNDR", sum(state.nbndr), "records with a bordered band matrix"),
        ("NBDRX", state.nbdrx, "max border size"),
        ("NBNDX", state.nbndx, "max band width"),
        ("NPBLCK", state.npblck * (state.npblck > 1), "disjoint blocks of parameters"),
    )
    yield from (size(*entry) for entry in unusual if entry[1])
    if state.ncgb:
        yield f" Constraints handled by {'elimination' if settings.icelim else 'Lagrange multipliers'}"
    yield f" Size of global matrix: {state.matrix_elements} elements, {8 * state.matrix_elements / 1e6:.1f} MB"


def cut_table() -> Iterator[str]:
    yield from ("", "    Cut values for a record, at 3 standard deviations", "    Ndf   Chi^2/Ndf     Chi^2")
    for ndf in (1, 2, 3, 5, 10, 20, 30, 50, 100):
        yield f" {ndf:6d} {chi2_limit(ndf) / ndf:11.3f} {chi2_limit(ndf):9.1f}"


def table_row(row: IterationRow) -> str:
    def field(form: Callable[..., str], value: Any, width: int, *digits: int) -> str:
        return " " * width if value is None else form(value, width, *digits)

    minutes, seconds = divmod(round(row.seconds), 60)
    return (
        f"{field(i, row.iteration, 3)}{field(i, row.loop, 3)}{field(e, row.fvalue, 12, 5)} "
        f"{field(e, row.expected, 8, 2)}{field(f, row.slope_ratio, 6, 3)}{field(f, row.cosine, 6, 3)}"
        f"{field(i, row.solver_steps, 5)}{field(i, row.solver_stop, 3)}{field(i, row.search_code, 3)}"
        f"{field(f, row.step, 6, 3)}{field(f, row.cut, 5, 1)} {field(i, row.rejects, 7)}"
        f"{i(minutes // 60, 3)}{minutes % 60:02d}{seconds:02d} {row.work}"
    )


def rejects(when: str, totals: LoopTotals | None) -> list[str]:
    if totals is None or not totals.nrejec.any():
        return []
    counts = "    {:12d}  (rank deficit/NaN) {:12d}  (Ndf=0)   {:12d}  (huge)   {:12d}  (large)"
    failed, *others = totals.nrejec.tolist()
    causes = [*zip([*totals.failed_fits, *others], REJECT_CAUSES, strict=True)]
    causes.append((failed - sum(totals.failed_fits), "local fit failed in an earlier run"))  # saved without the cause
    by_cause = [f"    {count:12d}  ({cause})" for count, cause in causes if count]
    return ["", f" Data rejected in {when}", counts.format(failed, *others), *by_cause]


def decimal(value: float) -> str:
    """As `free_double`, but small values too have no exponent, which the scripts of CMS cannot read."""
    return f"   {value:.24f}" if 0 < abs(value) < 0.1 else free_double(value)


def chi_square(settings: Settings, state: State, last: LoopTotals) -> Iterator[str]:
    weighted = any(file.weight != 1 for file in settings.files)
    lead = " Sum(W*Chi^2)/Sum(Ndf)/<W> " if weighted else " Sum(Chi^2)/Sum(Ndf) "
    indent = " " * len(lead)
    yield from ("", f"{lead}={decimal(last.fvalue)}", f"{indent}/ ({i(last.ndfsum, 21)} -{i(state.nfgb, 12)} )")
    if weighted:
        yield f"{indent}/{decimal(last.sumndf / last.ndfsum if last.ndfsum else 1.0)}"
    yield from (f"{indent}={decimal(state.ratio)}", "  ")
    if (ratio := state.corrected_ratio) is not None:
        number = free_single(ratio) if ratio >= 0.1 else decimal(ratio)
        yield f"             with correction for down-weighting   {number}"
    if state.subito:
        yield f" This is the chi2 of the start values: the fit ended after one step, {one_step_cause(settings)}."
    if (distance := state.distance) is not None:
        where = (
            f"{distance.sigmas:.3g} sigma, at label {distance.label}"
            if distance.label
            else f"at most {distance.sigmas:.3g} sigma"
        )
        yield f" Distance from the true minimum: {where}; chi2 can still fall by {distance.chi2:.3g}"


def result_table(settings: Settings, state: State) -> Iterator[str]:
    with_errors = state.parameters.errors is not None
    last_columns = "         error" * with_errors + " glcor" * (with_errors and bool(settings.igcorr))
    yield from ("", "          Result of fit for global parameters", "          " + 35 * "=", "")
    yield "     label       parameter      presigma        differ" + last_columns
    yield from first_lines(settings, state.parameters, SHOWN_PARAMETERS)
    if state.ntgb > SHOWN_PARAMETERS:
        yield " ... (further printout suppressed, but see millepede.res)"


def label_errors(state: State) -> Iterator[str]:
    if state.label_errors:
        yield from ("", "     label   parameter    presigma      differ       error    gcor^2   iit")
    parameters = state.parameters
    for found in state.label_errors:
        k = np.searchsorted(parameters.labels, found.label)
        numbers = (
            parameters.values[k],
            parameters.presigmas[k],
            parameters.values[k] - parameters.start[k],
            found.error,
        )
        fields = "".join(g(number, 12, 4) for number in numbers)
        yield f"{i(found.label, 10)}  {fields}{f(found.squared_correlation, 7, 4)}{i(found.steps, 6)}"


def weak_mode_table(modes: WeakModes) -> Iterator[str]:
    """By these lines the report tells this run's file of modes from an older one."""
    yield from ("", " Written to millepede-modes.txt:")
    for number, (strength, significance) in enumerate(zip(modes.strengths, modes.significances, strict=True), 1):
        yield f" Mode {number}: strength {strength:.6e}, significance {significance:.3f}"


def finding_lines(found: Finding) -> list[str]:
    """The tag at its end tells the report what it is."""
    tag = f"[{found.severity}:{found.kind}]" * (found.kind != "remark")
    return paragraph("WARNING" if found._is_warning else "NOTE", found.text, tag)


def tension_table(settings: Settings, state: State) -> Iterator[str]:
    if state.tensions:
        yield from ("", " The largest tensions", "        kind    index      label       pull  where")
    shown: Counter[str] = Counter()
    for each in state.tensions:
        shown[each.kind] += 1
        if shown[each.kind] <= SHOWN_TENSIONS:
            index = "-" if each.index is None else each.index
            where = settings.place_of(each.kind, each.index)
            yield defused(f" {each.kind:>11} {index:>8} {each.label:10d} {each.pull:10.2f}  {where}".rstrip())


def verdict_lines(state: State) -> list[str]:
    kinds = ", ".join(dict.fromkeys(each.kind for each in state.findings if each.severity != NOTE))
    untested = any(each.kind == "untested" for each in state.findings)
    reasons = f" ({kinds})" * bool(kinds) + "; the assumptions were not tested" * untested
    return ["", f" Verdict: {verdict_of(state.findings)}{reasons}"]


def mode_table(modes: Modes) -> Iterator[str]:
    yield ""
    for number in modes.numbers:
        yield f"{mode_heading(modes, number)} significance {modes.significances[number - 1]:10.3f}"
