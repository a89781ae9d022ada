"""Checkpoints under `trueminimum`, and the settings that a rerun may change."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from toys import module_label, stack, written

import pede
from pede.analysis.job import run_job
from pede.events import Listener
from pede.steering import settings_from

STORED = Path(__file__).parents[1] / "stored"
TOY = stack(81, 6, 3).with_outliers(0.02, 8)


class Evicted(Exception):
    pass


def interrupt(source, iteration, **keywords):
    """Run until `iteration` is under way. Tells if the fit had so many."""

    class Evictor(Listener):
        def iteration_row(self, row):
            if row.iteration == iteration:
                raise Evicted

    try:
        run_job(settings_from(source, **keywords), Evictor())
    except Evicted:
        return True
    return False


@pytest.mark.parametrize("method", ["auto", "sparsePARDISO", "sparseMINRES", "lbfgs", "HIP"])
def test_a_fit_resumed_after_an_iteration_ends_the_same(tmp_path, method):
    toy = TOY.moved({module_label(2, 1, 1): 30.0}) if method == "auto" else TOY
    keywords = toy.keywords(
        (method, 3, 1e-3), trueminimum=True, chisqcut=(30, 6), outlierdownweighting=4, jsonresult=True
    )
    reference = written(pede.solve(toy.records, **keywords), tmp_path)[0]
    for iteration in (2, 3, 4, 6, 8, 10_000) if method == "auto" else (3, 7):
        folder = tmp_path / str(iteration)
        assert interrupt(toy.records, iteration, checkpoint=folder, **keywords) or iteration > 5
        resumed, log = written(pede.solve(toy.records, checkpoint=folder, **keywords), tmp_path)
        assert "Resuming" in log
        for name in "values", "errors", "code", "warnings", "data_loops", "distance_from_minimum":
            assert resumed[name] == reference[name], (iteration, name)


@pytest.mark.parametrize(
    ("method", "changes"),
    [
        ("inversion", {"mrestol": 1e-8, "mresmaxsteps": 7, "bandwidth": 5, "mresmode": 1, "suppressmodes": 2}),
        ("inversion", {"pairentries": 3, "dwfractioncut": 0.2, "withmultipliers": True, "scaleerrors": 1}),
        ("inversion", {"weakmodes": 2, "estimateerrors": 16, "cache": 1000, "printcounts": 2}),
        ("inversion", {"matiter": 1}),
        ("sparseMINRES", {"mrestranscond": 1e5, "mresmode": 2, "errlabels": [2]}),
        ("sparseMINRES", {"bandwidth": 6}),
        ("sparseMINRES", {"force": True}),
        ("auto", {"LAPACKwitherrors": True}),
        ("auto", {"suppressmodes": 2, "mresmode": 1}),
        ("auto", {"trueminimum": True}),
    ],
    ids=lambda given: given if isinstance(given, str) else "+".join(given),
)
def test_a_setting_without_effect_leaves_a_checkpoint_valid(tmp_path, method, changes):
    keywords = TOY.keywords(method, chisqcut=(30, 6), jsonresult=True)
    plain = pede.solve(TOY.records, **keywords)
    assert np.array_equal(pede.solve(TOY.records, **keywords, **changes).values, plain.values)
    assert interrupt(TOY.records, 3, checkpoint=tmp_path / "saved", **keywords)
    resumed = pede.solve(TOY.records, checkpoint=tmp_path / "saved", **keywords, **changes)
    assert "Resuming" in written(resumed, tmp_path)[1] and np.array_equal(resumed.values, plain.values)


@pytest.mark.parametrize(
    ("method", "changes", "named"),
    [
        ("inversion", {"trueminimum": True}, "`trueminimum`"),
        ("inversion", {"fixed": [3]}, "fixed parameters"),
        ("inversion", {"fix": 3}, "fixed parameters"),
        ("inversion", {"scaleerrors": 1.1}, "`scaleerrors`"),
        ("sparseMINRES", {"mrestol": 1e-8}, "`mrestol`"),
    ],
)
def test_a_setting_with_effect_is_named_as_it_was_typed(tmp_path, method, changes, named):
    keywords = TOY.keywords(method, chisqcut=(30, 6), checkpoint=tmp_path)
    assert interrupt(TOY.records, 3, **keywords)
    with pytest.raises(pede.PedeError, match=named):
        pede.solve(TOY.records, **keywords, **changes)


@pytest.mark.parametrize("method", ["auto", "sparseMINRES"])
def test_format_version_2_still_resumes(tmp_path, monkeypatch, method):
    """The job is that of version 1."""
    for name in "checkpoint-1", "checkpoint-2":
        shutil.copytree(STORED / name, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    keywords = {"method": (method, 5, 1e-6), "trueminimum": True, "jsonresult": True}
    resumed, fresh = pede.solve("steer.txt", checkpoint=method, **keywords), pede.solve("steer.txt", **keywords)
    assert "Resuming" in written(resumed, tmp_path)[1]
    assert (resumed.code, resumed.rejects) == (fresh.code, fresh.rejects)
    np.testing.assert_allclose(resumed.values, fresh.values, atol=1e-5)
