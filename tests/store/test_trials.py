"""The passes of the tensions against NumPy."""

from contextlib import closing

import numpy as np
import pytest
from toys import SIGMA, module_label, stack

from pede.algebra.avprod import Panels
from pede.algebra.matrix import BlockPattern, SparseMatrix
from pede.mpmod import InputFile
from pede.store import trialloop
from pede.store.layout import Layout
from pede.store.loopsums import Cuts
from pede.store.passes import LocalStore
from pede.store.reading import ReadOptions
from pede.store.savedtrials import noise_of
from pede.store.trials import Moment, Trial, together

TOY = stack(41, 6, 3, 2, 201).with_outliers(0.05, 6)
TRACKS, WEIGHTS = [slice(0, 400), slice(400, 403), slice(403, None)], np.array([0.5, 1.0, 3.0])
TOY = TOY.but(files=list(zip(TRACKS, WEIGHTS, strict=True)))
PLACE = int(np.searchsorted(TOY.labels, module_label(2, 1, 1)))
SPLITS = np.array([[0, PLACE], [2, PLACE], [2, 1]])


def with_splits(toy):
    for number, (file, place) in enumerate(SPLITS):
        derivatives = np.zeros(toy.y.shape)
        derivatives[TRACKS[file]] = (TOY.g * (TOY.lab == TOY.labels[place])).sum(axis=2)[TRACKS[file]]
        toy = toy.with_parameter(10**6 + number, derivatives)
    return toy


WIDE = with_splits(TOY)
VALUES = np.append(TOY.vector(TOY.truth), [1e-3, -2e-3, 1e-3])


def tried(cuts, threads=1, **asked):
    files = {number: InputFile(TOY.records[tracks], "") for number, tracks in enumerate(TRACKS)}
    with closing(LocalStore(files, ReadOptions(), threads, 10**9)) as store:
        store.read()
        trial = Trial(VALUES, cuts, WEIGHTS, np.array([0, 400, 403]), SPLITS, **asked)
        return store.trial(Layout(TOY.labels, np.ones(len(TOY.labels), bool)), trial)


@pytest.mark.parametrize(("iterations", "width", "threads"), [(1, 8, 1), (2, 16, 2), (4, 24, 5)])
def test_products_and_moments(instruction_set, iterations, width, threads):
    directions = np.random.default_rng(width).normal(size=(len(VALUES), width))
    found = tried(Cuts(iterations, 1.0), threads, directions=directions)
    matrix, gradient = WIDE.equations(VALUES, iterations, 1.0)
    np.testing.assert_allclose(found.images, matrix @ directions, atol=1e-9 * matrix.max())
    z, omega, projector, chi2 = WIDE.local_fits(VALUES, iterations)
    u = np.repeat(WEIGHTS, [400, 3, 200]) * (chi2 <= WIDE.chi2_limit)
    y = np.einsum("tij,tj->ti", projector, WIDE.shifts(directions[:, -1]) / SIGMA)
    slope = omega * (2 * omega - 1) if iterations == 4 else omega == 1
    s, energy, curvature = (u * each.sum(axis=1) for each in (omega * z * y, omega * y**2, slope * y**2))
    expected = [s, curvature, u * energy, u * curvature, s**2, s * energy, energy**2]
    assert 0 < np.count_nonzero(u == 0) < 300
    np.testing.assert_allclose(found.moments[:, -1], np.sum(expected, axis=1), rtol=1e-7)
    np.testing.assert_allclose(found.moments[Moment.SCORE], gradient @ directions, rtol=1e-7)


def test_records_that_no_direction_moves_are_skipped_without_loss(monkeypatch):
    monkeypatch.setattr(trialloop, "SUMS_BYTES", 1)  # which leaves one thread
    directions = np.eye(len(VALUES))[:, [PLACE + 1, *[-2] * 7]].copy()
    found, matrix = tried(Cuts(), 3, directions=directions), WIDE.equations(VALUES)[0]
    np.testing.assert_allclose(found.images, matrix @ directions, atol=1e-9 * matrix.max())


@pytest.mark.parametrize("more", [[], [0, 5]])
def test_the_wanted_rows_are_right_when_others_are_left_out(more):
    directions = np.eye(len(VALUES))[:, [PLACE, *[-1] * 7]].copy()
    wanted = directions.any(axis=1) | np.isin(np.arange(len(VALUES)), more)
    found, matrix = tried(Cuts(), 2, directions=directions, wanted=wanted), WIDE.equations(VALUES)[0]
    np.testing.assert_allclose(found.images[wanted], (matrix @ directions)[wanted], atol=1e-9 * matrix.max())
    assert not found.images[PLACE + 1].any()


@pytest.mark.parametrize("threads", [1, 2])
def test_a_survey_has_the_gradient_and_the_worst_of_each_file(instruction_set, threads):
    found, size = tried(Cuts(4), threads, kept=3), len(TOY.labels)
    np.testing.assert_allclose(found.images[:size, 0], WIDE.equations(VALUES, 4)[1][:size], atol=1e-6)
    assert [each.file for each in found.files] == [0, 1, 2]
    alone = WIDE.but(files=[(TRACKS[0], 0.0), (TRACKS[1], 0.0), (TRACKS[2], 3.0)])
    pulls = alone.equations(VALUES, 4)[1][:size] ** 2 / alone.equations(VALUES, 4, power=2)[0].diagonal()[:size]
    assert pulls.argmax() in found.files[2].places
    np.testing.assert_allclose(found.files[2].ranks, pulls[found.files[2].places], rtol=0.3)


def assert_covariance(samples, expected):
    scales = expected.diagonal() ** -0.5
    off = (samples @ samples.T / samples.shape[1] - expected) * scales * scales[:, None]
    assert np.abs(off).max() < 6 / np.sqrt(samples.shape[1])


def test_the_samples_scatter_as_the_gradient_does():
    size, surveys = len(TOY.labels), [tried(Cuts(4), seed=seed) for seed in range(150)]
    expected = WIDE.equations(VALUES, 4, power=2)[0][:size, :size]
    assert_covariance(np.hstack([each.images[:size, 1:] for each in surveys]), expected)
    np.testing.assert_allclose(surveys[0].variances[:size, 1], expected.diagonal(), rtol=0.3)


def test_so_do_those_of_saved_equations():
    expected = TOY.equations(TOY.vector({}))[0]
    size = len(expected)
    matrix = SparseMatrix(BlockPattern.band(np.array([0, size], np.int32), 0))
    rows, columns = np.tril_indices(size)
    matrix.data[matrix.places(rows, columns)] = expected[rows, columns]
    matrix.mirror()
    assert_covariance(np.hstack([noise_of(Panels(matrix), expected.diagonal(), n, 1) for n in range(150)]), expected)


def test_rows_that_repeat_each_other_count_once():
    rng = np.random.default_rng(1)
    scores = rng.normal(size=(50, 57)) * np.append(1.5, np.ones(56))
    once, repeated = together(scores), together(np.tile(scores, (20, 1)) * rng.uniform(1, 9, (1000, 1)))
    assert repeated.ratio == pytest.approx(once.ratio) and once.ratio == pytest.approx(2.25, rel=0.3)
    assert repeated.freedom == pytest.approx(50, rel=0.15)
