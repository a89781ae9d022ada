"""End codes, the one exception type and the array types that every layer shares."""

from __future__ import annotations

from enum import IntEnum
from typing import TYPE_CHECKING, Any

VERSION = "1.1.0"
EPSILON = 2.0**-52
MAX_LABEL = 2**31 - 1

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    Floats = NDArray[np.float64]
    Indices = NDArray[np.int32]
    Counts = NDArray[np.int64]
    Flags = NDArray[np.bool_]
    Bytes = NDArray[np.uint8]
    Table = NDArray[np.void]  # with the named fields of a C struct
else:  # the command needs the end codes also where NumPy cannot be loaded
    Floats = Indices = Counts = Flags = Bytes = Table = Any


class Code(IntEnum):
    """The numbers of `millepede.end`. From 10 on the run was aborted."""

    RUNNING = -1
    NORMAL = 0
    BAD_MEASUREMENTS = 1
    FEW_MEASUREMENTS = 2
    BAD_MATRIX = 3
    BAD_FILES = 4
    EMPTY_CONSTRAINTS = 5
    NO_STEERING_FILE = 10
    STEERING_OPEN_ERROR = 11
    SECOND_STEERING_FILE = 12
    BAD_STEERING = 13
    NO_BINARY_FILES = 14
    BINARY_OPEN_ERROR = 15
    TEXT_OPEN_ERROR = 16
    READ_ERROR = 18
    FILE_MODIFIED = 19
    BAD_RECORDS = 20
    NO_LABELS = 21
    NO_VARIABLE_PARAMETERS = 22
    NAN_IN_RESULT = 25
    TOO_MANY_REJECTS = 26
    NO_LOCAL_PARAMETERS = 28
    FACTORIZATION_FAILED = 29
    OUT_OF_MEMORY = 30
    UNKNOWN_METHOD = 36
    OTHER_ERROR = 40
    WRITE_ERROR = 41
    INTERRUPTED = 42
    CHECKPOINT_REFUSED = 43


class PedeError(Exception):
    """An aborted fit. `code` is the number for `millepede.end`; the text names the cause and the remedy."""

    def __init__(self, code: int, message: str, file_number: int = 0) -> None:
        super().__init__(code, message, file_number)
        self.code = int(code)
        self._message = message
        self._file_number = file_number

    def __str__(self) -> str:
        return self._message


def single(value: float) -> float:
    """`value` rounded to float32, as the Fortran holds most of its real settings."""
    import numpy as np

    with np.errstate(over="ignore"):
        return float(np.float32(value))
