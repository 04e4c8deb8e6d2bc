"""The graphical lasso: -log det Θ + tr(SΘ) + the penalty, one connected component at a time.

The components of the graph of |s_ij| > lam are exactly those of the solution (Mazumder and Hastie).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels import gaussian_columns, rules
from .._kernels.operands import Rules
from .._kernels.sweeping import ANDERSON_DEPTH, extrapolate
from .._problem.forms import upper_tiles
from .._problem.problem import Problem
from .._runtime import memory
from .._sparse import Pattern, Symmetric
from . import safeguards
from .solution import Round, Settings, Solution

DENSE_COPIES = 24  # of a component's matrix, counting the history of the extrapolation
HOST = torch.device("cpu")


class _Check(NamedTuple):
    n_iter: int
    objective: float
    kkt: float
    n_edges: int


class _Point(NamedTuple):
    theta: Tensor
    factor: Tensor
    objective: float  # infinite unless theta is positive definite


def solve(problem: Problem, start: Symmetric | None, settings: Settings) -> Solution:
    form = problem.form
    safeguards.check_not_singular(problem)
    variance = problem.nodes.curvature
    diagonal, is_alone = 1 / variance, torch.ones_like(variance, dtype=torch.bool)
    ends = [variance.new_empty((2, 0), dtype=torch.int64)]
    edges, checks = [variance.new_empty(0)], []
    for nodes in _components(problem):
        theta, own_checks = _solve_component(*_restricted(problem, start, nodes), settings)
        found = Symmetric.from_dense(theta.to(form.dtype)).to(form.device)
        diagonal[nodes], is_alone[nodes] = found.diagonal, False
        ends.append(torch.stack([nodes[found.pattern.first], nodes[found.pattern.second]]))
        edges.append(found.off_diagonal)
        checks.append((int(nodes[0]) // form.p, own_checks))
    first, second = torch.cat(ends, dim=1)
    order = (first * form.nodes + second).argsort()
    pattern = Pattern(form.nodes, first[order], second[order])
    omega = Symmetric(pattern, torch.cat([diagonal, torch.cat(edges)[order]]))
    of_singletons = ((1 + variance.log()) * is_alone).view(form.problems, form.p).sum(dim=1)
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
            bar = lam[rows, columns] if isinstance(lam, Tensor) else lam
            b, r, c = (tile.abs_() > 2 * bar).nonzero(as_tuple=True)
            one, other = labels[b * form.p + rows.start + r], labels[b * form.p + columns.start + c]
            if (one != other).any():
                labels = Pattern(form.nodes, one, other).components()[labels]
    groups = labels.argsort(stable=True).split(labels.bincount().tolist())
    return (nodes for nodes in groups if len(nodes) > 1)


def _restricted(
    problem: Problem, start: Symmetric | None, nodes: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The component's S, lam and start, dense and in float64 on the CPU."""
    form, size = problem.form, len(nodes)
    what = f"the Gaussian loss on {size:,} connected variables"
    memory.require(8 * DENSE_COPIES * size**2, HOST, what, 'Raise lam, or use loss="concord".')
    local = Pattern.complete(size, 1, form.device)
    pairs = Pattern(form.nodes, nodes[local.first], nodes[local.second])
    covariance = form.blocks(nodes[None])[0]
    covariance.diagonal().copy_(problem.nodes.curvature[nodes])
    lam = torch.cat([covariance.new_zeros(size), problem.penalty.at(pairs, form.dtype)])
    theta = (1 / covariance.diagonal()).diag()
    if start is not None:
        values = torch.cat([start.diagonal[nodes], start.at(pairs)[form.nodes :]])
        theta = Symmetric(local, values.masked_fill(lam.isinf(), 0)).dense()
    dense = (covariance + covariance.T) / 2, Symmetric(local, lam).dense(), theta
    covariance, lam, theta = (matrix.to(HOST).double() for matrix in dense)
    return covariance, lam, theta


