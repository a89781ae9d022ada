"""`trueminimum` and `method auto` against the truth, and against the minimum as NumPy finds it."""

import numpy as np
import pytest
from toys import APPROXIMATE, EVERY_METHOD, SIGMA, beam, module_label, rms, said, sample, stack, telescope, written

import pede
from pede.fit import auto, loop2

import twin

ROBUST = {"chisqcut": (30, 6), "outlierdownweighting": 4}
DIRTY = stack(21, 6, 3, per_module=150).with_outliers(0.02, 8)


@pytest.mark.parametrize(
    ("method", "options", "share"),
    [
        ("auto", {}, 0.0),
        ("auto", ROBUST, 0.02),
        ("inversion", {"outlierdownweighting": 3, "dwfractioncut": 0.2}, 0.02),
        ("sparseMINRES", {"estimateerrors": True, **ROBUST}, 0.02),
    ],
)
def test_pulls_have_width_one(method, options, share):
    pulls = []
    for seed in range(16):
        toy = stack(seed, 7, 4, 3, 40).with_outliers(share, 20, seed)
        result = toy.solve((method, 3, 0.01), trueminimum=True, **options)
        pulls.append((result.values - toy.vector(toy.truth))[toy.free] / result.errors[toy.free])
    assert rms(pulls) == pytest.approx(1, abs=0.1)
    assert abs(np.mean(pulls)) < 0.1


@pytest.mark.parametrize("method", EVERY_METHOD)
@pytest.mark.parametrize("iterations", [2, 4])
def test_every_solver_ends_where_the_gradient_vanishes(method, iterations):
    result = DIRTY.solve(method, trueminimum=True, outlierdownweighting=iterations, LAPACKwitherrors=True)
    there = DIRTY.step(result.values, iterations, 50)
    assert there.distance(result.values) < 0.02
    assert result.code <= 1 and "minimum" not in said(result) and "converge" not in said(result)
    if method not in APPROXIMATE and "MINRES" not in method and method != "decomposition":
        np.testing.assert_allclose(result.errors, there.errors, rtol=0.02)


@pytest.mark.parametrize("method", EVERY_METHOD)
def test_rejected_records_leave_the_result(method):
    toy = telescope(22, 7, 3000)
    toy.y[:100, 3] += 9 * SIGMA
    result = toy.solve((method, 1, 0.01), trueminimum=True, chisqcut=(30, 6))
    assert result.rejects >= 100
    assert toy.true_minimum(cut=1).distance(result.values) < 0.3


def test_above_2500_parameters():
    toy = sample("large").with_outliers(0.01, 10)
    result = toy.solve(("sparseMINRES", 1, 0.01), trueminimum=True, outlierdownweighting=4, hugecut=1e6)
    assert toy.step(result.values, 4).distance(result.values) < 0.15


@pytest.mark.parametrize("method", ["inversion", "sparseMINRES", "lbfgs", "auto"])
@pytest.mark.parametrize("iterations", [2, 5])
def test_down_weighting_does_not_push_a_shear_that_only_a_measurement_holds(method, iterations):
    toy = telescope(23).with_outliers(0.03, 6)
    toy = toy.with_parameter(77, toy.x[:, 1]).but(measurements=[(0.0, 0.05, {77: 1.0})])
    assert abs(toy.solve(method, trueminimum=True, outlierdownweighting=iterations)[77].value) < 0.05 * 0.02


