from collections.abc import Iterable
from typing import Any

from numpy.typing import NDArray

from ..mpdef import Counts, Floats
from .sparserows import Rows

class Blocks:
    pieces: list[tuple[Counts, Counts, NDArray[Any]]]
    shape: tuple[int, int]
    def __init__(
        self,
        pieces: Iterable[tuple[Counts, Counts, NDArray[Any]]],
        shape: tuple[int, int],
        threads: int,
        scales: Floats | None = None,
    ) -> None: ...
    def times(self, x: Floats, into: Floats | None = None) -> Floats: ...
    def transposed_times(self, x: Floats, into: Floats | None = None) -> Floats: ...

def rows_times(rows: Rows, x: Floats, transposed: bool, threads: int = 1, into: Floats | None = None) -> Floats: ...
def overlaps(left: Floats, right: Floats, threads: int) -> Floats: ...
def combined(tall: Floats, mixing: Floats, threads: int, plus: Floats | None = None) -> Floats: ...
