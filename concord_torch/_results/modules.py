"""Finds modules by maximising modularity, with Leiden if it is installed and else with Louvain."""

from __future__ import annotations

import math
import numbers

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from .._base.runtime.diagnostics import warn
from .._base.runtime.extras import import_optional

LEIDEN_ITERATIONS = 2
MAX_TRIALS = 10
EDGES_IN_ALL_TRIALS = 100_000  # a larger graph gets fewer trials
LOUVAIN_IS_SLOW_FROM = 100_000  # edges


def find_modules(
    p: int, ends: np.ndarray, weights: np.ndarray, resolution: float, seed: int
) -> np.ndarray:
    """A label for each node, from the absolute weights. The largest module is number 0."""
    _check(resolution, seed)
    ends, weights = ends[:, weights != 0].astype(np.int32), np.abs(weights[weights != 0])
    if not len(weights):
        return np.arange(p)
    connected, inner_ends = np.unique(ends, return_inverse=True)
    inner_ends = inner_ends.reshape(ends.shape)
    # Leiden's random choices depend on the scale of the weights, which modularity does not.
    upper = csr_array((weights / weights.mean(), tuple(inner_ends)), shape=(len(connected),) * 2)
    labels = _partition(upper + upper.T, float(resolution), int(seed))
    # Louvain can leave a module in pieces. Splitting it only raises the modularity.
    within = ends[:, labels[inner_ends[0]] == labels[inner_ends[1]]]
    kept = csr_array((np.ones(within.shape[1]), tuple(within)), shape=(p, p))
    return _numbered_by_size(connected_components(kept, directed=False)[1])


def _check(resolution: object, seed: object) -> None:
    if isinstance(resolution, bool) or not isinstance(resolution, numbers.Real):
        raise TypeError(f"resolution must be a number, not {resolution!r}")
    if not 0 < float(resolution) < math.inf:
        raise ValueError(f"resolution must be finite and above 0, not {resolution}")
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
        raise TypeError(f"seed must be an integer, not {seed!r}")
    if not 0 <= int(seed) < 2**64:
        raise ValueError(f"seed must be from 0 to 2**64 - 1, not {seed}")


def _partition(adjacency: csr_array, resolution: float, seed: int) -> np.ndarray:
    try:
        from graspologic_native import leiden_csr
    except ImportError:
        return _louvain(adjacency, resolution, seed)
    p, n_edges = adjacency.shape[0], adjacency.nnz // 2
    _, module_of = leiden_csr(
        adjacency.indptr.astype(np.int64),
        adjacency.indices.astype(np.int32),
        adjacency.data,
        p,
        resolution=resolution,
        iterations=LEIDEN_ITERATIONS,
        trials=min(max(EDGES_IN_ALL_TRIALS // n_edges, 1), MAX_TRIALS),
        seed=seed,
    )
    return np.array([module_of[node] for node in range(p)])


def _louvain(adjacency: csr_array, resolution: float, seed: int) -> np.ndarray:
    networkx = import_optional("networkx", "modules")  # torch requires it
    if adjacency.nnz // 2 >= LOUVAIN_IS_SLOW_FROM:
        warn(
            "NetworkX is slow to find the modules of a graph this large. For Leiden, run in the "
            'clone of concord_torch: pip install ".[modules]"'
        )
    graph = networkx.from_scipy_sparse_array(adjacency)
    modules = networkx.community.louvain_communities(graph, resolution=resolution, seed=seed)
    labels = np.empty(len(graph), dtype=np.int64)
    for label, nodes in enumerate(modules):
        labels[list(nodes)] = label
    return labels


def _numbered_by_size(labels: np.ndarray) -> np.ndarray:
    """Modules of equal size are in the order of their first nodes."""
    _, first_node, sizes = np.unique(labels, return_index=True, return_counts=True)
    return np.lexsort((first_node, -sizes)).argsort()[labels]
