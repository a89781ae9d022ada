"""Badly conditioned and dependent constraints, and what must not depend on how a job is written down."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from toys import EACH_KIND, EVERY_METHOD, SIGMA, Toy, arms, planes, said, sample, stack

seeds = st.integers(0, 2**32)


def moments(toy, z, degree):
    return [(0.0, toy.terms(z**power)) for power in range(degree + 1)]


def condition(toy, constraints):
    rows = np.array([toy.vector(terms) for _, terms in constraints])
    return np.linalg.cond(rows / np.linalg.norm(rows, axis=1)[:, None])


@pytest.mark.parametrize("method", EVERY_METHOD)
@pytest.mark.parametrize(("first", "degree", "least"), [(1200, 3, 4e7), (3300, 3, 9e8)])
def test_moments_far_from_the_origin(method, first, degree, least):
    z = first + np.array([0.0, 1, 3, 4, 7, 11, 12, 16, 19, 20, 24])
    toy = planes(51, z, degree=degree)
    answer = toy.but(constraints=moments(toy, (z - z.mean()) / 24, degree)).answer
    assert least < condition(toy, moments(toy, z, degree)) < 1.5e9
    result = toy.solve(method, constraints=moments(toy, z, degree))
    assert (result.code, result.warnings) == (0, [])
    assert answer.distance(result.values) < 0.02
    if method not in ("lbfgs", "HIP", "bandcholesky"):
        np.testing.assert_allclose(result.covariance(toy.labels).diagonal(), answer.errors**2, rtol=1e-3)


def test_moments_far_from_the_origin_above_2500_parameters():
    toy = stack(55, 5, 170, 3, 30)
    offsets, places = (toy.labels % 10 == 1) & (toy.labels > 10), toy.labels % 100_000 // 10

    def by_layer(u):
        return [(0.0, toy.terms(u**k * offsets * (toy.labels // 100_000 == n))) for n in range(1, 6) for k in range(4)]

    assert condition(toy, by_layer(places + 2e4)) > 5e8
    near, far = (
        toy.solve("sparsePARDISO", constraints=by_layer(places / 85 - 1), estimateerrors=True),
        by_layer(places + 2e4),
    )
    for method in "sparseMINRES", "sparsePARDISO":
        result = toy.solve(method, constraints=far)
        assert result.code == 0 and (np.abs(result.values - near.values) <= 0.05 * near.errors).all()


@pytest.mark.parametrize("method", EACH_KIND)
@pytest.mark.parametrize(("periods", "order"), [(500, 2), (200, 4), (90, 6)])
def test_a_chain_in_time(method, periods, order):
    """The offset of a plane in each period is tied to a polynomial, whose coefficients give the right answer."""
    base = planes(52, np.arange(5.0), 4 * periods)
    period, middle = np.arange(4 * periods) // 4, np.arange(5) == 2
    lab = np.where(middle[:, None], 1000 + period[:, None, None], base.lab)
    stencil = np.diff(np.eye(order + 1), order)[:, 0].tolist()
    chain = [(0.0, dict(enumerate(stencil, 1000 + first))) for first in range(periods - order)]
    result = base.but(lab=lab, fixed={1: 0.0, 5: 0.0}, constraints=chain).solve(method)
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, periods), order - 1)
    toy = base.but(g=base.g * ~middle[:, None], fixed={1: 0.0, 5: 0.0})
    for number, column in enumerate(basis.T):
        toy = toy.with_parameter(1000 + number, np.outer(column[period], middle))
    errors = np.sqrt(np.einsum("ij,jk,ik->i", basis, toy.answer.covariance[4:, 4:], basis))
    assert (result.code, result.warnings) == (0, [])
    assert np.abs((result.values[4:] - basis @ toy.answer.values[4:]) / errors).max() < 0.02


def combined(toy, mixing):
    rows = np.array([toy.vector(terms) for _, terms in toy.constraints])
    values = mixing @ [value for value, _ in toy.constraints]
    return [(value, toy.terms(row)) for value, row in zip(values.tolist(), mixing @ rows, strict=True)]


@pytest.mark.parametrize("method", EACH_KIND)
def test_dependent_constraints_are_dropped_and_named(method):
    toy = sample("small")
    more = combined(toy, np.array([[0, 1e6, 0, 0, 0], [np.pi, 0, -1e-3, 0, 7]]))
    result = toy.solve(method, constraints=[*toy.constraints, *more])
    assert result.code == 3 and "2 dependent constraints" in said(result)
    assert [f"item {number}" in said(result) for number in range(7)] == 5 * [False] + 2 * [True]
    assert toy.answer.distance(result.values) < 0.02


@pytest.mark.parametrize("method", ["inversion", "sparseMINRES"])
@pytest.mark.parametrize(
    ("digits", "size"),
    [
        *((digits, 1) for digits in [".7g", ".6e", ".9g", ".12g", ".8f", "float32"]),
        (".6g", 1),
        (".6f", 1),
        (".8f", 0.01),
    ],
)
def test_constraints_that_are_dependent_up_to_their_written_digits(method, digits, size):
    z = np.arange(9.0) ** 1.1
    toy = planes(53, z)
    mixing = np.array([[0.7, 0.11], [-0.31, 0.23], [0.57 * size, -0.13 * size]])
    rows = mixing @ [np.full(9, 2**0.5), z * np.pi / 3]
    rounded = np.vectorize(lambda x: float(np.float32(x) if digits == "float32" else format(x, digits)))(rows)
    result = toy.solve(method, constraints=[(0.0, toy.terms(row)) for row in rounded])
    assert toy.but(constraints=moments(toy, z, 1)).answer.distance(result.values) < 0.02
    assert result.code == 3 and "1 dependent constraint" in said(result)


@pytest.mark.parametrize("method", ["inversion", "sparseMINRES"])
@pytest.mark.parametrize(("first", "scale"), [(1200, 1.0), (1200.5, 1.0), (1200.25, 1.0), (1200, 1e-3), (1200, 0.1)])
def test_exact_factors_with_few_digits_are_not_taken_for_rounded_ones(method, first, scale):
    """Moments of a condition of 1e8, with z in other units."""
    z = first + np.array([0.0, 1, 3, 4, 7, 11, 12, 16, 19, 20, 24])
    toy = planes(51, z, degree=3)
    result = toy.solve(method, constraints=moments(toy, z * scale, 3))
    assert (result.code, result.warnings) == (0, [])
    assert toy.but(constraints=moments(toy, (z - z.mean()) / 24, 3)).answer.distance(result.values) < 0.02


def test_one_constraint_of_14000_terms():
    rng, count = np.random.default_rng(54), 14_000
    lab = np.repeat(np.arange(1, count + 1), 2)[:, None, None] + np.zeros((2, 1), int)
    g = np.broadcast_to([[1.0], [0.0]], lab.shape)
    toy, factors = Toy(rng.normal(0, SIGMA, lab.shape[:2]), np.ones((2, 1)), g, lab, {}), rng.uniform(1, 2, count)
    alone = (toy.y[:, 0] - toy.y[:, 1]).reshape(-1, 2).mean(axis=1)
    result = toy.solve("sparseMINRES", constraints=[(30.0, toy.terms(factors))])
    expected = alone + factors * (30 - factors @ alone) / (factors @ factors)
    np.testing.assert_allclose(result.values, expected, atol=0.01 * SIGMA)


def rewritten(toy, rng, decades):
    """Other units for every parameter and constraint, and other combinations of the constraints."""
    count, units = len(toy.constraints), 10 ** rng.uniform(-6, 6, len(toy.labels))
    left, right = (np.linalg.qr(rng.normal(size=(count, count)))[0] for _ in range(2))
    mixing = left * np.logspace(0, -decades, count) @ right if decades else np.eye(count)
    return toy.but(constraints=combined(toy, 10 ** rng.uniform(-6, 6, (count, 1)) * mixing)).in_units(units), units


def assert_unchanged(toy, method, seed, decades):
    other, units = rewritten(toy, np.random.default_rng(seed), decades)
    result = other.solve(method)
    assert (result.code, result.warnings) == (0, [])
    assert toy.answer.distance(result.values * units) < 0.05
    if not np.isnan(result.errors).any():
        np.testing.assert_allclose(result.errors * units, toy.answer.errors, rtol=1e-4)


@pytest.mark.parametrize("method", EVERY_METHOD)
@settings(max_examples=3)
@given(seed=seeds, decades=st.sampled_from([0, 1, 7]))
def test_units_and_combinations_change_nothing(method, seed, decades):
    assert_unchanged(sample("small"), method, seed, decades)


@pytest.mark.parametrize("method", ["sparseMINRES", "sparsePARDISO"])
@settings(max_examples=2)
@given(seed=seeds, decades=st.sampled_from([1, 7]))
def test_nor_above_2500_parameters(method, seed, decades):
    assert_unchanged(sample("large"), method, seed, decades)


@pytest.mark.parametrize("method", ["inversion", "sparsePARDISO", "sparseMINRES", "lbfgs", "auto"])
@settings(max_examples=3)
@given(seed=seeds)
def test_units_change_no_rank(method, seed):
    sound = sample("small")
    toy = sound.but(fixed={1: 0.0}, measurements=[]).with_parameter(77, sound.x[:, 1])
    other, _ = rewritten(toy, np.random.default_rng(seed), 1)
    result = other.solve(method, constraints=[*other.constraints, *combined(other, np.array([[0, 0, 3.0, 0, 0]]))])
    assert result.code == 3 and "2 free directions" in said(result) and "1 dependent constraint" in said(result)


@pytest.mark.parametrize("method", ["auto", "sparseMINRES"])
@settings(max_examples=3)
@given(seed=seeds)
def test_units_do_not_change_the_true_minimum(method, seed):
    toy = sample("small").with_outliers(0.02, 8)
    other, units = rewritten(toy, np.random.default_rng(seed), 3)
    plain, result = (each.solve(method, trueminimum=True, outlierdownweighting=4) for each in (toy, other))
    assert (result.code, result.rejects) == (plain.code, plain.rejects)
    assert (np.abs(result.values * units - plain.values) <= 0.05 * toy.answer.errors + 1e-15).all()


def with_digits(toy, row, digits):
    return 0.0, toy.terms(np.array([float(format(factor, digits)) for factor in row]))


@pytest.mark.parametrize("method", ["inversion", "auto"])
@pytest.mark.parametrize("first", [0, 1200, 12000])
@pytest.mark.parametrize("case", ["twice", "beside", "float32", "shifted"])
def test_no_row_is_judged_by_the_digits_of_another(method, first, case):
    rng = np.random.default_rng(3)
    z = first + np.sort(rng.uniform(0, 100, 10))
    toy, ones = planes(56, z, 3000, shift=SIGMA), np.ones(10)
    other = with_digits(toy, rng.normal(size=10), ".17g")
    written = {
        "twice": [(z, ".7g"), (z, ".17g")],
        "beside": [(z, ".6g"), (z - z.mean(), ".6g")],
        "float32": [(z.astype(np.float32), ".9g"), (z / 3, ".17g")],
        "shifted": [(z, ".6g"), (z + np.pi, ".6g")],
    }
    needed, surplus = (with_digits(toy, *row) for row in written[case])
    result = toy.solve(method, constraints=[(0.0, toy.terms(ones)), other, needed, surplus])
    assert toy.but(constraints=[(0.0, toy.terms(ones)), other, needed]).answer.distance(result.values) < 1e-3
    assert result.code == 3 and "Dropped 1 dependent constraint: argument constraints, item 3" in said(result)


@pytest.mark.parametrize("digits", [".3f", ".3g", ".5g"])
def test_rows_of_few_digits_are_named_and_the_best_estimate_drops_them(digits):
    z = np.arange(9.0) ** 1.1
    toy = planes(53, z, 3000, shift=SIGMA)
    mixed = np.array([[0.7, 0.11], [-0.31, 0.23], [0.57, -0.13]]) @ [np.full(9, 0.5**0.5), z * np.pi / 9]
    rows = [with_digits(toy, row, digits) for row in mixed]
    kept, best = (toy.solve(method, constraints=rows) for method in ("inversion", "auto"))
    right = toy.but(constraints=rows[:2]).answer
    assert toy.but(constraints=rows).answer.distance(kept.values) < 1e-3 < 10 < right.distance(kept.values)
    assert "1 constraint may depend on earlier ones: argument constraints, item 2" in said(kept) and kept.code <= 1
    assert right.distance(best.values) < 1e-3 and best.code == 3 and "Dropped 1 dependent" in said(best)
    removed = toy.solve(constraints=rows[:2])
    longer = toy.solve(constraints=[with_digits(toy, row, ".17g") for row in mixed])
    assert right.distance(removed.values) < 1e-3 and "depend" not in said(removed)
    assert toy.but(constraints=[(0.0, toy.terms(row)) for row in mixed[:2]]).answer.distance(longer.values) < 1e-3


@pytest.mark.parametrize("method", ["inversion", "auto"])
@pytest.mark.parametrize("z", [np.arange(101, 122, 4) / 10, np.array([2.01, 2.08, 2.2, 2.27, 2.41, 2.52])])
def test_exact_moments_of_few_digits_are_independent(method, z):
    """Up to the last digit of z, a combination of 1 and z² is z."""
    toy = planes(54, z, 2000, shift=0.0)
    toy = toy.but(constraints=[with_digits(toy, z**power, ".6f") for power in range(3)])
    result = toy.solve(method)
    assert toy.answer.distance(result.values) < 1e-3 and "constraint" not in said(result)


def test_a_long_chain_with_few_digits_loses_no_link():
    periods, base = 400, planes(52, np.arange(5.0), 1600)
    lab = np.where((np.arange(5) == 2)[:, None], 1000 + np.arange(1600)[:, None, None] // 4, base.lab)
    chain = [(0.0, {first: 0.333, first + 1: -0.666, first + 2: 0.333}) for first in range(1000, 998 + periods)]
    result = base.but(lab=lab, fixed={1: 0.0, 5: 0.0}, constraints=chain).solve("auto")
    assert (result.code, result.warnings) == (0, [])
    assert np.abs(np.diff(result.values[4:], 2)).max() < 1e-9 * SIGMA


@pytest.mark.parametrize("method", ["auto", "decomposition", "sparsePARDISO", "sparseMINRES"])
def test_two_arms_with_their_own_constraints_and_redundant_overall_ones(method):
    """Without the dropped rows, the arms are disjoint blocks, among which the others are not in order."""
    toy = arms(2, width=60)
    first, layer = toy.labels < 1_000_000, toy.labels // 100_000 % 10
    shift, shear = (
        [(0.0, toy.terms(part * layer**power)) for part in (1.0 * first, 1.0 * ~first, 1.0)] for power in (0, 1)
    )
    result = toy.solve(method, constraints=shift + shear)
    assert "2 dependent constraints" in said(result)
    assert toy.but(constraints=shift[:2] + shear[:2]).answer.distance(result.values) < 1e-3
