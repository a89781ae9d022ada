"""The iteration beside its NumPy twin, on jobs that are made to take one path each."""

import numpy as np
import pytest

from jobs import make_job
from twin_check import assert_pede_agrees
from twin_iteration import Fit

CHAMBER, TELESCOPE = make_job("chamber", 80, 0.03), make_job("telescope", 40, 0.01)
NO_FREEDOM = [(0.0, 1.0, [(1, 1.0)], [])]  # rejected in every loop


@pytest.fixture
def check(tmp_path):
    """Compares pede with the twin, and returns the twin's fit to show that the job took the path it was made for."""

    def run(*files, **keywords):
        files = [file if isinstance(file, tuple) else (file, 1.0) for file in files]
        fit = Fit(files, **{"method": ("inversion", 5, 0.001), "entries": (1, 1)} | keywords)
        assert_pede_agrees(tmp_path, fit)
        return fit

    return run


def reading(value, terms, sigma=1.0):
    """A record with one degree of freedom that measures a sum of parameters as `value` ± `sigma`."""
    return [(value, sigma / 2**0.5, [(1, 1.0)], list(terms.items())), (0.0, sigma / 2**0.5, [(1, 1.0)], [])]


def readings(count, shift=0.0, seed=1):
    """Of label 1. They scatter by exactly 1, so that chi2/ndf is 1."""
    noise = np.random.default_rng(seed).normal(size=count)
    return [reading(shift + value, {1: 1.0}) for value in (noise - noise.mean()) / noise.std(ddof=1)]


def cuts(fit):
    return [loop.cut for loop in fit.loops if loop.builds_matrix or loop.expected is not None]


def searches(fit):
    return [[loop for loop in fit.loops if loop.iteration == number and loop.step] for number in sorted(fit.searches)]


def test_the_cut_falls_by_roots_whatever_the_limit_on_iterations(check):
    fit = check(CHAMBER.records, constraints=CHAMBER.constraints, chisqcut=(30, 6), method=("inversion", 1, 0.0))
    assert cuts(fit) == pytest.approx([30, 6, 6**0.5, 6**0.25, 1])


@pytest.mark.parametrize(
    ("chisqcut", "factors"),
    [
        ((0, 0.5), [-1, 1]),
        ((0, 2.25), [-1, 2.25, 1.5, 1]),
        ((2, 8), [2, 2, 1]),
        ((9, 2.24), [9, 2.24, 1]),
        ((20, 20), [20, 20, 1]),  # no rejects at 20
    ],
)
def test_cut_schedules(check, chisqcut, factors):
    fit = check([*readings(20), reading(8.0, {1: 1.0})], chisqcut=chisqcut, method=("inversion", 1, 0.0))
    assert cuts(fit) == pytest.approx(factors)


def test_the_huge_cut_comes_first_and_can_be_suspended_for_one_loop(check):
    records = [*readings(40), reading(9.0, {1: 1.0}), reading(-5.0, {1: 1.0})]
    fit = check(records, chisqcut=(0, 2), hugecut=5)
    assert [loop.rejects.tolist() for loop in fit.loops[:2]] == [[0, 0, 0, 0], [0, 0, 1, 1]]


@pytest.mark.parametrize("count", [1, 3, 4])
def test_down_weighting_with_a_cut_on_the_fraction(check, count):
    fit = check(CHAMBER.records, constraints=CHAMBER.constraints, outlierdownweighting=count, dwfractioncut=0.12)
    assert (fit.loops[0].rejects[3], fit.loops[-1].rejects[3] > 0) == (0, True)


def test_scaleerrors_tells_hits_from_kinks(check):
    check(TELESCOPE.records, parameters=TELESCOPE.keywords()["parameters"], scaleerrors=(1.4, 0.7), chisqcut=(30, 6))


@pytest.mark.parametrize("regularisation", [None, 0.3])
def test_presigmas_measurements_and_file_weights(check, regularisation):
    records, keywords = CHAMBER.records, {"regularisation": regularisation} if regularisation else {}
    lines = {11: (0.004, 0.002), 22: (-0.003, 0.0), 31: (0.002, -1.0), 99: (0.5, 0.0)}
    measurements = [(0.001, 0.002, {12: 1.0, 31: -2.0, 42: 0.5}), (0.1, 0.0, {12: 1.0}), (0.4, 0.1, {99: 1.0})]
    constraints = [*CHAMBER.constraints, (0.003, {31: 1.0, 52: 1.0})]
    fit = check(
        (records[:30], 0.3), (records[30:], 2.0), parameters=lines, presigma=0.003, measurements=measurements,
        constraints=constraints, method=("inversion", 3, 1e-6), **keywords,
    )  # fmt: skip
    assert fit.labels[fit.fixed].tolist() == [31, 99]


