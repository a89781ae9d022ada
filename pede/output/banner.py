"""The warnings banner: one item, with its advice, for each condition that raises the end code."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..fit.diagnoses import advised_factor, chi2_is_unsettled, final_ratio, many_rejects, ratio_is_off
from ..mpmod import LoopTotals, Settings, State

FRAME = [7 * " " + ("Warning" * 10)[row : row + 59] for row in range(7)]
CHECK_DATA = "=> please provide correct mille data"
CHECK_ENTRIES = "=> please check mille data and ENTRIES cut"


def banner(settings: Settings, state: State) -> list[str]:
    items = [*_quality_items(settings, state), *_defect_items(settings, state)]
    body = [line for item in items for line in (" ", *(9 * " " + text for text in item))]
    return [" ", *FRAME, *body, " ", *FRAME, " "] if items else []


def _quality_items(settings: Settings, state: State) -> Iterator[list[str]]:
    if state.last is None:
        return
    if ratio_is_off(state):
        yield [f"Chi^2/Ndf = {final_ratio(state):7.2f}  (should be close to 1)", *_ratio_advice(settings, state)]
    if many_rejects(settings, state):
        percent = 100 * state.last.nrejec.sum() / state.nrec
        text = f"Fraction of rejects ={percent:7.2f} %  (should be far below {settings.reject_warning:g} %)"
        yield [text, CHECK_DATA, *_rejects_by_file(settings, state, state.last)]


def _ratio_advice(settings: Settings, state: State) -> Iterator[str]:
    if state.subito:
        yield "=> it is that of the start values: run again from the result"
    elif chi2_is_unsettled(settings, state) or not state.nagb:
        yield "=> the values are not at the minimum, so this may be misalignment"
    elif (factor := advised_factor(settings, state)) is None:
        yield CHECK_DATA
    else:
        yield f"=> multiply all input standard deviations by factor{factor:7.2f}"
        if factor > 1 and not settings.tensions:
            yield "(but first test the steering with the keyword tensions)"


def _rejects_by_file(settings: Settings, state: State, last: LoopTotals) -> Iterator[str]:
    weights, rejects = np.array([file.weight for file in settings.files]), last.rejects.sum(axis=1)
    records = np.array([file.records - file.damaged for file in state.files])
    if (weights != 1).any():
        yield f"Weighted fraction  ={100 * (weights * rejects).sum() / (weights * records).sum():8.2f} %"
    if len(used := np.flatnonzero(records)) > 1:
        percent = 100 * rejects[used] / records[used]
        for word, k in (("max.", percent.argmax()), ("min.", percent.argmin())):
            yield f"File with {word} fraction {used[k] + 1:6d} :{percent[k]:8.2f} %"


def _defect_items(settings: Settings, state: State) -> Iterator[list[str]]:
    if state.not_downhill:
        yield ["Matrix not positiv definite (function not decreasing)", CHECK_DATA]
    if state.unconverged:
        yield ["The fit has not converged", "=> please allow more iterations, or use method auto"]
    flagged = ["(indicated in millepede.res by counts<0)"] * (settings.ipcntr > 0)
    treatment = "treated as EOF" if any(file.read_error for file in state.files) else "damaged records skipped"
    counted = (
        (state.ndefec, "Rank defect ={}   for global matrix, should be 0", [CHECK_DATA]),
        (state.ndefpg, "Rank defect for{}  parameter groups, should be 0", [CHECK_DATA]),
        (state.nmiss1, "Rank defect ={}   for constraint equations, should be 0",
         ["=> please correct constraint definition"]),
        (state.ncgbe, "Number of empty constraints ={} , should be 0",
         ["=> please check constraint definition, mille data"]),
        (state.nxlow, "Possible rank defects ={}  for global matrix", ["(too few accepted entries)", CHECK_ENTRIES]),
        (state.nalow, "Possible bad elements ={}  in global vector",
         ["(toos few accepted entries)", *flagged, CHECK_ENTRIES]),  # spelt as scripts know it
        (state.nrderr, f"Binary file(s) with read errors ={{}}  ({treatment})", ["=> please check mille data"]),
    )  # fmt: skip
    yield from ([text.format(f"{count:12d}"), *advice] for count, text, advice in counted if count)
