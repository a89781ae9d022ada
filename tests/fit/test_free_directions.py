"""Directions that nothing determines, in every method and on both sides of 2,500 parameters."""

import pickle
import re
from functools import cache

import numpy as np
import pytest
from scipy import linalg
from toys import APPROXIMATE, EVERY_METHOD, MINRES, SIGMA, Toy, arms, beam, module_label, planes, said, sample, stack

import pede
from pede.fit import closing
from pede.report.plotfiles import read_weak_modes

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


WHOLE = ["auto", "decomposition", "fullLAPACK", "diagonalization", "sparsePARDISO", "sparseMINRES", "sparseMINRES-QLP"]


@cache
def sixteen_free():
    toy = arms(8)
    return toy, *toy.gauged(toy.vector({}))


@pytest.mark.parametrize(("method", "bandwidth"), [*((method, 0) for method in WHOLE), ("sparseMINRES", -1)])
def test_the_best_estimate_is_that_with_the_free_directions_constrained(method, bandwidth):
    toy, held, free = sixteen_free()
    result = toy.solve(method, trueminimum=True, estimateerrors=512, bandwidth=bandwidth)
    assert result.code == singular_code(method) and result.free_directions.shape == (16, len(toy.labels))
    assert linalg.subspace_angles(result.free_directions.T, free.T).max() < 1e-5
    np.testing.assert_allclose(np.abs(result.free_directions).max(axis=1), 1)
    assert held.answer.distance(result.values) < 1e-3
    np.testing.assert_allclose(result.errors, held.answer.errors, rtol=0.12 if bandwidth else 1e-6)
    np.testing.assert_allclose(result.covariance(toy.labels), held.answer.covariance, atol=1e-6 * SIGMA**2)
    assert {result.error_of({label: 1.0}) for label in toy.labels[::7].tolist()} == {np.inf}
    inside = toy.vector({toy.labels[-1]: 1.0, toy.labels[-2]: -1.0})  # two modules of one layer
    assert result.error_of(toy.terms(inside)) == pytest.approx(np.sqrt(inside @ held.answer.covariance @ inside))


@pytest.mark.parametrize("method", WHOLE)
def test_weak_modes_beside_free_directions(method):
    toy = arms(1, width=12)
    answer = toy.gauged(toy.vector({}))[0].answer
    roots = np.sqrt(answer.matrix.diagonal())
    strengths = 1 / np.linalg.eigvalsh(answer.covariance * roots * roots[:, None])[:-5:-1]
    modes = toy.solve(method).weak_modes(4)
    np.testing.assert_allclose(modes.strengths, strengths, rtol=1e-4)
    np.testing.assert_allclose(modes.significances, np.abs(modes.vectors @ answer.matrix @ answer.values), atol=1e-2)


@pytest.mark.parametrize("method", ["inversion", "fullLAPACK", "sparsePARDISO"])
def test_on_the_fortran_path_a_parameter_of_each_is_pinned(method):
    toy = sixteen_free()[0]
    result = toy.solve(method, LAPACKwitherrors=True)
    pinned = toy.but(fixed=dict.fromkeys(toy.labels[result.errors == 0].tolist(), 0.0))
    assert len(pinned.fixed) == 16 and pinned.answer.distance(result.values) < 1e-6
    np.testing.assert_allclose(result.errors, pinned.answer.errors, rtol=1e-6)
    assert ("after one step" in said(result)) == (method != "fullLAPACK")


@pytest.mark.parametrize("method", ["inversion", "sparsePARDISO", "sparseMINRES"])
def test_the_free_directions_of_an_earlier_matrix_are_forgotten(method):
    """Label 77 acts as label 3 does, but in tracks that come in only after the first step."""
    toy = telescope_with_late_tracks()
    result = toy.solve((method, 5, 0.01), matiter=3, force=True, chisqcut=(9, 9), LAPACKwitherrors=True)
    best = toy.solve(method, trueminimum=True, chisqcut=(9, 9))
    for each in result, best:
        assert each.free_directions.shape == (0, len(toy.labels)) and each.error_of({77: 1.0}) < SIGMA
        assert toy.step(each.values, 1, 1).distance(each.values) < 0.3
    assert (result.code, best.code, best.warnings) == (3, 0, [])


def telescope_with_late_tracks():
    toy = planes(43, np.arange(6.0), 3000, shift=0.0).but(fixed={1: 0.0, 6: 0.0})
    late, plane = np.arange(3000)[:, None] < 300, np.arange(6)
    g = np.where((late & (plane == 3))[..., None], 30.0, toy.g)
    return toy.but(g=g).with_parameter(77, (plane == 2) * ~late).moved({4: SIGMA, 3: SIGMA / 2})


