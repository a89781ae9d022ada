"""Directions that nothing determines, in every method and on both sides of 2,500 parameters."""

import re
from functools import cache

import numpy as np
import pytest
from toys import APPROXIMATE, EVERY_METHOD, MINRES, SIGMA, Toy, module_label, planes, said, sample, stack

from pede.fit import closing

# Diagonalization takes seconds at that size, and has no other path there
LARGE = ["inversion", "sparsePARDISO", "sparseMINRES", "sparseMINRES-QLP", *APPROXIMATE]
CASES = [*(("small", method) for method in EVERY_METHOD), *(("large", method) for method in LARGE)]


def singular_code(method):
    return 0 if "QLP" in method else 3


def free_part(result):
    return " ".join(text for text in result.warnings if re.search("free direction|absorb", text))


@pytest.mark.parametrize(("size", "method"), CASES)
def test_a_parameter_that_the_local_fits_absorb(size, method):
    sound = sample(size)
    toy = sound.with_parameter(77, sound.x @ [0.3, 1.7])
    result = toy.solve((method, 3, 1e-3) if size == "large" else method)
    assert abs(result[77].value) < 1e-9
    assert result.code == singular_code(method) and re.search(r"\b77\b", free_part(result))
    if size == "small" or method not in APPROXIMATE:
        assert sound.answer.distance(result.values[toy.labels != 77]) < 0.05


@pytest.mark.parametrize("method", ["lbfgs", "HIP", "bandcholesky"])
def test_an_absorbed_parameter_if_the_whole_matrix_does_not_fit(monkeypatch, method):
    monkeypatch.setattr(closing, "memory_limit", lambda: 0)
    result = sample("small").with_parameter(77, 1.0).solve((method, 20, 0.01))
    assert result[77].value == 0 and result.code == 3 and "77" in free_part(result)


@cache
def unheld(size):
    """All layers may shift together. Gives the job, that direction, and the answer with the first layer fixed."""
    sound = sample(size)
    toy = sound.but(fixed={label: value for label, value in sound.fixed.items() if label > 10})
    return toy.but(constraints=[*toy.constraints, (0.0, {1: 1.0, 5: -1.0})]), 1.0 * (toy.labels < 10), sound.answer


@pytest.mark.parametrize(("size", "method"), CASES)
def test_a_forgotten_translation(size, method):
    toy, direction, answer = unheld(size)
    result = toy.solve((method, 3, 1e-3) if size == "large" else method)
    assert result.code == singular_code(method) and "1 free direction" in free_part(result)
    assert all(re.search(rf"\b{label} \(", free_part(result)) for label in range(1, 6))
    assert abs(result[1].value) < SIGMA
    if size == "small" or method not in APPROXIMATE:
        assert answer.distance(result.values - result[1].value * direction) < 0.05


@pytest.mark.parametrize("size", ["small", "large"])
@pytest.mark.parametrize("method", ["sparseMINRES", "sparseMINRES-QLP"])
def test_many_free_directions_of_whole_layers(size, method):
    """Without constraints, each layer can move against its modules, and all can shift and shear."""
    toy = sample(size).but(constraints=[], fixed={}, measurements=[], presigmas={})
    result = toy.solve(method)
    assert result.code == singular_code(method) and "7 free directions" in said(result)
    assert np.abs(result.values).max() < 10 * SIGMA
    if "QLP" in method:
        layer, offsets = toy.labels // 100_000, toy.labels % 10 == 1
        free = [(toy.labels == n) - 1.0 * ((layer == n) & offsets) for n in range(1, 6)]
        free += [toy.vector(dict(enumerate(column, 1))) for column in toy.x.T]
        assert np.abs(np.linalg.qr(np.transpose(free))[0].T @ result.values).max() < 1e-3 * SIGMA


@pytest.mark.parametrize("method", ["sparseMINRES", "sparsePARDISO", "lbfgs"])
def test_24_detectors_that_can_each_shift_and_shear(method):
    parts = [stack(seed, 5, 8, 3, 40) for seed in range(24)]
    y, g = (np.concatenate([getattr(part, name) for part in parts]) for name in "yg")
    lab = np.concatenate([part.lab + 1_000_000 * number for number, part in enumerate(parts)])
    result = Toy(y, parts[0].x, g[..., 1:], lab[..., 1:], {}).solve((method, 20, 0.01))
    assert len(result.labels) > 2500 and result.code == 3 and "48 free directions" in said(result)
    assert np.abs(result.values).max() < 10 * SIGMA


