"""`modules`, with Leiden and with the fallback to Louvain."""

import sys

import networkx
import numpy as np
import pytest
import torch
from reference import correlated
from sklearn.metrics import adjusted_mutual_info_score

import concord_torch as ct
from concord_torch._results import modules

TRUTH = np.random.default_rng(0).permutation(np.repeat([0, 1, 2], [9, 7, 5]))


@pytest.fixture(params=["leiden", "louvain"], autouse=True)
def library(request, monkeypatch):
    if request.param == "leiden":
        pytest.importorskip("graspologic_native")
    else:
        monkeypatch.setitem(sys.modules, "graspologic_native", None)
    return request.param


def planted():
    rng = np.random.default_rng(1)
    return rng.normal(size=(400, 3))[:, TRUTH] + rng.normal(size=(400, len(TRUTH)))


def test_planted_modules_are_numbered_by_size_whatever_the_signs():
    for X in planted(), planted() * np.resize([1, -1], len(TRUTH)):
        graph = ct.fit(X, 0.03)
        assert graph.components.max() == 0
        assert graph.modules().tolist() == TRUTH.tolist()


def test_the_resolution_and_the_seed():
    graph = ct.fit(ct.datasets.ar2(500, 60).X, 0.2)
    coarse, fine = graph.modules(0.3), graph.modules(resolution=3, seed=np.int64(7))
    assert 0 < coarse.max() < graph.modules().max() < fine.max()
    assert torch.equal(fine, graph.modules(3, 7)) and fine.dtype == torch.int64
    assert (fine.bincount().diff() <= 0).all()
    assert graph.modules(1e9).tolist() == list(range(60))
    assert torch.equal(graph.modules(1e-9), graph.components)


def test_modules_are_connected_and_as_good_as_a_greedy_search():
    graph = ct.fit(correlated(40, 80), 0.4)
    network, labels = graph.to_networkx(), graph.modules().numpy()
    found = [np.flatnonzero(labels == label).tolist() for label in set(labels)]
    assert all(networkx.is_connected(network.subgraph(nodes)) for nodes in found)
    greedy = networkx.community.greedy_modularity_communities(network, "weight")
    quality = (networkx.community.modularity(network, parts) for parts in (found, greedy))
    assert next(quality) > next(quality) - 0.01


def test_extreme_graphs():
    X = torch.as_tensor(planted())
    assert ct.fit(X[:, :1], 0.1).modules().tolist() == [0]
    assert ct.fit(X[:, :4], 5.0).modules().tolist() == [0, 1, 2, 3]
    pair_after_a_stranger = X[:, [np.argmax(TRUTH == 0), *np.flatnonzero(TRUTH == 1)[:2]]]
    assert ct.fit(pair_after_a_stranger, 0.3).modules().tolist() == [1, 0, 0]
    assert ct.fit(covariance=np.eye(6) + 1, lam=0).modules().tolist() == [0] * 6
    assert ct.fit(X.float().requires_grad_(), 0.05).modules().tolist() == TRUTH.tolist()


def test_only_louvain_warns_of_a_large_graph(library, monkeypatch, recwarn):
    monkeypatch.setattr(modules, "LOUVAIN_IS_SLOW_FROM", 10)
    ct.fit(planted(), 0.1).modules()
    assert any(".[modules]" in str(one.message) for one in recwarn) == (library == "louvain")


def test_bad_arguments():
    graph = ct.fit(planted(), 5.0)
    for resolution in 0, -1, np.nan, np.inf:
        with pytest.raises(ValueError, match="resolution must be finite and above 0"):
            graph.modules(resolution)
    with pytest.raises(TypeError, match="resolution must be a number"):
        graph.modules("high")
    with pytest.raises(TypeError, match="seed must be an integer"):
        graph.modules(seed=None)
    with pytest.raises(ValueError, match="seed must be from 0"):
        graph.modules(seed=-1)


@pytest.mark.slow
def test_the_modules_of_stocks_follow_the_sectors(real_data):
    stocks, sectors = real_data("stocks"), real_data("stock_sectors").set_index("ticker").sector
    labels = ct.fit(stocks, 0.15, transform="rank").modules()
    assert adjusted_mutual_info_score(sectors[stocks.columns], labels) > 0.6
