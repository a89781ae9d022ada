"""Whole fits against the full global-plus-local system, and what must not change their result."""

import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pede

import twin
from jobs import DETECTORS, assert_same_fit, make_job

ROBUST = {"chisqcut": (30, 6), "outlierdownweighting": 4, "dwfractioncut": 0.2}
METHODS = [
    "inversion", "diagonalization", "decomposition", "fullLAPACK", "unpackedLAPACK", "sparsePARDISO", "fullMINRES",
    "sparseMINRES", "fullMINRES-QLP", "sparseMINRES-QLP",
]  # fmt: skip


@pytest.fixture(scope="module")
def barrel(tmp_path_factory):
    """A small barrel with a fixed parameter, a measurement and a constraint with a value, solved densely."""
    job = make_job("barrel", 60)
    labels = twin.labels_of(job.records).tolist()
    fixed = {labels[-1]: 1e-4}
    constraints = [*job.constraints, (2e-4, {labels[-1]: 1.0, labels[-2]: 2.0, labels[-30]: -1.0})]
    constraints = [(value, {label: f for label, f in terms.items() if label in labels}) for value, terms in constraints]
    measurements = [(0.0, 0.01, {label: 1.0}) for label in labels] + [(1e-3, 1e-4, {labels[3]: 1.0, labels[-5]: -0.5})]
    keywords = {"parameters": {labels[-1]: (1e-4, -1.0)}, "constraints": constraints, "measurements": measurements}
    files = job.files(tmp_path_factory.mktemp("barrel"))
    return job, files, keywords, twin.full_fit(job.records, fixed, constraints, measurements)


