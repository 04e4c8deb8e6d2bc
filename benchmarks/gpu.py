"""Time fits on the GPU beside the CPU, and check the cost model that chooses dense steps."""

import sys
from functools import partial
from unittest import mock

import torch
from harness import arguments, table, timed, verdict

import concord_torch as ct
from concord_torch._engine.fitting.prepare import prepare
from concord_torch._engine.optimization import gpu_cost


def synchronized(call):
    result = call()
    torch.cuda.synchronize()
    return result


def row(n, p, lam, dtype):
    X = ct.datasets.ar2(n, p, dtype=dtype).X
    on_gpu = X.cuda()
    calls = (
        partial(ct.fit, on_gpu, lam),
        partial(torch.mm, on_gpu.T, on_gpu),
        partial(ct.fit, X, lam),
    )
    synchronized(calls[0])  # builds the kernels
    (gpu, graph), (product, _), (cpu, expected) = timed(
        *(partial(synchronized, call) for call in calls)
    )
    assert graph.converged and abs(graph.objective / expected.objective - 1) < 1e-4
    return f"AR(2) {n} × {p}, lam {lam}", dtype, f"{gpu:.3f}", f"{product:.3f}", f"{cpu:.3f}"


def factor_table(n, p):
    """Ten common factors give the graph a high degree."""
    generator = torch.Generator().manual_seed(0)
    sizes = (n, 10), (10, p), (n, p)
    factors, loadings, noise = (torch.randn(size, generator=generator) for size in sizes)
    return factors @ loadings / 3 + noise


def fit_by(is_dense, X, lam):
    with mock.patch.object(gpu_cost, "prefers_dense", return_value=is_dense):
        return ct.fit(X, lam)


def model_row(name, X, lam):
    """The model is right if its choice takes at most 1.2 times as long as the other method."""
    problem = prepare(X, None, None, {}).problem(lam)
    degree = gpu_cost.estimated_degree(problem)
    predicted = gpu_cost.sweep_seconds(degree, True), gpu_cost.dense_seconds(problem.form, True)
    calls = (partial(synchronized, partial(fit_by, is_dense, X, lam)) for is_dense in (False, True))
    (sweeps, graph), (dense, _) = timed(*calls)
    is_dense = gpu_cost.prefers_dense(problem, True)
    return (
        f"{name} {len(X)} × {X.shape[1]}, {X.dtype}",
        f"{degree:.0f} / {int(graph.degree.max())}",
        *(f"{1e3 * a:.1f} / {1e3 * b:.1f}" for a, b in zip(predicted, (sweeps, dense))),
        "dense" if is_dense else "sweeps",
        verdict((dense if is_dense else sweeps) <= 1.2 * min(sweeps, dense)),
    )


def model_rows(device, sizes=(128, 384, 1000, 2000)):
    for p in sizes:
        tables = {"AR(2)": ct.datasets.ar2(2000, p).X, "10 factors": factor_table(2000, p)}
        for name, X in tables.items():
            for dtype in torch.float32, torch.float64:
                yield model_row(name, X.to(device, dtype), 0.1)


if __name__ == "__main__":
    arguments(__doc__, data=False)
    if not torch.cuda.is_available():
        print("skipped: this needs a CUDA device")
        sys.exit()
    cases = (2000, 1000, 0.1), (2000, 5000, 0.1), (200, 20_000, 0.35)
    rows = [row(*case, dtype) for case in cases for dtype in (torch.float32, torch.float64)]
    table([torch.cuda.get_device_name(), "type", "GPU, s", "`X.T @ X`, s", "CPU, s"], rows)
    columns = "largest degree", "sweeps, ms", "dense steps, ms"
    table(["model / measured", *columns, "choice", "within 1.2×"], model_rows("cuda"))
