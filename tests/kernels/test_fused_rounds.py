"""The rounds that read once, beside the general ones. Plain torch does the kernels' work."""

from unittest import mock

import pytest
import reference
import torch
from counted_cuda import CountedCudaBackend
from watchers import Operations

import concord_torch as ct
from concord_torch._engine.optimization import gpu_cost
from concord_torch._engine.optimization.fused_rounds import FusedRounds
from concord_torch._kernels import cuda

X = reference.correlated(80, 20)


@pytest.fixture(autouse=True)
def seen(use_backend, monkeypatch):
    counter = Operations()
    use_backend(CountedCudaBackend(counter))
    monkeypatch.setattr(gpu_cost, "prefers_dense", lambda *_: False)
    return counter


def fit_by_general_rounds(*arguments, **options):
    with mock.patch.object(FusedRounds, "suits", return_value=False):
        return ct.fit(*arguments, **options)


@pytest.mark.filterwarnings("ignore::concord_torch.ConvergenceWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ridge": 0.1},
        pytest.param({"penalty": "mcp"}, marks=pytest.mark.slow),
        {"solver": "cd"},
        {"solver": "fista"},
        {"max_iter": 7},
    ],
    ids=str,
)
def test_every_round_reports_what_a_general_one_does(form, options):
    graph, expected = ct.fit(X, 0.15, **options), fit_by_general_rounds(X, 0.15, **options)
    assert graph.history == [pytest.approx(one, abs=1e-9) for one in expected.history]
    assert graph.duality_gap == pytest.approx(expected.duality_gap, abs=1e-9)
    torch.testing.assert_close(graph.precision.to_dense(), expected.precision.to_dense())


@pytest.mark.filterwarnings("ignore::concord_torch.ConvergenceWarning")
@pytest.mark.parametrize("max_iter", [3, None])
def test_the_certificate_covers_all_pairs_of_each_problem(form, max_iter):
    batch = X.view(2, 40, 20)
    for graph, table in zip(ct.fit(batch, 0.2, max_iter=max_iter), batch):
        assert graph.kkt == pytest.approx(reference.kkt(graph, table, 0.2), abs=1e-12)
        assert graph.converged == (max_iter is None)


def test_a_path_and_a_warm_start_converge():
    lams = [0.5, 0.3, 0.2]
    for graph, lam in zip(ct.path(X, lams), lams):
        assert reference.kkt(graph, X, lam) <= 1e-5
    assert reference.kkt(ct.fit(X, 0.15, init=graph), X, 0.15) <= 1e-5


def test_a_tolerance_below_the_rounding_ends_long_before_max_iter(monkeypatch):
    monkeypatch.setattr(cuda, "MOST_SWEEPS", 20)
    with pytest.warns(ct.ConvergenceWarning, match="rounding in torch.float32 stopped"):
        graph = ct.fit(X.float(), 0.15, tol=1e-12, max_iter=1500)
    assert graph.n_iter < 750 and graph.kkt < 1e-5


def test_a_descent_goes_on_after_the_limit_of_a_launch(monkeypatch):
    expected = ct.fit(X, 0.15, tol=1e-9)
    monkeypatch.setattr(cuda, "FEWEST_SWEEPS", 5)
    monkeypatch.setattr(cuda, "MOST_SWEEPS", 5)
    graph = ct.fit(X, 0.15, tol=1e-9)
    assert graph.converged and graph.n_iter > 5 * len(graph.history)
    assert graph.objective == pytest.approx(expected.objective, abs=1e-12)


def test_an_indefinite_covariance_is_refused():
    covariance = torch.full((4, 4), -0.9, dtype=torch.float64).fill_diagonal_(1)
    with pytest.raises(ValueError, match="not positive semidefinite"):
        ct.fit(covariance=covariance, lam=0.05)


def test_each_round_takes_one_read_and_the_operations_of_the_cost_model(seen):
    counts = []
    for lam in 2.0, 0.15:
        seen.total = seen.host_reads = 0
        with seen:
            (graph,) = ct.fit(X[None], lam)
        counts.append(torch.tensor([len(graph.history), seen.total, seen.host_reads]))
    rounds, operations, reads = (counts[1] - counts[0]).tolist()
    assert rounds >= 2 and reads == rounds * gpu_cost.FUSED_ROUND[1]
    assert operations == pytest.approx(rounds * gpu_cost.FUSED_ROUND[0], rel=0.15)
