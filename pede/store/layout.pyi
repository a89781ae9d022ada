from ..mpdef import Flags, Indices

class Layout:
    labels: Indices
    variable: Flags
    modules: Indices
    ntgb: int
    nvgb: int
    def __init__(self, labels: Indices, variable: Flags, modules: Indices | None = None) -> None: ...
