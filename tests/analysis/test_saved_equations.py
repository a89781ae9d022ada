"""Saved equations must act as their records would."""

import re
from pathlib import Path

import numpy as np
import pytest
from toys import EVERY_METHOD, SIGMA, arms, module_label, said, sample, stack, telescope

import pede
from pede.records.equationfile import MAGIC
from pede.store import savedsums

STORED = Path(__file__).parents[1] / "stored" / "equations-1"
TOY = sample("small")


def saved(toy, path, **keywords):
    """Expanded about the toy's own fit, unless the keywords say otherwise."""
    toy.solve(saveequations=path, **keywords)
    return path


def assert_as_records(result, joint, answer):
    assert answer.distance(result.values) < 0.02
    assert (result.code, result.ndf, result.rejects) == (joint.code, joint.ndf, joint.rejects)
    assert result.chi2 == pytest.approx(joint.chi2, rel=1e-6) and np.array_equal(result.entries, joint.entries)
    np.testing.assert_allclose(result.errors, joint.errors, rtol=1e-6)


@pytest.mark.parametrize("method", EVERY_METHOD)
def test_every_method_saves_and_adds_them(tmp_path, method):
    sources = [saved(TOY[:150], tmp_path / "a.sums", method=method), TOY[150:].records]
    assert_as_records(TOY.solve(method, sources), TOY.solve(method), TOY.answer)


@pytest.mark.parametrize("method", ["inversion", "sparseMINRES", "sparsePARDISO", "lbfgs"])
def test_files_with_other_labels_and_points_of_expansion(tmp_path, method):
    toy = stack(71, 5, 7, 3)
    late = np.arange(len(toy.y)) >= 200
    toy.g[~late, :, 2] = 0  # the first file lacks the middle parameter of each module
    toy = toy.with_parameter(77, np.outer(late, toy.x[:, 1] ** 2))
    parts, rng = [toy[:200], toy[200:260], toy[260:]], np.random.default_rng(1)
    starts = [{label: (rng.normal(0, 0.002), 0.0) for label in part.labels.tolist()} for part in parts]
    files = [
        saved(part, tmp_path / f"{number}.sums", method="none", parameters=start)
        for number, (part, start) in enumerate(zip(parts, starts, strict=True))
    ]
    for sources in files, files[::-1], [files[0], parts[1].records, files[2]]:
        assert_as_records(toy.solve(method, sources), toy.solve(method), toy.answer)


def test_above_2500_parameters_and_in_several_pieces(tmp_path, monkeypatch):
    toy = sample("large")
    monkeypatch.setattr(savedsums, "PIECE_ELEMENTS", 10_000)
    path = saved(toy, tmp_path / "a.sums", method="none")
    monkeypatch.undo()
    assert toy.answer.distance(toy.solve("sparseMINRES", path).values) < 0.05


def test_file_weights_before_and_after_saving(tmp_path):
    one, other = TOY[:150], TOY[150:]
    path = saved(one, tmp_path / "a.sums", source=(one.records, 0.5))
    joint = TOY.solve(source=[(one.records, 3.0), other.records])
    answer = TOY[np.r_[:150, :150, : len(TOY.y)]].answer
    assert_as_records(TOY.solve(source=[(path, 6.0), other.records]), joint, answer)


def test_the_file_holds_fixed_parameters_but_no_priors_and_no_constraints(tmp_path):
    path = saved(TOY, tmp_path / "a.sums", fixed=[2, module_label(2, 3)])
    other = stack(11, 5, 6, 2).but(fixed={2: 0.001, 4: -0.002})
    assert_as_records(other.solve(source=path), other.solve(), other.answer)


def test_saved_sums_can_be_saved_again_over_themselves(tmp_path):
    path = saved(TOY[:120], tmp_path / "a.sums")
    for part in TOY[120:240], TOY[240:]:
        saved(TOY, path, source=[path, part.records])
    assert_as_records(TOY.solve(source=path), TOY.solve(), TOY.answer)
    assert [file.name for file in tmp_path.iterdir()] == ["a.sums"]


