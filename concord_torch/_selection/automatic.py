"""Chooses lam with no more fits than it takes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch

from .._base.runtime.diagnostics import warn
from .._base.sparse import Symmetric
from .._engine.fitting.fitter import Fitter
from .._engine.optimization.solution import Solution
from .._results.graph import Graph
from .._results.network import estimate_of
from .cross_validation import predictive_risk
from .ebic import DEFAULT_GAMMA
from .search import LamSearch
from .walk import DEFAULT_COUNT, default_lam_min, geometric_grid, solutions

LONGEST_STEP, SHORTEST_STEP = 0.5, 0.04  # in log lam
MAX_BISECTIONS = 25


def by_ebic(fitter: Fitter) -> Graph:
    search = LamSearch(fitter, DEFAULT_GAMMA)
    best = search.run()
    (graph,) = fitter.graphs(fitter.solve(best.lam, best.solution.warm_start), best.lam)
    sizes = [graph.n_edges if one.has_edges_of(best) else len(one.edges) for one in search.trials]
    warn_if_at_an_end(graph, sizes)
    return graph


def by_cross_validation(fitter: Fitter) -> Graph:
    """On the lams of the default path. Only the chosen one is solved in full."""
    grid = geometric_grid(fitter.lam_max, default_lam_min(fitter), DEFAULT_COUNT)
    sketches = list(solutions(fitter, grid, roughly=True, until_saturated=True))
    sizes = [solution.rounds[-1].n_edges[0] for solution in sketches]
    risks = predictive_risk(fitter, grid[: len(sizes)], roughly=True)
    best = risks.index(min(risks))
    graph = _certified(fitter, grid[best], sketches[best].omega, sketches[best])
    warn_if_at_an_end(graph, [graph.n_edges if size == sizes[best] else size for size in sizes])
    return graph


def by_edge_count(fitter: Fitter, wanted: int) -> Graph:
    """Rough fits bracket the count, and full ones close in until it is within 1% or no nearer."""
    counts, sketch = _approach(fitter, wanted)
    lam, count = counts.pop()
    is_last = _is_last(fitter, lam, count)
    graphs = [_certified(fitter, lam, sketch.warm_start, sketch)]
    for _ in range(MAX_BISECTIONS):
        count = graphs[-1].n_edges
        counts.append((lam, count))
        if abs(count - wanted) <= wanted // 100 or (is_last and count < wanted):
            break
        sparse = min((float(g.lam) for g in graphs if g.n_edges < wanted), default=None)
        dense = max((float(g.lam) for g in graphs if g.n_edges > wanted), default=None)
        lam = _toward(wanted, counts, 0.005)
        if sparse is not None and dense is not None:
            share = math.log(lam / dense) / math.log(sparse / dense) if sparse != dense else 0
            lam = dense * (sparse / dense) ** min(max(share, 0.15), 0.85)
        is_last = dense is None and _is_last(fitter, lam, count)
        graphs.append(_certified(fitter, lam, sketch.lasso or estimate_of(graphs[-1]).omega))
    closest = min(graphs, key=lambda one: (abs(one.n_edges - wanted), -one.n_edges))
    is_bracketed = min(g.n_edges for g in graphs) <= wanted <= max(g.n_edges for g in graphs)
    if not is_bracketed and abs(closest.n_edges - wanted) > wanted // 100:
        warn(f"no lam gives n_edges={wanted}; the closest graph has {closest.n_edges} edges")
    return closest


def _approach(fitter: Fitter, wanted: int) -> tuple[list[tuple[float, int]], Solution]:
    """Each lam that it tried with its number of edges, and the last rough fit."""
    lam, counts, start = fitter.lam_max or 1.0, [], None
    with fitter.progress_bar("choosing lam") as bar:
        while True:
            sketch = fitter.solve_roughly(lam, start)
            counts.append((lam, count := sketch.rounds[-1].n_edges[0]))
            bar.show(count / max(wanted, 1), f"lam {lam:.3g}, {count:,} edges")
            if count >= 0.95 * wanted or _is_last(fitter, lam, count):
                return counts, sketch
            lam, start = _toward(wanted, counts), sketch.warm_start


def _is_last(fitter: Fitter, lam: float, n_edges: int) -> bool:
    """With more variables than samples, the count levels off near n - 1 edges to a node."""
    n, p = fitter.dataset.n_samples, fitter.form.p
    is_used_up = n is not None and n < p and n_edges > 0.8 * (n - 1) * (p - n / 2) > 0
    return is_used_up or 2 * n_edges == p * (p - 1) or not 0 < fitter.lam_max * 1e-4 < lam


def _toward(wanted: int, counts: list[tuple[float, int]], shortest: float = SHORTEST_STEP) -> float:
    """The next lam, if the count goes on as a power of lam."""
    (earlier, before), (lam, count) = counts[max(len(counts) - 2, 0)], counts[-1]
    power = math.log((count + 1) / (before + 1)) / math.log(earlier / lam) if earlier != lam else 0
    distance = math.log((wanted + 1) / (count + 1))
    step = abs(distance) / power if power > 0 else LONGEST_STEP / 2
    return lam * math.exp(-math.copysign(min(max(step, shortest), LONGEST_STEP), distance))


def _certified(
    fitter: Fitter, lam: float, start: Symmetric | None, sketch: Solution | None = None
) -> Graph:
    is_done = sketch is not None and max(sketch.rounds[-1].kkt) <= fitter.tol
    return fitter.graphs(sketch if sketch and is_done else fitter.solve(lam, start), lam)[0]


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


def _is_complete(graph: Graph) -> bool:
    return 2 * graph.n_edges == graph.n_nodes * (graph.n_nodes - 1)
