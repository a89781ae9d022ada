from enum import IntEnum

from .mpdef import Bytes, Counts

MAX_ENTRIES: int
MAX_LOCALS: int
MAX_LABELS: int

class Fault(IntEnum):
    SOUND = 0
    BROKEN = 1
    NOT_A_NUMBER = 2
    NEGATIVE_LABEL = 3
    NEGATIVE_LOCAL = 4
    TOO_MANY_LOCALS = 5
    TOO_MANY_LABELS = 6
    TOO_LONG = 7
    BAD_MARKER = 8
    ZERO_LABEL = 9

def find_records(data: Bytes, fortran: bool, most: int) -> tuple[Counts, int, int, Fault]: ...