@pytest.mark.parametrize(("iterations", "limit", "solves"), [(1, 0.0, 1), (3, 0.0, 3), (9, 1.0, 4), (9, 100.0, 1)])
def test_the_iteration_ends_by_count_or_by_limit(check, iterations, limit, solves):
    """The presigma halves each step, so D is 10, 2.5, 0.625, ... times 2.25."""
    fit = check(readings(20, 1.5), presigma=20**-0.5, linesearch=0, method=("inversion", iterations, limit))
    assert len(fit.loops) == 1 + solves


@pytest.mark.parametrize(("matiter", "iterations", "matrices"), [(2, 5, 2), (9, 3, 3)])
def test_matiter(check, matiter, iterations, matrices):
    method = ("inversion", iterations, 0.001)
    fit = check(CHAMBER.records, constraints=CHAMBER.constraints, chisqcut=(30, 6), matiter=matiter, method=method)
    assert sum(loop.builds_matrix for loop in fit.loops) == matrices


def test_subito_takes_the_full_step_and_no_other_loop(check):
    fit = check(readings(20, 0.3), presigma=0.2, subito=True, outlierdownweighting=4, chisqcut=(30, 6))
    assert len(fit.loops) == 1


@pytest.mark.parametrize(("mode", "searched"), [(0, set()), (1, {5}), (2, {3, 4, 5}), (3, {1, 2, 3, 4, 5})])
def test_when_the_line_search_is_on(check, mode, searched):
    keywords = {"chisqcut": (30, 2.25), "presigma": 0.002, "method": ("inversion", 5, 0.0), "linesearch": mode}
    assert check(CHAMBER.records, constraints=CHAMBER.constraints, **keywords).searches == searched


@pytest.mark.parametrize(("limit", "searched"), [(0.0, set()), (100.0, {1})])
def test_linesearch_1_searches_the_first_step_only_if_that_is_below_the_limit(check, limit, searched):
    assert check(readings(20, 1.0), presigma=0.3, linesearch=1, method=("inversion", 1, limit)).searches == searched


@pytest.mark.parametrize(("method", "loops"), [("inversion", [1, 2]), ("sparseMINRES", [2, 2])])
def test_the_least_points_of_a_search(check, method, loops):
    fit = check(CHAMBER.records, constraints=CHAMBER.constraints, presigma=0.003, method=(method, 2, 0.0))
    assert [len(search) for search in searches(fit)] == loops


def test_a_search_closes_in_on_a_bracketed_zero(check):
    """Far from the minimum Huber's slope is nearly constant, so the secant overshoots twice."""
    fit = check(readings(12, 4.0), presigma=0.15, outlierdownweighting=2, method=("sparseMINRES", 2, 0.001))
    assert [loop.slope_ratio > 0 for loop in searches(fit)[0]] == [True, True, False, False, True]


def test_a_search_goes_no_further_than_ten_steps(check):
    fit = check(readings(12, 2.0), presigma=0.05, method=("inversion", 2, 0.0))
    assert [(loop.step, loop.search_code) for loop in searches(fit)[0]] == [(1, -1), (10, 3)]


def test_a_search_moves_back_to_its_best_point(check):
    job, keywords = make_job("chamber", 30, 0.03, 24), {"outlierdownweighting": 4, "dwfractioncut": 0.1}
    fit = check(job.records, constraints=job.constraints, method=("sparseMINRES", 2, 0.01), **keywords)
    best, last = searches(fit)[0]
    assert abs(best.slope_ratio) < abs(last.slope_ratio)


@pytest.mark.parametrize("feasible", [True, False])
def test_a_search_that_leaves_the_constraints_forces_another_iteration(check, feasible):
    constraints = [*CHAMBER.constraints, (0.001, {12: 1.0, 22: 1.0})]
    keywords = {"presigma": 0.001, "method": ("inversion", 1, 0.0), "nofeasiblestart": not feasible}
    assert check(CHAMBER.records, constraints=constraints, **keywords).loops[-1].iteration == (1 if feasible else 2)


