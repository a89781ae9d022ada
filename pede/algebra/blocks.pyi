from collections.abc import Iterable
from typing import Any

from numpy.typing import NDArray

from ..mpdef import Counts, Floats
from .sparserows import Rows

class Blocks:
    pieces: list[tuple[Counts, Counts, NDArray[Any]]]
    shape: tuple[int, int]
    def __init__(
        self, pieces: Iterable[tuple[Counts, Counts, NDArray[Any]]], shape: tuple[int, int], threads: int
    ) -> None: ...
    def times(self, x: Floats) -> Floats: ...
    def transposed_times(self, x: Floats) -> Floats: ...

def rows_times(rows: Rows, x: Floats, transposed: bool) -> Floats: ...
