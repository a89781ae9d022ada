"""How the command words a failure."""

from __future__ import annotations

import os
import sys

from ..mpdef import Code, PedeError
from ..output.text import printable
from .streams import send


def explained(error: BaseException) -> PedeError:
    """Any exception as an end code and a message."""
    if os.environ.get("PEDE_DEBUG", "0") not in ("", "0"):
        import traceback

        send(sys.stderr, "".join(traceback.format_exception(error)).splitlines())
    if isinstance(error, PedeError):
        return error
    if isinstance(error, KeyboardInterrupt):
        return PedeError(Code.INTERRUPTED, f"Interrupted by {str(error) or 'SIGINT'} before there was a result.")
    if isinstance(error, MemoryError):
        return PedeError(Code.OUT_OF_MEMORY, "Out of memory. Give the job more, or raise `ulimit -v`.")
    if isinstance(error, ImportError):
        cause = " ".join(str(error.__cause__ or error).split()).rstrip(".")  # NumPy wraps it in a page of advice
        message = (
            f"A module cannot be loaded by {sys.executable}: {cause}. Check PYTHONPATH and LD_LIBRARY_PATH, or install "
            "pede into a venv of its own. PEDE_DEBUG=1 shows which module it is."
        )
    else:
        message = f"Unexpected {type(error).__name__}: {error}. Run again with PEDE_DEBUG=1 to see where it arose."
    return PedeError(Code.OTHER_ERROR, message)


def complain(error: PedeError) -> int:
    """The one message on standard error. Returns the exit status."""
    send(sys.stderr, [f"pede: error {error.code}: {printable(str(error))}"])
    return error.code
