"""Records and the Mille writer, against the plain encoder of the twin."""

import gzip
import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pede
from pede import Mille, PedeError, Records

import twin

HIT = ([1.0, 5.0], [-1.0], [42], 0.3, 0.01)


def arrays(seed, tracks=5, hits=4, nlc=3, ngl=2):
    """With zero derivatives and missing measurements."""
    rng = np.random.default_rng(seed)
    derlc, dergl = (rng.normal(size=(tracks, hits, n)) * (rng.random((tracks, hits, n)) < 0.7) for n in (nlc, ngl))
    labels = rng.integers(1, 2**31, (tracks, hits, ngl))
    return derlc, dergl, labels, rng.normal(size=(tracks, hits)), rng.choice([-1, 0, 0.1, 0.2, 0.3], (tracks, hits))


def as_lists(given, write_zero=False):
    def kept(indices, derivatives):
        return [(int(i), d) for i, d in zip(indices, derivatives, strict=True) if d or write_zero]

    tracks = [
        [(m, s, kept(range(1, len(x) + 1), x), kept(n, g)) for x, g, n, m, s in zip(*track, strict=True) if s > 0]
        for track in zip(*given, strict=True)
    ]
    return [track for track in tracks if track]


def encoded(records, size=1 << 20):
    return b"".join(records._encoded(size))


shapes = st.tuples(st.integers(0, 99), st.integers(0, 6), st.integers(0, 5), st.integers(0, 4), st.integers(0, 3))


@given(shapes, st.booleans(), st.sampled_from([1, 200, 1 << 20]))
def test_from_arrays_follows_the_rules_of_the_writer(shape, write_zero, size):
    data = arrays(*shape)
    records = Records.from_arrays(*data, write_zero=write_zero)
    assert encoded(records, size) == twin.encode(as_lists(data, write_zero), "double")


@given(shapes)
def test_ragged_tracks_equal_padded_ones(shape):
    data = arrays(*shape)
    seen = data[4] > 0
    assert Records.from_arrays(*(part[seen] for part in data), counts=seen.sum(axis=1)) == Records.from_arrays(*data)


def test_arrays_broadcast_and_may_have_any_strides():
    derlc, dergl, labels, rmeas, _ = arrays(1)
    shared = derlc[0], np.asfortranarray(dergl), labels[0, :, ::-1].astype(np.int32), rmeas[::-1], 0.1
    full = [np.broadcast_to(a, b.shape).copy() for a, b in zip(shared, arrays(1), strict=True)]
    assert encoded(Records.from_arrays(*shared)) == twin.encode(as_lists(full), "double")


def test_sparse_local_indices_are_sorted_and_summed():
    records = Records.from_arrays([1, 2, 0, 4, 8], [], [], [[0.5]], 0.25, local_indices=[9, 3, 0, 9, 5])
    assert records.ints.tolist() == [0, 0, 3, 5, 9, 0]
    assert records.reals.tolist() == [0, 0.5, 2, 8, 5, 0.25]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"labels": [1, 2, 3]}, r"last axes of dergl \(5, 4, 2\) and labels \(3,\)"),
        ({"rmeas": np.zeros((4, 5))}, r"rmeas \(4, 5\).*do not broadcast"),
        ({"rmeas": np.zeros((2, 5, 4))}, r"must give \(tracks, measurements\)"),
        ({"rmeas": [[1, 2], [3]]}, "rmeas is not rectangular.*counts"),
        ({"derlc": np.ma.masked_all((5, 4, 3))}, "derlc is missing for a measurement"),
        ({"counts": [20, None]}, "counts has missing"),
        ({"rmeas": [["a", None]]}, "rmeas must hold real numbers"),
        ({"derlc": 1.0}, "derlc needs a last axis"),
        ({"labels": [1, 2**31]}, "labels must hold whole numbers.*2147483648"),
        ({"labels": [1, 2.5]}, "not 2.5"),
        ({"labels": [1, np.nan]}, "not nan"),
        ({"sigma": 1j}, "sigma must hold real numbers"),
        ({"counts": [3, 4]}, "adds up to 7"),
        ({"counts": [-1]}, "counts must list"),
        ({"local_indices": [0, 1, 2]}, "Local indices run from 1"),
        ({"local_indices": [1, 2, 20001]}, "Local indices run from 1 to 20000"),
    ],
)
def test_wrong_arrays_are_named(changes, words):
    named = dict(zip(["derlc", "dergl", "labels", "rmeas", "sigma"], arrays(1), strict=True))
    with pytest.raises((ValueError, TypeError), match=words):
        Records.from_arrays(**named | changes)


@pytest.mark.parametrize("starts", [[], [1, 3], [0, 2], [0, 5, 3], [0, -(2**63), 3], [[0, 3]]])
def test_starts_that_leave_the_arrays_are_refused(starts):
    with pytest.raises(ValueError, match="starts must"):
        Records([0.0, 1, 1], [0, 0, 0], starts)


def test_a_label_of_zero_is_padding_unless_it_has_a_derivative(tmp_path):
    clean = Records.from_arrays([1], [2, 0], [7, 0], [[0.5]], 1, write_zero=True)
    assert clean.ints.tolist() == [0, 0, 1, 0, 7]
    with pytest.warns(UserWarning, match="label <= 0") as caught:
        assert Records.from_arrays([1], [2, 3], [7, 0], [[0.5]], 1) == clean
    assert caught[0].filename == __file__
    with Mille(tmp_path / "a") as out, pytest.warns(UserWarning, match="label <= 0"):
        out.mille([1], [2, 3], [7, -4], 0.5, 1)
        out.end()
    assert pede.read(tmp_path / "a") == clean


