from enum import IntEnum

from ..mpdef import Counts, Floats

class Lead(IntEnum):
    NUMBERS = -1
    NAMED_NUMBERS = -2
    IRREGULAR = -3

def scan(text: bytes) -> tuple[Counts, Floats, list[str]]: ...
