"""The compiled data loop against its NumPy twin."""

from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pede.algebra.matrix import BlockPattern, DenseMatrix, SparseMatrix
from pede.mpbits import PairBits
from pede.mpmod import InputFile
from pede.store import mupdat
from pede.store.chunksums import Extreme
from pede.store.cuts import Cause, Fate, chi2_limit
from pede.store.details import Details
from pede.store.layout import Layout
from pede.store.loopsums import Cuts, HistogramRequest, LoopRequest
from pede.store.observer import Booked
from pede.store.passes import LocalStore
from pede.store.reading import ReadOptions

import twin
from jobs import make_job, random_records


def open_store(folder, data, threads=1, budget=10**9):
    path = folder / "records.bin"
    path.write_bytes(data)
    store = LocalStore({0: InputFile(path, path.name)}, ReadOptions(threads), threads, budget)
    return store, store.read().counts


def request_for(values, cuts, weight=1.0, **more):
    return LoopRequest(values, cuts, np.array([weight]), np.zeros(1, np.int64), **more)


def new_matrix(storage, store, counts, layout):
    if storage == "dense":
        return DenseMatrix(np.array([0, layout.nvgb]))
    bits = PairBits(counts.modules(layout.variable))
    store.structure(layout, bits.modules, bits)
    return SparseMatrix(bits.pattern())


def as_array(matrix):
    matrix.mirror()
    if isinstance(matrix, DenseMatrix):
        return matrix.blocks[0].to_array()
    lower = matrix.lower().toarray()
    return lower + np.tril(lower, -1).T


def check_against_twin(folder, data, cuts, storage, threads, rng, spread=0.1):
    store, counts = open_store(folder, data, threads)
    variable = rng.random(len(counts.labels)) < 0.8
    variable[0] = True
    layout, values = (
        Layout(counts.labels, variable, counts.modules(variable)),
        spread * rng.standard_normal(len(variable)),
    )
    matrix = new_matrix(storage, store, counts, layout)
    with closing(store):
        sums = store.loop(layout, request_for(values, cuts, 0.5), matrix)
    options = (cuts.local_iterations, cuts.chicut, cuts.chhuge, cuts.dwcut, cuts.dscerr)
    expected = twin.data_loop(twin.decode(data), counts.labels, values, *options)
    assert sums.by_file["rejects"][0].tolist() == expected.rejects
    assert sums.by_file["ndf"][0] == expected.ndf
    assert sums.by_file["fvalue"][0] == pytest.approx(0.5 * expected.fvalue, rel=2e-7)  # the cut is float32
    scales = np.sqrt(expected.matrix.diagonal().clip(1e-6))
    np.testing.assert_allclose(sums.fortran_gradient / scales, 0.5 * expected.gradient / scales, atol=1e-7)
    np.testing.assert_allclose(sums.gradient / scales, 0.5 * expected.true_gradient / scales, atol=1e-7)
    np.testing.assert_allclose(sums.squares, 0.5 * expected.squares, rtol=1e-7)
    free = np.ix_(variable, variable)
    norm = np.outer(scales, scales)[free]
    np.testing.assert_allclose(as_array(matrix) / norm, 0.5 * expected.matrix[free] / norm, atol=1e-8)
    return expected


@given(
    seed=st.integers(0, 10**6), count=st.integers(1, 50), iterations=st.integers(1, 5),
    chicut=st.sampled_from([-1.0, 0.0, 1.0, 2.5]), dwcut=st.sampled_from([0.0, 0.0625]),
    kind=st.sampled_from(["float", "double"]), storage=st.sampled_from(["dense", "sparse"]), threads=st.integers(1, 3),
)  # fmt: skip
def test_random_records(instruction_set, tmp_path, seed, count, iterations, chicut, dwcut, kind, storage, threads):
    rng = np.random.default_rng(seed)
    cuts = Cuts(iterations, chicut, 4.0, dwcut, (1.5, 0.75))
    check_against_twin(tmp_path, twin.encode(random_records(rng, count), kind), cuts, storage, threads, rng)


