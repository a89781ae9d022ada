"""Limited-memory BFGS: a step corrected by the curvature that earlier steps have shown."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ..mpdef import Floats


def two_loops(pairs: Sequence[Sequence[Floats]], gradient: Floats, initial: Callable[[Floats], Floats]) -> Floats:
    """H g by the recursion of J. Nocedal, Math. Comp. 35 (1980) 773. A pair is a step s and the fall y = C s of g."""
    weights = []
    for step, change in reversed(pairs):
        weights.append(step @ gradient / (step @ change))
        gradient = gradient - weights[-1] * change
    result = initial(gradient)
    for step, change in pairs:
        result = result + (weights.pop() - change @ result / (step @ change)) * step
    return result