def _solve_component(
    covariance: Tensor, lam: Tensor, start: Tensor, settings: Settings
) -> tuple[Tensor, list[_Check]]:
    point, checks, n_iter = _safe_start(covariance, lam, start), [], 0
    stall = safeguards.StallDetector()
    while True:
        inverse = torch.cholesky_inverse(point.factor).contiguous()
        kkt = float(rules.edge_residual(point.theta, covariance - inverse, lam, Rules()).max())
        n_edges = (int(point.theta.count_nonzero()) - len(lam)) // 2
        checks.append(_Check(n_iter, point.objective, kkt, n_edges))
        if kkt <= settings.tol or n_iter >= settings.max_iter:
            return point.theta, checks
        if kkt < 1e-10 and stall.update(kkt, has_violators=False):
            return point.theta, checks
        trail = [point.theta]
        for _ in range(min(ANDERSON_DEPTH, settings.max_iter - n_iter)):
            trail.append(trail[-1].clone())
            matrices = gaussian_columns.Matrices(covariance, lam, trail[-1], inverse)
            gaussian_columns.sweep(matrices, settings.tol / 20)
        n_iter += len(trail) - 1
        point = _best_ahead(covariance, lam, trail)
        _check_not_diverging(covariance, lam, point, settings.tol)


def _at(covariance: Tensor, lam: Tensor, theta: Tensor) -> _Point:
    factor, failure = torch.linalg.cholesky_ex(theta)
    linear = (covariance * theta + rules.penalty_value(theta.abs(), lam, Rules())).sum()
    objective = float(linear - 2 * factor.diagonal().log().sum())
    return _Point(theta, factor, math.inf if failure or math.isnan(objective) else objective)


def _safe_start(covariance: Tensor, lam: Tensor, start: Tensor) -> _Point:
    """Any start is drawn toward the empty graph, until it is positive definite and better."""
    empty = _at(covariance, lam, (1 / covariance.diagonal()).diag())
    for share in (1, 0.5, 0.1):
        point = _at(covariance, lam, torch.lerp(empty.theta, start, share))
        if point.objective <= empty.objective:
            return point
    return empty


def _best_ahead(covariance: Tensor, lam: Tensor, trail: list[Tensor]) -> _Point:
    """The last iterate, or an extrapolation from the trail if that is better."""
    best = _at(covariance, lam, trail[-1])
    pattern = Symmetric.from_dense(best.theta).pattern
    steps = torch.stack([Symmetric.from_dense(theta, pattern).values for theta in trail])
    guess = Symmetric(pattern, extrapolate(steps, pattern.nodes)).dense()
    if (mixed := _at(covariance, lam, guess)).objective <= best.objective:
        return mixed
    # Far from the optimum the sweeps crawl at a steady pace, so go on in doubling strides.
    for doublings in range(30):
        ahead = best.theta + 2**doublings * (trail[-1] - trail[0])
        point = _at(covariance, lam, ahead * (ahead * best.theta > 0))
        if not point.objective < best.objective:
            break
        best = point
    return best


def _check_not_diverging(covariance: Tensor, lam: Tensor, point: _Point, tol: float) -> None:
    # On a ray to infinity the gradient fades as 1 / θ_ii, which would pass for convergence.
    free_pairs = int((lam == 0).sum()) - len(lam)
    may_have_ray = free_pairs > 0 and (
        free_pairs < len(lam) * (len(lam) - 1) or _is_singular(covariance)
    )
    limit = min(max(0.1 / tol, 1e3), 1e7) if may_have_ray else 1e12
    if (
        math.isinf(point.objective)
        or (point.theta.diagonal() * covariance.diagonal()).max() > limit
    ):
        if not _is_singular(covariance):
            return
        raise safeguards.NoMinimumError(
            "the Gaussian likelihood has no maximum here: the covariance is indefinite, or the "
            "unpenalised edges predict a column exactly. Use a larger lam, or a ridge in refit."
        )


def _is_singular(covariance: Tensor) -> bool:
    spectrum = torch.linalg.eigvalsh(covariance)
    return bool(spectrum[0] <= 1e-13 * spectrum[-1])


def _joined(components: list[tuple[int, list[_Check]]], of_singletons: list[float]) -> list[Round]:
    """The history as if the components had been solved side by side."""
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
