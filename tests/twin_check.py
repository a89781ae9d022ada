"""Repeat a fit of the twin with `pede.solve`, and demand the same path and the same result."""

from itertools import pairwise

import numpy as np
import pytest

import pede

import twin

SEARCH_COLUMNS = ("cosine", "step", "slope_ratio", "search_code")
WITH_ERRORS = ("inversion", "diagonalization")


def twin_table(fit):
    """The rows of the iteration table that stand for a data loop."""
    for loop in fit.loops:
        opens = loop.builds_matrix or loop.expected is not None
        yield {
            "iteration": loop.iteration if opens else None,
            "work": "FMS" if loop.builds_matrix else "F  ",
            "cut": loop.cut if opens else None,
            "rejects": loop.rejects.sum(),
            **{name: getattr(loop, name) for name in ("fvalue", "expected", *SEARCH_COLUMNS)},
        }


def pede_table(result):
    rows = result._state.rows
    loops = [vars(row) for row in rows if row.loop is not None]
    assert {(row.work, row.iteration, row.fvalue) for row in rows if row.loop is None} <= {("  S", None, None)}
    assert all(earlier.work[2] == "S" for earlier, row in pairwise(rows) if row.expected is not None)
    assert [row["loop"] for row in loops] == list(range(1, result._state.nloopn + 1))
    return loops


def without_searches(table, iterations):
    iteration = 0
    for row in table:
        iteration = row["iteration"] or iteration
        if iteration not in iterations:
            yield row
        elif row["iteration"] is not None:
            yield row | dict.fromkeys(SEARCH_COLUMNS)


def close_to(wanted, relative, absolute):
    return None if wanted is None else pytest.approx(wanted, rel=relative, abs=absolute)


def assert_same_table(result, fit, slack):
    ours, theirs = (list(without_searches(t, fit.noisy_searches)) for t in (pede_table(result), twin_table(fit)))
    exact = ("iteration", "work", "cut", "rejects", "search_code")
    assert [[row[name] for name in exact] for row in ours] == [[row[name] for name in exact] for row in theirs]
    decrease = np.inf
    for row, wanted in zip(ours, theirs, strict=True):
        assert row["fvalue"] == pytest.approx(wanted["fvalue"], rel=slack)
        assert row["expected"] == close_to(wanted["expected"], 100 * slack, slack)
        decrease = wanted["expected"] or decrease
        for name in ("cosine", "step", "slope_ratio"):
            # These are ratios to D, so their rounding grows as D falls; a secant amplifies it further
            tolerance = 100 * slack + 1e-10 / abs(decrease)
            assert row[name] == close_to(wanted[name], tolerance, tolerance)


def assert_pede_agrees(folder, fit):
    assert fit.reproducible
    sources, keywords = [], fit.keywords
    for number, (records, weight) in enumerate(fit.files):
        (path := folder / f"part{number}.bin").write_bytes(twin.encode(records, "double"))
        sources.append((path, weight))
    if fit.code == 26:
        with pytest.raises(pede.PedeError, match=rf"loop {len(fit.loops)}\b") as caught:
            pede.solve(sources, **keywords)
        assert caught.value.code == 26
        return

    result, method = pede.solve(sources, **keywords), keywords["method"][0]
    slack = 1e-6 if fit.noisy_searches or "MINRES" in method else 1e-8  # MINRES promises 1e-7 of a step
    assert_same_table(result, fit, slack)
    assert (result.labels.tolist(), result.fixed.tolist()) == (fit.labels.tolist(), fit.fixed.tolist())
    assert (np.abs(result.values - fit.values) <= 100 * slack * fit.errors + 1e-14).all()
    assert (result.code, result.ndf, result.rejects) == (fit.code, fit.ndf, fit.rejects)
    assert result._state.last.nrejec.tolist() == fit.loops[-1].rejects.tolist()
    assert result.chi2 == pytest.approx(fit.chi2, rel=slack)
    errors = result.errors if method in WITH_ERRORS else np.sqrt(np.abs(result.covariance(result.labels).diagonal()))
    np.testing.assert_allclose(errors, fit.errors, rtol=1e-6, atol=1e-6 * fit.errors.max())
