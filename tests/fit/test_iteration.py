"""The course of a fit, its constraints and its diagnoses, with the right values where the Fortran has a fault."""

import re

import numpy as np
import pytest

import pede
from pede.algebra.constraints import Constraints
from pede.algebra.sparserows import Rows
from pede.fit import loop2
from pede.linesrch import CONTINUE, LineSearch

import twin
from jobs import assert_same_fit, make_job

CHAMBER, TELESCOPE = make_job("chamber"), make_job("telescope", 60)


def write(folder, records, name="records.bin"):
    (folder / name).write_bytes(twin.encode(records))
    return folder / name


def said(result, words):
    return [text for text in result.warnings if re.search(words, text)]


def assert_matches(result, records, **more):
    _, values, covariance, _ = twin.full_fit(records, **more)
    np.testing.assert_allclose(result.values, values, atol=1e-9)
    np.testing.assert_allclose(result.errors, np.sqrt(np.abs(covariance.diagonal())), rtol=1e-6, atol=1e-9)


def test_the_cut_factor_falls_by_square_roots(tmp_path):
    job = make_job("chamber", 2000, 0.03)
    rows = job.solve(job.files(tmp_path), chisqcut=(30, 6), method=("inversion", 1, 0.0))._state.rows
    assert [row.cut for row in rows if row.cut] == pytest.approx([30, 6, 6**0.5, 6**0.25, 1])


def test_the_cut_drops_to_one_after_a_loop_without_rejects(tmp_path):
    rows = TELESCOPE.solve(TELESCOPE.files(tmp_path), chisqcut=(50, 40))._state.rows
    assert [row.cut for row in rows if row.cut][:3] == [50, 40, 1]


def test_matiter_takes_the_errors_from_a_later_selection(tmp_path):
    job = make_job("chamber", 500, 0.02)
    files = job.files(tmp_path)
    first, later = (job.solve(files, chisqcut=(30, 1), matiter=count) for count in (1, 3))
    assert [row.work for row in later._state.rows].count("FMS") > 1
    assert (later.errors > 1.01 * first.errors).all()


@pytest.mark.parametrize(
    ("slope", "steps", "code"),
    [
        (lambda a: a - 1, [1, 1], 4),
        (lambda a: a / 2 - 1, [1, 2, 2], 1),
        (lambda a: a / 100 - 1, [1, 10, 10], 3),
        (lambda a: 3 * a - 1, [1, 1 / 3, 1 / 3], 1),
    ],
)
def test_line_search(slope, steps, code):
    search, taken = LineSearch(1.0, 0.5, 3), [1.0]
    while (ended := search.add(slope(search.step))) == CONTINUE:
        taken.append(search.step)
    assert ([*taken, search.step], ended) == (pytest.approx(steps), code)


def test_subito_marks_its_chi2(tmp_path):
    result = CHAMBER.solve(CHAMBER.files(tmp_path), subito=True)
    assert_matches(result, CHAMBER.records, constraints=CHAMBER.constraints)
    assert said(result, "those of the start values")


def test_data_without_residuals_have_converged(tmp_path):
    records = [[(0.0, *rest) for _, *rest in record] for record in TELESCOPE.records]
    result = TELESCOPE.solve(write(tmp_path, records))
    assert (result.code, result.chi2, result.values.any()) == (1, 0.0, False)


@pytest.mark.parametrize("subito", [False, True])
def test_an_infeasible_start_steps_onto_the_constraints_even_uphill(tmp_path, subito):
    constraints = [*CHAMBER.constraints, (0.05, {12: 1.0, 82: 1.0})]
    result = CHAMBER.solve(CHAMBER.files(tmp_path), constraints=constraints, nofeasiblestart=True, subito=subito)
    assert_matches(result, CHAMBER.records, constraints=constraints)


