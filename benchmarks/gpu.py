"""A fit on the GPU beside the CPU's, and beside the one matrix product that should bound it."""

import sys
from functools import partial

import torch
from harness import arguments, table, timed

import concord_torch as ct


def finished(call):
    result = call()
    torch.cuda.synchronize()
    return result


def row(n, p, lam, dtype):
    X = ct.datasets.ar2(n, p, dtype=dtype).X
    there = X.cuda()
    calls = partial(ct.fit, there, lam), partial(torch.mm, there.T, there), partial(ct.fit, X, lam)
    finished(calls[0])  # builds the kernels
    (gpu, graph), (product, _), (cpu, expected) = timed(
        *(partial(finished, call) for call in calls)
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
