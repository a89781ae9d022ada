from ..mpdef import Flags, Indices

class Layout:
    labels: Indices
    variable: Flags
    ntgb: int
    nvgb: int
    def __init__(self, labels: Indices, variable: Flags) -> None: ...
