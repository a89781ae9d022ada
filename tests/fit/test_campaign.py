"""Random detectors, steerings and methods against dense algebra: the faults that nobody wrote a case for."""

import numpy as np
import pytest
from toys import SIGMA, said, stack

METHODS = ["auto", "auto", "fullLAPACK", "diagonalization", "sparsePARDISO", "sparseMINRES", "fullMINRES-QLP"]


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def problem(seed):
    """A toy whose second parameters only a few tracks see well, its keywords, and the cuts of its minimum."""
    rng = np.random.default_rng([seed, 5])
    toy = stack(seed, rng.integers(6, 9), rng.integers(2, 5), 2, 300, shift=SIGMA * pick(rng, 0.3, 3, 1000))
    noise, true = toy.y - toy.shifts(toy.vector(toy.truth)), toy.vector(toy.truth)
    g, faintness = toy.g.copy(), pick(rng, 1, 0.1, 1e-3)
    g[len(g) // 8 :, :, 2] *= faintness
    true[(toy.labels % 10 == 2) & (toy.labels > 10)] *= pick(rng, 1, 30)
    toy = toy.but(g=g, truth=dict(zip(toy.labels.tolist(), true.tolist(), strict=True)))
    toy = toy.but(y=noise + toy.shifts(true))
    gauge = pick(rng, "fixed", "constraints", "measured", "free")
    ends = [{label: 1.0} for label in toy.fixed]
    toy = toy.but(
        fixed=toy.fixed if gauge == "fixed" else {},
        constraints=[*toy.constraints, *((0.0, terms) for terms in ends if gauge == "constraints")],
        measurements=[(rng.normal(0, SIGMA), SIGMA, terms) for terms in ends if gauge == "measured"],
    )
    iterations, cut = pick(rng, 1, 1, 2, 4), pick(rng, 1, 50)
    toy = toy.with_outliers(pick(rng, 0, 0.005) if iterations > 1 or cut == 1 else 0, 30, seed)
    if rng.random() < 0.3:
        toy = toy.but(files=((slice(100), pick(rng, 0.25, 4.0)), (slice(100, None), 1.0)))
    keywords = {
        "outlierdownweighting": iterations * (iterations > 1),
        "chisqcut": (30, 6) if cut == 1 else None,
        "presigma": pick(rng, None, None, SIGMA) if gauge != "free" else None,
    }
    if rng.random() < 0.4 and not keywords["presigma"]:
        units = 10 ** rng.uniform(-5, 5, len(true))
        toy = toy.in_units(units).but(truth=toy.terms(true / units))
    return toy, keywords, (iterations, cut), pick(rng, *METHODS)


@pytest.mark.parametrize("seed", range(120))
def test_the_best_estimate_is_the_minimum_with_its_errors(seed):
    toy, keywords, cuts, method = problem(seed)
    result = toy.solve((method, 3, 0.01), trueminimum=True, estimateerrors=True, **keywords)
    held, free = toy.gauged(result.values, *cuts)
    there = held.step(result.values, *cuts)
    assert there.distance(result.values) < 0.15
    roots = np.sqrt(there.matrix.diagonal())
    np.testing.assert_allclose(result.errors * roots, there.errors * roots, rtol=0.02, atol=1e-6)
    assert len(result.free_directions) == len(free) and ("singular" in said(result)) == bool(len(free))
    assert [
        text for text in result.warnings if not text.startswith(("Chi2/ndf", "Rejected", "The matrix is sing"))
    ] == []
    # It is the minimum around the truth, not one that the cuts have made
    off = result.values - toy.vector(toy.truth)
    assert np.sqrt(off @ there.matrix @ off / held.free.sum()) < 2.5 * max(weight for _, weight in toy.files) ** 0.5
