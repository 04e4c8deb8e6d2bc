"""The graphical lasso, and refit, which is built on it."""

import cvxpy
import numpy as np
import pytest
import reference
import torch
from reference import correlated, dense
from sklearn.covariance import graphical_lasso

import concord_torch as ct
from concord_torch._engine.problem import forms
from concord_torch._kernels import gaussian_columns
from concord_torch._kernels.compiled import cpu
from concord_torch._kernels.plain import PlainBackend


def gaussian_loss(theta, S):
    return -cvxpy.log_det(theta) + cvxpy.trace(S @ theta)


def kkt(graph, S):
    theta = dense(graph.omega)
    assert np.linalg.eigvalsh(theta)[0] > 0
    return reference.residual(theta, S - np.linalg.inv(theta), graph.lam)


@pytest.fixture(params=["dual", "primal", "plain"])
def sweep(request, monkeypatch):
    assert cpu.library()
    if request.param == "primal":
        monkeypatch.setattr(gaussian_columns, "dual_sweep", lambda *_: np.inf)
    elif request.param == "plain":
        monkeypatch.setattr(cpu, "library", lambda: None)
        monkeypatch.setattr(forms, "backend_for", lambda device: PlainBackend())


@pytest.mark.parametrize("lam", [0, 0.1, 0.45, reference.mixed_lam(8)])
def test_matches_cvxpy(lam, form, sweep):
    X = correlated(40, 8)
    theta, minimum = reference.minimise(gaussian_loss, reference.covariance(X), lam)
    graph = ct.fit(X, lam, loss="gaussian", tol=1e-8)
    assert graph.objective == pytest.approx(minimum, abs=1e-5)
    np.testing.assert_allclose(dense(graph.omega), theta, rtol=2e-3, atol=2e-3)


def test_matches_scikit_learn_in_the_data_units():
    X = correlated(100, 10)
    _, expected = graphical_lasso(reference.covariance(X, False), 0.2, tol=1e-10, enet_tol=1e-12)
    graph = ct.fit(X, 0.2, loss="gaussian", standardize=False, tol=1e-9)
    np.testing.assert_allclose(dense(graph.precision), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("lam", "objective", "edges"), [(0.3, 410.9222664, 4358), (0.1, 319.7217629, 7743)]
)
def test_optima_of_r_glasso(real_data, lam, objective, edges):
    graph = ct.fit(real_data("stocks"), lam, loss="gaussian")
    assert graph.objective == pytest.approx(objective, rel=1e-6)
    assert graph.n_edges == pytest.approx(edges, rel=0.002)


def test_components_across_tiles():
    X = ct.datasets.scale_free(100, 1500).X
    graph = ct.fit(X, 0.45, loss="gaussian")
    assert 100 < graph.components.max() < 1400
    assert kkt(graph, reference.covariance(X)) <= 1e-5


@pytest.mark.filterwarnings("ignore::concord_torch.ConvergenceWarning")
@pytest.mark.parametrize("max_iter", [1, 2, 6])
def test_every_iterate_is_sparse_and_positive_definite(max_iter, sweep):
    X = correlated(10, 30)
    graph = ct.fit(X, 0.2, loss="gaussian", max_iter=max_iter)
    assert graph.n_edges < 30 * 29 / 4
    assert graph.kkt == pytest.approx(kkt(graph, reference.covariance(X)), abs=1e-10)


@pytest.mark.parametrize(("n", "p", "drop"), [(2, 5, 0.01), (10, 50, 0.1)])
@pytest.mark.parametrize("seed", range(3))
def test_warm_starts_that_break_the_dual_algorithm(n, p, drop, seed):
    # The construction of Mazumder's thesis, section 5.A.1.
    X = np.random.default_rng(seed).normal(size=(n, p))
    S = reference.covariance(X, standardize=False)
    lam = 0.9 * np.abs(np.triu(S, 1)).max()
    options = {"loss": "gaussian", "standardize": False}
    warm = ct.fit(X, lam * drop, init=ct.fit(X, lam, **options), **options)
    assert kkt(warm, S) <= 1e-5


