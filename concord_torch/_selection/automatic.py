"""Chooses lam with no more fits than it takes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch

from .._fitting.fitter import Fitter
from .._results.graph import Graph
from .._results.network import estimate_of
from .._runtime.diagnostics import warn
from .ebic import DEFAULT_GAMMA, extended_bic, require_sample_count
from .walk import default_lam_min, geometric_grid, is_saturated, walk

GRID_RATIO = 0.92
PATIENCE = 2
MAX_BISECTIONS = 25


def by_ebic(fitter: Fitter) -> Graph:
    graph, sizes = lowest_ebic(fitter, DEFAULT_GAMMA)
    warn_if_at_an_end(graph, sizes)
    return graph


def lowest_ebic(fitter: Fitter, gamma: float) -> tuple[Graph, list[int]]:
    """Walks down from the empty graph until the score has clearly turned upward."""
    require_sample_count(fitter.dataset)
    lams = _fine_grid(fitter.lam_max, default_lam_min(fitter) / 16)
    best: tuple[float, int, Graph] | None = None
    sizes: list[int] = []
    for graph in walk(fitter, lams, "choosing lam"):
        sizes.append(graph.n_edges)
        score = extended_bic(fitter.dataset, graph, gamma)
        if best is None or score < best[0] or have_same_edges(graph, best[2]):
            best = score, len(sizes) - 1, graph
        has_turned = len(set(sizes[best[1] :])) > PATIENCE and graph.n_edges > 1.5 * sizes[best[1]]
        if has_turned or is_saturated(graph) or (_is_complete(graph) and graph is not best[2]):
            break
    assert best is not None
    return best[2], sizes


def by_edge_count(fitter: Fitter, wanted: int) -> Graph:
    """Bisects on log lam, until the count is within 1% or cannot get closer."""
    lams = _fine_grid(fitter.lam_max, fitter.lam_max * 1e-4)
    sparse = dense = None
    for graph in walk(fitter, lams, "choosing lam"):
        if graph.n_edges >= wanted:
            dense = graph
            break
        sparse = graph
        if _is_complete(graph) or _has_used_up_the_samples(graph):
            break
    if dense is None or sparse is None:
        closest = dense or sparse
        assert closest is not None
        if closest.n_edges != wanted:
            warn(f"no lam gives n_edges={wanted}; the closest graph has {closest.n_edges} edges")
        return closest
    for _ in range(MAX_BISECTIONS):
        if min(dense.n_edges - wanted, wanted - sparse.n_edges) <= wanted // 100:
            break
        lam = math.sqrt(sparse.lam * dense.lam)
        (middle,) = fitter.graphs(fitter.solve(lam, estimate_of(dense).omega), lam)
        sparse, dense = (sparse, middle) if middle.n_edges >= wanted else (middle, dense)
    return min(dense, sparse, key=lambda graph: abs(graph.n_edges - wanted))


def have_same_edges(one: Graph, other: Graph) -> bool:
    """Such graphs tie in score, and that of the smaller lam has the less shrunken weights."""
    return torch.equal(estimate_of(one).pattern.keys, estimate_of(other).pattern.keys)


def warn_if_at_an_end(chosen: Graph, sizes: Sequence[int]) -> None:
    """``sizes`` are the edge counts of the graphs that were compared, by falling lam."""
    if _is_complete(chosen) or len(sizes) == 1:
        return
    where = f"the chosen lam={chosen.lam:.3g} is at the end of the grid"
    if chosen.n_edges == 0:
        warn(f"{where}: the data supports no edge. To see weaker ones, pass a smaller lam.")
    elif chosen.n_edges == sizes[-1]:
        warn(f"{where}, and a smaller one may score better. Try path(X, lam_min=...).")
    elif chosen.n_edges == sizes[0]:
        warn(f"{where}, and a larger one may score better. Extend the path.")


def _fine_grid(largest: float, smallest: float) -> list[float]:
    steps = math.ceil(math.log(smallest / largest, GRID_RATIO)) if largest > 0 else 0
    return geometric_grid(largest, smallest, steps + 1)


def _is_complete(graph: Graph) -> bool:
    return 2 * graph.n_edges == graph.n_nodes * (graph.n_nodes - 1)


def _has_used_up_the_samples(graph: Graph) -> bool:
    """With more variables than samples, the count levels off near n - 1 edges to a node."""
    n = graph.n_samples
    return (
        n is not None
        and graph.n_edges > 0.8 * (n - 1) * (graph.n_nodes - n / 2) > 0
        and n < graph.n_nodes
    )
