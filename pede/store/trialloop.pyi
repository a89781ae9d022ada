from collections.abc import Sequence

from ..mpdef import Bytes, Counts
from .layout import Layout
from .trials import Trial, TrialSums

WIDEST: int

class TrialLoop:
    def __init__(self, layout: Layout, trial: Trial, threads: int) -> None: ...
    def run(self, chunks: Sequence[Bytes], files: Counts, firsts: Counts) -> None: ...
    def sums(self) -> TrialSums: ...