@pytest.mark.parametrize("name", ["chamber", "telescope", "barrel"])
def test_detectors(instruction_set, tmp_path, name):
    data, rng = make_job(name, 100, 0.03).data, np.random.default_rng(0)
    expected = check_against_twin(tmp_path, data, Cuts(4, 1.0, 50.0, 0.2), "sparse", 2, rng, spread=1e-6)
    assert 0 < expected.rejects[3] < 100


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_write_caches_that_fill_many_times(instruction_set, tmp_path, monkeypatch, storage):
    monkeypatch.setattr(mupdat, "LEAST_CACHE", 30000)
    monkeypatch.setattr(mupdat, "CACHE_SHARE", 0)
    rng = np.random.default_rng(5)
    check_against_twin(tmp_path, twin.encode(random_records(rng, 700, labels=600)), Cuts(), storage, 3, rng)


@pytest.mark.parametrize(("equations", "per_equation"), [(90, 1), (9, 25)])
def test_records_that_are_long_or_wide(instruction_set, tmp_path, equations, per_equation):
    """The update solves for one column per parameter in the first case, and per equation in the second."""
    rng = np.random.default_rng(1)

    def equation(e):
        local = list(enumerate(rng.normal(size=3), 1)) if e % 7 else []
        return (rng.normal(), 1.0, local, [(int(label), rng.normal()) for label in rng.integers(1, 600, per_equation)])

    records = [[equation(e) for e in range(equations)] for _ in range(30)]
    check_against_twin(tmp_path, twin.encode(records), Cuts(3), "sparse", 2, rng)


@pytest.mark.parametrize("iterations", [1, 4])
@pytest.mark.parametrize(("run", "width"), [(2, 9), (3, 8), (11, 13), (70, 10)])
def test_runs_of_dense_equations(instruction_set, tmp_path, run, width, iterations):
    """More than two equations with the same local parameters are summed in tiles, up to 64 at a time."""
    rng = np.random.default_rng(run)

    def record():
        spans = [range(1, width + 1)] * run + [range(4, width + 4)] * run + [[k] for k in range(1, width + 4)]
        return [
            (2 * rng.normal(), 1.0, [(k, rng.normal()) for k in span], [(int(rng.integers(1, 30)), rng.normal())])
            for span in spans
        ]

    check_against_twin(tmp_path, twin.encode([record() for _ in range(21)]), Cuts(iterations), "dense", 2, rng)


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize("coordinates", [1, 2, 3])
def test_modules_of_every_size(instruction_set, tmp_path, storage, coordinates):
    """Strips of one, up to four and up to eight rows, and hits whose two coordinates are staged as twins."""
    rng, firsts = np.random.default_rng(coordinates), np.cumsum(np.arange(120) % 13 + 1)

    def record():
        return [
            (
                rng.normal(),
                1.0,
                [(1, 1.0), (2, rng.normal())],
                [(label, rng.normal()) for label in range(*firsts[k : k + 2])],
            )
            for k in rng.integers(119, size=6)
            for _ in range(coordinates)
        ]

    check_against_twin(tmp_path, twin.encode([record() for _ in range(60)]), Cuts(), storage, 2, rng)


@pytest.mark.parametrize("locals_", [2, 3, 4, 5, 6, 7, 19, 20, 23])
@pytest.mark.parametrize("outlier", [0.0, 8.0, 500.0])
def test_dense_local_fits(instruction_set, tmp_path, locals_, outlier):
    """Up to 6 are summed in registers. From 20 on they go by tiles, and Huber's weights update the sums."""
    rng = np.random.default_rng(locals_)

    def equation(e):
        local = list(enumerate(rng.normal(size=locals_), 1))
        return (0.3 * rng.normal() + outlier * (e == 7), 1.0, local, [(e % 9 + 1, rng.normal())])

    data = twin.encode([[equation(e) for e in range(90)] for _ in range(11)])
    check_against_twin(tmp_path, data, Cuts(3, -1.0), "dense", 1, rng)
    store, counts = open_store(tmp_path, data)
    wide = HistogramRequest(np.array([[-1e4, 1e4]] * len(Booked)), 100, 1, True, False)
    sums = store.loop(Layout(counts.labels, counts.labels > 0), request_for(np.zeros(9), Cuts(), histograms=wide))
    squares = 0.0
    for record in twin.decode(data):
        y, x = np.array([each[0] for each in record]), np.array([[d for _, d in each[2]] for each in record])
        rest = np.eye(len(y)) - x @ np.linalg.pinv(x)
        squares += np.sum((rest @ y) ** 2 / rest.diagonal())
    assert sums.moments[Booked.PULLS]["squares"] == pytest.approx(squares, rel=1e-9)