@pytest.mark.parametrize("p", [2, 5, 13, 48, 203])
def test_a_sweep_keeps_the_inverse_current(p):
    covariance = ct.datasets.ar2(300, p).X.T.corrcoef().contiguous()
    theta, inverse = torch.eye(p, dtype=torch.float64), torch.eye(p, dtype=torch.float64)
    lam = 0.05 * (1 - theta)
    gaussian_columns.sweep(gaussian_columns.Matrices(covariance, lam, theta, inverse), 0.0)
    assert theta.count_nonzero() > p
    torch.testing.assert_close(inverse, theta.inverse(), rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("X", "lam"),
    [
        (ct.datasets.ar2(300, 203).X, 0.1),
        (correlated(15, 70), 0.05),
        (correlated(200, 50).cumsum(0), 0.02),
    ],
)
def test_the_dual_method_needs_few_sweeps_and_no_help(X, lam, monkeypatch):
    monkeypatch.delattr(gaussian_columns, "sweep")
    graph = ct.fit(X, lam, loss="gaussian")
    assert kkt(graph, reference.covariance(X)) <= 1e-5 and graph.n_iter < 40
    assert ct.fit(X, lam, loss="gaussian", init=graph).n_iter == 0


def ill_conditioned(largest, is_rotated):
    rng = np.random.default_rng(0)
    X = ct.datasets.ar2(500, 40).X.numpy() * np.sqrt(largest * np.geomspace(1e-8, 1, 40))
    return X @ np.linalg.qr(rng.normal(size=(40, 40)))[0] if is_rotated else X


@pytest.mark.parametrize("lam", [0.1, 1e-3, 0])
@pytest.mark.parametrize(
    ("largest", "is_rotated"), [(1e8, False), (1e4, False), (1, False), (100, True), (1, True)]
)
def test_a_condition_number_of_1e8(largest, is_rotated, lam):
    X = ill_conditioned(largest, is_rotated)
    graph = ct.fit(X, lam, loss="gaussian", standardize=False)
    assert graph.converged and kkt(graph, reference.covariance(X, False)) <= 2e-5


def test_it_stops_soon_where_no_float64_matrix_meets_the_tolerance():
    with pytest.warns(ct.ConvergenceWarning, match="rounding"):
        graph = ct.fit(ill_conditioned(1e8, True), 0.1, loss="gaussian", standardize=False)
    assert graph.n_iter < 200


def test_an_indefinite_covariance_within_lam_of_a_definite_one():
    S = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    assert kkt(ct.fit(covariance=S, lam=0.42, loss="gaussian"), S) <= 1e-5


def test_an_indefinite_start():
    X = correlated(40, 8)
    graph = ct.fit(X, 0.1, loss="gaussian", init=np.full((8, 8), 5.0) - 4.9 * np.eye(8))
    assert kkt(graph, reference.covariance(X)) <= 1e-5


def test_batches_paths_and_constant_columns():
    batch = torch.stack([correlated(40, 8, seed) for seed in range(2)]).float()
    batch[0, :, 3] = 1
    with pytest.warns(ct.ConcordWarning, match="constant column 3"):
        graphs = ct.fit(batch, 0.2, loss="gaussian")
    assert graphs[0].degree[3] == 0
    assert kkt(graphs[1], reference.covariance(batch[1])) <= 1.1e-4
    path = ct.path(batch[1], loss="gaussian", n_lams=5)
    assert path[0].n_edges == 0 < path[1].n_edges


@pytest.mark.parametrize(
    "arguments",
    [
        {"X": correlated(5, 30), "lam": 0},
        {"covariance": [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], "lam": 0.05},
        {"X": correlated(30, 4)[:, [0, 1, 2, 0]], "lam": 0.1, "free": [(0, 3)]},
    ],
)
def test_no_minimum(arguments):
    with pytest.raises(ValueError, match="no minimum|no maximum"):
        ct.fit(**arguments, loss="gaussian")


@pytest.mark.parametrize("n", [200, 15])
def test_refit_matches_the_covariance_on_the_graph(n, form):
    X = correlated(n, 20)
    graph, S = ct.fit(X, 0.35), reference.covariance(X, standardize=False)
    precision, support = dense(ct.refit(graph, X, tol=1e-9)), dense(graph.omega) != 0
    assert np.linalg.eigvalsh(precision)[0] > 0
    np.testing.assert_array_equal(precision != 0, support)
    np.testing.assert_allclose(np.linalg.inv(precision)[support], S[support], atol=1e-6)


def test_refit_of_duplicates_needs_a_ridge():
    X = correlated(30, 4)[:, [0, 1, 2, 0]]
    graph = ct.fit(X, 0.2)
    with pytest.raises(ValueError, match="ridge"):
        ct.refit(graph, X)
    variance = np.diag(np.linalg.inv(dense(ct.refit(graph, X, ridge=0.1))))
    np.testing.assert_allclose(variance, 1.1 * X.numpy().var(axis=0), rtol=1e-4)


def test_refit_refuses_other_columns():
    with pytest.raises(ValueError, match="graph's 4 columns"):
        ct.refit(ct.fit(correlated(30, 4), 0.2), correlated(30, 5))
