"""Effects of keywords that are more than a number stored in a field."""

from __future__ import annotations

from pathlib import Path

from ..mpdef import MAX_LABEL, single
from ..mpmod import METHODS, Settings
from ..mptext import is_text_name, quoted, refusal
from .declaration import Values


def magnitude(value: float) -> float:
    return single(abs(value))


def entries(settings: Settings, values: Values) -> str | None:
    least, _, factor = values
    if factor is not None:
        settings.iteren = min(settings.mreqenf * factor, MAX_LABEL)
    return None if least else f"`entries` below 1 is ignored and the cut stays at {settings.mreqenf}. Use `entries 1`."


def chisqcut(settings: Settings, _: Values) -> None:
    if settings.chicut < 1:
        settings.chicut = -1.0
    else:
        settings.chirem = min(settings.chirem, settings.chicut)


def default_presigma(settings: Settings, _: Values) -> None:
    if settings.regpre > 0 and not 1e-18 <= settings.regpre <= 1e18:  # its square is a float32
        raise refusal(f"the default presigma is {settings.regpre:g}. Give 0, or a value from 1e-18 to 1e18.")


def downweighting(settings: Settings, _: Values) -> None:
    if settings.lhuber == 1:  # the first local iteration has no weights yet
        settings.lhuber = 2


def monitor_bins(settings: Settings, values: Values) -> None:
    settings.measbins = max(settings.measbins, values[1] or 0)


def scaleerrors(settings: Settings, values: Values) -> None:
    first = values[0] or settings.dscerr[0]
    settings.dscerr = (first, values[1] or first)


def threads(settings: Settings, values: Values) -> None:
    settings.mthrdr = values[1] or settings.mthrd


def fix(settings: Settings, values: Values) -> None:
    first, last, step = values
    if last is not None and last < first:
        raise refusal(f"`fix` has last = {last} below first = {first}. Give the lower label first.")
    settings.fixed_ranges.append((first, last or first, step or 1))


def errlabels(settings: Settings, values: Values) -> None:
    settings.lbmnrs += filter(None, values)


def pairentries(settings: Settings, values: Values) -> None:
    least, histogram_end, single_up_to = (value or 0 for value in values)
    if least > 0:
        settings.mreqpe = least
        settings.mhispe = histogram_end if histogram_end >= least else settings.mhispe
        settings.msngpe = single_up_to if single_up_to >= least else settings.msngpe


def mrestol(settings: Settings, values: Values) -> str | None:
    if values[0] is None or not 1e-10 <= values[0] <= 1e-4:
        return f"`mrestol` needs a value from 1e-10 to 1e-4; the tolerance stays at {settings.mrestl:.3g}."
    settings.mrestl = values[0]
    return None


def equations_file(name: str) -> Path:
    if not name:
        raise refusal("`saveequations` needs a file name after it.")
    if is_text_name(name):
        raise refusal(f"a steering would read {quoted(name)} as text. Give the equations a name such as `run.sums`.")
    return Path(name)


def set_text(settings: Settings, keyword: str, text: str) -> None:
    """The keywords whose argument is the rest of the line, but for `method`."""
    if keyword == "checkpoint":
        settings.checkpoint = Path(text or "millepede.checkpoint")
    elif keyword == "saveequations":
        settings.equations_file = equations_file(text)
    elif text:
        settings.postprocessing = text
    else:
        raise refusal("`postprocessing` needs a command after it.")


def finish_settings(settings: Settings) -> None:
    """The rules that depend on more than one keyword, whatever their order."""
    method = settings.method
    if method == METHODS["decomposition"] and settings.icelim == 0:
        settings.icelim = 1
        settings.notes.append("`withmultipliers` is ignored: method decomposition eliminates the constraints.")
    elif method == METHODS["sparsePARDISO"]:
        settings.icelim = 0
    elif method != METHODS["unpackedLAPACK"] and settings.icelim == 2:
        settings.icelim = 1
    settings.true_minimum |= method.storage == "auto"
    settings.tensions |= method.storage == "auto"
    if not settings.true_minimum:  # whose iterations the `method` line does not limit
        settings.matrit = min(settings.matrit, settings.mitera)
    if settings.mxrec > 0 or settings.icheck > 1:
        settings.mthrdr = 1
    settings.lbmnrs = list(dict.fromkeys(settings.lbmnrs))
    if settings.msngpe > 0:
        settings.notes.append("The third number of `pairentries` has no effect: the matrix is in double precision.")
    if settings.min_significance > 0 and method != METHODS["diagonalization"]:
        settings.warnings.append(f"`suppressmodes` has no effect with method {method.name}; it needs diagonalization.")
