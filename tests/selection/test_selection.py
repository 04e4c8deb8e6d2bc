"""Paths, and the ways to choose lam."""

import numpy as np
import pytest
import reference
import torch
from reference import correlated, dense
from sklearn.model_selection import KFold, TimeSeriesSplit

import concord_torch as ct

X = correlated(90, 14)


@pytest.mark.parametrize("solver", ["auto", "fista", "newton"])
def test_a_path_holds_the_cold_fits_in_the_order_asked(solver, form):
    lams = [0.1, 0.5, np.inf, 0.3, 0.1, 0.2]
    path = ct.path(X, lams, solver=solver)
    assert path.lams == lams
    for graph, lam in zip(path, lams, strict=True):
        assert graph.objective == pytest.approx(ct.fit(X, lam).objective, abs=1e-7)


def test_warm_starts_save_sweeps():
    path = ct.path(correlated(100, 60))
    cold = sum(ct.fit(correlated(100, 60), lam).n_iter for lam in path.lams)
    assert len(path) == 20 and sum(graph.n_iter for graph in path) < 0.8 * cold


def test_the_default_path_ends_before_it_fits_noise():
    path = ct.path(correlated(12, 100))
    assert len(path) < 20 and path[-2].degree.double().mean() <= 3


def test_with_free_edges_the_path_starts_at_just_those():
    path = ct.path(X, free=[(0, 1), (2, 5)], n_lams=8)
    assert path[0].n_edges == 2 < path[1].n_edges


def test_the_extended_bic_against_least_squares(backend, form):
    path, Z = ct.path(X, [0.6, 0.3, 0.1]), (X.numpy() - X.numpy().mean(0)) / X.numpy().std(0)
    for graph, score in zip(path, path.scores("ebic", gamma=0.7), strict=True):
        fit = 0
        for i, is_neighbour in enumerate(dense(graph.omega) * (1 - np.eye(14)) != 0):
            coefficients = np.linalg.lstsq(Z[:, is_neighbour], Z[:, i], rcond=None)[0]
            fit += 90 * np.log(np.mean((Z[:, i] - Z[:, is_neighbour] @ coefficients) ** 2))
        assert score == pytest.approx(
            fit + (np.log(90) + 1.4 * np.log(14)) * 2 * graph.n_edges, abs=1e-3
        )


@pytest.mark.parametrize("make", [ct.datasets.ar2, ct.datasets.scale_free])
@pytest.mark.parametrize("n", [200, 500])
def test_the_automatic_choice_is_near_the_best(make, n):
    sample = make(n, 300)
    path = ct.path(sample.X, n_lams=40)
    assert sample.f1(path.select(gamma=0.5)) >= max(map(sample.f1, path)) - 0.03
    empty, *scores, chosen = ct.path(sample.X, [*path.lams, ct.fit(sample.X).lam]).scores()
    assert empty - chosen >= 0.99 * (empty - min(scores))


@pytest.mark.filterwarnings("ignore:.* strongest edges owe")
@pytest.mark.filterwarnings("error::concord_torch.ConcordWarning")
@pytest.mark.parametrize("name", ["stocks", "golub", "leukemia", "embeddings"])
@pytest.mark.slow
def test_real_data_gives_a_sensible_graph(real_data, name):
    graph = ct.fit(real_data(name))
    assert graph.n_nodes / 5 < graph.n_edges < graph.n_nodes**2 / 10
    assert graph.degree.max() < graph.n_samples / 2


def test_stock_edges_stay_within_sectors(real_data):
    sector = real_data("stock_sectors").set_index("ticker").sector
    edges = ct.fit(real_data("stocks")).strongest_edges(500)
    assert np.mean([sector[a] == sector[b] for a, b, _ in edges]) > 0.8


def test_duplicated_columns_do_not_derail_the_choice():
    sample = ct.datasets.scale_free(300, 40).X
    assert ct.fit(torch.cat([sample, sample[:, :2]], 1)).n_edges == pytest.approx(
        ct.fit(sample).n_edges, rel=0.4
    )


def test_a_choice_at_an_end_warns():
    with pytest.warns(ct.ConcordWarning, match="end of the grid, and a smaller"):
        ct.path(X, [0.7, 0.6, 0.5]).select()
    with pytest.warns(ct.ConcordWarning, match="supports no edge"):
        assert ct.fit(np.random.default_rng(0).normal(size=(2000, 5))).n_edges == 0


def test_a_batch_gets_a_lam_for_each_problem():
    batch = torch.stack([X, correlated(90, 14, seed=3)])
    assert [graph.lam for graph in ct.fit(batch)] == pytest.approx(
        [ct.fit(one).lam for one in batch]
    )