def test_chained_constraints_are_all_enforced(tmp_path):
    chain = [(0.0, {a: 1.0, b: -1.0}) for a, b in [(12, 52), (22, 82), (52, 62), (62, 82)]]
    result = CHAMBER.solve(CHAMBER.files(tmp_path), constraints=CHAMBER.constraints + chain)
    assert_matches(result, CHAMBER.records, constraints=CHAMBER.constraints + chain)


def test_dependent_constraints_are_named_and_dropped(tmp_path):
    (tmp_path / "more.txt").write_text(
        "Constraint 0\n22 1 42 0.5\nConstraint 0\n32 1\nConstraint 0\n22 2 42 1 32 0.3\n"
    )
    result = CHAMBER.solve([*CHAMBER.files(tmp_path), tmp_path / "more.txt"])
    independent = [*CHAMBER.constraints, (0.0, {22: 1.0, 42: 0.5}), (0.0, {32: 1.0})]
    assert_matches(result, CHAMBER.records, constraints=independent)
    assert result.code == 3
    assert said(result, r"1 dependent constraint: \S*more.txt line 5")


def test_a_dependent_row_is_found_behind_nearly_parallel_ones():
    for seed in range(50):
        one, two = np.random.default_rng(seed).normal(size=(2, 6))
        dense = np.array([one, one + 1e-5 * two, two])
        rows = Rows(np.arange(0, 19, 6), np.tile(np.arange(6), 3), dense.ravel(), 6)
        assert Constraints(rows, np.zeros(3)).kept.tolist() == [0, 1]


@pytest.mark.parametrize("terms", ["", "22 0", "22 1 22 -1", "999 1"])
def test_empty_constraints_are_named(tmp_path, terms):
    (tmp_path / "empty.txt").write_text(f"! nothing\nConstraint 0\n{terms}\n")
    files = [*CHAMBER.files(tmp_path), tmp_path / "empty.txt"]
    stopped, skipped = CHAMBER.solve(files), CHAMBER.solve(files, skipemptycons=True)
    assert (stopped.code, skipped.code) == (5, 1)
    assert said(stopped, "empty.txt line 2")
    assert np.array_equal(skipped.values[:16], CHAMBER.solve(files[0]).values)


def test_weighted_constraints_use_the_entries(tmp_path):
    result = CHAMBER.solve(CHAMBER.files(tmp_path), weightedcons=True)
    entries = dict(zip(result.labels.tolist(), result.entries.tolist(), strict=True))
    weighted = [(c, {label: f * entries[label] for label, f in terms.items()}) for c, terms in CHAMBER.constraints]
    assert_matches(result, CHAMBER.records, constraints=weighted)


def test_resolved_constraints_keep_their_values(tmp_path):
    group = [(0.01, {12: 1.0, 22: 1.0}), (0.002, {12: 1.0, 22: -1.0})]
    result = CHAMBER.solve(CHAMBER.files(tmp_path), constraints=CHAMBER.constraints + group, resolveredundancycons=True)
    assert result.labels[result.fixed].tolist() == [12, 22]
    assert_matches(result, CHAMBER.records, fixed={12: 0.006, 22: 0.004}, constraints=CHAMBER.constraints)


def test_a_label_repeated_in_a_measurement_adds_up(tmp_path):
    (tmp_path / "survey.txt").write_text("Measurement 0.001 0.00002\n21 1 21 1\n")
    result = TELESCOPE.solve([*TELESCOPE.files(tmp_path), tmp_path / "survey.txt"])
    assert_matches(result, TELESCOPE.records, fixed=TELESCOPE.fixed, measurements=[(0.001, 2e-5, {21: 2.0})])


def test_descending_and_repeated_indices_and_labels(tmp_path):
    def halves(terms):
        return [(index, derivative / 2) for index, derivative in terms[::-1] * 2]

    records = [[(m, sigma, halves(x), halves(g)) for m, sigma, x, g in record] for record in TELESCOPE.records]
    assert_matches(TELESCOPE.solve(write(tmp_path, records)), TELESCOPE.records, fixed=TELESCOPE.fixed)


