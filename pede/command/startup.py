"""The output folder while the libraries load, which may fail or crash. This and what it imports must not need them."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ..mpdef import Code, PedeError
from ..output.endfile import end_line
from ..output.folder import END, FED_BACK, LOG, RES, Folder, writing
from ..output.text import encoded
from .errors import complain
from .options import Options

# The run was refused for its steering, so its log holds nothing that running it again would not bring back
REFUSED = {*range(Code.NO_STEERING_FILE, Code.TEXT_OPEN_ERROR + 1), Code.UNKNOWN_METHOD}


@contextmanager
def starting(folder: Folder, options: Options) -> Iterator[None]:
    """Within this, the folder has no result. Then the parameter files return, since the steering may list them."""
    fed_back = [folder.path / name for name in (RES, *FED_BACK) if os.path.lexists(folder.path / name)]
    folder.retire_results(likely_inputs(folder, options))
    if log_is_worth_keeping(folder):
        folder.back_up([LOG, END])
    with suppress(OSError):
        os.unlink(folder.path / LOG)
    folder.rewrite_end(encoded([end_line(Code.RUNNING)]), durable=False)
    yield
    for path in fed_back:
        if not os.path.lexists(path):
            with writing(path):
                os.replace(f"{path}~", path)


def abort_start(folder: Folder, options: Options, error: PedeError) -> int:
    """Returns the exit status."""
    with suppress(PedeError):
        folder.retire_results(likely_inputs(folder, options))
    with suppress(PedeError):
        folder.rewrite_end(encoded([end_line(error.code)]))
    return complain(error)


def log_is_worth_keeping(folder: Folder) -> bool:
    """Not if it tells of a slip, and would displace the log of the last real run."""
    try:
        code = int((folder.path / END).read_bytes().split()[0])
    except (OSError, ValueError, IndexError):
        return True
    slip = code in REFUSED or not os.path.exists(folder.path / LOG)
    return not (slip and os.path.exists(folder.path / f"{LOG}~"))


def likely_inputs(folder: Folder, options: Options) -> list[str]:
    """The output files that a steering which has not been read seems to list. The next attempt will need them."""
    text = os.fsencode(" ".join(options.lines))
    if any(os.path.exists(folder.path / name) for name in FED_BACK):
        with suppress(OSError, MemoryError, PedeError):
            path = options.steering_file()
            with open(path if path.is_file() else os.devnull, "rb") as file:
                text += file.read(1 << 24).replace(b"\0", b"")
    return [os.fspath(folder.path / name) for name in FED_BACK if name.encode() in text]