@pytest.mark.parametrize(
    ("settings", "splitter"),
    [({"folds": KFold(3)}, KFold(3)), ({"folds": 4, "time_ordered": True}, TimeSeriesSplit(4))],
)
def test_the_predictive_risk(settings, splitter):
    lams, data, expected = [0.1, 0.4], X.numpy(), []
    for train, test in splitter.split(data):
        held_out = (data[test] - data[train].mean(0)) / data[train].std(0)
        omegas = [dense(ct.fit(data[train], lam, tol=1e-9).omega) for lam in lams]
        expected.append([np.mean((held_out @ omega / np.diag(omega)) ** 2) for omega in omegas])
    np.testing.assert_allclose(
        ct.path(X, lams, tol=1e-9).scores("cv", **settings), np.mean(expected, 0)
    )


def test_cross_validation_is_seeded_and_picks_its_minimum():
    path = ct.path(X)
    assert path.scores("cv") == path.scores("cv") != path.scores("cv", seed=1)
    assert ct.fit(X, "cv").lam == path.lams[np.argmin(path.scores("cv"))]


@pytest.mark.parametrize("wanted", [0, 1, 37, 400])
def test_asking_for_a_number_of_edges(wanted):
    data = correlated(90, 60)
    graph = ct.fit(data, n_edges=wanted)
    assert graph.n_edges == pytest.approx(wanted, rel=0.01)
    assert reference.kkt(graph, data, graph.lam) <= 1e-5


@pytest.mark.parametrize("data", [X, correlated(8, 60)])
def test_asking_for_too_many_edges(data):
    with pytest.warns(ct.ConcordWarning, match="closest graph"):
        ct.fit(data, n_edges=1500)


def test_stability_separates_true_edges_from_chance():
    sample = ct.datasets.scale_free(400, 30)
    result = ct.stability(sample.X, 0.15, n_subsamples=20)
    frequency, truth = dense(result.frequency), dense(sample.precision)
    assert frequency[np.abs(truth - np.eye(30)) > 0.3].min() > 0.9
    assert frequency[truth == 0].mean() < 0.05
    assert all(frequency[i, j] == share >= 0.8 for i, j, share in result.edges())
    assert ct.stability(sample.X, n_subsamples=2).lam > 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ct.path(X, solvr="cd"), "did you mean 'solver'"),
        (lambda: ct.path(X, []), "at least one"),
        (lambda: ct.path(X, lam_min=2), "gives no edges"),
        (lambda: ct.path(X[None]), "not a batch"),
        (lambda: ct.path(X).select("aic"), "unknown criterion"),
        (lambda: ct.path(X).select("ebic", folds=3), "unknown option 'folds'"),
        (lambda: ct.path(X[:3]).select("cv"), "fewer folds"),
        (lambda: ct.fit(covariance=np.eye(3), n_samples=9, lam="cv"), "needs the rows"),
        (lambda: ct.fit(X, checkpoint="unused"), "not supported with choosing lam"),
        (lambda: ct.stability(X[:3]), "fewer than 2"),
    ],
)
def test_errors(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.filterwarnings("ignore:the chosen lam")
def test_noise_gives_next_to_no_edges():
    noise = np.random.default_rng(0).normal(size=(6, 80, 250))
    assert np.mean([graph.n_edges for graph in ct.fit(noise)]) < 5
    path = ct.path(X, n_lams=4)
    assert path.scores() == path.scores(gamma=1) != path.scores(gamma=0.5)


@pytest.mark.parametrize("p", [2, 3])
def test_of_graphs_with_the_same_edges_the_least_shrunken_is_chosen(p):
    precision = np.eye(p) - 0.52 * (np.eye(p, k=1) + np.eye(p, k=-1))
    data = np.random.default_rng(0).multivariate_normal(np.zeros(p), np.linalg.inv(precision), 5000)
    path = ct.path(data)
    for graph in (ct.fit(data), path.select()):
        assert graph.n_edges == p - 1 and graph.edge_weight.min() > 0.42
    assert path.select(gamma=1) is next(graph for graph in path if graph.n_edges == p - 1)


def chain_of_factors(seed):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(400, 6)) @ rng.normal(size=(6, 60)) + rng.normal(size=(400, 60))


@pytest.mark.parametrize(
    "data",
    [
        ct.datasets.ar2(300, 150).X,
        ct.datasets.scale_free(80, 200).X,
        chain_of_factors(0),
        chain_of_factors(1).cumsum(axis=0),
    ],
)
def test_the_search_gains_what_a_fine_grid_gains(data):
    graph = ct.fit(data)
    empty, own, *others = ct.path(
        data, [1, graph.lam, *graph.lam * np.geomspace(3, 0.4, 25)]
    ).scores()
    assert empty - own >= 0.99 * (empty - min(others))
    assert reference.kkt(graph, data, graph.lam) <= 1e-5


def test_a_score_does_not_depend_on_the_graphs_scored_before(backend, form):
    data, lams = ct.datasets.ar2(60, 30).X, [0.2, 0.5, 0.05, 0.21, 0.2]
    alone = [ct.path(data, [lam]).scores()[0] for lam in lams]
    assert ct.path(data, lams).scores() == pytest.approx(alone, rel=1e-9)
