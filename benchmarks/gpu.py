"""Time a fit on the GPU, the same fit on the CPU, and the product X.T @ X on the GPU."""

import sys
from functools import partial

import torch
from harness import arguments, table, timed

import concord_torch as ct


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


if __name__ == "__main__":
    arguments(__doc__, data=False)
    if not torch.cuda.is_available():
        print("skipped: this needs a CUDA device")
        sys.exit()
    cases = (2000, 1000, 0.1), (2000, 5000, 0.1), (200, 20_000, 0.35)
    rows = [row(*case, dtype) for case in cases for dtype in (torch.float32, torch.float64)]
    table([torch.cuda.get_device_name(), "type", "GPU, s", "`X.T @ X`, s", "CPU, s"], rows)