@pytest.mark.parametrize("reverse", [False, True])
def test_tracks_of_a_vertex(instruction_set, tmp_path, reverse):
    """The border holds the vertex and two parameters of each track, which follow their track in the local matrix."""
    rng, tracks, points = np.random.default_rng(3), 4, 25
    last = 1 + tracks * (2 + points)

    def equation(indices):
        local = sorted((last + 1 - index if reverse else index, rng.normal()) for index in indices)
        return (rng.normal(), 1.0, local, [(int(rng.integers(1, 20)), rng.normal())])

    def record():
        starts = [(2 + 2 * track, 2 + 2 * tracks + points * track) for track in range(tracks)]
        return [
            equation([1, own, own + 1, first + k // 2, first + k // 2 + 1])
            for own, first in starts
            for k in range(2 * points - 2)
        ]

    data = twin.encode([record() for _ in range(3)])
    check_against_twin(tmp_path, data, Cuts(2), "dense", 1, rng)
    head = open_store(tmp_path, data)[0].chunks[0].data.view(np.int32)
    assert head[11] == tracks * (2 * points - 1 + 2 * points + 3) + last  # max_envelope


def test_a_large_local_fit(instruction_set, tmp_path):
    rng = np.random.default_rng(2)
    records = [
        [(rng.normal(), 1.0, list(enumerate(rng.normal(size=100), 1)), [(e % 9 + 1, 1.0)]) for e in range(140)]
        for _ in range(7)
    ]
    check_against_twin(tmp_path, twin.encode(records), Cuts(4), "dense", 1, rng)


def test_a_huge_outlier_does_not_overflow_the_cauchy_sum(tmp_path):
    record = [((-1) ** e * 1e6, 1.0, [(1, 1.0)], [(1, e)]) for e in range(80)]
    store, counts = open_store(tmp_path, twin.encode([record]))
    details = Details(counts.labels, 1, 0, None)
    store.loop(Layout(counts.labels, np.ones(1, bool)), request_for(np.zeros(1), Cuts(4, -1.0)), details=details)
    assert details.by_record["chi2"][0] == pytest.approx(80 * twin.weight_and_chi2(np.array(1e6), 4)[1])


def test_blocks_outside_the_pattern_are_left_out(tmp_path):
    records = random_records(np.random.default_rng(3), 40)
    store, counts = open_store(tmp_path, twin.encode(records, "double"))
    layout, values = Layout(counts.labels, np.ones(40, bool)), np.zeros(40)
    matrix = SparseMatrix(BlockPattern.band(np.arange(41, dtype=np.int32), 2))
    store.loop(layout, request_for(values, Cuts()), matrix)
    expected = np.triu(np.tril(twin.data_loop(records, counts.labels, values).matrix, 2), -2)
    np.testing.assert_allclose(as_array(matrix), expected, atol=1e-9)


def test_histograms_of_residuals_and_pulls(instruction_set, tmp_path):
    records = random_records(np.random.default_rng(4), 90)
    store, counts = open_store(tmp_path, twin.encode(records, "double"), 2)
    values = np.zeros(len(counts.labels))
    wanted = HistogramRequest(np.array([[-2.9, 3.1]] * 6), 30, 3, True, False)
    sums = store.loop(Layout(counts.labels, values == 0), request_for(values, Cuts(4, 1.0), histograms=wanted))
    edges = [-np.inf, *np.linspace(-2.9, 3.1, 121), np.inf]
    for part in range(3):
        expected = twin.data_loop(records[30 * part : 30 * part + 30], counts.labels, values)
        for kind, entries in [(Booked.RESIDUALS, expected.residuals), (Booked.PULLS, expected.pulls)]:
            shifted = np.where(np.abs(entries) < 1e-9, np.nan, entries)  # 0 is a bin edge; rounding decides there
            counted, _ = np.histogram(shifted[~np.isnan(shifted)], edges)
            assert np.abs(sums.bins[kind, part, :122] - counted).sum() == np.isnan(shifted).sum()
    pulls = np.array(twin.data_loop(records, counts.labels, values).pulls)
    inside = pulls[(pulls >= -2.9) & (pulls < 3.1)]
    assert sums.moments[Booked.PULLS].tolist() == pytest.approx(
        [inside.sum(), inside @ inside, pulls.min(), pulls.max()]
    )


def test_classes_of_failed_fits(tmp_path):
    def line(sigma=1.0, value=0.0, indices=(1, 2), slope=1.0, count=4, derivative=1.0):
        return [(value, sigma, [(indices[0], 1.0), (indices[1], slope * e)], [(5, derivative)]) for e in range(count)]

    records = [
        line(), line(indices=(1, 3)), line(slope=0.0), line(count=1), line(count=2), line(sigma=0.0),
        line(value=np.inf), line(derivative=np.inf), [(1.0, 1.0, [], [(5, 1.0)])], [],
    ]  # fmt: skip
    store, counts = open_store(tmp_path, twin.encode(records))
    sums = store.loop(Layout(counts.labels, np.ones(1, bool)), request_for(np.zeros(1), Cuts()))
    assert sums.by_file["rejects"][0].tolist() == [6, 1, 0, 0]
    assert sums.deficits[[2, Cause.TOO_FEW_EQUATIONS, Cause.NOT_FINITE]].tolist() == [2, 1, 3]
    assert sums.extremes[Extreme.FIRST_DEFICIT]["record"] == 2
    assert counts.totals["without_locals"] == 2
    assert counts.by_label["entries"][0] - sums.unused_entries[0] == 4
    assert sums.gradient.tolist() == [0.0]


def test_a_singular_record_never_passes_by_rounding(instruction_set, tmp_path):
    """A broken line with one hit is free to turn, and its last pivot is rounding from all the kinks."""
    rng, records = np.random.default_rng(6), []
    for hits in [1] * 200 + [2] * 200:
        g = 2.0 ** rng.integers(-3, 3, 30)
        kinks = [[(k + 1, g[k]), (k + 2, -g[k] - g[k + 1]), (k + 3, g[k + 1])] for k in range(28)]
        seen = [[(1 + 29 * (k % hits), 1.0)] for k in range(4)]
        records.append([(0.0, rng.uniform(0.01, 1), local, [(1, 1.0)]) for local in seen + kinks])
    store, counts = open_store(tmp_path, twin.encode(records))
    details = Details(counts.labels, 400, 0, None)
    store.loop(Layout(counts.labels, np.ones(1, bool)), request_for(np.zeros(1), Cuts()), details=details)
    assert details.by_record["fate"].tolist() == [Fate.RANK_DEFICIT] * 200 + [Fate.ACCEPTED] * 200


@pytest.mark.parametrize("mirrored", [False, True])
def test_border_and_band_are_recognised(tmp_path, mirrored):
    def index(i):
        return 31 - i if mirrored else i

    record = [(0.0, 1.0, [(index(i), 1.0) for i in (1, 2, e, e + 1, e + 3)], []) for e in range(3, 28)] * 2
    _, counts = open_store(tmp_path, twin.encode([record]))
    assert [counts.maxima["border"], counts.maxima["band"]] == [2, 3]
    assert [counts.totals["upper_left"], counts.totals["lower_right"]] == [not mirrored, mirrored]


def test_more_labels_than_one_chunk_can_number(tmp_path):
    records = [
        [(e, 1.0, [(1, 1.0)], [(1 + 100 * r + 50 * e + k, 1.0) for k in range(50)]) for e in (0, 1)] for r in range(900)
    ]
    store, counts = open_store(tmp_path, twin.encode(records))
    values = np.zeros(90_000)
    sums = store.loop(Layout(counts.labels, values == 0), request_for(values, Cuts()))
    assert len(store.chunks) == 2
    assert np.array_equal(sums.gradient, np.tile(np.repeat([-0.5, 0.5], 50), 900))


def test_chi2_limit():
    assert [chi2_limit(ndf) for ndf in (1, 30, 31, 100, 1000)] == pytest.approx(
        [9, 56.043, 56.1, 142.618, 1127.76], 1e-5
    )