@pytest.mark.parametrize("multipliers", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_against_the_full_system(barrel, method, multipliers):
    job, files, keywords, (labels, values, covariance, chi2) = barrel
    result = job.solve(files, method=(method, 5, 1e-6), withmultipliers=multipliers, LAPACKwitherrors=True, **keywords)
    errors, kept = np.sqrt(np.abs(covariance.diagonal())), np.isin(result.labels, labels)
    tolerance = 1e-3 if "MINRES" in method else 1e-6
    assert (np.abs(result.values[kept] - values) <= tolerance * errors + 1e-13).all()
    assert result.chi2 == pytest.approx(chi2, rel=1e-8)
    assert result.ndf == sum(len(m) - x.shape[1] for m, _, x, _ in (twin.arrays(r, labels) for r in job.records)) + (
        len(keywords["measurements"]) - len(labels) + 1 + len(keywords["constraints"])
    )
    if "MINRES" not in method and method != "decomposition":
        np.testing.assert_allclose(result.errors[kept], errors, rtol=1e-5, atol=1e-9)
    chosen = [70, 2, len(labels) - 1, 2]
    scales = np.outer(errors[chosen], errors[chosen]) + 1e-12
    np.testing.assert_allclose(
        result.covariance(labels[chosen]) / scales, covariance[np.ix_(chosen, chosen)] / scales, atol=10 * tolerance
    )


@settings(max_examples=12)
@given(
    name=st.sampled_from(list(DETECTORS)), seed=st.integers(0, 99), files=st.integers(1, 5), threads=st.integers(1, 2),
    kind=st.sampled_from(["float", "double", "fortran"]), zipped=st.booleans(), memory=st.sampled_from([None, 0, 1e-4]),
    multipliers=st.booleans(),
)  # fmt: skip
def test_result_does_not_depend_on_the_form_of_the_job(
    tmp_path, name, seed, files, threads, kind, zipped, memory, multipliers
):
    """Order of records, split into files, container, labels, threads, memory budget and treatment of constraints."""
    job, rng = make_job(name, 150, 0.01), np.random.default_rng(seed)
    keywords = job.keywords(presigma=0.1, **ROBUST) | {"method": ("inversion", 4, 0.0), "linesearch": 0}
    reference = pede.solve(job.files(tmp_path), **keywords)
    renamed = dict(
        zip(reference.labels.tolist(), (1 + rng.choice(2**31 - 1, len(reference.labels), False)).tolist(), strict=True)
    )
    records = [
        [(*rest, [(renamed[label], d) for label, d in glob]) for *rest, glob in record] for record in job.records
    ]
    paths = [tmp_path / f"other{number}.bin" for number in range(files)]
    for path, part in zip(paths, np.array_split(rng.permutation(len(records)), files), strict=True):
        data = twin.encode([records[index] for index in part], kind)
        path.write_bytes(gzip.compress(data, 1) if zipped else data)
    keywords["parameters"] = {renamed[label]: line for label, line in keywords["parameters"].items()}
    keywords["constraints"] = [(c, {renamed[label]: f for label, f in terms.items()}) for c, terms in job.constraints]
    result = pede.solve(paths, threads=threads, recordmemory=memory, withmultipliers=multipliers, **keywords)
    back = np.searchsorted(result.labels, list(renamed.values()))
    assert (np.abs(result.values[back] - reference.values) <= 1e-6 * reference.errors + 1e-15).all()
    np.testing.assert_allclose(result.errors[back], reference.errors, rtol=1e-6, atol=1e-12)
    assert (result.rejects, result.ndf) == (reference.rejects, reference.ndf)
    assert result.chi2 == pytest.approx(reference.chi2, rel=1e-9)


@pytest.mark.parametrize("method", ["inversion", "sparseMINRES"])
def test_a_repeated_run_gives_the_same_bits(tmp_path, method):
    job = make_job("barrel", 150, 0.01)
    files = job.files(tmp_path, 7)
    one, two = (job.solve(files, threads=2, method=(method, 3, 0.1), presigma=0.1, **ROBUST) for _ in range(2))
    assert (one.values.tobytes(), one.chi2) == (two.values.tobytes(), two.chi2)


@pytest.mark.parametrize(("name", "detectors"), [("chamber", 100), ("telescope", 100), ("barrel", 15)])
def test_pulls_over_many_detectors(tmp_path, name, detectors):
    pulls, whitened = [], []
    for seed in range(detectors):
        job = make_job.__wrapped__(name, 600 if name == "barrel" else 100, seed=seed)
        result = job.solve(job.files(tmp_path), chisqcut=(0, 50))
        free = result.errors > 1e-12
        pulls.append((result.values - job.detector.truth)[free] / result.errors[free])
        # The pulls of one detector are correlated; along the eigenvectors of the correlations they are not
        correlations = result.covariance(result.labels[free]) / np.outer(result.errors[free], result.errors[free])
        variances, directions = np.linalg.eigh(correlations)
        whitened += list(pulls[-1] @ directions[:, variances > 1e-10] / np.sqrt(variances[variances > 1e-10]))
    assert abs(np.mean(pulls)) < 4 * np.std(np.mean(pulls, axis=1)) / np.sqrt(detectors)
    assert np.std(pulls) == pytest.approx(1, abs=0.15)
    assert abs(np.mean(whitened)) < 4 / np.sqrt(len(whitened))
    assert abs(np.std(whitened) - 1) < 4 / np.sqrt(2 * len(whitened))


def test_a_chain_of_short_constraints_that_determines_its_parameters(tmp_path):
    job = make_job("chamber", 60)
    chain = [(1e-3, {label: 1.0, label + 10: -0.5}) for label in (12, 22, 32, 42)] + [(2e-3, {52: 3.0})]
    constraints = job.constraints + chain
    result = job.solve(job.files(tmp_path), constraints=constraints)
    _, values, covariance, _ = twin.full_fit(job.records, constraints=constraints)
    np.testing.assert_allclose(result.values, values, atol=1e-10)
    np.testing.assert_allclose(result.covariance(result.labels), covariance, atol=1e-14)
    assert result.labels[result.errors == 0].tolist() == [12, 22, 32, 42, 52]


def test_file_weight_scales_the_errors(tmp_path):
    job = make_job("chamber")
    (path,) = job.files(tmp_path)
    plain, weighted = job.solve(path), job.solve([(path, 4.0)])
    assert_same_fit(weighted, plain)
    np.testing.assert_allclose(weighted.errors, plain.errors / 2)


def test_regularisation_pulls_towards_zero_and_presigma_alone_does_not(tmp_path):
    job = make_job("telescope", 60)
    files, keywords = job.files(tmp_path), {"method": ("inversion", 200, 1e-11), "presigma": 2.0**-12}
    labels = twin.labels_of(job.records)
    pull = [(0.0, 2.0**-12, {label: 1.0}) for label in labels]
    free, held = twin.full_fit(job.records, job.fixed), twin.full_fit(job.records, job.fixed, measurements=pull)
    np.testing.assert_allclose(job.solve(files, **keywords).values, free[1], atol=1e-8)
    np.testing.assert_allclose(job.solve(files, regularisation=1.0, **keywords).values, held[1], atol=1e-12)


def test_disjoint_blocks_with_constraints_in_each(tmp_path):
    job = make_job("chamber", 40)
    offsets = range(0, 40_000, 1000)
    keywords = job.keywords(
        constraints=[(c, {label + k: f for label, f in terms.items()}) for k in offsets for c, terms in job.constraints]
    )
    records = [[(*rest, [(n + k, d) for n, d in glob]) for *rest, glob in r] for k in offsets for r in job.records]
    (tmp_path / "many.bin").write_bytes(twin.encode(records))
    result, (_, values, covariance, _) = (
        pede.solve(tmp_path / "many.bin", **keywords),
        twin.full_fit(job.records, {}, job.constraints),
    )
    assert result._state.npblck == 40
    assert result._state.matrix_elements < 640 * 300
    np.testing.assert_allclose(result.values, np.tile(values, 40), atol=1e-10)
    np.testing.assert_allclose(result.errors, np.tile(np.sqrt(covariance.diagonal()), 40), rtol=1e-6)
