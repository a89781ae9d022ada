from collections.abc import Sequence

from ..algebra.matrix import Matrix
from ..mpdef import Bytes, Counts
from .details import Details
from .layout import Layout
from .loopsums import LoopRequest, LoopSums

class DataLoop:
    def __init__(
        self, layout: Layout, request: LoopRequest, threads: int, matrix: Matrix | None = None,
        details: Details | None = None,
    ) -> None: ...  # fmt: skip
    def run(self, chunks: Sequence[Bytes], files: Counts, firsts: Counts) -> None: ...
    def sums(self) -> LoopSums: ...
