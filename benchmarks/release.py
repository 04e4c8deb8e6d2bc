"""Compare the graphs and the times of this checkout with those of an earlier release.

    git worktree add ../release COMMIT && pip install --no-deps --target ../site ../release
    python benchmarks/release.py DATA --release ../site

Each version runs in a process of its own, and they take turns.
"""

import multiprocessing
import re
import statistics
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from unittest import mock

import torch
from harness import arguments, load, table

import concord_torch as ct

CASES = [
    ("breast cancer", {"lam": 0.2}),
    ("stocks", {"lam": 0.1}),
    ("embeddings", {"lam": 0.05}),
    ("activations", {"lam": 0.1}),
    ("golub", {"lam": 0.6}),
    ("leukemia-4433", {"lam": 0.45}),
    ("leukemia", {"lam": 0.6}),
    ("bsubtilis", {"lam": 0.6}),
    ("AR(2) 2000 × 1000", {"lam": 0.1}),
    ("AR(2) 2000 × 5000", {"lam": 0.1}),
    ("stock prices", {"lam": 0.02}),
    ("rank 10", {"lam": 0.02}),
    ("random walks", {"lam": 0.02}),
    ("stocks", {"lam": 0.3, "loss": "gaussian"}),
    ("embeddings", {"lam": 0.01, "loss": "gaussian"}),
    ("AR(2) 500 × 2000", {"lam": 0.2, "loss": "gaussian"}),
    ("leukemia-2000", {"lam": 0.5, "loss": "gaussian"}),
    ("stocks", {}),
    ("leukemia-4433", {}),
    ("activations", {}),
    ("bsubtilis", {}),
    ("stock prices", {}),
    ("stocks", {"lam": "cv"}),
    ("leukemia-4433", {"n_edges": 5000}),
]
cached_load = cache(load)


def fit_once(folder, name, options, threads):
    torch.set_num_threads(threads)
    warnings.simplefilter("ignore", ct.ConcordWarning)
    X = cached_load(folder, name)
    start = time.perf_counter()
    graph = ct.fit(X, **options)
    seconds = time.perf_counter() - start
    assert graph.converged
    return seconds, graph.objective, set(map(tuple, graph.edge_index.T.tolist())), ct.__file__


def worker(site):
    """Start a process that imports the package from the folder `site`."""
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with mock.patch("sys.path", [str(site), *sys.path]):
        pool.submit(int).result()
    return pool


def row(pools, args, name, options):
    runs, start = ([], []), time.perf_counter()
    while len(runs[0]) < 21 and time.perf_counter() - start < args.seconds:
        for results, pool in zip(runs, pools):
            results.append(pool.submit(fit_once, args.data, name, options, args.threads).result())
            time.sleep(0.02)  # let the worker's idle threads stop spinning
    (_, objective, edges, file), (_, old_objective, old_edges, old_file) = (r[0] for r in runs)
    assert file != old_file
    now, before = (statistics.median(run[0] for run in results) for results in runs)
    label = ", ".join([name, *(f"{key} {value}" for key, value in options.items())])
    differences = len(edges ^ old_edges) // 2, f"{abs(objective / old_objective - 1):.0e}"
    if not isinstance(options.get("lam"), float):
        differences = "", ""  # each version chooses its own lam
    return (
        label,
        f"{now:.3g}",
        f"{before:.3g}",
        f"{before / now:.2f}",
        len(edges) // 2,
        *differences,
    )


if __name__ == "__main__":
    args = arguments(__doc__, release="", only="", seconds=6.0)
    with worker(Path(__file__).parents[1]) as new, worker(Path(args.release).resolve()) as old:
        table(
            [
                "case",
                "seconds",
                "release",
                "faster by",
                "edges",
                "that differ",
                "objectives differ",
            ],
            (row((new, old), args, *case) for case in CASES if re.search(args.only, str(case))),
        )
