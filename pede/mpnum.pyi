from collections.abc import Callable

from numpy.typing import ArrayLike

from .mpdef import Floats

SQMINL_LIMIT: float
PIVOT_ROUNDING: float
BATCH: int

def sweep(
    panels: list[Floats],
    floors: Floats,
    rounding: Floats,
    progress: Callable[[int], None] | None = None,
    definite: bool = False,
) -> Floats: ...
def sqminv(v: ArrayLike, b: ArrayLike | None = None) -> tuple[Floats, Floats | None, int]: ...
def sqminl(v: ArrayLike, b: ArrayLike | None = None) -> tuple[Floats, Floats | None, int]: ...
