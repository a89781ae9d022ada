"""Which files a fit leaves, and their contents."""

from __future__ import annotations

from pathlib import Path

from ..mpmod import Settings, State
from .endfile import end_line
from .folder import DEBUG, END, EVE, HIS, JSON, LOG, MODES, MON, PRECISE, RES, Folder, writing
from .hisfile import his_file
from .journal import log_lines
from .monfile import mon_file
from .resfile import eve_file, modes_file, precise_file, res_file
from .text import encoded


def write_outputs(settings: Settings, state: State, folder: Path) -> None:
    """Write the files of a finished fit into `folder`. If they do not all fit, the folder stays as it was."""
    files = result_files(settings, state)
    files |= {LOG: encoded(log_lines(settings, state)), END: encoded([end_line(state.code)])}
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    target = Folder(folder)
    target.publish(files)
    target.retire_results(settings.text_files)


def observation_files(settings: Settings, state: State) -> dict[str, bytes]:
    """The files that are also of use after an abort."""
    files = {HIS: his_file(state.histograms)} if state.histograms else {}
    if state.monitors:
        files[MON] = mon_file(state.monitors, bool(settings.imonmd))
    return files


def result_files(settings: Settings, state: State) -> dict[str, bytes]:
    """All but the log and the end code. `millepede.res` is last, so that whoever finds it finds the rest."""
    files = observation_files(settings, state)
    if not state.solved:
        from .listings.checkinput import checkinput_listing

        return files | {RES: checkinput_listing(settings, state).encode(errors="backslashreplace")}
    if settings.nrecpr or settings.nrecp2:
        from .listings.mpdebug import mpdebug_text

        files[DEBUG] = mpdebug_text(settings, state).encode(errors="backslashreplace")
    if state.modes is not None:
        files[EVE] = eve_file(state.modes)
    if state.weak_modes is not None:
        files[MODES] = modes_file(state)
    if settings.write_json:
        from .jsonfile import json_file

        files[JSON] = json_file(settings, state)
    if settings.write_precise:
        files[PRECISE] = precise_file(state.parameters)
    return files | {RES: res_file(settings, state.parameters)}