@pytest.mark.parametrize("method", ["inversion", "diagonalization", "sparsePARDISO", "sparseMINRES"])
def test_the_step_onto_the_constraints_may_lead_uphill(check, method):
    records = readings(20, -0.2) + [reading(value, {2: 1.0}) for value in (-1.2, 0.8) * 5]
    fit = check(records, constraints=[(0.2, {1: 1.0, 2: 1.0})], nofeasiblestart=True, method=(method, 5, 0.001))
    assert fit.loops[1].expected < -0.1
    assert fit.values == pytest.approx([0.0, 0.2])


def uphill(size, outlier=0.0):
    """Records whose matrix is indefinite under `pairentries 2`, with a first D of about −`size`.

    One precise record ties three labels, and is the only one with the pair (1, 3). The others pull along the negative
    eigenvector. An `outlier` in the precise record lets a tight cut remove it, and with it the trouble.
    """
    tie = [*reading(0.0, {1: 1.0, 2: 1.0, 3: 1.0}, 0.1), (outlier, 1.0, [], [])]
    pairs = [{1: 1.0, 2: -1.0}, {3: 1.0, 2: -1.0}, {1: 1.0, 2: 0.1}]
    return [tie, *(reading(size**0.5 + noise, terms) for terms in pairs for noise in (-1.0, 1.0))]


INDEFINITE = {"pairentries": 2, "method": ("sparseMINRES", 3, 1e-6)}


@pytest.mark.parametrize(("size", "loops"), [(1.0, 1), (2e-3, 1), (5e-4, 2), (1e-6, 2)])
def test_an_uphill_step_is_refused_at_once_or_after_a_retry(check, size, loops):
    fit = check(uphill(size), **INDEFINITE)
    assert (fit.code, [loop.builds_matrix for loop in fit.loops], fit.values.any()) == (3, [True] * loops, False)


def test_a_retry_that_succeeds_leaves_no_trace(check):
    fit = check(uphill(5e-4, outlier=5.0), chisqcut=(30, 1), presigma=1.0, **INDEFINITE)
    assert [(loop.iteration, loop.cut) for loop in fit.loops if loop.builds_matrix] == [(0, 30), (2, 1)]
    assert (fit.code, fit.loops[-1].iteration) == (1, 3)


@pytest.mark.parametrize(("good", "code"), [(20, 1), (19, 26)])
def test_the_abort_comes_above_a_third_of_the_records(check, good, code):
    assert check(readings(good), [NO_FREEDOM] * 10).code == code


def test_the_abort_can_come_in_a_later_loop(check):
    fit = check([*readings(7), *(reading(value, {1: 1.0}) for value in (5.0, -5.0, 5.0, -5.0))], chisqcut=(30, 6))
    assert (fit.code, len(fit.loops)) == (26, 3)


@pytest.mark.parametrize(("ratio", "code"), [(0.894, 1), (0.896, 0), (1.104, 0), (1.106, 1)])
@pytest.mark.parametrize("down_weighted", [False, True])
def test_the_end_code_judges_chi2_over_ndf(check, ratio, code, down_weighted):
    """All residuals are below Huber's limit, so down-weighting changes only the correction of the ratio."""
    scale = (20 / 19 / ratio / (0.9326 if down_weighted else 1)) ** 0.5
    records = [reading(value, {1: 1.0}) for value in (1.5, -0.5) * 10]
    assert check(records, scaleerrors=(scale, scale), outlierdownweighting=2 * down_weighted).code == code


@pytest.mark.parametrize(("good", "code"), [(99, 0), (98, 1)])
def test_the_end_code_allows_one_percent_of_rejects(check, good, code):
    assert check([*readings(good), NO_FREEDOM]).code == code


@pytest.mark.parametrize(("entries", "code"), [(20, 1), (21, 2)])
def test_too_few_accepted_entries_in_any_loop_show_in_the_end_code(check, entries, code):
    """The record at 3.2 is cut at the start value only."""
    fit = check([*readings(20, 0.3), reading(3.2, {1: 1.0})], chisqcut=(1, 1), entries=(1, entries))
    assert (fit.loops[0].rejects.sum(), fit.rejects, fit.code) == (1, 0, code)


@pytest.mark.parametrize(("entries", "fixed"), [(5, False), (6, True)])
def test_the_entries_cut(check, entries, fixed):
    records = readings(20) + [reading(1.0, {1: 1.0, 2: 1.0})] * 5
    assert check(records, entries=(entries, 1), parameters={2: (0.5, 0.0)}).fixed.tolist() == [False, fixed]
