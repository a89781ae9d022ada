from ..algebra.matrix import Matrix

COPIES_BYTES: int

class MatrixUpdate:
    def __init__(self, matrix: Matrix, slots: int) -> None: ...
    def finish(self) -> None: ...
