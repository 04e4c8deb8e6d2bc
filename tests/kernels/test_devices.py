"""The Python side must not assume the CPU. With the default device set to "meta", a tensor made
without device= has no data and mixes with nothing, as a CPU tensor would not with a GPU's."""

import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
from counted_calls import CALLS, count, count_fit, like_activations
from reference import correlated
from torch.distributed.distributed_c10d import BackendConfig
from watchers import HostCopies, Operations

import concord_torch as ct
from concord_torch._base.runtime import collectives, precision
from concord_torch._base.runtime.precision import full_precision
from concord_torch._engine.solvers import regression
from concord_torch._kernels.plain import PlainBackend

X = correlated(40, 12)
LAM = torch.full((12, 12), 0.3, dtype=X.dtype)
MASK = torch.eye(12).bool().flip(0)
INCOMPLETE = X.masked_fill(X > 4, torch.nan)


def backward(make_loss):
    z = X.clone().requires_grad_()
    make_loss(z).backward()
    return z.grad


USES = {
    **{
        s: lambda s=s: ct.fit(X, 0.3, solver=s).precision
        for s in ("cd", "pcd", "ista", "fista", "newton")
    },
    "all pairs": lambda: ct.fit(X, 0.3, working_set=False).edge_weight,
    "matrix lam": lambda: ct.fit(X, LAM, ridge=0.1, free=[(0, 1)], init=LAM).edge_index,
    "covariance": lambda: ct.fit(covariance=X.T @ X, lam=0.3).omega,
    "batch": lambda: ct.fit(X.view(2, 20, 12), 0.3)[1].components,
    "stream": lambda: ct.fit(iter(X.split(9)), 0.3).omega,
    "ebic": lambda: ct.fit(X).omega,
    "cv": lambda: ct.path(X, [0.6, 0.3, 0.05]).select("cv", folds=2).omega,
    "stability": lambda: ct.stability(X, 0.3, n_subsamples=2).frequency,
    "scad": lambda: ct.fit(X, 0.3, penalty="scad").omega,
    "symlasso": lambda: ct.fit(X, 0.3, loss="symlasso").omega,
    "space": lambda: ct.fit(X, 0.6, loss="space").omega,
    "impute": lambda: ct.fit(INCOMPLETE, 0.3, missing="impute").omega,
    "joint": lambda: ct.fit_joint(X.split(20), 0.3, 0.1)[0].omega,
    "sparsenet": lambda: ct.sparsenet(X[:, 1:], X[:, 0], [0.3], [3]).coef,
    "gradient": lambda: backward(lambda z: ct.fit(z, 0.3).edge_weight.sum()),
    "gain": lambda: backward(ct.nn.ConcordRegularizer(0.3, MASK, decay=0.9)),
    "steps": lambda: backward(ct.nn.ConcordRegularizer(0.3, MASK, decay=0.9, steps=3)),
    "robust": lambda: ct.fit(X, 0.3, transform="robust").omega,
    "three graphs": lambda: ct.fit_joint(X.split(14), 0.3, 0.1)[0].omega,
    "l1": lambda: backward(ct.nn.ConcordRegularizer(0.3, mode="l1")),
}


@pytest.mark.parametrize("use", USES)
def test_no_stray_tensors_and_no_copies_to_the_host(use, form, use_backend):
    use_backend(PlainBackend())
    with torch.device("meta"), HostCopies() as copies:
        result = USES[use]()
    assert result.device == X.device
    assert max(copies.sizes) <= 3  # a number for each problem or lam


def test_the_gaussian_loss_makes_no_stray_tensors():
    with torch.device("meta"):
        assert ct.refit(ct.fit(X, 0.3, loss="gaussian"), X).device == X.device


@pytest.mark.filterwarnings("ignore::concord_torch.ConcordWarning")
@pytest.mark.parametrize(
    "rows", [X, INCOMPLETE, X[:, :2]], ids=["few rows", "missing values", "many rows"]
)
def test_infer_makes_no_stray_tensors(rows, use_backend):
    use_backend(PlainBackend())
    with torch.device("meta"):
        result = ct.infer(rows, covariates=["a", "b"] * 20, missing="impute")
        assert result.edge_interval.device == X.device and result.test(0, 1).p_value < 1


def test_both_checks_can_fail():
    with torch.device("meta"), HostCopies() as copies, pytest.raises(RuntimeError, match="device"):
        X.cpu() + torch.ones(12)
    assert max(copies.sizes) == X.numel()


