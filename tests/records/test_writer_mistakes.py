"""A file that its writer got wrong, or that is no Mille file, is called what it is by the fit and by every tool."""

import gzip
import struct
import warnings

import numpy as np
import pytest
from commandline import fit, run, tracks

import pede

import twin

TOOLS = [("dump", "a.bin"), ("convert", "a.bin", "b.bin")]
WRONG_ADVICE = ("skipdamaged", "skip-damaged", "undetermined", "readerroraseof", "scaleerrors")


def lines(labels_of, derivative=1.0, first_index=1, locals_=2, count=200, seed=1):
    """Straight tracks through six planes, of which plane p has the labels `labels_of(p)`."""
    residuals = np.random.default_rng(seed).normal(0, 0.01, (count, 6)).tolist()
    return [
        [
            (r, 0.01, [(first_index + k, (p + 1.0) ** k) for k in range(locals_)],
             [(label, derivative * (1 + k * r)) for k, label in enumerate(labels_of(p))])
            for p, r in enumerate(row)
        ]
        for row in residuals
    ]  # fmt: skip


def said(outcome):
    return " ".join(f"{outcome.stdout} {outcome.stderr}".split())


SHAPES = {
    "first plane": lines(lambda p: [p]),
    "last plane": lines(lambda p: [5 - p]),
    "three a plane": lines(lambda p: [3 * p, 3 * p + 1, 3 * p + 2]),
    "two views": lines(lambda p: [3 * (p // 2) + k for k in range(3)]),
    "two views, negative": lines(lambda p: [3 * (p // 2) + k for k in range(3)], -1.0),
    "two views, one label": lines(lambda p: [p // 2]),
    "first in each": lines(lambda p: [0, 10 * p + 11]),
    "last in each": lines(lambda p: [10 * p + 11, 0], -1.0),
    "large labels": lines(lambda p: [100_000 + p, 0, 200_000 + p]),
    "two apart": lines(lambda p: [0, 10 * p + 11, 0]),
    "two together, negative": lines(lambda p: [0, 0, 10 * p + 11, 10 * p + 12], -1.0),
    "padding": [[(*m[:3], [*m[3], (0, 0.0), (0, 0.0)]) for m in record] for record in lines(lambda p: [10 * p + 11])],
    "local indices": lines(lambda p: [10 * p + 11], first_index=0),
    "one local index": lines(lambda p: [10 * p + 11], first_index=0, locals_=1),
    "both": lines(lambda p: [p], first_index=0),
    "a rare module": lines(lambda p: [10 * p + 11]) + lines(lambda p: [0, 1, 2] if p < 2 else [10 * p + 11], count=8),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_writer_that_counts_from_zero(tmp_path, shape):
    outcomes = [fit(tmp_path, files={"a.bin": twin.encode(SHAPES[shape])}), *(run(tmp_path, *tool) for tool in TOOLS)]
    with pytest.raises((pede.PedeError, UserWarning)) as caught, warnings.catch_warnings(action="error"):
        pede.read(tmp_path / "a.bin")
    for text in (*map(said, outcomes), str(caught.value), *filter(None, [outcomes[0].stderr])):
        assert "a.bin: record" in text and "label 0" in text and "count from 1" in text
        assert not [words for words in WRONG_ADVICE if words in text]


def test_two_labels_0_that_read_as_a_measurement(tmp_path):
    outcome = fit(tmp_path, files={"a.bin": twin.encode(lines(lambda p: [10 * p + 11, 0, 0]))})
    assert "no local derivative in 200 records, first in record 1 of a.bin" in said(outcome)
    assert "label 0" in said(outcome)


def test_skipping_records_with_a_label_0_is_explained(tmp_path):
    files = {"a.bin": tracks() + twin.encode(SHAPES["first plane"][:3])}
    for outcome in (fit(tmp_path, "skipdamaged", files), run(tmp_path, "convert", "--skip-damaged", "a.bin", "b.bin")):
        assert outcome.status == 0 and "3 damaged records" in said(outcome) and "count from 1" in said(outcome)


@pytest.mark.parametrize("labels_of", [lambda p: [p + 1], lambda p: [10 * p + 11]])
@pytest.mark.parametrize("plane", [0, 1, 3, 5])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda r, sigma, x, g: (r, -sigma, x, g),
        lambda r, sigma, x, g: (r, 0.0, x, g),
        lambda r, sigma, x, g: (r, sigma, [*x, (9, 1.0)], g),
    ],
)
def test_other_faults_are_not_blamed_on_a_label_0(tmp_path, labels_of, plane, spoil):
    records = lines(labels_of)
    for record in records[:40]:
        record[plane] = spoil(*record[plane])
    for outcome in (fit(tmp_path, files={"a.bin": twin.encode(records)}), run(tmp_path, "dump", "-s", "a.bin")):
        assert outcome.status == 0 and "label 0" not in said(outcome)


def with_half_length(records, form):
    data = b""
    for record in records:
        n, reals, ints = len(record.ints), record.reals.tolist(), record.ints.tolist()
        if form == "csv":
            data += f"# a track\n{n}\n".encode() + "".join(map("{} {}\n".format, ints, reals)).encode()
        elif form == "double":
            data += struct.pack(f"<i{n}d{n}i", -n, *reals, *ints)
        else:
            marker = struct.pack("<i", 4 + 8 * n) * (form == "fortran")
            data += marker + struct.pack(f"<i{n}f{n}i", n, *reals, *ints) + marker
    return gzip.compress(data) if form == "gzip" else data


@pytest.mark.parametrize("form", ["single", "double", "fortran", "gzip", "csv"])
@pytest.mark.parametrize("hits", [5, 6, 301])  # an even and an odd length, and more than the head of the file
def test_a_length_word_that_is_not_doubled(tmp_path, form, hits):
    residuals = np.random.default_rng(1).normal(0, 0.01, (3, hits))
    records = pede.Records.from_arrays([1.0, 2.0], [1.0], np.arange(1, hits + 1)[:, None], residuals, 0.01)
    outcomes = [fit(tmp_path, "skipdamaged", {"a.bin": with_half_length(records, form)})]
    outcomes += [run(tmp_path, *tool) for tool in TOOLS]
    with pytest.raises(pede.PedeError) as caught:
        pede.read(tmp_path / "a.bin")
    assert [outcome.status for outcome in outcomes] == [18, 18, 18]
    for text in (*(" ".join(outcome.stderr.split()) for outcome in outcomes), str(caught.value)):
        assert "a.bin: record 1 gives the number of its entries as the length word, which must be twice" in text
        assert not [words for words in WRONG_ADVICE if words in text]


@pytest.mark.parametrize(
    ("real", "factor", "words"), [("d", 2, "sign"), ("f", -2, "sign"), ("f", 8, "bytes"), ("d", 12, "bytes")]
)
def test_other_length_words(tmp_path, real, factor, words):
    residuals = np.random.default_rng(1).normal(0, 0.01, (30, 6))
    records = pede.Records.from_arrays([1.0, 2.0], [1.0], np.arange(1, 7)[:, None], residuals, 0.01)
    n = len(records[0].ints)
    data = b"".join(struct.pack(f"<i{n}{real}{n}i", factor * n, *r.reals.tolist(), *r.ints.tolist()) for r in records)
    outcome = fit(tmp_path, "skipdamaged", {"a.bin": data})
    assert outcome.status == 18 and words in outcome.stderr and "length word" in " ".join(outcome.stderr.split())


@pytest.mark.parametrize("infinite", [np.inf, -np.inf])
def test_an_infinite_sigma_counts_in_ndf_with_a_warning(tmp_path, infinite):
    records, results = lines(lambda p: [10 * p + 11]), []
    for hit in ([(9.0, infinite, *records[0][2][2:])], []):
        (tmp_path / "a.bin").write_bytes(twin.encode([r + hit for r in records[:30]] + records[30:]))
        results.append(pede.solve(tmp_path / "a.bin", fixed=[11, 61], method="inversion"))
        assert ("infinite sigma" in run(tmp_path, "dump", "-s", "a.bin").stdout) == bool(hit)
    stored, absent = results
    assert stored.ndf == absent.ndf + 30 and stored.values == pytest.approx(absent.values, abs=1e-12)
    assert ["infinite sigma in 30 measurements" in " ".join(result.warnings) for result in results] == [True, False]


@pytest.mark.parametrize("true_minimum", [False, True])
def test_an_infinite_sigma_escapes_the_fraction_cut_only_on_the_fortrans_path(tmp_path, true_minimum):
    records = lines(lambda p: [10 * p + 11])
    noisy = [(0.1 * (-1) ** p, *hit[1:]) for p, hit in enumerate(records[0])]
    (tmp_path / "a.bin").write_bytes(twin.encode([*records, noisy, [*noisy, (0.0, np.inf, *noisy[0][2:])]]))
    keywords = {"outlierdownweighting": 3, "dwfractioncut": 0.3, "trueminimum": true_minimum}
    assert pede.solve(tmp_path / "a.bin", fixed=[11, 61], method="inversion", **keywords).rejects == 1 + true_minimum


@pytest.mark.parametrize("packed", [False, True])
def test_saved_equations_are_no_records(tmp_path, packed):
    fit(tmp_path, "saveequations sums.eq")
    data, path = (tmp_path / "sums.eq").read_bytes(), tmp_path / "a.bin"
    path.write_bytes(gzip.compress(data) if packed else data)
    outcomes = [run(tmp_path, *tool) for tool in [*TOOLS, *[("steer.txt",)] * packed]]
    assert {outcome.status for outcome in outcomes} == {18}
    texts = [" ".join(outcome.stderr.split()) for outcome in outcomes]
    for read in (pede.read, lambda path: list(pede.read_batches(path))):
        with pytest.raises(pede.PedeError) as caught:
            read(path)
        texts.append(str(caught.value))
    for text in texts:
        assert "file of saved equations" in text and ("Unpack it" in text) == packed and "Mille file?" not in text
