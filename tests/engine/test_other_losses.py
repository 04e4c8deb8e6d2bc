"""SYMLASSO and SPACE."""

import cvxpy
import numpy as np
import pytest
import reference
from reference import correlated, dense

import concord_torch as ct


def symlasso_loss(omega, S):
    root = reference.root_of(S)
    terms = [
        cvxpy.quad_over_lin(omega[i] @ root, omega[i, i]) - cvxpy.log(omega[i, i])
        for i in range(len(S))
    ]
    return sum(terms) / 2


@pytest.mark.parametrize("solver", ["cd", "pcd"])
@pytest.mark.parametrize("standardize", [True, False])
def test_symlasso_matches_cvxpy(solver, standardize, form, backend):
    X = correlated(40, 7)
    omega, minimum = reference.minimise(symlasso_loss, reference.covariance(X, standardize), 0.15)
    graph = ct.fit(X, 0.15, loss="symlasso", solver=solver, standardize=standardize, tol=1e-8)
    assert graph.objective == pytest.approx(minimum, abs=1e-6)
    np.testing.assert_allclose(dense(graph.omega), omega, atol=2e-3)


def test_space_stops_at_a_fixed_point_of_both_steps(form):
    X = ct.datasets.scale_free(80, 7).X
    S, graph = reference.covariance(X), ct.fit(X, 0.1, loss="space", tol=1e-8)
    omega = dense(graph.omega)
    d = np.diag(omega)
    np.testing.assert_allclose(np.diag(omega @ S @ omega) / d**2, 1 / d, rtol=1e-6)
    rho = cvxpy.Variable((7, 7), symmetric=True)
    residuals = (np.eye(7) - cvxpy.multiply(rho, np.sqrt(d / d[:, None]))) @ reference.root_of(S)
    total = cvxpy.sum_squares(residuals) / 2 + 0.1 * cvxpy.sum(cvxpy.abs(rho))
    cvxpy.Problem(cvxpy.Minimize(total), [cvxpy.diag(rho) == 0]).solve(solver="CLARABEL")
    np.testing.assert_allclose(dense(graph.partial_correlation), rho.value + np.eye(7), atol=1e-4)


def test_space_cycles_between_the_two_published_matrices():
    published = {20: [1.432570, 3552.598070, 89.163310], 21: [3552.565950, 1.404240, 123.137260]}
    for max_iter, diagonal in published.items():
        with pytest.warns(ct.ConvergenceWarning, match="SPACE did not converge"):
            graph = ct.fit(
                reference.SPACE_SAMPLE, reference.SPACE_LAM, loss="space", max_iter=max_iter
            )
        assert not graph.converged
        # Their variances have divisor n - 1.
        np.testing.assert_allclose(np.diag(dense(graph.omega)) * 4 / 3, diagonal, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "gaussian", "solver": "pcd"}, "loss='gaussian' .* solver='pcd'"),
        ({"loss": "symlasso", "solver": "ista"}, "loss='symlasso' .* solver='ista'"),
        ({"loss": "space", "ridge": 0.1}, "ridge .* loss='space'"),
        ({"loss": "space", "standardize": False}, "loss='space' .* standardize=False"),
        ({"loss": "gaussian", "penalty": "mcp"}, "penalty='mcp' .* loss='gaussian'"),
        ({"penalty": "scad", "solver": "newton"}, "penalty='scad' .* solver='newton'"),
        ({"gamma": 3}, "gamma .* penalty='l1'"),
        ({"loss": "gaussian", "checkpoint": "unused"}, "checkpoint .* loss='gaussian'"),
        ({"rows": "sharded"}, "sharded.* group=None"),
    ],
)
def test_unsupported_combinations_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        ct.fit(correlated(10, 3), 0.1, **options)
