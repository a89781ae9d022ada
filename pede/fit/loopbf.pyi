from collections.abc import Sequence

from ..matrix import Matrix
from ..mpdef import Bytes, Counts, Floats
from .layout import Layout
from .loopsums import LoopRequest, LoopSums

def chi2_limit(ndf: int) -> float: ...
def features() -> tuple[str, bool]: ...

class DataLoop:
    def __init__(
        self, layout: Layout, request: LoopRequest, threads: int, matrix: Matrix | None = None,
        details: Floats | None = None,
    ) -> None: ...  # fmt: skip
    def run(self, chunks: Sequence[Bytes], files: Counts, firsts: Counts) -> None: ...
    def sums(self) -> LoopSums: ...