@pytest.mark.parametrize(
    "method",
    [
        "inversion",
        "sparsePARDISO",
        "sparseMINRES",
        "sparseMINRES-QLP",
        "lbfgs",
        "diagonalization",
    ],
)
def test_a_singular_fit_reaches_the_minimum_in_any_units(method):
    toy, direction, answer = unheld("small")
    units = 10 ** np.random.default_rng(1).uniform(-6, 6, len(toy.labels))
    values = toy.in_units(units).solve(method).values * units
    assert answer.distance(values - values[0] * direction) < 0.05


@pytest.mark.parametrize("method", ["sparseMINRES-QLP", "fullMINRES-QLP"])
def test_qlp_gives_the_shortest_solution_in_the_units_of_the_user(method):
    toy = planes(41, np.arange(9.0) ** 1.3, degree=2)
    toy = toy.in_units(np.linspace(0.2, 5, 9))
    matrix, gradient = toy.equations(np.zeros(9))
    result = toy.solve(method)
    assert result.code == 0 and "3 free directions" in said(result)
    np.testing.assert_allclose(result.values, np.linalg.pinv(matrix, 1e-10) @ gradient, atol=1e-7)


@pytest.mark.parametrize("method", EVERY_METHOD)
@pytest.mark.parametrize("true_minimum", [False, True])
def test_down_weighting_does_not_drive_a_free_direction(method, true_minimum):
    toy = unheld("small")[0].with_outliers(0.02, 8)
    result = toy.solve((method, 10, 0.1), outlierdownweighting=4, trueminimum=true_minimum)
    assert np.abs(result.values).max() < 5 * SIGMA
    assert "free direction" in said(result) and (result.code == 3) == ("QLP" not in method)


@pytest.mark.parametrize("method", EVERY_METHOD)
def test_float32_derivatives_do_not_hide_a_free_direction(method):
    toy = stack(42)
    own = toy.g[..., 1:].sum(axis=2) * 0.7 * (toy.lab[..., 1] == module_label(2, 1))
    toy = toy.with_parameter(77, own + 0.3 * toy.x[:, 1])
    result = toy.but(g=toy.g.astype(np.float32)).solve(method)
    assert result.code == singular_code(method) and "77" in free_part(result)
    assert np.abs(result.values).max() < 5 * SIGMA


@cache
def with_isolated_mode():
    """Label 77 does what the offsets of the modules do, but for a part in a thousand."""
    toy, rng = sample("large"), np.random.default_rng(4)
    facing = rng.choice([-1.0, 1.0], len(toy.labels)) * (toy.labels % 10 == 2) * (toy.labels > 10)
    facing[np.isin(toy.labels, list(toy.presigmas))] = 0
    weak = toy.with_parameter(77, toy.shifts(facing) + 1e-3 * rng.normal(size=toy.y.shape))
    return weak.moved(toy.terms(-0.8 * facing) | {77: 0.8})


@pytest.mark.parametrize("method", MINRES[::2])
def test_minres_moves_along_an_isolated_weak_mode_in_one_solve(method):
    toy = with_isolated_mode()
    assert toy.answer.distance(toy.answer.values * (toy.labels != 77)) > 5
    result = toy.solve((method, 1, 0.01), subito=True, estimateerrors=8)
    assert toy.answer.distance(result.values) < 0.1
    assert result[77].error == pytest.approx(toy.answer.errors[toy.labels == 77][0], rel=0.05)


@pytest.mark.parametrize("method", ["auto", "diagonalization", "sparsePARDISO", "sparseMINRES"])
def test_a_free_sum_has_an_infinite_error(method):
    toy, direction, _ = unheld("small")
    result = toy.solve(method)
    assert result.error_of(toy.terms(direction)) == result.error_of({2: 1.0}) == np.inf
    assert 0 < result.error_of({2: 1.0, 3: -1.0}) < 10 * SIGMA


def test_auto_does_not_move_along_a_free_direction():
    toy = unheld("small")[0]
    np.testing.assert_allclose(toy.solve("auto").values, toy.solve("sparseMINRES").values, atol=1e-3 * SIGMA)


@pytest.mark.parametrize("method", APPROXIMATE)
def test_an_absorbed_parameter_is_named_once(method):
    assert said(sample("small").with_parameter(77, 1.0).solve((method, 20, 0.01))).count("matrix is singular") == 1