@pytest.mark.parametrize(
    "key", [0, -1, slice(1, 4), slice(4, 1), slice(None, None, -2), [3, 3, 0], [], np.arange(9) < 2]
)
def test_selection_is_that_of_numpy(key):
    data = (*arrays(2, tracks=9)[:4], np.ones((9, 4)))
    chosen = np.atleast_1d(np.arange(9)[key])
    assert Records.from_arrays(*data)[key] == Records.from_arrays(*(part[chosen] for part in data))


def test_records_are_an_unchangeable_sequence():
    records = Records.from_arrays(*arrays(3))
    copy = pickle.loads(pickle.dumps(records))
    assert copy == records != records[1:]
    assert b"".join(map(encoded, records)) == encoded(records)
    with pytest.raises(IndexError):
        records[len(records)]
    for array in (copy.reals, copy.ints, copy.starts, copy.measurements().dergl):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1


@given(shapes)
def test_measurements_give_the_input_back(shape):
    data = arrays(*shape)
    found = Records.from_arrays(*data).measurements()
    tracks = [[] for _ in as_lists(data)]
    for m, record in enumerate(found.record):
        own, shared = slice(*found.local_starts[m : m + 2]), slice(*found.global_starts[m : m + 2])
        local = list(zip(found.local_indices[own], found.derlc[own], strict=True))
        glob = list(zip(found.labels[shared], found.dergl[shared], strict=True))
        tracks[record].append((found.rmeas[m], found.sigma[m], local, glob))
    assert tracks == as_lists(data)


def test_nan_is_kept_and_then_named():
    records = Records.from_arrays([1], [1], [1], 0.0, [[1.0], [np.nan]])
    for use in (Records.measurements, pede.solve):
        with pytest.raises(PedeError, match="ecord 2 contains NaN"):
            use(records)


@pytest.mark.parametrize("name", ["a.bin", "a.bin.gz"])
@pytest.mark.parametrize("kind", ["float", "double", "fortran"])
def test_both_ways_of_writing_give_the_bytes_of_the_format(tmp_path, monkeypatch, kind, name):
    monkeypatch.setattr("pede.mille.FLUSH_ENTRIES", 40)
    monkeypatch.setattr("pede.records.writer.PIECE_BYTES", 500)
    data = arrays(4, tracks=30)
    with Mille(tmp_path / name, double=kind == "double", fortran=kind == "fortran") as out:
        for track in zip(*data, strict=True):
            for measurement in zip(*track, strict=True):
                out.mille(*measurement)
            out.end()
        out.write(Records.from_arrays(*data))
    written = (tmp_path / name).read_bytes()
    assert (gzip.decompress(written) if name.endswith("gz") else written) == 2 * twin.encode(as_lists(data), kind)


def test_special_data_kill_and_a_batch_beside_an_open_record(tmp_path):
    batch = Records.from_arrays([2], [], [], [[1]], 1)
    with Mille(tmp_path / "a", double=True) as out:
        out.mille(*HIT)
        out.kill()
        out.special([], [])
        out.end()
        out.special([7.5, 0], [0, -3])
        out.write(batch)
        out.mille(*HIT)
        out.end()
    first, second = pede.read(tmp_path / "a")
    assert first == batch
    assert second.reals.tolist() == [0, 0, -2, 7.5, 0, 0.3, 1, 5, 0.01, -1]
    assert second.ints.tolist() == [0, 0, 0, 0, -3, 0, 1, 2, 0, 42]
    assert second.measurements().rmeas.tolist() == [0.3]


def test_a_long_record_loses_nothing_and_a_refused_measurement_leaves_no_trace(tmp_path):
    with Mille(tmp_path / "a") as out:
        for _ in range(3):
            out.mille([1], np.ones(6000), np.arange(1, 6001), 0, 1)
        with pytest.raises(ValueError, match="Local indices"):
            out.mille(np.ones(20001), [], [], 0, 1)
        with pytest.raises(ValueError, match="equally long"):
            out.mille([1], [1, 2], [1], 0, 1)
        out.end()
    assert pede.read(tmp_path / "a").starts.tolist() == [0, 1 + 3 * 6003]


def test_an_open_record_is_written_with_a_warning_but_not_after_an_exception(tmp_path):
    with pytest.warns(UserWarning, match=r"end\(\) was not called"), Mille(tmp_path / "a") as out:
        out.mille(*HIT)
    with pytest.raises(KeyError), Mille(tmp_path / "b.gz") as out:
        out.mille(*HIT)
        out.end()
        out.mille(*HIT)
        raise KeyError
    assert len(pede.read(tmp_path / "a")) == len(pede.read(tmp_path / "b.gz")) == 1
    out.close()
    with pytest.raises(ValueError, match="closed"):
        out.mille(*HIT)


def test_a_forgotten_writer_completes_its_file(tmp_path):
    script = f"import pede; out = pede.Mille('a.gz'); out.mille(*{HIT}); out.end()"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert len(pede.read(tmp_path / "a.gz")) == 1


def test_overflow_of_single_precision_is_reported(tmp_path):
    with Mille(tmp_path / "a") as out, pytest.warns(RuntimeWarning, match="single precision"):
        out.write(Records.from_arrays([1], [], [], [[1e39]], 1))


@pytest.mark.parametrize(("name", "double"), [("a", True), ("a.csv", False), ("a.root.gz", False)])
def test_impossible_formats_leave_an_old_file_alone(tmp_path, name, double):
    (tmp_path / name).write_text("old")
    with pytest.raises(ValueError, match="Fortran"):
        Mille(tmp_path / name, double=double, fortran=True)
    assert (tmp_path / name).read_text() == "old"
