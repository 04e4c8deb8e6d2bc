"""The default grid of lams, and warm-started fits along a grid."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from .._base.sparse import Symmetric
from .._engine.fitting.fitter import Fitter
from .._engine.optimization.solution import Solution
from .._results.graph import Graph

DEFAULT_COUNT = 20


def fit_path(fitter: Fitter, lams: Sequence[float], until_saturated: bool = False) -> list[Graph]:
    """A graph for each of the decreasing ``lams``."""
    fits = solutions(fitter, lams, until_saturated=until_saturated)
    return [fitter.graphs(solution, lams[k])[0] for k, solution in enumerate(fits)]


def solutions(
    fitter: Fitter, lams: Sequence[float], roughly: bool = False, until_saturated: bool = False
) -> Iterator[Solution]:
    """With ``until_saturated``, the first solution that is too dense for the data is the last."""
    starts: list[Symmetric] = []
    with fitter.progress_bar("path") as bar:
        for k, lam in enumerate(lams):
            start = starts[-1] if starts else None
            if len(starts) == 2 and math.isfinite(lams[k - 2]):
                ratio = (lams[k - 1] - lam) / (lams[k - 2] - lams[k - 1])
                start = _extrapolated(starts[0], starts[1], min(ratio, 1.0))
            solve = fitter.solve_roughly if roughly and 0 < lam < math.inf else fitter.solve
            solution = solve(lam, start, lams[k + 1] if k + 1 < len(lams) else None)
            starts = [*starts[-1:], solution.warm_start]
            count = solution.rounds[-1].n_edges[0]
            bar.show((k + 1) / len(lams), f"lam {lam:.3g}, {count:,} edges")
            yield solution
            if until_saturated and is_saturated(count, fitter.form.p, fitter.dataset.n_samples):
                return


def _extrapolated(older: Symmetric, newer: Symmetric, ratio: float) -> Symmetric:
    """The path is nearly linear in lam, apart from edges that enter or leave."""
    nodes = newer.pattern.nodes
    values = torch.lerp(older.at(newer.pattern), newer.values, 1 + ratio)
    values[:nodes] = torch.maximum(values[:nodes], newer.diagonal / 2)
    return Symmetric(newer.pattern, values * (values * newer.values > 0))


def default_lam_min(fitter: Fitter) -> float:
    """Half the size of the largest correlations that chance gives each variable."""
    n, form = fitter.dataset.n_samples, fitter.form
    if n is None:
        return fitter.lam_max / 10
    variance = form.variance[form.variance > 0]
    unit = float(variance.median()) ** 0.5 if len(variance) else 1.0
    chance = unit * math.sqrt(math.log(max(form.p, 3)) / n)
    return min(fitter.lam_max / 2, chance / 2)


def geometric_grid(largest: float, smallest: float, count: int) -> list[float]:
    if largest <= 0:  # nothing is correlated with anything, so any lam gives the same graph
        return [1.0]
    return np.geomspace(largest, smallest, count).tolist()


def is_saturated(n_edges: int, p: int, n: int | None) -> bool:
    """Whether a graph is so dense that its regressions begin to overfit."""
    return n is not None and 2 * n_edges / p > n / 4


def check_single_fit_options(fitter: Fitter, purpose: str) -> None:
    if fitter.options.checkpoint is not None:
        raise ValueError(f"checkpoint is not supported with {purpose}; use fit with one given lam")
