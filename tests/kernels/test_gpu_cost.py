"""The choice between the CUDA sweeps and dense steps."""

from unittest import mock

import pytest
import reference
import torch
from counted_cuda import CountedCudaBackend
from watchers import Operations

import concord_torch as ct
from concord_torch._engine.fitting.prepare import prepare
from concord_torch._engine.optimization import dense, gpu_cost

CHAIN = ct.datasets.ar2(200, 200).X
WIDE = ct.datasets.ar2(400, 700, dtype=torch.float32).X
FACTOR = WIDE + WIDE.std() * torch.linspace(-2, 2, 400)[:, None]


@pytest.fixture
def dense_solve(use_backend):
    use_backend(CountedCudaBackend(Operations()))
    with mock.patch.object(dense, "solve", wraps=dense.solve) as spy:
        yield spy


@pytest.mark.parametrize(("X", "is_dense"), [(CHAIN, False), (FACTOR, True)])
def test_a_high_degree_takes_dense_steps(dense_solve, X, is_dense):
    graph = ct.fit(X, 0.4, tol=1e-3)
    assert dense_solve.called == is_dense
    assert reference.kkt(graph, X, 0.4) <= 1e-3


def test_pcd_sweeps_whatever_the_model_says(dense_solve):
    with mock.patch.object(gpu_cost, "prefers_dense", return_value=True):
        ct.fit(FACTOR[:, :8], 0.4, solver="pcd")
    assert not dense_solve.called


def test_general_rounds_give_way_to_dense_steps_sooner():
    problem = prepare(FACTOR[:, :400], None, None, {}).problem(0.4)
    assert gpu_cost.prefers_dense(problem, False) and not gpu_cost.prefers_dense(problem, True)


def test_a_joint_fit_takes_dense_steps(dense_solve):
    ct.fit_joint(CHAIN[:, :8].split(100), 0.3, 0.1)
    assert dense_solve.called


def test_the_cpu_kernels_never_do():
    assert not dense.suits(prepare(FACTOR, None, None, {}).problem(0.4), is_joint=True)


@pytest.mark.parametrize("lam", [0.25, torch.full((200, 200), 0.25)])
def test_a_low_degree_is_the_count_of_large_correlations(form, lam):
    expected = (CHAIN.T.corrcoef().abs() > 0.25).sum(dim=1).max() - 1
    assert gpu_cost.estimated_degree(prepare(CHAIN, None, None, {}).problem(lam)) == expected


def test_a_large_problem_sweeps_without_a_look_at_its_data():
    form = mock.Mock(p=4096, nodes=4096, dtype=torch.float64)
    assert not gpu_cost.prefers_dense(mock.Mock(form=form), is_fused=True)
