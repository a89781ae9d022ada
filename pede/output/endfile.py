"""`millepede.end`: one line, which never holds users' text."""

from __future__ import annotations

from ..mpdef import Code

MESSAGES: dict[int, str] = {
    Code.RUNNING: "Still running or crashed",
    Code.NORMAL: "Ended normally",
    Code.BAD_MEASUREMENTS: "Ended with warnings (bad measurements)",
    Code.FEW_MEASUREMENTS: "Ended with severe warnings (insufficient measurements)",
    Code.BAD_MATRIX: "Ended with severe warnings (bad global matrix)",
    Code.BAD_FILES: "Ended with severe warnings (bad binary file(s))",
    Code.EMPTY_CONSTRAINTS: "Ended without solution (empty constraints)",
    Code.NO_STEERING_FILE: "Aborted, no steering file",
    Code.STEERING_OPEN_ERROR: "Aborted, open error for steering file",
    Code.SECOND_STEERING_FILE: "Aborted, second text file in command line",
    Code.BAD_STEERING: "Aborted, unknown keywords in steering file",
    Code.NO_BINARY_FILES: "Aborted, no binary files",
    Code.BINARY_OPEN_ERROR: "Aborted, open error(s) for binary files",
    Code.TEXT_OPEN_ERROR: "Aborted, open error(s) for text files",
    Code.READ_ERROR: "Aborted, read error(s) for binary file",
    Code.FILE_MODIFIED: "Aborted, binary file modified",
    Code.BAD_RECORDS: "Aborted, bad binary records",
    Code.NO_LABELS: "Aborted, no labels/parameters defined",
    Code.NO_VARIABLE_PARAMETERS: "Aborted, no variable global parameters",
    Code.NAN_IN_RESULT: "Aborted, result vector contains NaNs",
    Code.TOO_MANY_REJECTS: "Aborted, too many rejects",
    Code.NO_LOCAL_PARAMETERS: "Aborted, no local parameters",
    Code.FACTORIZATION_FAILED: "Aborted, factorization of global matrix failed",
    Code.OUT_OF_MEMORY: "Aborted, memory allocation failed",
    Code.UNKNOWN_METHOD: "Unsupported solution method",
    Code.OTHER_ERROR: "Aborted, other error",
    Code.WRITE_ERROR: "Aborted, write error for output files",
    Code.INTERRUPTED: "Aborted, interrupted by a signal",
    Code.CHECKPOINT_REFUSED: "Aborted, checkpoint refused",
}


def end_line(code: int, file_number: int = 0) -> str:
    message = MESSAGES.get(code, MESSAGES[Code.OTHER_ERROR])
    if file_number and code in (Code.BINARY_OPEN_ERROR, Code.READ_ERROR, Code.FILE_MODIFIED):
        message = f"{message.removesuffix('s')} {file_number:7d}"
    return f" {code:4d}   {message}"
