"""A first box that suits a parameter which starts far too small, such as an amplitude at 0.

The box goes by the sizes of the parameters, so that amplitude would creep up over many steps. Meanwhile the place and
width of its peak, which then hardly change the cost, would be free to stray from where the user put them.
"""

from __future__ import annotations

import numpy as np

from ..mpdef import Counts, Floats
from .model import Model
from .step import Fits

CRAMPED = 20  # a side this many times too short takes over four steps to grow
ALLOWED_BEND = 0.2  # the share by which a slope may change along a longer side
FIRST_SHARE = 1e-6  # the share that is left of a side for the first step


def column_changes(model: Model, events: Counts, x: Floats, jacobian: Floats, i: int, side: Floats) -> Floats:
    """The share by which each column of the Jacobian changes as parameter i moves by `side`; the most of any part."""
    lower, upper, moved = model.lower[events, i], model.upper[events, i], x.copy()
    moved[:, i] = np.clip(x[:, i] + np.where(upper - x[:, i] >= x[:, i] - lower, side, -side), lower, upper)
    change, worst = model.jacobian(moved, events) - jacobian, np.zeros_like(x)
    for _, own in model.columns():
        miss = np.linalg.norm(change[:, own], axis=1)
        worst = np.maximum(worst, np.where(miss == 0, 0, miss / np.linalg.norm(jacobian[:, own], axis=1)))
    return worst * (side / np.abs(moved[:, i] - x[:, i]))[:, None]


class FirstStep:
    """Lengthens the cramped sides as far as the model is linear. The parameters that they scale wait for one step."""

    def __init__(self, fits: Fits, model: Model, events: Counts, jacobian: Floats) -> None:
        """`events` have just started; `jacobian` is that of all."""
        sides, wanted = fits.sides(events)
        cramped = (wanted > CRAMPED * sides) & (wanted < np.inf)
        widened, held = np.zeros_like(cramped), np.zeros_like(cramped)
        for i in np.flatnonzero(cramped.any(axis=0)).tolist():
            rows = np.flatnonzero(cramped[:, i] & (model.lower[events, i] < model.upper[events, i]))
            if rows.size:
                which = events[rows]
                changes = column_changes(model, which, fits.x[which], jacobian[which], i, sides[rows, i])
                growth = np.minimum(wanted[rows, i] / sides[rows, i], ALLOWED_BEND / changes[:, i])
                linear = growth > CRAMPED
                rows, growth = rows[linear], growth[linear]
                sides[rows, i] *= growth
                widened[rows, i] = True
                held[rows] |= changes[linear] * growth[:, None] > 1
        rows = widened.any(axis=1)
        self.fits, self.waiting, self.sides, self.held = fits, events[rows], sides[rows], (held & ~widened)[rows]
        fits.set_sides(self.waiting, np.where(self.held, FIRST_SHARE * self.sides, self.sides))

    def release(self, moved: Counts) -> None:
        if self.waiting.size:
            done = np.isin(self.waiting, moved)
            events = self.waiting[done]
            self.fits.set_sides(events, np.where(self.held[done], self.sides[done], self.fits.sides(events)[0]))
            self.waiting, self.sides, self.held = self.waiting[~done], self.sides[~done], self.held[~done]
