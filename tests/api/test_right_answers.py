"""Known optima on real data, and the edge counts of Choi, Lee and Yu (Table 2)."""

import pytest
import reference

import concord_torch as ct

OPTIMA = [
    ("stocks", 0.2, 185.3676935, 2791),
    ("stocks", 0.1, 151.6029349, 5953),
    ("stocks", 0.05, 126.3990080, 10039),
    ("golub", 0.6, 1471.3286286, 4569),
    ("golub", 0.45, 1286.2691312, 14278),
    ("leukemia-4433", 0.6, 2099.9892683, 5730),
    ("leukemia-4433", 0.45, 1838.3520984, 16166),
    ("embeddings", 0.1, 188.9043467, 2569),
    ("embeddings", 0.05, 172.1508123, 15765),
]


@pytest.mark.parametrize(("name", "lam", "objective", "edges"), OPTIMA)
def test_optima(real_data, name, lam, objective, edges):
    graph = ct.fit(real_data(name), lam)
    assert graph.objective == pytest.approx(objective, rel=1e-6)
    assert graph.n_edges == pytest.approx(edges, rel=0.002)


@pytest.mark.parametrize("solver", ["cd", "pcd", "ista", "fista", "newton"])
@pytest.mark.parametrize(("name", "lam", "objective", "edges"), [OPTIMA[0], OPTIMA[3]])
@pytest.mark.slow
def test_every_solver(real_data, solver, name, lam, objective, edges):
    graph = ct.fit(real_data(name), lam, solver=solver)
    assert graph.objective == pytest.approx(objective, rel=1e-6)
    assert graph.n_edges == pytest.approx(edges, rel=0.002)


@pytest.mark.parametrize(("name", "lam", "objective", "edges"), [OPTIMA[1], OPTIMA[3]])
@pytest.mark.slow
def test_float32(real_data, name, lam, objective, edges):
    graph = ct.fit(real_data(name).astype("float32"), lam)
    assert graph.objective == pytest.approx(objective, rel=1e-5)
    assert reference.kkt(graph, real_data(name), lam) < 1.1e-4


@pytest.mark.parametrize(
    ("n", "p", "counts"),
    [
        (500, 1000, (5078.9, 1722.2)),
        (2000, 1000, (2803.1, 1717.0)),
        pytest.param(500, 5000, (64307.2, 8624.1), marks=pytest.mark.slow),
        pytest.param(2000, 5000, (14009.3, 8578.2), marks=pytest.mark.slow),
    ],
)
def test_published_edge_counts(n, p, counts):
    graphs = ct.path(ct.datasets.ar2(n, p).X, [0.1, 0.3])
    assert [graph.n_edges for graph in graphs] == pytest.approx(counts, rel=0.03)
