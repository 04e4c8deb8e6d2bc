"""MCP and SCAD, for graphs and for regression."""

import math

import numpy as np
import pytest
import reference
import torch
from reference import correlated, dense
from scipy.stats import norm

import concord_torch as ct
from concord_torch._engine.penalties.calibration import calibrated
from concord_torch._kernels import rules
from concord_torch._kernels.operands import PenaltyKind, Rules


def slope(size, penalty, lam, gamma):
    if penalty == "mcp":
        return np.maximum(lam - size / gamma, 0)
    return np.where(size <= lam, lam, np.maximum(gamma * lam - size, 0) / (gamma - 1))


@pytest.mark.parametrize(
    ("penalty", "gamma"), [("mcp", 3), ("mcp", 1.1), ("scad", 3.7), ("scad", 2.1)]
)
@pytest.mark.parametrize("scale", [None, 0.2])
def test_graphs_are_stationary(penalty, gamma, scale, form, backend):
    # Small variances make a coordinate's problem concave.
    X, standardize, lam = correlated(80, 12) * (scale or 1), scale is None, 0.15 * (scale or 1)
    graph = ct.fit(X, lam, penalty=penalty, gamma=gamma, standardize=standardize)
    omega = dense(graph.omega)
    G = reference.gradient(omega, reference.covariance(X, standardize))
    assert graph.n_edges > 0 and graph.duality_gap is None
    assert reference.residual(omega, G, slope(np.abs(omega), penalty, lam, gamma)) <= 1e-5


@pytest.mark.parametrize("penalty", ["mcp", "scad"])
def test_strong_edges_are_unbiased(penalty):
    sample = ct.datasets.ar2(20_000, 10)
    is_edge = np.triu(dense(sample.precision), 1) != 0

    def bias(**options):
        found = dense(ct.fit(sample.X, 0.05, **options).partial_correlation)
        return np.abs(found + dense(sample.precision))[is_edge].mean()

    assert bias(penalty=penalty) < bias() / 2


def test_a_path_gives_the_graphs_of_single_fits():
    X = correlated(200, 10)
    for graph in ct.path(X, [0.3, 0.2, 0.1], penalty="mcp"):
        assert graph.objective == pytest.approx(ct.fit(X, graph.lam, penalty="mcp").objective)


def test_duplicates_have_no_minimum():
    with pytest.raises(ValueError, match="no minimum"):
        ct.fit(correlated(30, 4)[:, [0, 1, 2, 0]], 0.2, penalty="mcp")


@pytest.mark.parametrize("kind", [PenaltyKind.MCP, PenaltyKind.SCAD])
@pytest.mark.parametrize("gamma", [2.2, 10])
@pytest.mark.parametrize("lasso", [0.3, 2.0])
def test_calibration_keeps_the_degrees_of_freedom(kind, gamma, lasso):
    z = torch.linspace(-10, 10, 400_001, dtype=torch.float64)
    level = torch.tensor(calibrated(lasso, kind, gamma), dtype=torch.float64)
    estimate = rules.threshold(z, torch.ones_like(z), level, Rules(kind, gamma=gamma))
    covariance = torch.trapezoid(estimate * z * torch.from_numpy(norm.pdf(z)), z)
    assert level > lasso
    assert float(covariance) == pytest.approx(2 * norm.sf(lasso), rel=1e-6)


def regression_data(n, p):
    X = correlated(n, p).numpy()
    return X, X[:, :3] @ [2, -1.5, 1] + 4 + np.random.default_rng(1).normal(size=n)


@pytest.mark.parametrize(("n", "p"), [(150, 12), (60, 90)])
@pytest.mark.parametrize("penalty", ["mcp", "scad"])
@pytest.mark.slow
def test_sparsenet_matches_skglm(n, p, penalty):
    from skglm import datafits, penalties, solvers

    X, y = regression_data(n, p)
    surface = ct.sparsenet(X, y, [0.8, 0.4], [math.inf, 20, 4], penalty=penalty, tol=1e-10)
    Z, solver = (
        np.asfortranarray((X - X.mean(0)) / X.std(0)),
        solvers.AndersonCD(tol=1e-12, fit_intercept=False),
    )
    for row, levels in enumerate(surface.thresholds.tolist()):
        expected = np.zeros(p)
        for column, (gamma, level) in enumerate(zip(surface.gammas, levels)):
            concave = {"mcp": penalties.MCPenalty, "scad": penalties.SCAD}[penalty]
            shape = penalties.L1(level) if math.isinf(gamma) else concave(level, gamma)
            expected = solver.solve(
                Z, y - y.mean(), datafits.Quadratic(), shape, expected, Z @ expected
            )[0]
            np.testing.assert_allclose(
                surface.coef[row, column].numpy() * X.std(0), expected, atol=1e-6
            )
    np.testing.assert_allclose(surface.predict(X).mean(dim=2), y.mean())


def test_the_default_surface():
    X, y = regression_data(100, 30)
    surface = ct.sparsenet(X, y)
    assert surface.coef.shape == (50, 9, 30) and surface.converged
    assert not surface.coef[0].any()
    assert any(b.nonzero()[:, 0].tolist() == [0, 1, 2] for b in surface.coef[:, 5])
    assert (ct.sparsenet(X, y, [0.5], calibrate=False).thresholds == 0.5).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"y": np.ones(3)}, "y must be 20 finite"), ({"gammas": [1]}, "gammas must be above 1")],
)
def test_sparsenet_errors(arguments, message):
    X, y = regression_data(20, 4)
    with pytest.raises(ValueError, match=message):
        ct.sparsenet(**{"X": X, "y": y, **arguments})
