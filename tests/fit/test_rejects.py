"""When the rejected records share a label, it is named, and the advice cures it."""

import re
from functools import cache

import numpy as np
import pytest
from toys import SIGMA, module_label, said, stack, telescope

import pede
from pede.fit import rejects
from pede.store import sampling

SPOT, CUT = 901, {"chisqcut": (30, 6)}
ROBUST = {"chisqcut": (20, 5), "outlierdownweighting": 4, "dwfractioncut": 0.15}
UNFOLDED = {"monitorresiduals": True}
MODULE = module_label(2, 7)


def with_spot(offset, share=0.25, tracks=3000):
    """In this share of the tracks, the first hit also has the label SPOT, which is fixed at 0."""
    toy = telescope(5, 7, tracks)
    has = (np.random.default_rng(1).random((tracks, 1)) < share) & (np.arange(7) == 0)
    toy = toy.with_parameter(SPOT, has).but(fixed=toy.fixed | {SPOT: 0.0})
    return toy.moved({SPOT: offset * SIGMA})


@cache
def wide():
    """900 modules, of which one is fixed 20 σ from its place."""
    toy = stack(3, 6, 150, 1, 60, shift=0.0)
    return toy.but(fixed=toy.fixed | {MODULE: 0.0}, constraints=[]).moved({MODULE: 20 * SIGMA})


def solve_wide(toy, **options):
    return toy.solve("sparseMINRES", regularisation=(1.0, 0.01), **(CUT | options))


def named(result):
    return [list(each.labels) for each in result.findings if each.kind == "rejects" and each.labels]


def blames_something_else(text):
    return re.search("noise|outliers|scaleerrors", text)


@pytest.fixture
def samples(monkeypatch):
    """The sizes in bytes of those that were taken."""
    sizes, take = [], sampling.first_records

    def counting(*arguments):
        files = take(*arguments)
        sizes.append(sum(file.source.reals.nbytes + file.source.ints.nbytes for file in files))
        return files

    monkeypatch.setattr(sampling, "first_records", counting)
    return sizes


@pytest.mark.parametrize(
    ("method", "options"), [("inversion", CUT), ("none", CUT), ("auto", ROBUST), ("auto", ROBUST | UNFOLDED)], ids=str
)
def test_a_misplaced_beam_spot_is_named(method, options):
    toy = with_spot(20)
    result = toy.solve(method, **options)
    assert named(result) == [[SPOT]] and not blames_something_else(said(result))
    share, count, others = re.search(r"(\S+)% of the (\d+) records with label 901, and (\S+)%", said(result)).groups()
    has, lost = toy.g[:, 0, 1] != 0, result.residuals(toy.records).rejected
    assert int(count) == has.sum() and "has fixed it at 0." in said(result)
    assert [float(share), float(others)] == pytest.approx([100 * lost[has].mean(), 100 * lost[~has].mean()], abs=0.06)


@pytest.mark.parametrize(("offset", "share"), [(12, 0.03), (37, 0.25), (3000, 0.03)])
def test_freeing_it_cures(offset, share):
    toy = with_spot(offset, share)
    assert "free it and fit it with `method auto`" in said(toy.solve(**ROBUST))
    freed = toy.but(fixed={1: 0.0, 7: 0.0}).solve("auto", **ROBUST)
    assert not freed.warnings and abs(freed[SPOT].value - offset * SIGMA) < 4 * freed[SPOT].error


def test_a_variable_label_that_is_too_far_off_for_the_cuts():
    toy = with_spot(300, 0.1).but(fixed={1: 0.0, 7: 0.0})
    result = toy.solve(**CUT)
    assert named(result) == [[SPOT]] and "If that is far off, fit it with `method auto`" in said(result)
    assert not toy.solve("auto", **CUT).warnings


def test_a_label_that_the_entries_cut_holds():
    toy = with_spot(30, 0.02).but(fixed={1: 0.0, 7: 0.0})
    assert "lower `entries` and fit it." in said(toy.solve("auto", entries=100, **CUT))
    assert not toy.solve("auto", entries=20, **CUT).warnings


@pytest.mark.parametrize("method", ["inversion", "auto"])
def test_the_abort_names_it(method):
    """`auto` opens the cuts, and is dragged to where all records fail."""
    with pytest.raises(pede.PedeError, match=r"records with label 901.*has fixed it at 0\.") as abort:
        with_spot(60, 0.45).solve(method, **ROBUST)
    assert abort.value.code == 26 and not blames_something_else(str(abort.value))


