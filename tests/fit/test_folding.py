"""Fixed labels are folded into the measured values, and that changes no result."""

import numpy as np
import pytest
from toys import SIGMA, stack

import pede
from pede.fit import loop1
from pede.mpmod import ParameterLines
from pede.store import passes

TOY = stack(71, 6, 8, 3).with_outliers(0.02, 10)


def fit(source, start, **keywords):
    fixed = {label: (start * np.cos(label), -1.0) for label in TOY.labels[TOY.labels % 3 > 0].tolist()}
    options = {"method": ("inversion", 4, 0.01), "outlierdownweighting": 2, "hugecut": 1e12, "presigma": 1.0}
    return pede.solve(source, parameters=fixed, **options, **keywords)


@pytest.mark.parametrize("start", [0.0, SIGMA, 1e3 * SIGMA])
@pytest.mark.parametrize("kind", ["float", "double"])
def test_the_fit_is_the_same(tmp_path, monkeypatch, start, kind):
    with pede.Mille(tmp_path / "a.bin", double=kind == "double") as out:
        out.write(TOY.records)
    sizes, memory = [], passes.LocalStore.memory
    monkeypatch.setattr(passes.LocalStore, "memory", lambda store: sizes.append(memory(store)) or sizes[-1])
    folded = fit(tmp_path / "a.bin", start)
    monkeypatch.setattr(loop1, "folded_labels", lambda _: ParameterLines())
    plain = fit(tmp_path / "a.bin", start)
    np.testing.assert_allclose(folded.values, plain.values, rtol=1e-9, atol=1e-9 * SIGMA)
    np.testing.assert_allclose(folded.errors, plain.errors, rtol=1e-10)
    assert folded.chi2 == pytest.approx(plain.chi2, rel=1e-10) and np.array_equal(folded.entries, plain.entries)
    assert sizes[0] < sizes[-1]


def test_records_that_are_read_again_in_every_loop(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path / "missing"))
    path = TOY.write(tmp_path / "a.bin")
    assert np.array_equal(fit(path, SIGMA, recordmemory=0).values, fit(path, SIGMA).values)


@pytest.mark.parametrize("value", [0.0, 1.0])
def test_a_derivative_that_is_not_finite_still_rejects_its_record(value):
    derivatives = np.ones((200, 4, 2))
    derivatives[7, 1, 1] = np.inf
    labels = [[1, 9], [2, 9], [3, 9], [4, 9]]
    records = pede.Records.from_arrays([1.0], derivatives, labels, np.random.default_rng(0).normal(size=(200, 4)), 1.0)
    assert pede.solve(records, method="inversion", parameters={1: (0, -1), 9: (value, -1)}).rejects == 1
