"""The public kernels that work on records and on bordered band systems."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pede
from pede.kernels import local_fits, normal_equations, sqmibb

import twin
from jobs import random_records


@pytest.fixture
def sample(tmp_path):
    records = random_records(np.random.default_rng(8), 60)
    records.insert(5, [(0.0, 1.0, [(2, 1.0)], [])] * 3)
    (tmp_path / "sample.bin").write_bytes(twin.encode(records, "double"))
    labels = twin.labels_of(records)
    return records, pede.read(tmp_path / "sample.bin"), labels, np.linspace(-1, 1, len(labels))


def test_local_fits(instruction_set, sample):
    plain, records, labels, values = sample
    fits = local_fits(records, dict(zip(labels, values, strict=True)), threads=2)
    assert np.flatnonzero(~fits.fitted).tolist() == [5]
    for number in np.flatnonzero(fits.fitted):
        m, sigma, x, g = twin.arrays(plain[number], labels)
        expected, (chi2,), rank, _ = np.linalg.lstsq(x / sigma[:, None], (m - g @ values) / sigma, rcond=None)
        np.testing.assert_allclose(fits.parameters[number, :rank], expected, atol=1e-10)
        assert np.isnan(fits.parameters[number, rank:]).all()
        assert (fits.chi2[number], fits.ndf[number]) == (pytest.approx(chi2), len(m) - rank)


def test_normal_equations(sample):
    plain, records, labels, values = sample
    system = normal_equations(records, dict(zip(labels, values, strict=True)) | {5: 1.0}, iterations=3)
    expected = twin.data_loop(plain, labels, values, 3, chicut=-1)
    np.testing.assert_allclose(system.matrix.toarray(), expected.matrix, atol=1e-9)
    np.testing.assert_allclose(system.vector, expected.true_gradient, atol=1e-9)
    assert (system.chi2, system.ndf) == (pytest.approx(expected.fvalue), expected.ndf)


@given(size=st.integers(1, 20), border=st.integers(0, 3), band=st.integers(0, 25), count=st.integers(1, 11))
def test_sqmibb(instruction_set, size, border, band, count):
    rng, border = np.random.default_rng(size), min(border, size)
    i, j = np.indices((size, size))
    stored = (np.minimum(i, j) < border) | (np.abs(i - j) <= band)
    half, vectors = rng.uniform(-1, 1, (count, size, size)) * stored, rng.normal(size=(count, size))
    matrices = half + half.transpose(0, 2, 1) + (2 * size + 1) * np.eye(size)
    solutions, inverses = sqmibb(np.where(stored & (i >= j), matrices, np.nan), vectors, border, band)
    np.testing.assert_allclose(solutions, np.linalg.solve(matrices, vectors[..., None])[..., 0], atol=1e-13)
    np.testing.assert_allclose(inverses, np.linalg.inv(matrices) * stored, atol=1e-13)


def test_bad_arguments():
    with pytest.raises(np.linalg.LinAlgError, match=r"system 1 .* row 1"):
        sqmibb([np.eye(2), np.ones((2, 2))], np.ones((2, 2)), 0, 1)
    with pytest.raises(ValueError, match="shapes"):
        sqmibb(np.eye(3), np.ones(2), 0, 1)
    with pytest.raises(TypeError, match="real"):
        sqmibb(np.eye(2) * 1j, np.ones(2), 0, 1)
    with pytest.raises(TypeError, match="Records"):
        local_fits("run.bin")
