"""What docs/iterative-methods.md promises of a solve, against an exact one."""

import numpy as np
import pytest
from scipy import sparse

import pede


class Net:
    """Modules on a grid, each with one shift and the first fixed. A track measures the difference of two neighbours.

    The sigmas spread over `decades`, which makes the matrix as ill-conditioned as wanted.
    """

    def __init__(self, free, columns, decades=0.0, shifts=1.0, seed=1):
        rng, modules = np.random.default_rng(seed), np.arange(free + 1)
        pairs = np.vstack([np.column_stack([modules[:-gap], modules[gap:]]) for gap in (1, columns)])
        sigmas = 10 ** rng.uniform(-decades, 0, (len(pairs), 1))
        self.truth = np.append(0, shifts * rng.normal(size=free) + shifts * np.sin(modules[1:] * 5 / free) * 10)
        self.records = pede.Records.from_arrays([1.0], [1.0], pairs[..., None] + 1, self.truth[pairs], sigmas)
        tracks = np.repeat(np.arange(len(pairs)), 2)
        self.design = sparse.csr_array((([1, -1] / sigmas / np.sqrt(2)).ravel(), (tracks, pairs.ravel())))
        self.decrease = self.left(np.zeros(free + 1))

    def left(self, values):
        """The chi2 still to gain. The tracks have no noise, so the exact solution is the truth."""
        return np.sum((self.design @ (values - self.truth)) ** 2)

    def solve(self, **keywords):
        """What is left after a fit that cuts nothing in its first loop."""
        keywords = {"parameters": {1: (0.0, -1.0)}, "entries": (1, 1), "chisqcut": (0, 1)} | keywords
        return self.left(pede.solve(self.records, **keywords).values)


@pytest.mark.parametrize("method", ["sparseMINRES", "fullMINRES-QLP"])
@pytest.mark.parametrize(("mrestol", "share"), [(1e-6, 1e-14), (1e-4, 1e-12)])
def test_a_small_solve_leaves_a_tiny_share_of_its_decrease(method, mrestol, share):
    """One step gains many digits, so it takes a range of conditions for some to end near the limit."""
    for net in (Net(free, 5, decades) for free in (12, 40, 100) for decades in (0, 1, 2, 3)):
        assert net.solve(method=method, mrestol=mrestol, subito=True) <= share * net.decrease


def test_2500_parameters_still_count_as_small():
    net = Net(2500, 50)
    assert net.solve(subito=True) <= 1e-14 * net.decrease


def test_a_solve_without_preconditioner():
    for net in (Net(free, 5, decades) for free in (40, 100, 300) for decades in (0, 1)):
        assert net.solve(subito=True, bandwidth=-1) <= 1e-12 * net.decrease


@pytest.mark.parametrize("decades", [0, 1])
@pytest.mark.parametrize(("mrestol", "allowed"), [(1e-6, 1e-3), (1e-9, 1e-6)])
def test_a_large_solve_leaves_a_small_chi2(decades, mrestol, allowed):
    assert Net(2501, 50, decades).solve(subito=True, mrestol=mrestol) <= allowed


def test_the_bound_at_which_a_solve_ends():
    """Solves end far below their bound, so what they leave cannot show that it is the documented one."""
    result = pede.solve(Net(2501, 50).records, fixed=[1], entries=(1, 1), chisqcut=(0, 1), subito=True)
    assert result._state.covariance.solver._tolerance(0.0, 50.0) == pytest.approx(1e-3, rel=1e-6, abs=0)


def test_a_large_solve_with_little_to_gain_still_gains_it():
    net = Net(2501, 50, shifts=1e-5)
    assert net.solve(subito=True) <= 0.01 * net.decrease < 1e-5


def test_a_large_solve_may_leave_a_tenth_of_the_limit_on_the_method_line():
    for limit in (0.1, 1.0):
        assert Net(2501, 50).solve(subito=True, method=("sparseMINRES", 1, limit)) <= limit / 10


@pytest.mark.parametrize("subito", [False, True])
def test_a_first_solve_is_rough_only_if_others_make_up_for_it(subito):
    assert Net(2501, 50, 1).solve(chisqcut=(0, 2), linesearch=0, subito=subito) <= 1e-3


@pytest.mark.parametrize("linesearch", [0, 3])
def test_lbfgs_learns_the_curvature(linesearch):
    """Like conjugate gradients, it needs fewer steps than there are parameters. HIP leaves 1e-2 of this decrease."""
    net = Net(60, 6, 0.5, shifts=0.01)
    assert net.solve(method=("lbfgs", 40, 0.0), linesearch=linesearch, chisqcut=None) <= 1e-6 * net.decrease
