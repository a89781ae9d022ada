"""Measurements as people hold them: plain columns, masked arrays, pandas tables and awkward arrays."""

import numpy as np
import pytest

import pede
from pede import Mille, Records

RNG = np.random.default_rng(1)
SEEN = RNG.random((30, 5)) < 0.7
SEEN[3] = False
FULL = {
    "derlc": RNG.normal(size=(30, 5, 2)),
    "dergl": RNG.normal(size=(30, 5, 1)),
    "labels": RNG.integers(1, 2**31, (30, 5, 1)),
    "rmeas": RNG.normal(size=(30, 5)),
    "sigma": RNG.uniform(1, 2, (30, 5)),
}
EXPECTED = Records.from_arrays(**FULL | {"sigma": FULL["sigma"] * SEEN})
BY_HIT = {name: array.reshape(150, -1).squeeze() for name, array in FULL.items()}
COLUMNS = {name: array[SEEN.ravel()] for name, array in BY_HIT.items()}


@pytest.fixture
def pd():
    return pytest.importorskip("pandas")


@pytest.fixture
def ak():
    return pytest.importorskip("awkward")


def with_none(array):
    return [
        [hit if seen else None for hit, seen in zip(*track, strict=True)]
        for track in zip(array.tolist(), SEEN, strict=True)
    ]


def test_a_plain_column_is_one_derivative_for_each_measurement():
    assert Records.from_arrays(**COLUMNS, counts=SEEN.sum(axis=1)) == EXPECTED
    for shared in (2.0, [2.0], [2.0] * 3, [[2.0]] * 3):
        records = Records.from_arrays([3, 4, 5], shared, [7, 8, 9], 0.5, 1, counts=[3, 0], local_indices=[2, 1, 2])
        assert records.ints.tolist() == [0, 0, 2, 0, 7, 0, 1, 0, 8, 0, 2, 0, 9]
        assert records.reals.tolist() == [0, 0.5, 3, 1, 2, 0.5, 4, 1, 2, 0.5, 5, 1, 2]


def test_a_shared_row_stays_a_row():
    for hits in (2, 3, 200):
        records = Records.from_arrays([1], np.ones((hits, 2)), [7, 8], 0.5, 1, counts=[hits])
        assert records.measurements().labels.tolist() == [7, 8] * hits
    assert len(Records.from_arrays([1], np.ones(100), np.arange(1, 101), 0.5, 1, counts=[200]).ints) == 1 + 200 * 103


@pytest.mark.parametrize("length", [101, 10**6])
def test_a_column_of_the_wrong_length_is_no_row(length):
    with pytest.raises(ValueError, match=f"dergl has {length} values, but `counts` adds up to 500000"):
        Records.from_arrays([1], np.ones(length), np.ones(length), 0.5, 1, counts=[5] * 10**5)


@pytest.mark.parametrize("mark", [np.inf, -np.inf, None])
def test_both_writers_leave_out_a_hit_with_such_a_sigma(tmp_path, mark):
    given = FULL | {"sigma": np.where(SEEN, FULL["sigma"], mark), "rmeas": np.where(SEEN, FULL["rmeas"], np.nan)}
    assert Records.from_arrays(**given) == EXPECTED
    with Mille(tmp_path / "a", double=True) as out:
        for track in zip(*given.values(), strict=True):
            for hit in zip(*track, strict=True):
                out.mille(*hit)
            out.end()
    assert pede.read(tmp_path / "a") == EXPECTED


@pytest.mark.parametrize("name", ["rmeas", "sigma"])
def test_a_masked_value_or_none_is_a_missing_hit(name):
    for marked in (np.ma.array(FULL[name], mask=~SEEN), with_none(FULL[name])):
        assert Records.from_arrays(**FULL | {name: marked}) == EXPECTED


