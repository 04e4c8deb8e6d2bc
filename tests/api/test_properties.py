"""What must hold for any data."""

import numpy as np
import pytest
import reference
import torch
from reference import correlated, dense

import concord_torch as ct

pytestmark = pytest.mark.parametrize("seed", range(4))


def test_permuting_columns_permutes_the_graph(seed, form):
    X, order = correlated(40, 25, seed), np.random.default_rng(seed).permutation(25)
    before, after = (dense(ct.fit(data, 0.2, tol=1e-10).omega) for data in (X, X[:, order]))
    np.testing.assert_allclose(after, before[np.ix_(order, order)], atol=1e-7)


def test_rescaling_and_shifting_change_only_the_precision(seed, form):
    X, rng = correlated(40, 25, seed), np.random.default_rng(seed)
    scale = torch.from_numpy(10 ** rng.uniform(-3, 3, 25))
    before, after = (ct.fit(data, 0.2, tol=1e-10) for data in (X, (X + 100) * scale))
    np.testing.assert_allclose(dense(after.omega), dense(before.omega), atol=1e-7)
    rescaled = dense(after.precision) * np.outer(scale, scale)
    np.testing.assert_allclose(rescaled, dense(before.precision), atol=1e-6)


def test_the_graph_is_empty_exactly_from_the_largest_correlation(seed, form):
    X = correlated(40, 25, seed)
    largest = np.abs(np.triu(reference.covariance(X), 1)).max()
    assert ct.path(X, n_lams=2).lams[0] == pytest.approx(largest, rel=1e-12)
    assert ct.fit(X, largest).n_edges == 0
    assert ct.fit(X, largest - 1e-4).n_edges == 1


@pytest.mark.filterwarnings("ignore::concord_torch.ConvergenceWarning")
@pytest.mark.parametrize("max_iter", [1, 4, 15, None])
def test_the_duality_gap_bounds_the_distance_to_the_optimum(seed, max_iter, form):
    X = correlated(30, 40, seed)
    graph, best = ct.fit(X, 0.15, max_iter=max_iter), ct.fit(X, 0.15, tol=1e-11)
    omega, S = dense(graph.omega), reference.covariance(X)
    t = min(1, 0.15 / np.abs(np.triu(reference.gradient(omega, S), 1)).max())
    dual = -(t**2) * np.trace(omega @ S @ omega) / 2 + np.log(t * np.diag(S @ omega)).sum() + 40
    assert graph.duality_gap == pytest.approx(reference.objective(omega, S, 0.15) - dual, abs=1e-9)
    assert graph.duality_gap >= graph.objective - best.objective >= -1e-12
    assert 0 <= best.duality_gap < 1e-7


def test_the_covariance_gives_the_graph_of_its_data(seed):
    X = correlated(40, 25, seed)
    from_data = ct.fit(X, 0.2, tol=1e-10)
    given = ct.fit(covariance=reference.covariance(X, False), n_samples=40, lam=0.2, tol=1e-10)
    np.testing.assert_allclose(dense(given.precision), dense(from_data.precision), atol=1e-6)


def test_the_objective_falls_from_check_to_check(seed):
    objectives = [one["objective"] for one in ct.fit(correlated(30, 90, seed), 0.1).history]
    assert len(objectives) > 2
    assert objectives == sorted(objectives, reverse=True)


def test_skipping_tiles_never_hides_a_violator(seed):
    X = correlated(20, 1100, seed)
    for graph in ct.path(X, n_lams=8, lam_min=0.6):
        assert graph.kkt == pytest.approx(reference.kkt(graph, X, graph.lam), abs=1e-12)