@pytest.mark.parametrize("method", ["auto", "sparsePARDISO", "sparseMINRES", "lbfgs"])
def test_a_direction_that_only_presigmas_hold_stays_and_is_named(method):
    toy = arms(1)
    starts = {label: (SIGMA * (label % 7 - 3), 0.0) for label in toy.labels.tolist()}
    start, free = np.array([value for value, _ in starts.values()]), toy.gauged(toy.vector({}))[0].constraints
    held = toy.but(constraints=[(toy.vector(terms) @ start, terms) for _, terms in free])
    result = toy.solve(method, trueminimum=True, presigma=SIGMA, parameters=starts, estimateerrors=True)
    assert result.code == 0 and len(result.free_directions) == 2
    assert len(result.warnings) == 1 and "presigmas that damp hold 2 free directions" in said(result)
    assert held.answer.distance(result.values) < 0.01
    np.testing.assert_allclose(result.errors, held.answer.errors, rtol=1e-6)
    one = toy.solve(method, trueminimum=True, parameters={toy.labels[0]: (0.0, SIGMA)})
    assert one.code == 3 and "singular" in said(one)


@pytest.mark.parametrize("method", ["inversion", "sparsePARDISO", "sparseMINRES"])
def test_parameters_without_data_are_free_directions_too(method):
    toy = beam(1, 500, 0, 0.0).with_parameter(77, 1.0)
    result = pickle.loads(pickle.dumps(toy.solve(method)))
    assert np.array_equal(result.free_directions, [toy.vector({77: 1.0})])
    assert toy.solve(method).error_of({77: 1.0, 21: 1.0}) == np.inf
    with pytest.raises(ValueError, match="nothing was fitted"):
        _ = toy.solve(("none",)).free_directions


def stiff_lines(seed, kink, spread):
    rng, tracks = np.random.default_rng(seed), 300
    z = np.cumsum(rng.uniform(0.5, 1.5, 8))
    x = np.vstack([np.eye(8), np.diff(np.diff(np.eye(8), axis=0) / np.diff(z)[:, None], axis=0)])
    sigmas = np.r_[np.ones(8), np.full(6, kink)] * rng.uniform(1 / spread, spread, (tracks, 14))
    labels = np.r_[1:9, np.zeros(6, int)][:, None]
    return z, pede.Records.from_arrays(x, 1.0 * (labels > 0), labels, rng.normal(0, sigmas), sigmas)


@pytest.mark.parametrize("method", ["sparseMINRES", "auto"])
@pytest.mark.parametrize("kink", [1e-4, 3e-5])
@pytest.mark.parametrize("seed", range(4))
def test_rounding_of_either_sign_hides_no_free_direction(method, kink, seed):
    """All tracks are alike, so their rounding of up to 1e-7 does not average out."""
    result = pede.solve(stiff_lines(seed, kink, 1)[1], method=method, trueminimum=True, estimateerrors=True)
    assert (result.code, len(result.free_directions), result.error_of({1: 1})) == (3, 2, np.inf)
    assert (result.errors > 0).all() and "definite" not in said(result)


@pytest.mark.parametrize("method", ["inversion", "sparsePARDISO", "sparseMINRES", "auto"])
@pytest.mark.parametrize("seed", range(4))
def test_the_rounding_of_stiff_broken_lines_hides_no_free_direction(method, seed):
    """The kinks are 3000 times more precise than the hits, which leaves about 1e-11 of rounding in the matrix."""
    z, records = stiff_lines(seed, 3e-4, 2)
    result = pede.solve(records, method=method, force=True)
    assert result.code == 3 and "hardly" not in said(result) and np.abs(result.values).max() < 1
    assert linalg.subspace_angles(result.free_directions.T, np.column_stack([z**0, z])).max() < 1e-5
    assert len(result.free_directions) == 2


def test_the_file_of_modes_begins_with_constraints_that_hold_the_free_directions(tmp_path):
    toy = arms(2)
    start = {label: (SIGMA * (label % 7 - 3), 0.0) for label in toy.labels.tolist()}
    first = toy.solve("auto", weakmodes=2, parameters=start)
    first.write(tmp_path)
    blocks = re.split(r"(?m)^(?=! (?:Free|Mode))", (tmp_path / "millepede-modes.txt").read_text())[1:]
    assert [block.split()[1] for block in blocks] == 4 * ["Free"] + 2 * ["Mode"]
    (tmp_path / "held.txt").write_text("".join(blocks[:4]))
    second = toy.solve("inversion", [toy.records, tmp_path / "held.txt"], parameters=start)
    assert (first.code, second.code, second.warnings) == (3, 0, [])
    np.testing.assert_allclose([second.values, second.errors], [first.values, first.errors], atol=1e-8 * SIGMA)
    assert [mode.number for mode in read_weak_modes(tmp_path / "millepede-modes.txt")] == [1, 2]
