from ...mpdef import Counts, Floats
from .panels import FactorPanels

def invert(factor: FactorPanels, segments: Counts, stack: Floats, stack_starts: Counts, diagonal: Floats) -> None: ...
