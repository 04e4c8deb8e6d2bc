"""The outer loop of every pseudo-likelihood solver: scan all pairs, then solve on a few."""

from __future__ import annotations

from typing import Protocol

import torch
from torch import Tensor

from ..._base.sparse import Pattern, Symmetric
from ..._kernels.backend import Backend, Evaluation
from ..._kernels.operands import LONGEST_SHORTLIST, DiagonalKind, Progress, Task
from ..problem.problem import Problem
from ..problem.scan import ScanRequest, ScanResult
from . import dense, safeguards
from .solution import Round, Scope, Settings, Solution

SHORTLIST = 16  # candidates kept for each node by a scan
SCREENING_RATIO = 0.97  # a pair joins the working set once |G_ij| is above this share of lam
INNER_TOL_RATIO = 0.1  # an early solve stops at this share of the worst violation outside it
STEPS_BEFORE_SCAN = 30  # the most that a warm start takes before its first scan
FEW_VIOLATORS = 0.05  # as a share of the edges


class InnerSolver(Protocol):
    def __call__(
        self, backend: Backend, task: Task, values: Tensor, tol: float, max_steps: int
    ) -> Progress: ...


def solve(
    problem: Problem, start: Symmetric | None, inner: InnerSolver, settings: Settings
) -> Solution:
    form = problem.form
    safeguards.check_has_minimum(problem)
    omega = _first_working_set(problem, start, settings)
    rounds = list(settings.earlier_rounds)
    n_iter = rounds[-1].n_iter if rounds else 0
    # A warm start is mostly right about its edges, so solving on them first saves a scan.
    target = settings.tol if start is not None and len(omega.pattern) else None
    if settings.may_be_dense and dense.suits(problem):
        omega, steps = dense.solve(problem, omega, 0.9 * settings.tol, settings.max_iter - n_iter)
        omega, n_iter, target = _first_working_set(problem, omega, settings), n_iter + steps, None
    point, stall = None, safeguards.StallDetector()
    while True:
        task = problem.restricted_to(omega.pattern, settings.scope is Scope.SCREENED)
        if target is not None and n_iter < settings.max_iter:
            budget = settings.max_iter - n_iter
            if point is None and settings.working_set and not settings.skips_scans:
                budget = min(budget, STEPS_BEFORE_SCAN)
            values, steps, _ = inner(form.backend, task, omega.values, 0.9 * target, budget)
            omega, n_iter = Symmetric(omega.pattern, values), n_iter + steps
        point = settings.scanner.evaluate(problem, task, omega.values, point)
        safeguards.check_not_diverging(problem, omega, point, settings.tol)
        scan = _scan(problem, omega, point, settings)
        rounds.append(_round(problem, omega, point, scan, n_iter))
        settings.observe(omega, rounds)
        kkt, outside = max(rounds[-1].kkt), float(scan.excess.max())
        is_stalled = stall.update(kkt, outside > settings.tol)
        is_near = scan.violators <= settings.violator_share * 2 * sum(rounds[-1].n_edges)
        if settings.violator_share and is_near and float(point.residual.max()) <= settings.tol:
            break
        if kkt <= settings.tol or n_iter >= settings.max_iter or is_stalled:
            break
        if settings.working_set:
            safeguards.check_room_to_grow(problem, len(omega.pattern) + len(scan.pairs))
            omega = _pruned(omega, task, point, SCREENING_RATIO).widened(scan.pairs)
        target = _next_target(scan, rounds[-1], outside, settings.tol)
    diagonal = precision_diagonal(problem, omega, point)
    duality_gap = _duality_gap(problem, omega, point, scan)
    if settings.next_lam is not None and settings.working_set:
        omega = _pruned(omega, task, point, _screening_ratio(problem, settings)).widened(scan.pairs)
    return Solution(omega, rounds, diagonal, duality_gap)


def _first_working_set(problem: Problem, start: Symmetric | None, settings: Settings) -> Symmetric:
    form = problem.form
    omega = problem.empty_graph() if start is None else problem.admissible(start)
    if not settings.working_set:
        safeguards.check_room_for_all_pairs(problem)
        every = Pattern.complete(form.p, form.problems, form.device)
        return Symmetric(every, omega.at(every))
    return omega if problem.penalty.free is None else omega.widened(problem.penalty.free)


