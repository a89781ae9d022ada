"""The ordering where pymetis is not installed."""

import sys

import numpy as np
import pytest
from blockgrids import block_matrix, grid
from scipy import sparse

from pede.solvers.supernodal import dissection
from pede.solvers.supernodal.analysis import Analysis
from pede.solvers.supernodal.ordering import fill_reducing_order, module_graph

from jobs import assert_same_fit, make_job


@pytest.fixture
def no_metis(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)


def test_the_sparse_direct_method_needs_no_metis(no_metis, tmp_path):
    job = make_job("barrel", 400, 0.005)
    files = job.files(tmp_path, 1)
    direct, dense = (job.solve(files, method=(name, 3, 0.1), presigma=0.1) for name in ("sparsePARDISO", "inversion"))
    assert_same_fit(direct, dense)


def test_the_factor_of_a_grid_is_about_that_of_metis(monkeypatch):
    pytest.importorskip("pymetis")
    pattern = block_matrix(*grid(16, block=1)).pattern
    metis = Analysis(pattern)
    monkeypatch.setitem(sys.modules, "pymetis", None)
    own = Analysis(pattern)
    assert not np.array_equal(own.order, metis.order)
    assert own.elements < 1.2 * metis.elements and own.flops < 1.2 * metis.flops


def test_long_links_are_left_to_minimum_degree(no_metis):
    symmetric, modules = grid(10, block=1)
    links = sparse.coo_array((np.ones(200), np.random.default_rng(1).integers(0, 1000, (2, 200))), symmetric.shape)
    graph, sizes = module_graph(block_matrix(symmetric + links + links.T, modules).pattern), np.ones(1000, np.int64)
    assert fill_reducing_order(graph, sizes).tolist() == dissection.minimum_degree(graph).tolist()


@pytest.mark.parametrize("count", [2, 32, 33, 90, 300])
@pytest.mark.parametrize("density", [0.004, 0.02, 0.3, 1])
def test_dissection_orders_every_module_of_any_graph(count, density):
    linked = np.random.default_rng(count).random((count, count)) < density
    graph = module_graph(block_matrix(1.0 * (linked | linked.T), np.arange(count + 1)).pattern)
    order = dissection.dissection(graph, np.ones(count, np.int64), dissection.minimum_degree(graph))
    assert sorted(order) == list(range(count))
