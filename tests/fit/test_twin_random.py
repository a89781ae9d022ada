"""The iteration beside its NumPy twin, for random mixes of options."""

import numpy as np
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from jobs import make_job
from twin_check import assert_pede_agrees
from twin_iteration import Fit

METHODS = [
    "inversion", "inversion", "diagonalization", "decomposition", "fullLAPACK", "sparsePARDISO", "sparseMINRES",
    "fullMINRES-QLP",
]  # fmt: skip
# A keyword, the share of the jobs that have it, and its values
OPTIONS = [
    ("chisqcut", 0.7, [(30, 6), (30, 6), (0, 9), (12, 1), (20, 2.1), (8, 50), (60, 2.25)]),
    ("hugecut", 0.2, [8, 200]),
    ("outlierdownweighting", 0.5, [1, 2, 3, 4, 5]),
    ("dwfractioncut", 0.4, [0.1, 0.2]),
    ("scaleerrors", 0.4, [(1.3, 1.3), (1.1, 0.8), (0.9, 1.7)]),
    ("regularisation", 0.3, [1.0, 0.3, 7.0]),
    ("entries", 0.4, [(1, 1), (10, 45), (30, 5)]),
    ("matiter", 0.5, [2, 4]),
    ("linesearch", 0.6, [0, 1, 3]),
    ("subito", 0.07, [True]),
    ("nofeasiblestart", 0.3, [True]),
    ("withmultipliers", 0.3, [True]),
]


def random_job(seed):
    rng = np.random.default_rng(seed)

    def pick(choices):
        return choices[rng.integers(len(choices))]

    name, tracks, sigma = pick([("chamber", 60, 3e-3), ("chamber", 60, 3e-3), ("telescope", 40, 3e-4)])
    job = make_job.__wrapped__(name, tracks, pick([0.0, 0.01, 0.02]), seed)
    records, split = job.records, rng.integers(1, tracks)
    files = pick([[(records, 1.0)], [(records[:split], 0.3), (records[split:], 2.0)]])
    keywords = {keyword: pick(values) for keyword, share, values in OPTIONS if rng.random() < share}
    if "outlierdownweighting" in keywords:
        keywords.pop("matiter", None)  # the rebuilt matrix mixes two sets of weights, and may be indefinite
    if rng.random() < 0.4:
        keywords["presigma"] = sigma * pick([0.5, 3.0])
    # No limit is 0: the sign of a D that is only rounding would decide when the fit ends
    keywords["method"] = (pick(METHODS), pick([1, 2, 3, 6]), pick([-1.0, 1e-4, 0.01, 1.0]))

    labels = rng.permutation([label for label in job.detector.labels.tolist() if label not in job.fixed]).tolist()
    lines = {label: (sigma * rng.normal(), pick([0.0, sigma, -1.0])) for label in labels[: rng.integers(4)]}
    keywords["parameters"] = dict.fromkeys(job.fixed, (0.0, -1.0)) | lines
    truth = dict(zip(job.detector.labels.tolist(), job.detector.truth.tolist(), strict=True))

    def near_the_truth(terms):
        return sum(factor * truth[label] for label, factor in terms.items()) + sigma * rng.normal()

    surveyed = [{labels[0]: 1.0, labels[4]: -0.5}, {labels[5]: 2.0}][: rng.integers(3)]
    keywords["measurements"] = [(near_the_truth(terms), sigma, terms) for terms in surveyed]
    tied = [{labels[1]: 0.7, labels[6]: 1.0, labels[7]: -2.0}][: rng.integers(2)]
    keywords["constraints"] = job.constraints + [(near_the_truth(terms), terms) for terms in tied]
    return files, keywords


@settings(max_examples=40)
@given(seed=st.integers(0, 10**6))
def test_a_random_job_takes_the_path_of_the_twin(tmp_path, seed):
    files, keywords = random_job(seed)
    fit = Fit(files, **keywords)
    assume(fit.reproducible)
    assert_pede_agrees(tmp_path, fit)
