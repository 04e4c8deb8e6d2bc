"""What the benchmarks share: arguments, data, timing and tables."""

import argparse
import itertools
import statistics
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sklearn.datasets import load_breast_cancer

import concord_torch as ct


def arguments(description, data=True, **extra):
    parser = argparse.ArgumentParser(description=description)
    if data:
        parser.add_argument(
            "data", type=Path, help="the folder of data sets; see docs/benchmarks.md"
        )
    parser.add_argument("--threads", type=int, default=2)
    for name, default in extra.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=type(default), default=default)
    parsed = parser.parse_args()
    torch.set_num_threads(parsed.threads)
    return parsed


def load(folder, name):
    """Load a float64 table by name, such as "stocks", "leukemia-4433" or "AR(2) 2000 × 1000"."""
    if name.startswith("AR(2)"):
        _, n, _, p = name.split()
        return ct.datasets.ar2(int(n), int(p)).X
    if name == "breast cancer":
        return torch.from_numpy(load_breast_cancer().data)
    if name == "stock prices":
        return load(folder, "stocks").cumsum(0).exp()
    if name == "random walks":
        return _noise(1000, 500).cumsum(0)
    if name == "rank 10":
        return _noise(2000, 10) @ _noise(10, 512) / 10**0.5 + 0.05 * _noise(2000, 512)
    if (folder / f"{name}.npy").exists():
        return torch.from_numpy(np.load(folder / f"{name}.npy")).double()
    stem, _, columns = name.partition("-")
    values = pd.read_csv(folder / f"{stem}.csv.gz").to_numpy()[
        :, : int(columns) if columns else None
    ]
    return torch.from_numpy(values.copy(order="C"))


def _noise(*shape):
    return torch.from_numpy(np.random.default_rng(shape).standard_normal(shape))


def timed(*calls, repeats=5):
    """Return the median seconds and the last result of each call. The calls are interleaved."""
    seconds, results = [[] for _ in calls], [None] * len(calls)
    for _ in range(repeats):
        for k, call in enumerate(calls):
            results[k] = None
            start = time.perf_counter()
            results[k] = call()
            seconds[k].append(time.perf_counter() - start)
    return [(statistics.median(times), result) for times, result in zip(seconds, results)]


def kkt_residual(omega, gradient, lam):
    """Compute the KKT residual over all pairs, from dense matrices, alike for every solver."""
    lam = lam * (1 - torch.eye(len(omega), dtype=omega.dtype))
    on_edges = (gradient + lam * omega.sign()).abs()
    return float(torch.where(omega != 0, on_edges, gradient.abs() - lam).max())


def peak_gb():
    """Return the peak resident memory of the process, which includes torch."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / 1e9


def verdict(is_met):
    return "met" if is_met else "**missed**"


def table(header, rows):
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print(flush=True)