def test_autocast_and_fast_products_do_not_reach_the_solver():
    expected = ct.fit(X.float(), 0.2)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"):
            with full_precision(X.device):
                assert torch.get_float32_matmul_precision() == "highest"
            assert torch.equal(ct.fit(X.float(), 0.2).omega.values(), expected.omega.values())
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
@pytest.mark.slow
def test_the_switches_of_precision_are_left_as_they_were():
    script = """
import torch, concord_torch as ct
X, backends = ct.datasets.ar2(40, 5).X, torch.backends
for parent in backends, backends.cudnn:
    parent.fp32_precision = "tf32"
    ct.fit(X, 0.2)
    assert backends.cuda.matmul.fp32_precision == "tf32"
    parent.fp32_precision = "none"
    assert backends.cuda.matmul.fp32_precision == backends.mkldnn.matmul.fp32_precision == "none"
backends.cuda.matmul.allow_tf32 = True
ct.fit(X, 0.2)
assert backends.cuda.matmul.allow_tf32 and backends.mkldnn.matmul.fp32_precision == "none"
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.filterwarnings("ignore::concord_torch.ConcordWarning")
@pytest.mark.parametrize("use", USES)
def test_nothing_makes_float64_where_there_is_none(use, use_backend, monkeypatch):
    """Nor a sum that torch 2.5 refuses on CUDA, when it is asked to be deterministic."""
    use_backend(PlainBackend())
    monkeypatch.setattr(regression, "backend_for", lambda device: PlainBackend())
    monkeypatch.setattr(precision, "WITHOUT_FLOAT64", {"cpu"})
    for name in "X", "LAM", "INCOMPLETE":
        monkeypatch.setitem(globals(), name, globals()[name].float())
    with Operations() as seen:
        USES[use]()
    wide = {name for name, dtype in seen.dtypes if dtype == torch.float64}
    assert wide <= {"lift_fresh"}  # which is how lists and arrays arrive, on the host
    assert ("cumsum", torch.float32) not in seen.dtypes


def test_results_and_modules_narrow_when_they_move_there(monkeypatch):
    graph, running = ct.fit(X, torch.full((12, 12), 0.3)), ct.nn.RunningCovariance()
    result, _ = ct.infer(X[:, :3]), running(X)
    monkeypatch.setattr(precision, "WITHOUT_FLOAT64", {"cpu"})
    running.load_state_dict(running.state_dict())
    tensors = graph.to("cpu").lam, graph.to("cpu").precision, result.to("cpu").edge_interval
    assert {tensor.dtype for tensor in (*tensors, running.covariance)} == {torch.float32}


@pytest.mark.parametrize(
    ("backend", "moves"),
    [("nccl", True), ("undefined", True), ("cpu:gloo,cuda:nccl", False), ("gloo", False)],
)
def test_under_nccl_collectives_get_tensors_on_the_gpu(backend, moves, monkeypatch):
    # With no backend named, recent torch gives a machine with GPUs only NCCL.
    config = "cuda:nccl" if backend == "undefined" else str(BackendConfig(backend))
    monkeypatch.setattr(torch.distributed, "get_backend", lambda group: backend)
    monkeypatch.setattr(torch.distributed, "get_backend_config", lambda group: config)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 1)
    tensor = mock.Mock(is_cpu=True)
    collectives.carrier(tensor, None)
    assert tensor.to.call_args == (mock.call(torch.device("cuda", 1)) if moves else None)
    sources = Path(ct.__file__).parent.rglob("*.py")
    direct = re.compile(r"dist\.(all_reduce|all_gather|broadcast|gather|reduce|scatter)\(")
    assert [f.name for f in sources if direct.search(f.read_text("utf-8"))] == ["collectives.py"]


def assert_within_published(name, counts, room):
    table = (Path(__file__).parents[2] / "docs" / "gpu.md").read_text("utf-8")
    published = re.search(rf"\| {re.escape(name)} \| (\d+) \| (\d+) \|", table).groups()
    for counted, limit in zip(counts, published):
        assert counted <= room * int(limit)


@pytest.mark.parametrize("name", CALLS)
def test_the_counts_of_operations_and_host_reads_do_not_grow(name):
    """The limits are those of docs/gpu.md, with room for rounding to change a solver's path."""
    assert_within_published(name, count(name), 1.25)


@pytest.mark.parametrize("name", ["simulated 8050 × 384", "activations"])
def test_a_fit_of_activations_takes_few_operations_and_reads(name, request):
    is_real = name == "activations"
    table = (
        torch.from_numpy(request.getfixturevalue("real_data")(name))
        if is_real
        else like_activations()
    )
    with pytest.warns(ct.ConcordWarning, match="constant"), pytest.warns(match="outlying rows"):
        operations, reads = count_fit(table)
    assert_within_published(f"{name}, lam 0.1", (operations, reads), 1.25)
    assert operations <= 400 and reads <= 15