def test_entries_cuts(tmp_path):
    """Label 7 is rare; label 8 has enough entries only with the equations that hold 7 too."""
    records = [list(record) for record in TELESCOPE.records]
    for number in range(12):
        m, sigma, x, g = records[number][4]
        records[number][4] = (m, sigma, x, [*g, (8, 0.1), *[(7, 0.1)] * (number < 5)])
        m, sigma, x, g = records[number][5]
        records[number][5] = (m, sigma, x, [*g, (9, 0.1)]) if number < 6 else records[number][5]
        m, sigma, x, g = records[number][6]
        records[number][6] = (m, sigma, x, [*g, (9, 0.1)]) if number < 6 else records[number][6]
    path = write(tmp_path, records)
    plain = TELESCOPE.solve(path, entries=(10, 1))
    assert (plain.entries[:3].tolist(), plain.fixed[:3].tolist()) == ([5, 12, 12], [True, False, False])
    assert said(plain, r"entries cut .* 7 \(5\)")
    assert TELESCOPE.solve(path, entries=(10, 1), iterateentries=True).fixed[:3].tolist() == [True, True, False]
    assert TELESCOPE.solve(path, entries=(10, 1), countrecords=True).entries[:3].tolist() == [5, 12, 6]


@pytest.mark.parametrize("presigma", [0.0, 0.1])
def test_a_parameter_without_accepted_entries_does_not_end_the_iteration(tmp_path, presigma):
    job = make_job("telescope", 300, 0.02)
    wild = [(m + (-1) ** e, sigma, x, [*g, (7, 1.0)]) for e, (m, sigma, x, g) in enumerate(job.records[0])]
    path, keywords = write(tmp_path, [*job.records, wild]), {"chisqcut": (30, 6), "presigma": presigma}
    result, with_it_fixed = job.solve(path, **keywords), job.solve(path, entries=25, **keywords)
    assert (result.code, result.rejects) == (3, with_it_fixed.rejects)
    np.testing.assert_allclose(result.values, with_it_fixed.values, atol=1e-9)
    assert said(result, r"accepted entries .* 7 \(0\)")


def test_the_advised_factor_cures_too_many_rejects(tmp_path):
    records = [[(m, sigma / 4, x, g) for m, sigma, x, g in record] for record in TELESCOPE.records]
    files = [write(tmp_path, records[:20], "one.bin"), write(tmp_path, records[20:], "two.bin")]
    with pytest.raises(pede.PedeError, match=r"By file.*one\.bin") as caught:
        TELESCOPE.solve(files, chisqcut=(0, 3))
    factor = float(re.search(r"`scaleerrors ([\d.]+)`", str(caught.value))[1])
    assert (caught.value.code, factor) == (26, pytest.approx(4, rel=0.1))
    assert TELESCOPE.solve(files, chisqcut=(0, 3), scaleerrors=factor).rejects < 6


def test_the_undetermined_local_parameter_is_named(tmp_path):
    twins = [(0.0, 1.0, [(1, 1.0), (2, float(e)), (3, 2.0 * e)], [(21, 1.0)]) for e in range(6)]
    files = [*TELESCOPE.files(tmp_path), write(tmp_path, [TELESCOPE.records[0], twins, twins], "odd.bin")]
    assert said(TELESCOPE.solve(files), r"local parameter 3 is undetermined in 2\. The first is record 2 of \S*odd.bin")


def test_maxlocalcond_rejects_ill_conditioned_bands(tmp_path):
    stiff = [(m, sigma * (1 if g else 1e-5), x, g) for m, sigma, x, g in TELESCOPE.records[0]]
    stiff = [(m if g else 0.0, sigma, x, g) for m, sigma, x, g in stiff]
    path = write(tmp_path, [*TELESCOPE.records, stiff])
    assert (TELESCOPE.solve(path).rejects, TELESCOPE.solve(path, maxlocalcond=4).rejects) == (0, 1)


