"""Every solver, form and backend reaches the optimum that cvxpy finds."""

import functools

import numpy as np
import pytest
import reference
import torch
from reference import correlated, dense

import concord_torch as ct

SOLVERS = ["auto", "cd", "pcd", "ista", "fista", "newton"]
CASES = {
    "scalar": (40, 9, 0.1, 0.0),
    "matrix": (40, 8, reference.mixed_lam(8), 0.0),
    "wide with ridge": (6, 11, 0.15, 0.3),
}


@functools.cache
def solved(case):
    n, p, lam, ridge = CASES[case]
    X = correlated(n, p)
    return (
        X,
        lam,
        ridge,
        *reference.minimise(reference.concord_loss, reference.covariance(X), lam, ridge),
    )


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("working_set", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("solver", SOLVERS)
def test_matches_cvxpy(solver, working_set, case, form, backend):
    X, lam, ridge, omega, minimum = solved(case)
    graph = ct.fit(X, lam, ridge=ridge, solver=solver, working_set=working_set, tol=1e-8)
    assert graph.converged
    assert graph.objective == pytest.approx(minimum, abs=1e-6)
    np.testing.assert_allclose(dense(graph.omega), omega, atol=5e-4)
    assert graph.kkt == pytest.approx(reference.kkt(graph, X, lam, ridge), abs=1e-12)


@pytest.mark.parametrize("step", ["constant", "previous", "bb"])
@pytest.mark.parametrize("solver", ["ista", "fista"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_step_rules(solver, step, dtype):
    X, lam, _, _, minimum = solved("scalar")
    graph = ct.fit(X.to(dtype), lam, solver=solver, step=step)
    assert graph.objective == pytest.approx(minimum, abs=1e-4)


def test_momentum_saves_steps():
    X = correlated(60, 30)
    ista, fista = (ct.fit(X, 0.05, solver=s, step="previous") for s in ("ista", "fista"))
    assert fista.n_iter < ista.n_iter / 2


@pytest.mark.parametrize("solver", SOLVERS)
def test_unstandardised(solver, form):
    X = correlated(50, 7)
    S = reference.covariance(X, standardize=False)
    omega, _ = reference.minimise(reference.concord_loss, S, 0.2)
    graph = ct.fit(X, 0.2, standardize=False, solver=solver, tol=1e-8)
    np.testing.assert_allclose(dense(graph.omega), omega, atol=2e-4)


@pytest.mark.parametrize("working_set", [True, False])
def test_pcd_does_not_depend_on_the_thread_count(working_set, threads):
    S = reference.covariance(correlated(200, 301))
    graphs = []
    for count in (1, 2, 3):
        threads(count)
        graphs.append(ct.fit(covariance=S, lam=0.15, solver="pcd", working_set=working_set))
    assert all(np.array_equal(dense(graphs[0].omega), dense(graph.omega)) for graph in graphs[1:])


@pytest.mark.parametrize("solver", SOLVERS)
def test_converges_where_space_oscillates(solver):
    X = reference.SPACE_SAMPLE
    graph = ct.fit(X, reference.SPACE_LAM, solver=solver)
    _, minimum = reference.minimise(
        reference.concord_loss, reference.covariance(X), reference.SPACE_LAM
    )
    assert graph.converged
    assert graph.objective == pytest.approx(minimum, abs=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("start", ["graph", "dense", "scipy", "far away"])
def test_warm_starts(solver, start):
    X = correlated(60, 15)
    cold = ct.fit(X, 0.1, solver=solver, tol=1e-7)
    init = {
        "graph": cold,
        "dense": dense(cold.omega),
        "scipy": cold.to_scipy("omega"),
        "far away": np.full((15, 15), 3.0),
    }[start]
    warm = ct.fit(X, 0.1, solver=solver, init=init)
    assert warm.objective == pytest.approx(cold.objective, abs=1e-6)
    assert start == "far away" or warm.n_iter <= 1


@pytest.mark.parametrize("solver", SOLVERS)
def test_reaching_max_iter_warns_and_reports_the_true_residual(solver, form):
    X = correlated(30, 40)
    with pytest.warns(ct.ConvergenceWarning, match="max_iter=2"):
        graph = ct.fit(X, 0.05, solver=solver, max_iter=2)
    assert not graph.converged
    assert graph.n_iter == 2
    assert graph.kkt == pytest.approx(reference.kkt(graph, X, 0.05), rel=1e-9)


def test_a_tolerance_below_rounding_ends_with_a_warning():
    with pytest.warns(ct.ConvergenceWarning, match="float64"):
        graph = ct.fit(correlated(50, 20).float(), 0.1, tol=1e-12)
    assert graph.kkt < 1e-5


@pytest.mark.parametrize("solver", ["cd", "pcd", "ista", "newton"])
def test_a_batch_equals_separate_fits(solver, form, backend):
    batch = torch.stack([correlated(30, 9, seed) for seed in range(3)])
    batch[1] = torch.randn(30, 9, generator=torch.Generator().manual_seed(0))
    graphs = ct.fit(batch, 0.5, solver=solver, tol=1e-9)
    assert [graph.n_edges > 0 for graph in graphs] == [True, False, True]
    for X, graph in zip(batch, graphs, strict=True):
        alone = ct.fit(X, 0.5, tol=1e-9)
        np.testing.assert_allclose(dense(graph.omega), dense(alone.omega), atol=1e-6)
        assert graph.objective == pytest.approx(alone.objective)
        assert graph.duality_gap < 1e-6
