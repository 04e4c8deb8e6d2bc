"""The graphical lasso: -log det Θ + tr(SΘ) + the penalty, one connected component at a time.

The components of the graph of |s_ij| > lam are exactly those of the solution (Mazumder and Hastie).
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..._base.runtime import buffers
from ..._base.sparse import Pattern, Symmetric
from ..optimization import safeguards
from ..optimization.solution import Round, Settings, Solution
from ..parts import Feature, Job, Loss, Penalty, Solver
from ..problem.forms import upper_tiles
from ..problem.problem import Problem
from . import gaussian_component
from .gaussian_component import DUAL_COPIES, HOST, Check, require_memory


def solve(problem: Problem, start: Symmetric | None, settings: Settings) -> Solution:
    form = problem.form
    safeguards.check_not_singular(problem)
    variance = problem.nodes.curvature
    diagonal, is_singleton = 1 / variance, torch.ones_like(variance, dtype=torch.bool)
    ends = [variance.new_empty((2, 0), dtype=torch.int64)]
    edges, checks = [variance.new_empty(0)], []
    for nodes in _components(problem):
        theta, own_checks = gaussian_component.solve(*_restricted(problem, start, nodes), settings)
        found = Symmetric.from_dense(theta.to(form.dtype)).to(form.device)
        diagonal[nodes], is_singleton[nodes] = found.diagonal, False
        ends.append(torch.stack([nodes[found.pattern.first], nodes[found.pattern.second]]))
        edges.append(found.off_diagonal)
        checks.append((int(nodes[0]) // form.p, own_checks))
    first, second = torch.cat(ends, dim=1)
    order = (first * form.nodes + second).argsort()
    pattern = Pattern(form.nodes, first[order], second[order])
    omega = Symmetric(pattern, torch.cat([diagonal, torch.cat(edges)[order]]))
    of_singletons = ((1 + variance.log()) * is_singleton).view(form.problems, form.p).sum(dim=1)
    return Solution(omega, _joined(checks, of_singletons.tolist()), diagonal)


def _components(problem: Problem) -> Iterator[Tensor]:
    """The sorted nodes of each component with more than one. S is read a tile at a time."""
    form, lam = problem.form, problem.penalty.lam
    links = problem.penalty.unpenalised_pairs(form.problems) or Pattern.empty(
        form.nodes, form.device
    )
    labels = links.components()
    if isinstance(lam, Tensor) or lam < math.inf:
        doubled = form.doubled_covariance(1.0, approximate=False)
        for rows, columns in upper_tiles(form.p, 1024):
            tile = form.stacked.new_empty(
                form.problems, rows.stop - rows.start, columns.stop - columns.start
            )
            doubled.write(rows, columns, tile)
            threshold = lam[rows, columns] if isinstance(lam, Tensor) else lam
            b, r, c = (tile.abs_() > 2 * threshold).nonzero(as_tuple=True)
            one, other = labels[b * form.p + rows.start + r], labels[b * form.p + columns.start + c]
            if (one != other).any():
                labels = Pattern(form.nodes, one, other).components()[labels]
    groups = labels.argsort(stable=True).split(labels.bincount().tolist())
    return (nodes for nodes in groups if len(nodes) > 1)


def _restricted(
    problem: Problem, start: Symmetric | None, nodes: Tensor
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The component's S, lam and start, dense and in float64 on the CPU."""
    require_memory(len(nodes), DUAL_COPIES)
    covariance = problem.form.blocks(nodes[None])[0]
    covariance.diagonal().copy_(problem.nodes.curvature[nodes])
    lam, theta = problem.penalty.among(nodes, covariance.dtype), None
    if start is not None:
        is_inside, first, second = start.pattern.among(nodes)
        theta = start.diagonal[nodes].diag()
        theta[first, second] = theta[second, first] = start.off_diagonal[is_inside]
        theta = theta.masked_fill_(lam.isinf(), 0).to(HOST).double()
    covariance = covariance.to(HOST).double()
    symmetric = torch.add(covariance, covariance.T, out=buffers.empty_like(covariance)).div_(2)
    return symmetric, lam.to(HOST).double(), theta


def _joined(components: list[tuple[int, list[Check]]], of_singletons: list[float]) -> list[Round]:
    """One history for all the components, as if they had been solved in parallel."""
    rounds = []
    for k in range(max((len(checks) for _, checks in components), default=1)):
        n_iter, objective = 0, list(of_singletons)
        kkt, n_edges = [0.0] * len(objective), [0] * len(objective)
        for problem, checks in components:
            check = checks[min(k, len(checks) - 1)]
            n_iter, kkt[problem] = max(n_iter, check.n_iter), max(kkt[problem], check.kkt)
            objective[problem] += check.objective
            n_edges[problem] += check.n_edges
        rounds.append(Round(n_iter, objective, kkt, n_edges))
    return rounds


class Gaussian(Loss):
    supports = (Feature.RAW_SCALE,)
    max_iter = 2000
    screens_by_covariance = True

    def accepts(self, solver: Solver) -> bool:
        return solver.is_automatic

    def minimise(self, job: Job, penalty: Penalty) -> Solution:
        return solve(job.problem, job.start, job.settings)