def test_missing_derivatives_are_padding(tmp_path):
    hit = [None, 2], [3, None, None], [7, 8, None]
    with Mille(tmp_path / "a") as out:
        out.mille(*hit, 0.5, 1)
        out.mille(*hit, np.ma.masked, 1)
        with pytest.raises(ValueError, match="derlc is missing"):
            out.mille([None, None], *hit[1:], 0.5, 1)
        out.end()
    assert pede.read(tmp_path / "a") == Records.from_arrays(*hit, [[0.5]], 1)
    assert pede.read(tmp_path / "a").ints.tolist() == [0, 0, 2, 0, 7]


@pytest.mark.parametrize("form", [lambda x: x, lambda x: x.astype(object), lambda x: x.astype(object).to_numpy()])
@pytest.mark.parametrize("blank", [["sigma"], ["rmeas"], ["one", "z", "dergl", "labels", "rmeas", "sigma"]])
def test_nullable_pandas_columns(pd, form, blank):
    table = pd.DataFrame({name: BY_HIT[name] for name in list(BY_HIT)[1:]})
    table[["one", "z"]] = BY_HIT["derlc"]
    table = table.convert_dtypes()
    table.loc[~SEEN.ravel(), blank] = pd.NA
    columns = (table[key] for key in (["one", "z"], "dergl", ["labels"], "rmeas", "sigma"))
    assert Records.from_arrays(*map(form, columns), counts=pd.Series([5] * 30, dtype="Int64")) == EXPECTED


def test_nan_in_pandas_is_no_missing_hit(pd):
    table = pd.DataFrame({"one": pd.array([1], "Int64"), "z": [np.nan]})
    assert np.isnan(Records.from_arrays(table, [1], [1], table.z, 1, counts=[1]).reals).sum() == 2


@pytest.mark.parametrize("names", [["rmeas"], ["sigma"], list(FULL)])
def test_awkward_arrays_with_none(ak, names):
    assert Records.from_arrays(**FULL | {name: ak.Array(with_none(FULL[name])) for name in names}) == EXPECTED
    assert Records.from_arrays(**FULL | {name: ak.mask(FULL[name], SEEN) for name in names[-2:]}) == EXPECTED


def test_awkward_tracks_of_any_length(ak):
    ragged = {name: ak.unflatten(array, SEEN.sum(axis=1)) for name, array in COLUMNS.items()}
    assert Records.from_arrays(**ragged) == EXPECTED
    assert Records.from_arrays(**ragged | {"rmeas": ak.mask(ragged["rmeas"], np.arange(30) > 0)}) == EXPECTED[1:]
    equal = {name: ak.unflatten(array, [5] * 30) for name, array in BY_HIT.items()}
    assert Records.from_arrays(**equal) == Records.from_arrays(**FULL)
    with pytest.raises(ValueError, match=r"rmeas\[0\] has \d measurements, but sigma\[0\] has 1"):
        Records.from_arrays(**ragged | {"sigma": ragged["sigma"][:, :1]})
    with pytest.raises(ValueError, match="rmeas has 30 tracks, but sigma has 29"):
        Records.from_arrays(**ragged | {"sigma": ragged["sigma"][1:]})
    with pytest.raises(ValueError, match="so labels must be one too"):
        Records.from_arrays(**ragged | {"labels": FULL["labels"][0]})


def test_awkward_rows_of_any_length(ak):
    dergl, labels = ak.Array([[[1, 2], []], [], [[3]]]), ak.Array([[[7, 8], []], [], [[9]]])
    records = Records.from_arrays([1], dergl, labels, ak.Array([[0.1, 0.2], [], [0.3]]), 1)
    assert records == Records.from_arrays(
        [1], [[1, 2], [0, 0], [3, 0]], [[7, 8], [0, 0], [9, 0]], [0.1, 0.2, 0.3], 1, counts=[2, 1]
    )


def test_a_shared_row_as_long_as_a_single_track_stays_a_row():
    with pytest.warns(UserWarning, match="shared row"):
        records = Records.from_arrays([1.0], [1.0, 2, 3], [7, 8, 9], [1.0, 2, 3], 1.0, counts=[3])
    assert records.measurements().labels.tolist() == [7, 8, 9] * 3
