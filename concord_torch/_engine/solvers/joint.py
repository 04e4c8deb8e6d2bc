"""Several problems with their differences penalised, on one shared working set."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.sparse import Pattern, Symmetric
from ..._kernels.backend import Evaluation
from ..._kernels.fused import Blocks
from ..._kernels.operands import LONGEST_SHORTLIST
from ..._kernels.sweeping import ANDERSON_DEPTH, extrapolate
from ..optimization import dense, safeguards
from ..optimization.rounds import SHORTLIST
from ..optimization.solution import Round, Settings, Solution
from ..optimization.working_set import INNER_TOL_RATIO, precision_diagonal
from ..problem.problem import Problem
from ..problem.scan import ScanRequest


class _Point(NamedTuple):
    blocks: Blocks
    values: Tensor
    evaluation: Evaluation
    objective: float
    residual: float


def solve(problem: Problem, fuse: float, settings: Settings) -> tuple[Solution, float]:
    """The solution, whose rounds hold each condition's own Q, and the joint objective."""
    count, p = problem.form.problems, problem.form.p
    safeguards.check_has_minimum(problem)
    start, n_iter = problem.empty_graph(), 0
    if dense.suits(problem, is_joint=True):
        start, n_iter = dense.solve(problem, start, settings.tol / 2, settings.max_iter, fuse)
    pattern = Pattern.from_pairs(p, start.pattern.first % p, start.pattern.second % p)
    parts = start.at(pattern.repeated(count)).tensor_split([count * p])
    values = torch.cat([part.view(count, len(part) // count) for part in parts], dim=1)
    nothing = Pattern.empty(p, problem.form.device)
    point = _widened(problem, fuse, pattern, values, problem.penalty.free or nothing)
    rounds, stall = [], safeguards.StallDetector()
    while True:
        pattern, evaluation = point.blocks.pattern, point.evaluation
        omega = point.blocks.stacked(point.values)
        safeguards.check_not_diverging(problem, omega, evaluation, settings.tol)
        # A block of zeros can only move if some condition would move it alone.
        request = ScanRequest(min(max(SHORTLIST, 2 * len(pattern) // p), LONGEST_SHORTLIST), 1.0)
        scan = settings.scanner.scan(problem, omega, evaluation.state, request)
        outside = float(scan.excess.max())
        kkt = max(point.residual, outside)
        own = problem.by_problem(omega.pattern, evaluation.objective, "sum").tolist()
        n_edges = point.values[:, p:].count_nonzero(dim=1).tolist()
        rounds.append(Round(n_iter, own, [kkt] * count, n_edges))
        settings.observe(omega, rounds)
        is_stalled = stall.update(kkt, outside > settings.tol)
        if kkt <= settings.tol or n_iter >= settings.max_iter or is_stalled:
            diagonal = precision_diagonal(problem, omega, evaluation)
            return Solution(omega, rounds, diagonal), point.objective
        safeguards.check_room_to_grow(problem, count * (len(pattern) + len(scan.pairs)))
        point = _widened(problem, fuse, pattern, point.values, scan.pairs)
        target = max(settings.tol, INNER_TOL_RATIO * outside)
        point, sweeps = _descend(point, target, settings.max_iter - n_iter)
        n_iter += sweeps


def _widened(
    problem: Problem, fuse: float, pattern: Pattern, values: Tensor, extra: Pattern
) -> _Point:
    """``extra`` has pairs of any of the conditions, and each is added to all."""
    form = problem.form
    shared = Pattern.from_pairs(form.p, extra.first % form.p, extra.second % form.p)
    widened = [Symmetric(pattern, row).widened(shared) for row in values]
    task = problem.restricted_to(widened[0].pattern.repeated(form.problems))
    blocks = Blocks(form.backend, task, widened[0].pattern, fuse)
    return _evaluate(blocks, torch.stack([one.values for one in widened]))


def _evaluate(blocks: Blocks, values: Tensor) -> _Point:
    count, p = len(values), blocks.pattern.nodes
    point = blocks.backend.evaluate(blocks.task, blocks.stacked(values).values)
    every = torch.arange(len(blocks.pattern), device=values.device)
    edges = blocks.new_edges(
        values[:, p:], point.gradient[count * p :].view(count, len(every)), every
    )
    diagonal = blocks.new_diagonal(values[:, :p], point.diagonal_product.view(count, p))
    # A proximal step, in the units of the gradient, is zero exactly at the optimum.
    step = (torch.cat([diagonal, edges], dim=1) - values) * blocks.curvature
    step[:, :p] -= 1 / diagonal - 1 / values[:, :p]
    differences = (values[:, None] - values[None]).abs().sum(dim=(0, 1)).to(point.objective.dtype)
    objective = point.objective.sum() + blocks.fuse * (
        differences.sum() - differences[:p].sum() / 2
    )
    return _Point(blocks, values, point, float(objective), float(step.abs().max()))


def _descend(point: _Point, tol: float, max_sweeps: int) -> tuple[_Point, int]:
    blocks, sweeps, stall = point.blocks, 0, safeguards.StallDetector()
    while True:
        iterates = blocks.sweeps(point.values, min(ANDERSON_DEPTH, max_sweeps - sweeps))
        point, sweeps = _evaluate(blocks, iterates[-1]), sweeps + len(iterates) - 1
        if not point.residual > tol or sweeps >= max_sweeps or stall.update(point.residual, True):
            return point, sweeps
        extrapolated = _evaluate(blocks, extrapolate(iterates.flatten(1), 0).view_as(point.values))
        if extrapolated.objective <= point.objective:
            point = extrapolated
