"""How well modules agree with known groups, and how long they take on 100,000 nodes."""

import contextlib
import sys
import time
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import scipy.sparse
from harness import arguments, table
from sklearn.metrics import adjusted_mutual_info_score

import concord_torch as ct
from concord_torch._results.modules import find_modules

SEEDS = range(10)
LIBRARIES = {
    "Leiden": contextlib.nullcontext,
    "Louvain": lambda: mock.patch.dict(sys.modules, graspologic_native=None),
}


def known_groups(folder):
    stocks = pd.read_csv(folder / "stocks.csv.gz")
    sectors = pd.read_csv(folder / "stock_sectors.csv").set_index("ticker").sector[stocks.columns]
    bfi = np.load(folder / "known" / "bfi.npz")
    items = bfi["X"][~np.isnan(bfi["X"]).any(axis=1)]
    for name, X, groups in ("stocks", stocks, sectors), ("bfi", items, bfi["groups"]):
        yield f"{name}, `fit`", ct.fit(X), groups
        yield f'{name}, `fit(transform="rank")`', ct.fit(X, transform="rank"), groups
        yield f"{name}, `infer`", ct.infer(X), groups


def agreement(graph, groups, library):
    with LIBRARIES[library]():
        found = [graph.modules(seed=seed) for seed in SEEDS]
    scores = [adjusted_mutual_info_score(groups, labels) for labels in found]
    count = np.median([int((labels.bincount() > 1).sum()) for labels in found])
    return f"{count:.0f}", f"{np.mean(scores):.2f} ({min(scores):.2f} to {max(scores):.2f})"


def planted(p, n_edges, size=200):
    """Random edges, of which four in five lie within a block of `size` nodes."""
    rng = np.random.default_rng(0)
    one, anywhere = rng.integers(p, size=(2, n_edges))
    nearby = one // size * size + rng.integers(size, size=n_edges)
    other = np.where(rng.random(n_edges) < 0.8, nearby, anywhere)
    ends = np.minimum(one, other), np.maximum(one, other)
    upper = scipy.sparse.csr_array((rng.uniform(0.05, 0.3, n_edges), ends), shape=(p, p))
    upper = scipy.sparse.triu(upper, 1)
    return np.stack([upper.row, upper.col]), upper.data, np.arange(p) // size


def timings(p, n_edges):
    ends, weights, blocks = planted(p, n_edges)
    for library, use in LIBRARIES.items():
        with use():
            start = time.process_time()
            labels = find_modules(p, ends, weights, 1.0, 0)
            seconds = time.process_time() - start
        score = adjusted_mutual_info_score(blocks, labels)
        yield library, f"{p:,}", f"{len(weights):,}", f"{seconds:.1f}", f"{score:.2f}"


if __name__ == "__main__":
    import graspologic_native  # noqa: F401  # without it, both columns would be Louvain's

    parsed = arguments(__doc__, nodes=100_000, edges=400_000)
    warnings.simplefilter("ignore", ct.ConcordWarning)
    table(
        ["graph", "edges", "Leiden: modules", "AMI", "Louvain: modules", "AMI"],
        (
            (name, f"{g.n_edges:,}", *agreement(g, own, "Leiden"), *agreement(g, own, "Louvain"))
            for name, g, own in known_groups(parsed.data)
        ),
    )
    table(["library", "nodes", "edges", "CPU seconds", "AMI"], timings(parsed.nodes, parsed.edges))