@pytest.mark.parametrize("method", ["inversion", "sparseMINRES", "lbfgs", "auto"])
def test_a_record_that_flips_for_ever_ends_the_fit_with_a_warning(tmp_path, method):
    """While it is accepted, its first hit pulls so far that its second loses weight, and `dwfractioncut` takes it."""
    local, calm = [(1, 1.0)], [(0.0, 1.0, [(1, 1.0)], [])]
    flipping = [(20.0, 1.0, local, [(1, 10.0)]), (-1.25, 1.0, local, [(1, 2.0)]), *20 * calm]
    others = [[((-1.0) ** n * 2**0.5, 1.0, local, [(1, 1e-3)]), *calm] for n in range(300)]
    (path := tmp_path / "a.bin").write_bytes(twin.encode([flipping, *others], "double"))
    for value, rejects in (0.0, 0), (0.4, 1):
        assert twin.data_loop([flipping], np.array([1]), np.array([value]), 3, dwcut=0.038).rejects[3] == rejects
    options = {"outlierdownweighting": 3, "dwfractioncut": 0.038, "measurements": [(0, 0.2, {1: 1})]}
    result = pede.solve(path, method=(method, 3, 0.01), trueminimum=True, jsonresult=True, **options)
    assert -0.1 < result[1].value < 0.5
    assert result.code == 1 and "sigma at label 1" in said(result) and not written(result, tmp_path)[0]["converged"]


@pytest.mark.parametrize("method", ["inversion", "sparseMINRES"])
@pytest.mark.parametrize("seed", range(4))
def test_many_records_near_the_cut(method, seed):
    toy = stack(seed, 6, 5, per_module=25, shift=0.0).with_outliers(1.0, 1.1, seed)
    result = toy.solve(
        (method, 3, 0.01), trueminimum=True, chisqcut=(30, 6), outlierdownweighting=2, estimateerrors=True
    )
    assert result.rejects > 0
    there = toy.step(result.values, 2, 1)
    assert there.distance(result.values) < 0.2
    np.testing.assert_allclose(result.errors, there.errors, rtol=0.02)  # the weights are those of up to 1 σ away


def far_off(which, sigmas):
    toy = stack(24, 6, 12, shift=sigmas * SIGMA if which == "all" else 0.003)
    return toy.moved({module_label(2, 5, 1): sigmas * SIGMA}) if which == "one" else toy


@pytest.mark.parametrize("which", ["all", "one"])
@pytest.mark.parametrize("sigmas", [30, 1e3, 1e6])
@pytest.mark.parametrize("options", [{}, ROBUST], ids=["plain", "robust"])
def test_a_first_alignment_far_off(which, sigmas, options):
    toy = far_off(which, sigmas)
    result = toy.solve(("auto",), **options)
    assert result.code == 0 and not result.warnings
    assert toy.true_minimum(*((4, 1) if options else ())).distance(result.values) < 0.5


@pytest.mark.parametrize("which", ["all", "one"])
@pytest.mark.parametrize(("sigmas", "wild"), [(100, 100), (100, 1e5), (1e4, 1e3)])
@pytest.mark.parametrize("options", [{}, ROBUST], ids=["plain", "robust"])
def test_a_first_alignment_with_wild_outliers(which, sigmas, wild, options):
    toy = far_off(which, sigmas).with_outliers(0.005, wild)
    result = toy.solve(("auto",), **options)
    assert result.code <= 1
    assert toy.true_minimum(*((4, 1) if options else (1, 50))).distance(result.values) < 1


@pytest.mark.parametrize("options", [{}, ROBUST], ids=["plain", "robust"])
def test_a_module_of_noise_does_not_spoil_the_others(options):
    toy = stack(25, 6, 12)
    noisy = toy.lab[:, 2, 1] == module_label(2, 5)
    toy.y[noisy, 2] += np.random.default_rng(1).normal(0, 1000 * SIGMA, noisy.sum())
    result, others = toy.solve(("auto",), entries=(25, 10), **options), toy.labels // 100_000 == 5
    assert result.code > 0 and str(module_label(2, 5)) in said(result)
    assert np.abs((result.values - toy.vector(toy.truth))[others] / toy.answer.errors[others]).max() < 5


def notes(result):
    return " ".join(result._state.notes)


def matrix_loops(result):
    return sum(row.work == "FMS" for row in result._state.rows)


