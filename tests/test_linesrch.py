"""The line search beside that of the twin, on slopes that are hard to get from records."""

import numpy as np
import pytest

from pede.linesrch import CONTINUE, LineSearch

from twin_iteration import GOING_ON, next_point


@pytest.mark.parametrize(
    ("slope", "points", "code"),
    [
        (lambda a: np.tanh(a - 2.5) / np.tanh(2.5), 6, 1),  # overshoots, and needs the bracket
        (lambda a: np.cbrt(a - 3) / np.cbrt(3), 9, 2),  # too steep at its zero
        (lambda a: 2 + a if a else -1.0, 7, 5),  # a jump at the start, as when the cut has changed
        (lambda a: -1 - a / 4 - a**2 / 100, 3, 1),  # the zero lies behind the start
        (lambda a: -0.5 if a else -1.0, 3, 3),  # flat
    ],
)
def test_points_code_and_best_step(slope, points, code):
    search, seen, step, ended = LineSearch(1.0, 0.05, 3), [(0.0, -1.0)], 1.0, GOING_ON
    while ended == GOING_ON:
        assert search.step == pytest.approx(step)
        seen.append((step, slope(step)))
        found, (ended, step) = search.add(slope(step)), next_point(seen, 1.0, 0.05, 3)
        assert (found == CONTINUE) == (ended == GOING_ON)
    assert (len(seen) - 1, found) == (points, code)
    assert search.step == pytest.approx(min(seen, key=lambda point: abs(point[1]))[0])
