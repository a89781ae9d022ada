from ..mpdef import Counts, Flags, Floats

class Fits:
    x: Floats
    trial: Floats
    values: Floats
    jacobian: Floats
    covariance: Floats
    path: Floats
    def __init__(
        self,
        x0: Floats,
        lower: Floats,
        upper: Floats,
        terms: int,
        likelihood: bool,
        eps: float,
        rank_tolerance: float,
        threads: int,
    ) -> None: ...
    def judge(self, which: Counts, values: Floats) -> Flags: ...
    def accept(self, which: Counts, values: Floats, jacobian: Floats) -> None: ...
    def running(self, which: Counts) -> Counts: ...
    def outcome(self) -> tuple[Counts, Floats]: ...