@pytest.mark.parametrize("method", ["auto", "sparsePARDISO", "sparseMINRES"])
@pytest.mark.parametrize("options", [{}, {"chisqcut": (30, 6)}, ROBUST], ids=["huge", "cut", "robust"])
@pytest.mark.parametrize(
    ("seed", "place", "spread"), [(0, 1, 2e-3), (1, 3, 2e-3), (2, 30, 1e-4), (3, 300, 1e-6), (4, 30, 0)]
)
def test_a_few_tracks_that_hold_a_weak_mode_pass_the_cut_late(method, options, seed, place, spread):
    toy = beam(seed, 4000, 60, place, spread=spread)
    result = toy.solve((method, 3, 0.01), trueminimum=True, estimateerrors=True, **options)
    answer = toy.true_minimum(options.get("outlierdownweighting", 1), 1 if options else 50)
    assert (result.code, result.warnings) == (0, []) and answer.distance(result.values) < 0.5
    np.testing.assert_allclose(result.errors, answer.errors, rtol=0.03)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", ["auto", "sparseMINRES"])
def test_errors_are_those_of_the_records_that_are_accepted_in_the_end(method, seed):
    """The final cut takes most of the tracks that hold the weak mode."""
    toy = beam(seed, 4000, 30, 0.0, angled_noise=5.0)
    result = toy.solve((method, 3, 0.01), trueminimum=True, chisqcut=(30, 6))
    there = toy.step(result.values, 1, 1)
    assert there.distance(result.values) < 0.1 and there.errors.max() > 1.5 * toy.answer.errors.max()
    np.testing.assert_allclose(result.covariance(toy.labels), there.covariance, atol=1e-6 * there.covariance.max())


def test_a_matrix_that_lacks_records_is_built_again_before_it_misleads():
    """Half of the angled tracks pass the first cut, and the step brings in the others."""
    toy = beam(5, 4000, 60, 0.5)
    result = toy.solve(("auto",))
    assert 0 < result._state.first.nrejec.sum() < 60 and "open again" not in notes(result)
    assert max(row.rejects or 0 for row in result._state.rows[1:]) < 60 and len(result._state.rows) < 12
    assert toy.answer.distance(result.values) < 0.01


def disagreeing(seed):
    """Label 100 is held by two tracks, of which one has a bad hit. All others together have a few percent of it."""
    toy, rng = telescope(seed, 8, 300), np.random.default_rng([seed, 1])
    derivatives, y = np.zeros(toy.y.shape), toy.y.copy()
    derivatives[:, 3] = rng.choice([-1, 1], 300) * (rng.choice([0.001, 0.01, 0.1]) / 300) ** 0.5
    derivatives[:2, 3] = 1.0
    y[0, 3] += rng.choice([8, 9, 10, 12]) * SIGMA
    return toy.but(y=y).with_parameter(100, derivatives)


@pytest.mark.parametrize("iterations", [0, 2])
def test_two_tracks_that_disagree_on_what_only_they_hold(iterations):
    """Each may flip into the cut, with a hundred times what the matrix has."""
    for seed in range(60):
        toy = disagreeing(seed)
        result = toy.solve(("auto",), chisqcut=(30, 6), outlierdownweighting=iterations)
        there = toy.step(result.values, iterations or 1, 1)
        assert there.distance(result.values) < 0.3 and result.rejects < 8, seed
        np.testing.assert_allclose(result.errors, there.errors, rtol=0.1 if iterations else 1e-6)


def test_a_record_that_only_seems_to_hold_a_direction_stays_rejected():
    """Its derivative for label 3 is a thousand times too large, and its hit is wrong."""
    toy = telescope(26, 6, 2000)
    g, y = toy.g.copy(), toy.y.copy()
    g[0, 2], y[0, 2] = 1e3, 1e3 * 2 * SIGMA
    result = toy.but(g=g, y=y).solve(("auto",))
    assert "returns to the first" in notes(result) and result.rejects == 1
    assert toy[1:].answer.distance(result.values) < 0.01
    np.testing.assert_allclose(result.errors, toy[1:].answer.errors, rtol=1e-6)


@pytest.mark.parametrize(("options", "matrices"), [({}, 1), ({"chisqcut": (30, 6)}, 2), (ROBUST, 2)])
def test_outliers_alone_cost_no_further_matrix(options, matrices):
    toy = stack(27, 6, 4, per_module=500).with_outliers(0.002 * bool(options), 60)
    result = toy.solve(("auto",), **options)
    assert matrix_loops(result) == matrices and "open" not in notes(result)
    assert (result._state.first.nrejec.sum() > 0) == bool(options)


