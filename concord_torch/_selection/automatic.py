"""Chooses lam by the extended BIC, by cross-validation, or for a number of edges."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch

from .._base.runtime.diagnostics import warn
from .._base.runtime.spelling import either, option
from .._base.sparse import Symmetric
from .._engine.fitting.fitter import Fitter
from .._engine.optimization.solution import Solution
from .._results.graph import Graph
from .._results.network import estimate_of
from .cross_validation import predictive_risk
from .ebic import DEFAULT_GAMMA
from .grid import DEFAULT_COUNT, default_lam_min, geometric_grid, solutions
from .search import LamSearch

LONGEST_STEP, SHORTEST_STEP = 0.5, 0.04  # in log lam
MAX_BISECTIONS = 25
LARGEST_READABLE_DEGREE = 50  # the mean over the nodes


def by_ebic(fitter: Fitter, limits_edges: bool = True) -> Graph:
    """With ``limits_edges``, as when no lam is given, stop once half of the pairs are linked."""
    search = LamSearch(fitter, DEFAULT_GAMMA, limits_edges)
    best = search.run()
    (graph,) = fitter.graphs(fitter.solve(best.lam, best.solution.warm_start), best.lam)
    readable = min(search.edge_limit, LARGEST_READABLE_DEGREE * max(fitter.n_varying, 1) / 2)
    if search.has_stopped_at_limit or graph.n_edges >= readable:
        _warn_of_density(search.has_stopped_at_limit)
    else:
        sizes = [graph.n_edges if t.has_edges_of(best) else len(t.edges) for t in search.trials]
        warn_if_at_an_end(fitter, graph, sizes)
    return graph


def _warn_of_density(has_stopped: bool) -> None:
    """The text holds no counts, so that Python shows it once in a loop such as training."""
    finding = (
        "the search for lam stopped once half of all pairs were linked "
        f"({option('lam', 'ebic')} goes on to the best score). This graph"
        if has_stopped
        else "the graph with the best extended BIC"
    )
    infer = either("infer(min_size=)", "concord-torch infer --min-size")
    warn(
        f"{finding} is too dense to read. For a smaller one, pass {option('n_edges')} or a larger "
        f"{either('lam', '--lam')}, or use {infer} to keep only the strong partial correlations."
    )


def by_cross_validation(fitter: Fitter) -> Graph:
    """Chooses among the lams of the default path. Only the chosen one is solved to ``tol``."""
    grid = geometric_grid(fitter.lam_max, default_lam_min(fitter), DEFAULT_COUNT)
    rough_fits = list(solutions(fitter, grid, roughly=True, until_saturated=True))
    sizes = [solution.rounds[-1].n_edges[0] for solution in rough_fits]
    risks = predictive_risk(fitter, grid[: len(sizes)], roughly=True)
    best = risks.index(min(risks))
    graph = _solved_to_tol(fitter, grid[best], rough_fits[best].omega, rough_fits[best])
    sizes = [graph.n_edges if size == sizes[best] else size for size in sizes]
    warn_if_at_an_end(fitter, graph, sizes)
    return graph


def by_edge_count(fitter: Fitter, wanted: int) -> Graph:
    """Rough fits approach the count. Full fits then bisect until it is within 1%, if possible."""
    counts, rough = _approach(fitter, wanted)
    lam, count = counts.pop()
    is_densest = _is_densest(fitter, lam, count)
    graphs = [_solved_to_tol(fitter, lam, rough.warm_start, rough)]
    for _ in range(MAX_BISECTIONS):
        count = graphs[-1].n_edges
        counts.append((lam, count))
        if abs(count - wanted) <= wanted // 100 or (is_densest and count < wanted):
            break
        sparse = min((float(g.lam) for g in graphs if g.n_edges < wanted), default=None)
        dense = max((float(g.lam) for g in graphs if g.n_edges > wanted), default=None)
        lam = _next_lam(wanted, counts, 0.005)
        if sparse is not None and dense is not None:
            share = math.log(lam / dense) / math.log(sparse / dense) if sparse != dense else 0
            lam = dense * (sparse / dense) ** min(max(share, 0.15), 0.85)
        is_densest = dense is None and _is_densest(fitter, lam, count)
        graphs.append(_solved_to_tol(fitter, lam, rough.lasso or estimate_of(graphs[-1]).omega))
    closest = min(graphs, key=lambda one: (abs(one.n_edges - wanted), -one.n_edges))
    is_bracketed = min(g.n_edges for g in graphs) <= wanted <= max(g.n_edges for g in graphs)
    if not is_bracketed and abs(closest.n_edges - wanted) > wanted // 100:
        warn(f"no lam gives n_edges={wanted}; the closest graph has {closest.n_edges} edges")
    return closest


def _approach(fitter: Fitter, wanted: int) -> tuple[list[tuple[float, int]], Solution]:
    """Returns each lam that was tried with its number of edges, and the last rough fit."""
    lam, counts, start = fitter.lam_max or 1.0, [], None
    with fitter.progress_bar("choosing lam") as bar:
        while True:
            rough = fitter.solve_roughly(lam, start)
            counts.append((lam, count := rough.rounds[-1].n_edges[0]))
            bar.show(count / max(wanted, 1), f"lam {lam:.3g}, {count:,} edges")
            if count >= 0.95 * wanted or _is_densest(fitter, lam, count):
                return counts, rough
            lam, start = _next_lam(wanted, counts), rough.warm_start


def _is_densest(fitter: Fitter, lam: float, n_edges: int) -> bool:
    """Whether a smaller lam adds few edges. If p > n, degrees level off near n - 1."""
    n, p = fitter.dataset.n_samples, fitter.form.p
    has_levelled_off = n is not None and n < p and n_edges > 0.8 * (n - 1) * (p - n / 2) > 0
    is_complete = n_edges == fitter.n_possible_edges
    return has_levelled_off or is_complete or not 0 < fitter.lam_max * 1e-4 < lam


def _next_lam(
    wanted: int, counts: list[tuple[float, int]], shortest: float = SHORTEST_STEP
) -> float:
    """The next lam to try, assuming that the number of edges is a power of lam."""
    (earlier, before), (lam, count) = counts[max(len(counts) - 2, 0)], counts[-1]
    power = math.log((count + 1) / (before + 1)) / math.log(earlier / lam) if earlier != lam else 0
    distance = math.log((wanted + 1) / (count + 1))
    step = abs(distance) / power if power > 0 else LONGEST_STEP / 2
    return lam * math.exp(-math.copysign(min(max(step, shortest), LONGEST_STEP), distance))


def _solved_to_tol(
    fitter: Fitter, lam: float, start: Symmetric | None, rough: Solution | None = None
) -> Graph:
    is_done = rough is not None and max(rough.rounds[-1].kkt) <= fitter.tol
    return fitter.graphs(rough if rough and is_done else fitter.solve(lam, start), lam)[0]


def have_same_edges(one: Graph, other: Graph) -> bool:
    """Graphs with the same edges have the same extended BIC."""
    return torch.equal(estimate_of(one).pattern.keys, estimate_of(other).pattern.keys)


def warn_if_at_an_end(fitter: Fitter, chosen: Graph, sizes: Sequence[int]) -> None:
    """``sizes`` are the edge counts of the graphs that were compared, by falling lam."""
    if chosen.n_edges == fitter.n_possible_edges or len(sizes) == 1:
        return
    where = f"the chosen lam={chosen.lam:.3g} is at the end of the grid"
    if chosen.n_edges == 0:
        warn(f"{where}: the data supports no edge. To see weaker ones, pass a smaller lam.")
    elif chosen.n_edges == sizes[-1]:
        warn(f"{where}, and a smaller one may score better. Try path(X, lam_min=...).")
    elif chosen.n_edges == sizes[0]:
        warn(f"{where}, and a larger one may score better. Extend the path.")
