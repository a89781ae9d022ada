"""How damaged records are described."""

from __future__ import annotations

from ..mpdef import Code, PedeError
from ..readc import MAX_ENTRIES, MAX_LABELS, MAX_LOCALS, Fault

SALVAGE = "keep its sound records with `pede convert --skip-damaged`"
FROM_ONE = "Labels and local indices count from 1, because 0 marks a value or a sigma"
HALF_LENGTH = "gives the number of its entries as the length word, which must be twice that number"
LENGTH_MISTAKES = {
    "entries": HALF_LENGTH,
    "bytes": "gives the number of its bytes as the length word, which must be twice the number of its entries",
    "sign": "has a length word of the wrong sign: it must be negative for doubles, and positive for floats",
}
MEND = "Mend the program that wrote it"

FAULTS = {
    Fault.BROKEN: "is broken: it is empty, or ends inside a measurement or inside special data (is a label 0?)",
    Fault.NOT_A_NUMBER: "contains NaN",
    Fault.NEGATIVE_LABEL: "has a negative global label",
    Fault.NEGATIVE_LOCAL: "has a negative local index",
    Fault.TOO_MANY_LOCALS: f"has a local index above the limit of {MAX_LOCALS}",
    Fault.TOO_MANY_LABELS: f"has more than the limit of {MAX_LABELS} different global labels",
    Fault.TOO_LONG: f"has a length word above the limit of {MAX_ENTRIES} entries",
    Fault.BAD_MARKER: "has Fortran record markers that do not match its length",
    Fault.ZERO_LABEL: "is broken: it seems to have a label 0 or a local index 0",
}


def remedy_for(fault: int, salvage: str) -> str:
    """To skip records with a label 0 would lose every track through that module."""
    return f"{FROM_ONE}. {MEND}." if fault == Fault.ZERO_LABEL else f"{MEND}, or {salvage}."


def misread_record(name: str, number: int) -> str:
    """For records that pass every check."""
    return (
        f"{name}: record {number} seems to have a label 0 or a local index 0, so that it is misread. {FROM_ONE}. "
        f"{MEND}."
    )


def spare_bytes(name: str) -> str:
    return f"{name} has spare bytes after its last record. Was it cut short?"


def damaged_record(name: str, number: int, fault: int) -> PedeError:
    """The error outside a fit; `number` counts from 1."""
    message = f"{name}: record {number} {FAULTS[Fault(fault)]}. {remedy_for(fault, SALVAGE)}"
    return PedeError(Code.BAD_RECORDS, message)


class Unreadable(Exception):
    """A container cannot give the next record. The text completes "record N ...", with no full stop."""

    def __init__(self, problem: str, garbled: bool = False, remedy: str = "") -> None:
        super().__init__(problem)
        self.garbled = garbled  # the bytes delivered last may be wrong as well
        self.remedy = remedy  # a sentence, where the usual one would mislead