def test_records_without_locals_zero_derivatives_and_negative_sigmas_are_reported(tmp_path):
    flipped = [(m, -sigma, x, [*g, (7, 0.0)] if g else g) for m, sigma, x, g in TELESCOPE.records[0]]
    result = TELESCOPE.solve(write(tmp_path, [flipped, [(1.0, 1.0, [], [(21, 1.0)])], *TELESCOPE.records[1:]]))
    np.testing.assert_allclose(result.values[1:], TELESCOPE.solve(TELESCOPE.files(tmp_path)).values, atol=1e-12)
    for words in ("1 record without local derivatives", "negative sigma in 28 measurements", "zero for the labels 7"):
        assert said(result, words)


def test_a_group_that_the_data_cannot_separate(tmp_path):
    records = [
        [(m, s, x, [*g, (7, 1.0), (8, 2.0)] if e == 4 else g) for e, (m, s, x, g) in enumerate(r)]
        for r in TELESCOPE.records
    ]
    path = write(tmp_path, records)
    assert TELESCOPE.solve(path, presigma=0.01).code < 2
    checked = TELESCOPE.solve(path, presigma=0.01, checkparametergroups=True)
    assert checked.code == 3
    assert said(checked, "1 parameter group: labels 7 to 8")


def test_pairentries_drops_blocks_but_keeps_the_solution(tmp_path):
    job = make_job("barrel", 600)
    files, method = job.files(tmp_path), ("sparseMINRES", 60, 1e-7)
    keywords = {"regularisation": (1.0, 1e-3), "chisqcut": (0, 50), "hugecut": 1000}
    whole, thinned = job.solve(files, **keywords), job.solve(files, method=method, pairentries=(2, 50), **keywords)
    assert any("pairentries leaves" in note for note in thinned._state.notes)
    assert (np.abs(thinned.values - whole.values) <= 0.01 * whole.errors + 1e-12).all()


def test_a_rising_objective_is_reported(tmp_path, monkeypatch):
    from pede.solvers.dense import Inversion

    def overshooting(self, *arguments, solve=Inversion.step):
        step = solve(self, *arguments)
        step.correction *= 2.2
        return step

    monkeypatch.setattr(Inversion, "step", overshooting)
    assert said(CHAMBER.solve(CHAMBER.files(tmp_path), linesearch=0), "objective rose")


def test_a_matrix_that_cannot_fit_is_refused_with_a_method_that_can(tmp_path, monkeypatch):
    records = [[(0.0, 1.0, [(1, 1.0)], [(label + e, 1.0)]) for e in (0, 1)] for label in range(1, 20_000)]
    monkeypatch.setattr(loop2, "memory_limit", lambda: 10**9)
    with pytest.raises(pede.PedeError, match=r"needs about [12]\.\d GB .* 1\.0 GB.*method sparseMINRES") as caught:
        pede.solve(write(tmp_path, records), method="inversion", entries=1)
    assert caught.value.code == 30


def test_maxrecord_stops_before_later_damage(tmp_path):
    files = TELESCOPE.files(tmp_path, 3)
    files[1].write_bytes(files[1].read_bytes()[:-9])
    assert_same_fit(
        TELESCOPE.solve(files, maxrecord=30, threads=2), TELESCOPE.solve(write(tmp_path, TELESCOPE.records[:30]))
    )


@pytest.mark.parametrize(
    ("records", "keywords", "code"),
    [
        ([], {}, 21),
        ([[(1.0, 1.0, [], [(5, 1.0)])]], {"entries": 1}, 28),
        ([[(1.0, 1.0, [(1, 1.0)], [(5, 1.0)])]], {}, 22),
    ],
)
def test_nothing_to_fit(tmp_path, records, keywords, code):
    with pytest.raises(pede.PedeError) as caught:
        pede.solve(write(tmp_path, records), **keywords)
    assert caught.value.code == code