def test_an_abort_that_the_others_would_cause_too_names_nothing():
    with pytest.raises(pede.PedeError, match="noise hit") as abort:
        with_spot(60, 0.45).with_outliers(0.08, 30).solve(chisqcut=1)
    assert "901" not in str(abort.value)


@pytest.mark.parametrize("options", [{}, UNFOLDED], ids=["folded", "unfolded"])
def test_one_module_in_many_draws_a_warning_but_no_end_code(options):
    result = solve_wide(wide(), **options)
    assert (result.code, result.verdict, named(result)) == (0, "check", [[MODULE]])


def test_labels_that_fare_as_badly_follow_and_a_fixed_one_leads():
    toy = with_spot(30)
    twin = toy.with_parameter(900, toy.g[..., 1] * np.random.default_rng(2).normal(size=toy.y.shape))
    second = (np.arange(3000)[:, None] % 30 == 0) & (np.arange(7) == 3)
    toy = twin.with_parameter(77, second).but(fixed=toy.fixed | {77: 0.0}).moved({77: 30 * SIGMA})
    result = toy.solve(**CUT)
    assert named(result) == [[SPOT, 900, 77]] and "the same: 900, 77 (fixed)." in said(result)


def test_noise_in_all_modules_names_nothing():
    result = solve_wide(wide().moved({MODULE: -20 * SIGMA}).with_outliers(0.02, 20))
    assert result.rejects > 500 and not named(result) and "outliers" in said(result)


@pytest.mark.parametrize(("share", "rates"), [(0.3, (0.01, 0.03)), (0.97, (0.0, 0.03))], ids=["longer", "nearly all"])
def test_a_kind_of_track_that_has_more_noise_names_nothing(share, rates):
    toy = with_spot(0, share, 8000)
    has = toy.g[:, :1, 1] != 0
    toy = toy.but(y=np.where(has, *(toy.with_outliers(rate, 30).y for rate in rates[::-1])))
    result = toy.solve(**CUT)
    assert result.rejects > 400 and not named(result)


def test_records_that_cannot_be_fitted_neither_make_nor_hide_a_suspect():
    short = pede.Records.from_arrays(np.eye(2), [1.0], [[2], [555]], np.zeros((400, 2)), SIGMA)
    toy = with_spot(30, 0.03)
    for options in {}, UNFOLDED:
        assert named(toy.solve(source=[toy.records, short], fixed=[555], **CUT, **options)) == [[SPOT]]


def test_a_sound_job_takes_no_sample(samples):
    assert with_spot(0, 0.003, 10_000).solve(**CUT).rejects > 10 and not samples


def test_the_sample_is_bounded_and_has_the_worst_file(samples, monkeypatch):
    monkeypatch.setattr(rejects, "SAMPLE_BYTES", 400_000)
    good, bad = with_spot(0, 0.0, 300), with_spot(30, 0.9, 300)
    result = bad.solve(source=[*11 * [good.records], bad.records, *8 * [good.records]], **CUT)
    assert named(result) == [[SPOT]] and "in a sample of" in said(result) and 350_000 < sum(samples) <= 400_000


def test_the_sample_bears_damage_and_keeps_to_maxrecord(tmp_path):
    toy = with_spot(30)
    reals = toy[:1].records.reals.copy()
    reals[1] = np.nan
    with pede.Mille(tmp_path / "a.bin") as out:
        out.write(toy[6:].records)
    (tmp_path / "a.bin").write_bytes((tmp_path / "a.bin").read_bytes()[:-9])
    files = [pede.Records(reals, toy[:1].records.ints, [0, len(reals)]), tmp_path / "a.bin"]
    assert named(toy.solve(source=files, skipdamaged=True, readerroraseof=True, **CUT)) == [[SPOT]]
    count = np.count_nonzero(toy.g[6:1006, 0, 1])
    assert f"of the {count} records with" in said(toy.solve(source=files[1], maxrecord=1000, **CUT))


