from ..mpdef import Floats
from .matrix import BlockPattern, Matrix

class Panels:
    pattern: BlockPattern
    size: int
    def __init__(self, matrix: Matrix) -> None: ...
    def times(self, x: Floats, threads: int = 1) -> Floats: ...
