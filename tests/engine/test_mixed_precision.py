"""A float64 fit whose S is formed in float32 keeps an exact certificate."""

import pytest
import reference
import torch

import concord_torch as ct
from concord_torch._base.sparse import Symmetric
from concord_torch._engine.fitting import mixed_precision
from concord_torch._engine.problem import rounded_scan
from concord_torch._engine.problem.standardize import unit_columns

X = ct.datasets.ar2(600, 900).X
LAM = 0.2


@pytest.fixture
def formed(monkeypatch):
    """Lowers the limits on the size, and lists the type of each S that is formed."""
    monkeypatch.setattr(mixed_precision, "FEWEST_VARIABLES", 1)
    monkeypatch.setattr(mixed_precision, "FEWEST_SAMPLES", 1)
    dtypes, gram = [], mixed_precision.gram
    monkeypatch.setattr(mixed_precision, "gram", lambda A: dtypes.append(A.dtype) or gram(A))
    return dtypes


def assert_certified(graph, rows, lam):
    assert graph.omega.dtype == torch.float64
    assert graph.kkt == pytest.approx(reference.kkt(graph, rows, lam), abs=1e-12)


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-11])
def test_the_residual_is_that_of_float64(tol, formed):
    graph = ct.fit(X, LAM, tol=tol)
    assert formed == [torch.float32] and graph.converged and graph.kkt <= tol
    assert_certified(graph, X, LAM)


def test_it_finds_the_graph_of_the_plain_route(formed):
    graph, plain = ct.fit(X, LAM, tol=1e-10), ct.fit(X, LAM, tol=1e-10, solver="cd")
    torch.testing.assert_close(graph.omega.to_dense(), plain.omega.to_dense(), rtol=0, atol=1e-8)
    assert graph.duality_gap < 1e-6 and formed == [torch.float32]
    assert ct.fit(X, LAM, init=graph).n_iter < graph.n_iter / 2


@pytest.mark.parametrize("margin", [1e-9, -1e-9])
def test_a_violation_below_the_rounding_of_float32_is_seen(margin, formed):
    largest = float(X.T.corrcoef().fill_diagonal_(0).abs().max())
    graph = ct.fit(X, largest - margin, tol=1e-11)
    assert graph.n_edges == (margin > 0) and formed == [torch.float32]


def test_an_unfinished_fit_reports_its_true_residual(formed):
    with pytest.warns(ct.ConvergenceWarning):
        graph = ct.fit(X, LAM, max_iter=1)
    assert graph.n_iter == 1
    assert_certified(graph, X, LAM)


def test_more_ties_than_a_shortlist_holds(formed):
    rows = X.clone()
    rows[:, 100:125] = rows[:, 99:100]
    graph = ct.fit(rows, 1 - 1e-7, tol=1e-9)
    assert graph.converged and graph.n_edges and formed == [torch.float32]
    assert_certified(graph, rows, 1 - 1e-7)


def test_a_constant_column_has_no_edge(formed):
    with pytest.warns(ct.ConcordWarning, match="constant"):
        graph = ct.fit(X.index_fill(1, torch.tensor([5]), 2.0), LAM)
    assert graph.converged and 5 not in graph.edge_index and formed == [torch.float32]


def test_a_dense_graph_gets_s_in_float64(formed, monkeypatch):
    assert_certified(ct.fit(X, 0.06), X, 0.06)
    assert formed == [torch.float64]
    monkeypatch.setattr(mixed_precision, "BLOCK_COST", 1000)  # it proves denser than it seemed
    assert_certified(ct.fit(X, LAM), X, LAM)
    assert formed[1:] == [torch.float32, torch.float64]


def test_the_bound_covers_the_rounding():
    omega, unit = ct.fit(X, 0.1).omega.to_dense(), unit_columns(X, X.dtype).unit
    rounded = omega.float() @ (unit.float().T @ unit.float())
    error = (rounded - omega @ (unit.T @ unit)).abs().max()
    assert 0 < error < rounded_scan.rounding_bound(Symmetric.from_dense(omega), len(X)) < 1e-3
