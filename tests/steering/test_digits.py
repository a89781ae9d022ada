"""The rounding of factors, as their digits show it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pede.mpmod import LinearForms
from pede.steering.digits import rounding_errors


def errors_of(*rows, digits=3):
    return rounding_errors(LinearForms(np.cumsum([0, *map(len, rows)]), factors=np.concatenate(rows)), digits)


@given(st.integers(0, 2**32), st.sampled_from([".4g", ".6g", ".9g", ".3f", ".8f", ".5e"]))
def test_the_bound_holds_and_is_nearly_reached(seed, digits):
    rng = np.random.default_rng(seed)
    meant = rng.normal(size=60) * 10 ** rng.uniform(-2, 1, 60)
    written = np.array([float(format(factor, digits)) for factor in meant])
    assert 0.7 < (np.abs(written - meant) / errors_of(written)).max() <= 1


def test_each_row_has_its_own_format():
    found = errors_of([12.345, 0.5, 0.0], [], [1.23, -45.6], [np.pi])
    np.testing.assert_allclose(found[:5], [5e-4, 5e-4, 5e-4, 5e-3, 5e-2])
    assert found[5] < 1e-15


@pytest.mark.parametrize("digits", [".9g", ".17g"])
def test_a_float32_is_known_by_more_digits_too(digits):
    written = np.array([float(format(float(np.float32(factor)), digits)) for factor in np.sqrt([2, 3, 5, 7])])
    np.testing.assert_allclose(errors_of(written), 2.0**-24 * written, rtol=0.1)


@pytest.mark.parametrize(("row", "digits"), [([1, 123456], 3), ([1200.25, 0.0625], 3), ([0.1, 2.7], 3), ([1.2345], 6)])
def test_exact_rows(row, digits):
    assert not errors_of(np.array(row, float), digits=digits).any()


@given(st.integers(0, 2**32), st.sampled_from(["shortest", ".10f", ".13g", ".15g", ".16g"]))
def test_the_bound_holds_for_a_float32_however_it_was_printed(seed, digits):
    meant = np.random.default_rng(seed).uniform(-500, 500, 16)
    texts = [str(x) if digits == "shortest" else format(float(x), digits) for x in meant.astype(np.float32)]
    written = np.array(texts, float)
    assert 0.1 < (np.abs(written - meant) / errors_of(written)).max() <= 1
