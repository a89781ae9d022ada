from ...algebra.matrix import SparseMatrix
from ...mpdef import Counts
from .analysis import Analysis

class FactorPanels:
    def __init__(self, analysis: Analysis) -> None: ...
    def load(self, matrix: SparseMatrix, position: Counts, first_module: int, end_module: int) -> None: ...
