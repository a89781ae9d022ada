from collections.abc import Callable

from ..mpdef import Bytes, Counts
from ..mpmod import ParameterLines
from .counts import RecordCounts

class Decoder:
    def __init__(self, folded: ParameterLines) -> None: ...
    def decode(
        self, data: Bytes, offsets: Counts, start: int, serial: int, skip_damaged: bool,
        allocate: Callable[[int], Bytes],
    ) -> tuple[Bytes | None, int, int, list[tuple[int, int]]]: ...  # fmt: skip
    def counts(self) -> RecordCounts: ...
