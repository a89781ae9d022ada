"""The choice of causes among assumptions that depend on each other, against dense least squares."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pede.fit.tensions.assumptions import Assumption
from pede.fit.tensions.causes import MOST_CAUSES, Suspects, is_rare
from pede.fit.tensions.pulls import Pulls


@settings(max_examples=400)
@given(seed=st.integers(0, 10**6), rank=st.integers(2, 10))
def test_each_cause_is_needed_beside_the_others(seed, rank):
    """There are more assumptions than directions, and the records scatter differently along each."""
    rng, count = np.random.default_rng(seed), 16
    directions = rng.normal(size=(rank, count)) * 10 ** rng.uniform(-2, 0, (rank, 1))
    directions[:, -3:] = directions[:, :3]
    residuals = rng.normal(size=rank) * 10 ** rng.uniform(0, 3, rank)
    scatters = np.where(rng.random(count) < 0.1, np.inf, 10 ** rng.uniform(0, 3, count))
    assumptions, ones = [Assumption("fixed", k, k) for k in range(count)], np.ones(count)
    pulls = Pulls(assumptions, np.eye(count), residuals @ directions, directions.T @ directions, ones, ones, scatters)
    suspects = Suspects(pulls, pulls.scores, {"fixed": count}, 10 ** rng.uniform(-2, 2, count), ones)

    def chi2(dropped):
        return np.sum((residuals - directions[:, dropped] @ np.linalg.pinv(directions[:, dropped]) @ residuals) ** 2)

    chosen = suspects.choose()
    assert len(chosen) <= MOST_CAUSES + 1
    for place, cause in zip(chosen, suspects.described(chosen), strict=True):
        others = [other for other in chosen if other != place]
        assert cause.sigmas**2 == pytest.approx((chi2(others) - chi2(chosen)) / scatters[place], rel=1e-3)
        assert is_rare(cause.sigmas, count)
        assert all(chi2([*others, rival.row]) < chi2(others) - scatters[place] for rival in cause.rivals)