def test_one_record_in_and_one_out_is_another_matrix():
    """All counts stay the same, but the track that comes in is the only angled one."""
    toy = beam(6, 500, 1, 0.0, spread=0.02)
    toy = toy.moved({31: 20 * SIGMA - toy.truth[31]})
    toy.y[-1, 2] += 18 * SIGMA  # beyond the huge cut only at the start
    toy.y[0, 2] -= 42 * SIGMA  # and this one only at the end
    result = toy.solve(("auto",))
    assert result._state.first.nrejec.sum() == result.rejects == 1
    np.testing.assert_allclose(result.errors, toy[1:].answer.errors, rtol=1e-6)


def test_pairs_learn_that_down_weighting_flattens_chi2():
    """Plain steps gain a factor of about ten each."""
    result = DIRTY.solve(("auto", 1, 1e-8), outlierdownweighting=4)
    assert DIRTY.step(result.values, 4, 50).distance(result.values) < 1e-4 and result._state.nloopn <= 11


@pytest.mark.parametrize("method", ["auto", "sparseMINRES"])
@pytest.mark.parametrize("share", [0.1, 0.2])
def test_many_noise_hits(method, share):
    """A loop without down-weighting rejects over a third, and the final cuts nothing."""
    toy = stack(28, 10, 6, 1, 300).with_outliers(share, 60)
    assert (toy.local_fits(toy.vector(toy.truth))[3] > 50 * toy.chi2_limit).mean() > 1 / 3
    result = toy.solve((method, 3, 0.01), trueminimum=True, outlierdownweighting=4)
    assert result.rejects == 0 and toy.true_minimum(4).distance(result.values) < 0.2


def test_sigmas_that_are_far_too_small_still_end_the_fit():
    with pytest.raises(pede.PedeError, match="scaleerrors") as caught:
        DIRTY.solve(("auto",), chisqcut=(30, 6), scaleerrors=0.2)
    assert caught.value.code == 26


@pytest.mark.parametrize("method", ["auto", "sparsePARDISO", "sparseMINRES", "lbfgs"])
@pytest.mark.parametrize("presigma", [SIGMA / 30, 10 * SIGMA])
def test_presigmas_that_only_damp_change_nothing(method, presigma):
    toy = beam(7, 2000, 0, 0.1)
    result = toy.solve(method, trueminimum=True, estimateerrors=True, presigma=presigma)
    assert (result.code, result.warnings) == (0, []) and toy.answer.distance(result.values) < 0.01
    np.testing.assert_allclose(result.errors, toy.answer.errors, rtol=1e-6)


@pytest.mark.parametrize("weight", [1e-4, 1e4])
def test_the_limit_is_in_true_sigmas_whatever_the_file_weight(weight):
    result = DIRTY.solve(("auto",), [(DIRTY.records, weight)], outlierdownweighting=4)
    assert DIRTY.true_minimum(4).distance(result.values) < 0.05


@pytest.mark.parametrize(("spare", "solver"), [(0, "inversion"), (-1, "sparseMINRES")])
def test_auto_chooses_by_size(tmp_path, monkeypatch, spare, solver):
    toy = sample("small")
    monkeypatch.setattr(auto, "MOST_INVERTED", int(toy.free.sum()) + spare)
    result = toy.solve(("auto",), jsonresult=True)
    assert written(result, tmp_path)[0]["solver"] == solver
    assert toy.answer.distance(result.values) < 1e-3
    np.testing.assert_allclose(result.errors, toy.answer.errors, rtol=1e-6)


def test_auto_estimates_the_errors_if_inversion_does_not_fit_in_memory(tmp_path, monkeypatch):
    toy, room = sample("large"), loop2.MatrixPlanner.room_beside
    monkeypatch.setattr(loop2.MatrixPlanner, "room_beside", lambda *given: room(*given) - loop2.memory_limit())
    result = toy.solve(("auto",), jsonresult=True)
    document, log = written(result, tmp_path)
    assert document["solver"] == "sparseMINRES" and document["errors_are_estimates"] and "fit in memory" in log
    assert toy.answer.distance(result.values) < 0.1
    assert rms(result.errors[toy.free] / toy.answer.errors[toy.free] - 1) < 0.07


