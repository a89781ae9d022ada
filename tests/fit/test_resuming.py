"""Checkpoints under `trueminimum`, and the settings that a rerun may change."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from toys import arms, beam, module_label, stack, written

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


def test_a_second_descent_resumes_too(tmp_path):
    toy = beam(3, 2000, 60, 300, spread=1e-6)
    keywords = toy.keywords("auto", jsonresult=True)
    reference, log = written(pede.solve(toy.records, **keywords), tmp_path)
    assert "open again" in log
    for iteration in (2, 3, 4):
        assert interrupt(toy.records, iteration, checkpoint=tmp_path / str(iteration), **keywords) or iteration > 3
        resumed, log = written(pede.solve(toy.records, checkpoint=tmp_path / str(iteration), **keywords), tmp_path)
        assert "Resuming" in log and all(resumed[name] == reference[name] for name in ("values", "errors", "warnings"))


@pytest.mark.parametrize("method", ["inversion", "auto"])
def test_a_resumed_singular_fit_names_its_free_directions_once(tmp_path, method):
    toy = arms(1)
    first, again = (toy.solve(method, force=True, checkpoint=tmp_path) for _ in range(2))
    assert (again.code, again.warnings) == (3, first.warnings) and np.array_equal(again.values, first.values)
    assert np.array_equal(again.free_directions, first.free_directions)


@pytest.mark.parametrize(
    ("version", "folder", "keywords"),
    [
        (2, "auto", {"method": ("auto", 5, 1e-6)}),
        (2, "sparseMINRES", {"method": ("sparseMINRES", 5, 1e-6), "trueminimum": True}),
        (2, "damped", {"method": ("inversion", 5, 1e-6), "trueminimum": True, "presigma": 1e-3}),
        (2, "inversion", {"method": ("inversion", 5, 0.01)}),
        (3, "auto", {"method": ("auto", 5, 1e-6)}),
        (3, "inversion", {"method": ("inversion", 5, 0.01)}),
        (4, "inversion", {"method": ("inversion", 5, 0.01), "fix": 999}),
    ],
)
def test_stored_checkpoints_still_resume(tmp_path, monkeypatch, version, folder, keywords):
    """The job is that of version 1. The matrix of `damped` has the presigmas, which must not reach the errors."""
    for name in "checkpoint-1", f"checkpoint-{version}":
        shutil.rmtree(tmp_path / folder, ignore_errors=True)
        shutil.copytree(STORED / name, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    resumed, fresh = (
        pede.solve("steer.txt", checkpoint=saved, jsonresult=True, **keywords) for saved in (folder, None)
    )
    assert "Resuming" in written(resumed, tmp_path)[1]
    assert (resumed.code, resumed.rejects, len(resumed.warnings)) == (fresh.code, fresh.rejects, len(fresh.warnings))
    assert resumed.verdict == fresh.verdict
    np.testing.assert_allclose(resumed.values, fresh.values, atol=1e-5)
    np.testing.assert_allclose(resumed.errors, fresh.errors, rtol=1e-3)


def test_an_old_checkpoint_with_other_constraints_starts_afresh(tmp_path, monkeypatch):
    for name in "checkpoint-1", "checkpoint-2":
        shutil.copytree(STORED / name, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    with np.load("auto/state.npz") as stored:
        arrays = dict(stored)
    content = json.loads(arrays["content"].tobytes())
    content["state"]["ncgb"] += 1
    np.savez("auto/state.npz", **arrays | {"content": np.frombuffer(json.dumps(content).encode(), np.uint8)})
    result = pede.solve("steer.txt", method=("auto", 5, 1e-6), checkpoint="auto")
    assert "took other constraints for dependent" in " ".join(result._state.notes)
    assert np.array_equal(result.values, pede.solve("steer.txt", method=("auto", 5, 1e-6)).values)
