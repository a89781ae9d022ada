"""A pandas Series serves wherever a dictionary by label does."""

import pytest
from numpy.random import default_rng

import pede

pd = pytest.importorskip("pandas")


@pytest.mark.parametrize("dtype", [float, "Float64"])
def test_series_give_the_fit_of_dictionaries(dtype):
    records = pede.Records.from_arrays([1.0], [1.0], [[1], [2], [3], [4]], default_rng(1).normal(size=(200, 4)), 1)

    def fit(terms, table):
        return pede.solve(
            records,
            method="inversion",
            constraints=[(0.5, terms({2: 3.0, 3: 1.0}))],
            measurements=[(0.2, 0.01, terms({4: 2.0}))],
            parameters=table({1: (0.1, -1)}),
            comments=table({1: "first"}),
        ).values

    values = fit(lambda terms: pd.Series(terms, dtype=dtype), pd.Series)
    assert values.tolist() == fit(dict, dict).tolist()
    assert (values[0], 3 * values[1] + values[2]) == pytest.approx((0.1, 0.5))