@pytest.mark.parametrize("method", ["inversion", "fullLAPACK", "sparsePARDISO"])
@pytest.mark.parametrize("iterations", [2, 4])
def test_matiter_builds_the_matrix_with_one_set_of_weights(method, iterations):
    options = {"outlierdownweighting": iterations, "LAPACKwitherrors": True}
    before = DIRTY.solve((method, 2, 0.0), matiter=2, **options)
    result = DIRTY.solve((method, 3, 0.0), matiter=3, **options)
    np.testing.assert_allclose(result.errors, DIRTY.step(before.values, iterations, 50).errors, rtol=1e-6)


def test_on_dask_workers(tmp_path):
    distributed = pytest.importorskip("distributed")
    toy = far_off("one", 300).with_outliers(0.02, 8)
    files = [toy[part::3].write(tmp_path / f"{part}.bin") for part in range(3)]
    toy[::3].solve("none", saveequations=tmp_path / "a.sums", hugecut=False)
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **addresses
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        for method, sources in ("auto", files), ("sparseMINRES", [*files, tmp_path / "a.sums"]):
            options = {"trueminimum": True, "outlierdownweighting": 4, "hugecut": 50 if method == "auto" else 1e6}
            local = toy.solve(method, sources, saveequations=tmp_path / "local.sums", **options)
            remote = toy.solve(method, sources, client=client, saveequations=tmp_path / "remote.sums", **options)
            assert (np.abs(remote.values - local.values) <= 0.01 * toy.answer.errors).all()
            assert (remote.code, remote.ndf, remote.rejects) == (local.code, local.ndf, local.rejects)
            again = (toy.solve(source=tmp_path / f"{name}.sums").errors for name in ("local", "remote"))
            np.testing.assert_allclose(*again, rtol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_wild_hits_do_not_cost_a_module_that_is_far_off(seed):
    """Without any cut they move all values by 1000 σ, which one step with their matrix does not take back."""
    rng, far = np.random.default_rng(seed), module_label(3, 2)
    toy = stack(seed, 8, 12, 1, 300).moved({far: 100 * SIGMA})
    held = {module_label(layer, n): toy.truth[module_label(layer, n)] for layer in (0, 7) for n in range(12)}
    toy = toy.but(
        g=toy.g[..., 1:], lab=toy.lab[..., 1:], y=toy.y - toy.vector(toy.truth)[:8], fixed=held, constraints=()
    )
    toy.y[rng.integers(3600, size=20), rng.integers(8, size=20)] += rng.choice([-1e6, 1e6], 20) * SIGMA
    result = toy.solve("auto", chisqcut=(30, 6))
    assert result.code == 0 and toy.true_minimum(cut=1).distance(result.values) < 0.3


def test_a_parameter_without_accepted_entries_is_no_rank_defect_if_a_constraint_holds_it():
    toy = telescope(23, 7, 3000)
    rare = (np.arange(3000)[:, None] < 10) & (np.arange(7) == 3)
    toy = toy.with_parameter(77, 1.0 * rare).but(constraints=[(0.0, {77: 1.0})])
    toy.y[:10, 5] += 1000 * SIGMA
    result = toy.solve("auto")
    assert (result.code, len(result.free_directions), result[77].value) == (2, 0, 0)


def test_records_that_come_back_at_the_start_value_leave_no_free_direction():
    """Half of a label's tracks have moved. Between the two places all are cut, and at the start value half are not."""
    toy = telescope(6, 7, 4000).with_parameter(77, np.outer(np.arange(4000) < 80, np.arange(7) == 3))
    y = toy.y.copy()
    y[:40, 3] += 20 * SIGMA
    result = toy.but(y=y).solve("auto", chisqcut=(30, 6))
    assert not len(result.free_directions) and result.code < 2
    assert result[77].error == pytest.approx(SIGMA / np.sqrt(40 * 6 / 7), rel=0.1)