@pytest.mark.parametrize("options", [{"chisqcut": (30, 6)}, {"chisqcut": (30, 6), "outlierdownweighting": 4}])
def test_cuts_and_weights_stay_as_saved(tmp_path, options):
    toy = stack(72, 6, 3, per_module=400).with_outliers(0.001, 20)
    first = toy.solve("auto", saveequations=tmp_path / "a.sums", **options)
    again = toy.solve(source=tmp_path / "a.sums")
    answer = toy.step(first.values, options.get("outlierdownweighting", 1), 1)
    assert answer.distance(again.values) < 1e-3 and answer.distance(first.values) < 0.02
    np.testing.assert_allclose(again.errors, answer.errors, rtol=1e-6)
    assert (again.rejects, again.ndf, again.chi2) == (first.rejects, first.ndf, pytest.approx(first.chi2, rel=1e-4))
    assert again.code == first.code == 0


@pytest.mark.parametrize("method", ["inversion", "sparseMINRES"])
@pytest.mark.parametrize(
    "options", [{"outlierdownweighting": 3}, {"outlierdownweighting": 4}, {"chisqcut": 1}], ids=str
)
def test_equations_that_are_used_far_from_their_values_are_named_with_the_size(tmp_path, method, options):
    toy = telescope(74, 6, 20_000).moved({3: (1.5 if "chisqcut" in options else 0.3) * SIGMA})
    near = saved(toy[:2000], tmp_path / "near.sums", method=("auto",), **options)
    far = saved(toy[2000:], tmp_path / "far.sums", method="none", **options)
    result = toy.solve(method, [near, far], trueminimum=True)
    off = toy.solve(("auto",), **options).values - result.values
    stated = re.search(r"in \S*far\.sums keep .* off by ([\d.]+) sigma", said(result))
    assert "near.sums" not in stated.string.partition(" keep ")[0]
    assert 0.8 < float(stated[1]) / toy.answer.distance(toy.answer.values + off) < 2
    for _ in range(2):  # Cauchy weights need the advice twice
        start = {label: (result[label].value, 0.0) for label in toy.labels[toy.free].tolist()}
        again = saved(toy[2000:], tmp_path / "again.sums", method="none", parameters=start, **options)
        result = toy.solve(method, [near, again], trueminimum=True)
    left = toy.solve(("auto",), **options).values - result.values
    assert "far from this result" not in said(result) and toy.answer.distance(toy.answer.values + left) < 0.3


@pytest.mark.parametrize("options", [{"outlierdownweighting": 4}, {"chisqcut": (30, 6)}], ids=str)
def test_equations_that_were_each_saved_at_their_own_minimum_draw_no_warning(tmp_path, options):
    toy = stack(75, 6, 10, per_module=300)
    files = [saved(toy[part::3], tmp_path / f"{part}.sums", method=("auto",), **options) for part in range(3)]
    assert not toy.solve(("auto",), files).warnings


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("sigmas", [1e3, 1e8])
def test_a_chi2_that_is_lost_in_rounding_is_named(tmp_path, sigmas, order):
    toy = telescope(76, 6, 400)
    start = {"parameters": {3: (sigmas * SIGMA, 0.0)}, "hugecut": 1e30}
    files = [saved(toy[:200], tmp_path / "near.sums"), saved(toy[200:], tmp_path / "far.sums", method="none", **start)]
    result = toy.solve("inversion", files[::order])
    missed, stated = abs(result.chi2 - toy.solve().chi2), re.search(r"chi2 by up to ([\d.,e+]+[\d])", said(result))
    assert toy.answer.distance(result.values) < 1e-3
    if sigmas > 1e3:
        assert 1 < missed < float(stated[1].replace(",", ""))
    else:
        assert missed < 1e-3 and not result.warnings


