from ..mpdef import Bytes, Counts, Floats, Indices

class Parser:
    lines: int
    missing: int
    def parse(self, text: bytes | memoryview) -> tuple[Bytes, int]: ...

def format_records(reals: Floats, ints: Indices, starts: Counts, is_double: bool) -> Bytes: ...
