from ...mpdef import Counts, Floats
from .panels import Panels

def invert(factor: Panels, segments: Counts, stack: Floats, stack_starts: Counts, diagonal: Floats) -> None: ...