def test_a_file_that_cannot_be_read_again_costs_only_the_name(tmp_path, monkeypatch):
    """As for the client of a Dask job."""
    toy, take = with_spot(30), sampling.first_records
    path = toy.write(tmp_path / "a.bin")
    monkeypatch.setattr(sampling, "first_records", lambda *arguments: path.unlink() or take(*arguments))
    result = toy.solve(source=path, **CUT)
    assert (result.code, named(result), path.exists()) == (1, [], False)


@pytest.mark.parametrize("mixed", [False, True])
def test_saved_equations_name_it_too(tmp_path, mixed):
    toy = with_spot(30)
    toy[:500].solve(saveequations=tmp_path / "a.sums", **CUT)
    result = toy.solve(source=[tmp_path / "a.sums", *[toy[500:].records] * mixed], **CUT)
    assert named(result) == [[SPOT]] and "in the job that saves them" in said(result)


@pytest.mark.parametrize("earlier", [False, True])
def test_a_resumed_fit_names_it_too(tmp_path, earlier):
    toy = with_spot(30)
    first = toy.solve(checkpoint=tmp_path, **CUT)
    if earlier:  # whose memory lacks the losses by label
        with np.load(tmp_path / "state.npz") as stored:
            arrays = dict(stored)
        content = arrays["content"].tobytes()
        assert b'"label_losses"' in content
        arrays["content"] = np.frombuffer(content.replace(b'"label_losses"', b'"unknown"'), np.uint8)
        np.savez(tmp_path / "state.npz", **arrays)
    again = toy.solve(checkpoint=tmp_path, **CUT)
    assert named(again) == [[SPOT]] and again.warnings == first.warnings


def test_a_label_that_loses_its_tracks_in_one_file_only():
    toy = telescope(6, 7, 8000).with_parameter(SPOT, np.outer(np.arange(8000) % 40 == 0, np.arange(7) == 3))
    y = toy.y.copy()
    y[6400::40, 3] += 10 * SIGMA
    toy = toy.but(y=y, files=[(slice(6400), 1.0), (slice(6400, None), 1.0)])
    result = toy.solve("auto", **CUT)
    assert named(result) == [[SPOT]] and "100.0% of the 40 records with label 901 in <records 2>" in said(result)
    lab = toy.lab.copy()
    lab[6400:, :, -1] = SPOT + 1
    assert toy.but(lab=lab).solve("auto", **CUT).verdict == "good"


def test_a_measurement_that_holds_the_label_is_named():
    toy = with_spot(0, 0.05).but(fixed=telescope(5).fixed, measurements=[(0.3, 1e-5, {SPOT: 1.0})])
    assert "Measurement at argument measurements, item 0" in said(toy.solve("auto", **CUT))
    assert not named(toy.but(measurements=()).solve("auto", **CUT))


def test_long_records_with_more_entries_make_no_suspect():
    """Their entries overstate what the label loses, which leaves too few rejects for the 200 other records."""
    tally = rejects.Tally(np.array([1200]), np.array([134.6]), 1400, 135)
    assert not tally.ranks().any()


@pytest.mark.parametrize("moved", [[2], [1, 3]])
def test_the_files_in_which_a_label_loses_its_tracks_are_named_though_it_stands_out_in_all(moved):
    toy = telescope(6, 7, 5000).with_parameter(SPOT, np.outer(np.arange(5000) % 2 == 0, np.arange(7) == 3))
    files, y, lab = [slice(1000 * k, 1000 * k + 1000) for k in range(5)], toy.y.copy(), toy.lab.copy()
    for k in moved:
        y[files[k], 3][::2] += 20 * SIGMA
        lab[files[k], :, -1] = SPOT + 1
    toy = toy.but(y=y, files=[(each, 1.0) for each in files])
    (text,) = (each.text for each in toy.solve("auto", **CUT).findings if each.kind == "rejects")
    where = text.partition("It loses them in")[2]
    assert re.findall(r"<records (\d)>", where) == [str(k + 1) for k in moved] and "a label of its own" in where
    assert toy.but(lab=lab).solve("auto", **CUT).verdict == "good"


def test_rejects_that_come_with_a_tension_of_their_label_refer_to_it():
    toy = with_spot(0, 0.05).but(fixed=telescope(5).fixed, measurements=[(0.04, 1e-4, {SPOT: 1.0})])
    texts = {each.kind: each.text for each in toy.solve("auto", **CUT).findings}
    assert str(SPOT) in texts["tension"] and texts["rejects"].endswith(
        "Mend its tension first, which may be the cause."
    )