def _screening_ratio(problem: Problem, settings: Settings) -> float:
    """Pairs with |G_ij| above this share of lam are likely to become edges."""
    lam = problem.penalty.lam
    if settings.next_lam is None or isinstance(lam, Tensor) or not 0 < lam < torch.inf:
        return SCREENING_RATIO
    return SCREENING_RATIO * min(settings.next_lam / lam, 1)


def _scan(problem: Problem, omega: Symmetric, point: Evaluation, settings: Settings) -> ScanResult:
    form = problem.form
    if settings.skips_scans or not settings.working_set:
        return ScanResult(
            Pattern.empty(form.nodes, form.device), point.diagonal_product.new_zeros(1), 0
        )
    # Longer shortlists for denser graphs, so that the number of scans grows only as a logarithm.
    length = min(max(SHORTLIST, len(omega.pattern) // form.nodes), LONGEST_SHORTLIST)
    return settings.scanner.scan(
        problem, omega, point.state, ScanRequest(length, _screening_ratio(problem, settings))
    )


def _pruned(omega: Symmetric, task: Task, point: Evaluation, screening_ratio: float) -> Symmetric:
    is_close = point.gradient[omega.pattern.nodes :].abs() >= screening_ratio * task.lam
    return omega.select((omega.off_diagonal != 0) | is_close)


def _next_target(scan: ScanResult, last: Round, outside: float, tol: float) -> float:
    """Solve loosely while many edges are missing, and to the end once few are."""
    if scan.violators <= FEW_VIOLATORS * 2 * sum(last.n_edges):
        return tol
    return max(tol, INNER_TOL_RATIO * outside)


def _round(
    problem: Problem, omega: Symmetric, point: Evaluation, scan: ScanResult, n_iter: int
) -> Round:
    pattern = omega.pattern
    kkt = torch.maximum(problem.by_problem(pattern, point.residual, "amax"), scan.excess)
    n_edges = problem.by_problem(pattern, (omega.values != 0).long(), "sum") - problem.form.p
    objective = problem.by_problem(pattern, point.objective, "sum")
    return Round(n_iter, objective.tolist(), kkt.tolist(), n_edges.tolist())


def precision_diagonal(problem: Problem, omega: Symmetric, point: Evaluation) -> Tensor:
    """One over each variable's residual variance. CONCORD's own diagonal is on another scale."""
    if problem.diagonal != DiagonalKind.CONCORD:
        return omega.diagonal
    quadratic = point.quadratic
    if problem.ridge:
        squares = omega.mirrored().square()
        quadratic = quadratic - problem.ridge * problem.form.backend.row_sums(
            omega.pattern, squares
        )
        quadratic = torch.maximum(quadratic, torch.finfo(quadratic.dtype).eps * point.quadratic)
    return omega.diagonal.square() / quadratic


def _duality_gap(
    problem: Problem, omega: Symmetric, point: Evaluation, scan: ScanResult
) -> list[float] | None:
    lam, form = problem.penalty.uniform_lam, problem.form
    is_plain = problem.rules.is_concord_lasso and not problem.ridge
    if not is_plain or lam is None or not 0 < lam < torch.inf:
        return None
    wide, shape = point.objective.dtype, (form.problems, form.p)
    sizes = point.gradient.abs()
    sizes[: form.nodes] = 0
    largest = torch.maximum(problem.by_problem(omega.pattern, sizes, "amax"), lam + scan.excess)
    shrink = (lam / largest.to(wide)).clamp(max=1)[:, None]
    quadratic, diagonal_product = (
        point.quadratic.to(wide).view(shape),
        point.diagonal_product.to(wide).view(shape),
    )
    dual = (
        1 + (shrink * diagonal_product).clamp(min=0).log() - shrink.square() * quadratic / 2
    ).sum(dim=1)
    # At the optimum, rounding can leave the difference slightly below zero.
    return (problem.by_problem(omega.pattern, point.objective, "sum") - dual).clamp(min=0).tolist()
