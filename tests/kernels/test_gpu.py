"""Needs a CUDA device and nvcc: pytest -m gpu"""

import pytest
import reference
import torch
from kernel_cases import (
    RULES,
    SHAPES,
    assert_collects_the_worst,
    assert_same_descent,
    assert_same_survey,
    assert_same_sweep,
    make_task,
)
from reference import correlated

import concord_torch as ct
from concord_torch._base.sparse import Symmetric
from concord_torch._kernels.compiled import cuda_build
from concord_torch._kernels.cuda import CudaBackend
from concord_torch._kernels.dispatch import backend_for
from concord_torch._kernels.native import NativeBackend
from concord_torch._kernels.plain import PlainBackend
from concord_torch._kernels.schedules import colour_schedule

pytestmark = pytest.mark.gpu
DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@pytest.fixture(scope="module")
def kernels():
    assert isinstance(found := backend_for(torch.device("cuda")), CudaBackend)
    return found


@DTYPES
@pytest.mark.parametrize("is_covariance", [True, False])
@pytest.mark.parametrize(
    ("shape", "rule"), [*((s, None) for s in SHAPES), *(("odd p", r) for r in RULES)]
)
def test_sweeps_match_the_cpu(kernels, shape, rule, is_covariance, dtype):
    assert_same_sweep(kernels, NativeBackend(), shape, is_covariance, dtype, rule, device="cuda")


@pytest.mark.parametrize("is_covariance", [True, False])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_round_matches_plain_torch(kernels, shape, is_covariance):
    assert_same_descent(kernels, shape, is_covariance, device="cuda")
    assert_same_survey(kernels, shape, is_covariance, device="cuda")


@DTYPES
def test_collect(kernels, dtype):
    assert_collects_the_worst(kernels, dtype, "cuda")


def test_a_sweep_does_not_wait_for_the_gpu(kernels):
    task, values = make_task("wide classes", False, device="cuda")
    state, schedule = (
        kernels.multiply(task.rows, Symmetric(task.pattern, values)),
        colour_schedule(task.pattern, 71),
    )
    before = values.clone()
    torch.cuda.set_sync_debug_mode("error")
    try:
        kernels.sweep(task, values, state, schedule)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert not torch.equal(values, before)


def test_the_operator_matches_its_schema(kernels):
    task, _ = make_task("odd p", False, device="cuda")
    basis, (row, column) = task.rows.basis, task.pattern.entries
    arguments = basis, basis.clone(), row, column, basis.new_empty(len(row))
    outcome = torch.library.opcheck(
        cuda_build.load().sample.default, arguments, test_utils="test_schema"
    )
    assert outcome == {"test_schema": "SUCCESS"}


@DTYPES
@pytest.mark.parametrize("solver", ["auto", "cd", "fista", "newton"])
def test_fits_stay_on_the_gpu(kernels, solver, dtype, form):
    X = correlated(100, 150).to(dtype)
    graph = ct.fit(X.cuda(), 0.2, solver=solver)
    assert graph.omega.is_cuda and graph.precision.is_cuda and graph.edge_index.is_cuda
    assert reference.kkt(graph, X, 0.2) <= 1.1 * graph.settings["tol"]


def test_the_plain_path_on_the_gpu(use_backend):
    use_backend(PlainBackend())
    X = correlated(100, 50)
    assert reference.kkt(ct.fit(X.cuda(), 0.2), X, 0.2) <= 1e-5


def test_streams_tf32_and_autocast_change_nothing(kernels, monkeypatch):
    X = correlated(100, 5000).float().to(f"cuda:{torch.cuda.device_count() - 1}")
    expected = ct.fit(X, 0.5)
    torch.cuda.synchronize(X.device)
    monkeypatch.setattr(torch.backends.cuda.matmul, "allow_tf32", True)
    with torch.cuda.stream(torch.cuda.Stream(X.device)), torch.autocast("cuda"):
        assert torch.equal(ct.fit(X, 0.5).omega.values(), expected.omega.values())


def test_the_regulariser_moves_with_its_state(kernels):
    z, on_cpu = correlated(64, 16), ct.nn.ConcordRegularizer(0.1, decay=0.9, tol=1e-9)
    on_cpu(z[:32])
    on_gpu = ct.nn.ConcordRegularizer(0.1, decay=0.9, tol=1e-9)
    on_gpu.load_state_dict(on_cpu.state_dict())
    z.requires_grad_()
    gradients = (torch.autograd.grad(loss, z)[0] for loss in (on_cpu(z), on_gpu.cuda()(z.cuda())))
    torch.testing.assert_close(*gradients, atol=1e-6, rtol=0)