@pytest.mark.parametrize("method", ["inversion", "fullMINRES"])
def test_the_couplings_of_saved_equations_keep_blocks_together(tmp_path, method):
    """The records alone fall into two blocks of 300 parameters."""
    apart, joined = arms(2, width=60), arms(2, 5, width=60)
    joined = joined.but(lab=joined.lab % 1_000_000 + 1_000_000 * (np.arange(5) > 2)[:, None])
    both = apart.but(
        **{name: np.concatenate([getattr(apart, name), getattr(joined, name)]) for name in ("y", "g", "lab")}
    )
    both = both.but(presigmas=dict.fromkeys(both.labels.tolist(), SIGMA))
    result = both.solve(method, [apart.records, saved(joined, tmp_path / "a.sums", method="none")])
    assert both.answer.distance(result.values) < 1e-3 and result._state.npblck == 1


def test_a_parameter_that_the_tracks_absorb_is_still_found(tmp_path):
    toy = TOY.with_parameter(77, TOY.x[:, 1])
    result = toy.solve(source=saved(toy, tmp_path / "a.sums", method="none"))
    assert result.code == 3 and result[77].value == 0 and "77 alone" in said(result)


def test_the_same_run_saves_the_same_bytes(tmp_path):
    assert len({saved(TOY, tmp_path / name, threads=2).read_bytes() for name in ("a.sums", "b.sums")}) == 1


def test_damage_anywhere_is_refused(tmp_path):
    toy = stack(73, 4, 2, 1)
    whole, path = saved(toy, tmp_path / "a.sums").read_bytes(), tmp_path / "b.sums"
    places = [*range(len(MAGIC), 40), *range(40, len(whole), 23), len(whole) - 1]
    flipped = [whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :] for at in places]
    for damaged in [*flipped, *(whole[:at] for at in places[::3]), whole + b"\0", whole + whole]:
        path.write_bytes(damaged)
        with pytest.raises(pede.PedeError, match=r"b\.sums (are damaged: \w|have format version)"):
            toy.solve(source=path)
    for damaged in whole[:7], b"\x88" + whole[1:], whole[:5] + b"?" + whole[6:]:  # no longer known for what it is
        path.write_bytes(damaged)
        with pytest.raises(pede.PedeError, match=r"b\.sums"):
            toy.solve(source=path)


def test_another_version_is_named(tmp_path):
    whole = bytearray(saved(TOY, tmp_path / "a.sums").read_bytes())
    whole[len(MAGIC)] = 99
    (tmp_path / "a.sums").write_bytes(whole)
    with pytest.raises(pede.PedeError, match="format version 99"):
        TOY.solve(source=tmp_path / "a.sums")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = saved(TOY, tmp_path / "a.sums").read_bytes()
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(pede.PedeError, match="No space left"):
        saved(TOY[:200], tmp_path / "a.sums")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("a.bin", "a.bin"),
        ("a.bin", "missing/a.sums"),
        ("a.bin", "below"),
        ("link.bin", "a.bin"),
        ("below/../a.bin", "a.bin"),
    ],
)
def test_places_that_must_not_be_written(tmp_path, source, target):
    before = TOY.write(tmp_path / "a.bin").read_bytes()
    (tmp_path / "below").mkdir()
    (tmp_path / "link.bin").symlink_to("a.bin")
    with pytest.raises(pede.PedeError, match="Cannot save"):
        saved(TOY, tmp_path / target, source=tmp_path / source)
    assert (tmp_path / "a.bin").read_bytes() == before


def test_they_have_no_residuals(tmp_path):
    with pytest.raises(ValueError, match="no residuals"):
        TOY.solve().residuals(saved(TOY, tmp_path / "a.sums"))


def test_format_version_1_still_opens():
    """Of the tracks of the stored checkpoints."""
    tracks = STORED.with_name("checkpoint-1") / "tracks.bin.gz"
    result, joint = (
        pede.solve(source, fixed=[11, 81], method="inversion", hugecut=False)
        for source in (STORED / "tracks.sums", tracks)
    )
    np.testing.assert_allclose([result.values, result.errors], [joint.values, joint.errors], rtol=1e-8)
    assert (result.chi2, result.ndf) == (pytest.approx(joint.chi2), joint.ndf)
